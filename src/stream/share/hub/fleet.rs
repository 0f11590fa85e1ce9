//! The hub's part in a fleet: which lane mirrors Redis, or is written to it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::backlog::NEAR;
use super::delay::MAX_DELAY;
use super::lane::{Lane, State};
use super::log::Entry;
use super::{Hub, LaneId};
use crate::base::clock::{Time, secs};
use crate::stream::cursor::Cursor;

/// The longest wait for Redis before a reader gets a connection of its own.
const LOADING: Duration = secs(2);

/// What a replica could write to Redis, were the lease its own.
#[derive(Debug, PartialEq)]
pub enum Offer {
    Lane(LaneId),
    /// Its readers have caught up, but from offsets of their own. They could join a new lane.
    NewLane,
    Nothing,
}

/// What the replica that has a connection tells the others of it. It is stored as it is here.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// Upstream has answered 200.
    pub is_open: bool,
    pub is_live: bool,
    /// How long events take from their date into upstream's log.
    pub delay: Duration,
}

impl Hub {
    /// Keeps new lanes from connecting until [`Self::loaded`].
    pub fn load(&mut self, now: Time) {
        self.loading_until = now + LOADING;
    }

    pub fn loaded(&mut self, now: Time) {
        if std::mem::take(&mut self.loading_until) > now {
            self.tick(self.allowance, now);
        }
    }

    /// Whether a reader that has yet to connect starts in the past.
    pub fn wants_history(&self) -> bool {
        self.lanes.values().any(|lane| lane.is_running() && !lane.is_connected && !lane.began_live)
    }

    /// Begins a lane that Redis feeds from this position on.
    pub fn mirror(&mut self, cursor: Cursor, now: Time) -> LaneId {
        let id = self.open(State::Mirror, cursor, false, now);
        self.lead_with(id, now);
        id
    }

    /// Notes what the replica that feeds the mirror says of its connection.
    pub fn hear(&mut self, id: LaneId, condition: Condition, now: Time) {
        let Condition { is_open, is_live, delay } = condition;
        if is_live {
            self.dates.delay = delay.min(MAX_DELAY);
        }
        let Some(lane) = self.running(id) else { return };
        if is_live {
            lane.backlog.hear_live(now);
        }
        if is_open && !std::mem::replace(&mut lane.is_open, true) {
            self.changed.insert(id);
        }
    }

    pub fn offer(&self, now: Time) -> Offer {
        let ranking =
            self.ranking(now).into_iter().filter_map(|id| Some((id, self.lanes.get(&id)?)));
        let live: Vec<_> = ranking.filter(|(_, lane)| lane.is_live(now)).collect();
        match live.iter().find(|(_, lane)| lane.is_trusted(now)) {
            Some((id, _)) => Offer::Lane(*id),
            None if live.iter().any(|(_, lane)| lane.cursor.is_comparable(now)) => Offer::NewLane,
            None => Offer::Nothing,
        }
    }

    /// Begins a lane at the live end, for [`Offer::NewLane`].
    pub fn open_for_the_fleet(&mut self, cursor: Cursor, now: Time) -> LaneId {
        // It connects only once the lease is won.
        self.load(now);
        let id = self.open(State::Upstream, cursor, true, now);
        self.lead_with(id, now);
        id
    }

    /// Makes this the fleet's lane.
    pub fn lead_with(&mut self, id: LaneId, now: Time) {
        self.fleet = Some(id);
        if let Some(lane) = self.lanes.get_mut(&id) {
            lane.allowance = self.allowance;
            lane.held_until = Time(0);
        }
        self.steer(id, now);
    }

    /// Has a mirror go on from upstream.
    pub fn connect_mirror(&mut self, id: LaneId, now: Time) {
        if let Some(lane) = self.lanes.get_mut(&id).filter(|lane| lane.state == State::Mirror) {
            lane.state = State::Upstream;
            lane.backlog.connect(&lane.cursor, self.dates, now);
            self.steer(id, now);
        }
    }

    /// Makes the fleet's lane one like any other.
    pub fn leave_the_fleet(&mut self, now: Time) {
        if let Some(id) = self.fleet.take() {
            self.remove_if_empty(id);
            self.connect_mirror(id, now);
        }
    }

    /// Whether the lane goes on from a connection that was refused before its readers here had an answer.
    pub fn awaits_an_answer(&self, id: LaneId, now: Time) -> bool {
        let lane = self.lanes.get(&id);
        lane.is_some_and(|lane| lane.is_inherited && !lane.is_open && now - lane.opened < NEAR)
    }

    /// Whether the fleet's lane has lagged for long, while one here is live and fit to take its place.
    pub fn has_a_better_lane(&self, now: Time) -> bool {
        let lags = |lane: &Lane| now - lane.opened >= NEAR && !lane.backlog.was_live_lately(now);
        self.fleets_lane().is_some_and(lags)
            && matches!(self.offer(now), Offer::Lane(id) if self.fleet != Some(id))
    }

    /// Whether the fleet's lane runs and has readers here.
    pub fn reads_from_the_fleet(&self) -> bool {
        self.fleets_lane().is_some_and(|lane| lane.is_running() && !lane.seats.is_empty())
    }

    /// The same, or others here are about to join it.
    pub fn needs_the_fleet(&self, now: Time) -> bool {
        let runs = self.fleets_lane().is_some_and(Lane::is_running);
        let mut others = self.lanes.iter().filter(|(id, _)| self.fleet != Some(**id));
        self.reads_from_the_fleet() || (runs && others.any(|(_, lane)| lane.is_live(now)))
    }

    pub fn condition(&self, id: LaneId, now: Time) -> Condition {
        Condition {
            is_open: self.is_open(id),
            is_live: self.lanes.get(&id).is_some_and(|lane| lane.is_live(now)),
            delay: self.dates.delay,
        }
    }

    /// The number that a lane's next entry gets.
    pub fn end_of(&self, id: LaneId) -> Option<u64> {
        self.lanes.get(&id).map(|lane| lane.log.end())
    }

    pub fn entry(&self, id: LaneId, number: u64) -> Option<&Entry> {
        self.lanes.get(&id)?.log.get(number)
    }

    pub fn allowance(&self) -> u64 {
        self.allowance
    }

    fn fleets_lane(&self) -> Option<&Lane> {
        self.lanes.get(&self.fleet?)
    }
}
