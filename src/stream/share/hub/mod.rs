//! The readers of one selection, and the connections that feed them. It is pure.
//!
//! Every reader has a seat in a lane. One that no lane covers gets a lane of its own, and a lane merges
//! into another as soon as that has all that its readers lack.

mod backlog;
mod delay;
mod fit;
mod fleet;
mod lane;
mod log;
mod merge;
mod seats;
#[cfg(test)]
mod simulation;
mod summary;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use backlog::{Backlog, Dates};
pub use fleet::{Condition, Offer};
pub use lane::Order;
use lane::{Lane, State};
pub use log::{Entry, IdLine};
pub use seats::{Take, Ticket};

use super::event::SharedEvent;
use crate::base::clock::Time;
use crate::stream::cursor::Cursor;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LaneId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReaderId(u64);

/// One selection's lanes.
pub struct Hub {
    is_filtered: bool,
    lanes: BTreeMap<LaneId, Lane>,
    /// The lane that mirrors Redis, or is written to it. It never waits for a reader or merges.
    fleet: Option<LaneId>,
    /// Until then no new lane connects, as Redis may have what it needs.
    loading_until: Time,
    allowance: u64,
    dates: Dates,
    issued: u64,
    /// The lanes whose readers or connections have something new to do.
    changed: BTreeSet<LaneId>,
}

impl Hub {
    pub fn new(is_filtered: bool, allowance: u64) -> Self {
        Self {
            is_filtered,
            lanes: BTreeMap::new(),
            fleet: None,
            loading_until: Time(0),
            allowance,
            dates: Dates::default(),
            issued: 0,
            changed: BTreeSet::new(),
        }
    }

    /// The position after a lane's last entry, with the silence since.
    pub fn head(&self, id: LaneId, now: Time) -> Option<Cursor> {
        let lane = self.lanes.get(&id)?;
        let mut cursor = lane.cursor.clone();
        if lane.order == Order::Read {
            cursor.wait(now);
        }
        Some(cursor)
    }

    pub fn order(&self, id: LaneId) -> Order {
        self.lanes.get(&id).map_or(Order::Close, |lane| lane.order)
    }

    fn is_open(&self, id: LaneId) -> bool {
        self.lanes.get(&id).is_some_and(|lane| lane.is_open)
    }

    pub fn has(&self, id: LaneId) -> bool {
        self.lanes.contains_key(&id)
    }

    /// Notes a connection from the lane's own position, which is made at `at`.
    pub fn reconnect(&mut self, id: LaneId, at: Time) {
        if let Some(lane) = self.lanes.get_mut(&id) {
            lane.backlog.connect(&lane.cursor, self.dates, at);
        }
    }

    /// Notes a 200, and its `Date`.
    pub fn answer(&mut self, id: LaneId, date: Option<Time>, now: Time) {
        if let Some(lane) = self.running(id) {
            lane.is_open = true;
            lane.backlog.answer(date, now);
            self.changed.insert(id);
        }
    }

    /// Takes up the position of a lane's source, and the event that has led there, if one has.
    pub fn advance(&mut self, id: LaneId, cursor: Cursor, arrival: Option<Arrival>, now: Time) {
        let Some(lane) = self.lanes.get_mut(&id).filter(|lane| lane.is_running()) else { return };
        lane.follow(cursor);
        if let Some(Arrival { event, partition, published }) = arrival {
            if let Some(published) = published {
                lane.backlog.learn(&mut self.dates, published, lane.partitions.len() as u32, now);
            }
            if let Some(place) = lane.push(Arc::new(event), partition, now) {
                lane.backlog.arrival(&mut self.dates, place.partition, place.time, now);
            }
            self.changed.insert(id);
            self.steer(id, now);
        }
    }

    pub fn end(&mut self, id: LaneId, now: Time) {
        if let Some(lane) = self.running(id) {
            lane.state = State::Ended;
            self.steer(id, now);
        }
    }

    /// Merges what can be merged, and fits the logs to the selection's `allowance`.
    pub fn tick(&mut self, allowance: u64, now: Time) {
        self.allowance = allowance;
        let ranking = self.ranking(now);
        for id in ranking.iter().rev() {
            self.try_to_merge(*id, &ranking, now);
        }
        // The best has the whole allowance, so that one slow reader pushes out no other. The rest share
        // a quarter as much.
        let share = allowance / 4 / self.lanes.len().saturating_sub(1).max(1) as u64;
        let best = self.ranking(now).first().copied();
        for id in self.lanes.keys().copied().collect::<Vec<_>>() {
            if let Some(lane) = self.lanes.get_mut(&id) {
                lane.allowance = if best == Some(id) { allowance } else { share };
            }
            self.steer(id, now);
        }
    }

    pub fn take_changed(&mut self) -> BTreeSet<LaneId> {
        std::mem::take(&mut self.changed)
    }

    fn issue(&mut self) -> u64 {
        self.issued += 1;
        self.issued
    }

    fn open(&mut self, state: State, cursor: Cursor, is_live: bool, now: Time) -> LaneId {
        let backlog = match is_live {
            true => Backlog::none(self.is_filtered, now),
            false => Backlog::unknown(self.is_filtered, now),
        };
        let mut lane = Lane::new(state, cursor, backlog, now);
        lane.began_live = is_live;
        lane.allowance = self.allowance / (4 * self.lanes.len() as u64).max(1);
        let id = LaneId(self.issue());
        self.lanes.insert(id, lane);
        id
    }

    fn running(&mut self, id: LaneId) -> Option<&mut Lane> {
        self.lanes.get_mut(&id).filter(|lane| lane.is_running())
    }

    /// Trims a lane's log, and gives its connection the order that follows from how things stand.
    fn steer(&mut self, id: LaneId, now: Time) {
        let is_paced = self.fleet != Some(id);
        let Some(lane) = self.lanes.get_mut(&id) else { return };
        lane.trim(is_paced);
        let has_room = !is_paced || lane.fastest().is_none_or(|next| lane.has_room_for(next));
        let is_held = now < lane.held_until || (!lane.is_connected && now < self.loading_until);
        let order = match lane.state {
            State::Upstream if has_room && !is_held => Order::Read,
            State::Upstream | State::Mirror => Order::Wait,
            State::Merged(_) | State::Ended => Order::Close,
        };
        if lane.state == State::Upstream {
            if order == Order::Read && !lane.is_connected && !lane.began_live {
                lane.backlog.connect(&lane.cursor, self.dates, now);
            }
            lane.is_connected |= order == Order::Read;
            lane.backlog.observe(lane.is_connected && order == Order::Wait, now);
        }
        if std::mem::replace(&mut lane.order, order) != order {
            self.changed.insert(id);
        }
        self.remove_if_empty(id);
    }
}

/// An event, and its partition if it has a place.
pub struct Arrival {
    pub event: SharedEvent,
    pub partition: Option<u8>,
    /// Its own date, if it comes straight from upstream.
    pub published: Option<Time>,
}
