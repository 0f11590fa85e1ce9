//! The readers of one selection, and the connections that feed them. It is pure.
//!
//! Each reader has a seat in a lane that provably covers its position, or else gets a lane of its own. A
//! lane is retired once another covers it, and its readers then join anew. That often keeps the lane with
//! the older start: readers who are ahead of it skip what they have had.

mod fleet;
mod lane;
mod log;
mod pace;
mod proof;
mod seats;
#[cfg(test)]
mod simulation;
mod summary;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use fleet::Condition;
use lane::State;
pub use lane::{Lane, Order};
pub use log::Entry;
pub use seats::{Seat, Take, Ticket};

use super::event::SharedEvent;
use crate::base::clock::{Time, secs};
use crate::stream::cursor::{Cursor, Place};

/// A lane is compared with only so many others.
const CANDIDATES: usize = 8;
/// How long a lane may lag, go unread or lack a proof before something is done about it.
const PATIENCE: Duration = secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LaneId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReaderId(u64);

/// One selection's lanes.
#[derive(Default)]
pub struct Hub {
    lanes: BTreeMap<LaneId, Lane>,
    /// The lane that mirrors Redis, or is written to it. It never waits for a reader or is retired.
    fleet: Option<LaneId>,
    /// Other replicas may want its lanes.
    has_a_fleet: bool,
    /// Until then no new lane connects, as Redis may have what it needs.
    loading_until: Time,
    allowance: u64,
    /// A `Date` of upstream's, and our own time then.
    clocks: Option<(Time, Time)>,
    issued: u64,
    /// The lanes whose readers or connections have something new to do.
    changed: BTreeSet<LaneId>,
}

/// An event, with its place if it has one.
pub struct Arrival {
    pub event: SharedEvent,
    pub place: Option<Place>,
}

impl Hub {
    pub fn new(allowance: u64) -> Self {
        Self { allowance, ..Self::default() }
    }

    pub fn lane(&self, id: LaneId) -> Option<&Lane> {
        self.lanes.get(&id)
    }

    pub fn order(&self, id: LaneId) -> Order {
        self.lane(id).map_or(Order::Close, |lane| lane.order)
    }

    /// The partitions whose last events the lane's connection is to ask for again.
    pub fn take_reread(&mut self, id: LaneId) -> BTreeSet<u8> {
        self.running(id)
            .and_then(|lane| lane.reread.as_mut().map(std::mem::take))
            .unwrap_or_default()
    }

    /// Notes a 200, and its `Date`.
    pub fn answer(&mut self, id: LaneId, date: Option<Time>, now: Time) {
        self.clocks = date.zip(Some(now)).or(self.clocks);
        if let Some(lane) = self.running(id) {
            lane.is_open = true;
            self.changed.insert(id);
        }
    }

    /// Takes up the position of a lane's source, and the event that has led there, if one has.
    pub fn advance(&mut self, id: LaneId, cursor: Cursor, arrival: Option<Arrival>, now: Time) {
        let upstream_now = self.upstream_time(now);
        let Some(lane) = self.running(id) else { return };
        lane.follow(cursor);
        let Some(Arrival { event, place }) = arrival else { return };
        if let Some(place) = place.filter(|_| lane.state == State::Upstream) {
            lane.pace.arrival(upstream_now - place.time, now);
        }
        lane.log.push(Arc::new(event), place, &lane.cursor.id());
        self.changed.insert(id);
        self.steer(id, now);
    }

    /// Notes an event that upstream has sent again.
    pub fn confirm(&mut self, id: LaneId, place: Place) {
        if let Some(lane) = self.running(id) {
            lane.confirm(place);
        }
    }

    pub fn end(&mut self, id: LaneId, now: Time) {
        if let Some(lane) = self.running(id) {
            lane.state = State::Ended;
            self.steer(id, now);
        }
    }

    /// Retires the lanes that others cover, and fits the logs to the selection's `allowance`.
    pub fn tick(&mut self, allowance: u64, now: Time) {
        self.allowance = allowance;
        let ranked: Vec<_> = self.ranking(now).into_iter().map(|(id, _)| id).collect();
        // The least first, so that of two that cover each other the busier stays.
        for id in ranked.iter().rev() {
            if self.is_redundant(*id, &ranked, now)
                && let Some(lane) = self.running(*id)
            {
                lane.state = State::Retired;
            }
        }
        let is_wanted = self.has_a_fleet || ranked.len() > 1;
        // The best has the whole allowance, so that one slow reader pushes out no other. The rest share
        // a quarter as much.
        let share = allowance / 4 / self.lanes.len().saturating_sub(1).max(1) as u64;
        let best = self.ranking(now).first().map(|(id, _)| *id);
        for id in self.lanes.keys().copied().collect::<Vec<_>>() {
            let Some(lane) = self.lanes.get_mut(&id) else { continue };
            lane.allowance = if best == Some(id) { allowance } else { share };
            if lane.is_live(now) {
                lane.live_at = now;
                // A busy partition confirms a caller's offset with its next event. A quiet one must be asked.
                if is_wanted && lane.reread.is_none() && now.abs_diff(lane.opened) >= PATIENCE {
                    lane.reread = Some(lane.unconfirmed().collect());
                    self.changed.insert(id);
                }
            }
            self.steer(id, now);
        }
    }

    pub fn take_changed(&mut self) -> BTreeSet<LaneId> {
        std::mem::take(&mut self.changed)
    }

    /// The running lanes, those first that readers should join.
    fn ranking(&self, now: Time) -> Vec<(LaneId, &Lane)> {
        let all = self.lanes.iter().map(|(id, lane)| (*id, lane));
        let mut running: Vec<_> = all.filter(|(_, lane)| lane.is_running()).collect();
        running.sort_by_key(|(id, lane)| {
            Reverse((self.fleet == Some(*id), lane.seats.len(), lane.is_live(now)))
        });
        running
    }

    /// Whether its readers could go on in another lane, and would neither wait nor soon fall behind there.
    fn is_redundant(&self, id: LaneId, ranked: &[LaneId], now: Time) -> bool {
        let Some(lane) = self.lane(id).filter(|_| self.fleet != Some(id)) else { return false };
        let mut cursor = lane.cursor.clone();
        self.check_clock(&mut cursor, now);
        let unread = lane.fastest().map_or(0, |next| lane.log.bytes_from(next));
        let others = ranked.iter().take(CANDIDATES).filter(|other| **other != id);
        others.filter_map(|other| self.lane(*other)).any(|other| {
            let has_room = |next| {
                other.is_connected && unread + other.log.bytes_from(next) <= other.allowance / 2
            };
            (other.is_live(now) || (other.is_running() && !lane.is_live(now)))
                && seats::entrance(other, &cursor, lane.unsent_start(), now)
                    .is_some_and(|next| !lane.is_connected || has_room(next))
        })
    }

    /// Puts a live start into upstream's time, if any lane has learnt that.
    fn check_clock(&self, cursor: &mut Cursor, now: Time) {
        if self.clocks.is_some() {
            cursor.check_clock(self.upstream_time(now), now);
        }
    }

    fn upstream_time(&self, now: Time) -> Time {
        self.clocks.map_or(now, |(theirs, ours)| theirs + (now - ours))
    }

    fn open(&mut self, mut lane: Lane) -> LaneId {
        lane.allowance = self.allowance / (4 * self.lanes.len() as u64).max(1);
        self.issued += 1;
        let id = LaneId(self.issued);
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
        if has_room || lane.order == Order::Read {
            lane.read_at = now;
        } else if now.abs_diff(lane.read_at) >= PATIENCE {
            lane.pace.set_live(false, now);
        }
        // In case the clock was set back.
        lane.held_until = lane.held_until.min(now + seats::HOLD);
        self.loading_until = self.loading_until.min(now + fleet::LOADING);
        let is_held = !lane.is_connected && now < lane.held_until.max(self.loading_until);
        let order = match lane.state {
            State::Upstream if has_room && !is_held => Order::Read,
            State::Upstream | State::Mirror => Order::Wait,
            State::Retired | State::Ended => Order::Close,
        };
        lane.is_connected |= order == Order::Read;
        if std::mem::replace(&mut lane.order, order) != order {
            self.changed.insert(id);
        }
        self.remove_if_empty(id);
    }

    fn remove_if_empty(&mut self, id: LaneId) {
        if self.fleet != Some(id) && self.lane(id).is_some_and(|lane| lane.seats.is_empty()) {
            self.lanes.remove(&id);
            self.changed.insert(id);
        }
    }
}
