//! The hub's part in a fleet: which lane mirrors Redis, or is written to it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::lane::{Lane, State};
use super::proof::{self, Claim};
use super::{Hub, LaneId, PATIENCE};
use crate::base::clock::{Time, secs};
use crate::stream::cursor::Cursor;
use crate::wme::realtime::Start;

/// The longest wait for Redis before a reader gets a connection of its own.
pub(super) const LOADING: Duration = secs(2);

/// What the replica that has a connection tells the others of it. It is stored as it is here.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Condition {
    /// Upstream has answered 200.
    pub is_open: bool,
    pub is_live: bool,
    /// Version 1 of the journal has room for how late events usually are. It is written as zero.
    pub delay: Duration,
}

impl Condition {
    pub fn of(lane: &Lane, now: Time) -> Self {
        Self { is_open: lane.is_open, is_live: lane.is_live(now), delay: Duration::ZERO }
    }
}

impl Hub {
    /// Keeps new lanes from connecting until [`Self::loaded`].
    pub fn load(&mut self, now: Time) {
        self.has_a_fleet = true;
        self.loading_until = now + LOADING;
    }

    pub fn loaded(&mut self, now: Time) {
        if std::mem::take(&mut self.loading_until) > now {
            self.tick(self.allowance, now);
        }
    }

    /// Whether a reader that has yet to connect starts in the past.
    pub fn wants_history(&self) -> bool {
        let is_waiting = |lane: &&Lane| lane.is_running() && !lane.is_connected;
        self.lanes.values().filter(is_waiting).any(|lane| lane.start != Some(Start::Live))
    }

    /// Begins a lane that Redis feeds from this position on.
    pub fn mirror(&mut self, cursor: Cursor, now: Time) -> LaneId {
        let id = self.open(Lane::new(State::Mirror, cursor, None, now));
        self.lead_with(id, now);
        id
    }

    /// Notes what the replica that feeds the mirror says of its connection.
    pub fn hear(&mut self, id: LaneId, condition: Condition, now: Time) {
        let Some(lane) = self.running(id) else { return };
        lane.pace.set_live(condition.is_live, now);
        if condition.is_open && !std::mem::replace(&mut lane.is_open, true) {
            self.changed.insert(id);
        }
    }

    /// The lane that this replica could write to Redis, were the lease its own.
    pub fn offer(&self, now: Time) -> Option<LaneId> {
        let mut lanes = self.ranking(now).into_iter();
        lanes
            .find(|(id, lane)| self.fleet != Some(*id) && lane.is_fit_for_all(now))
            .map(|(id, _)| id)
    }

    /// Makes this the fleet's lane.
    pub fn lead_with(&mut self, id: LaneId, now: Time) {
        self.fleet = Some(id);
        if let Some(lane) = self.lanes.get_mut(&id) {
            lane.allowance = self.allowance;
        }
        self.steer(id, now);
    }

    /// Has a mirror go on from upstream.
    pub fn connect_mirror(&mut self, id: LaneId, now: Time) {
        if let Some(lane) = self.lanes.get_mut(&id).filter(|lane| lane.state == State::Mirror) {
            lane.state = State::Upstream;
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

    /// Whether a lane here should take the place of the fleet's: because that has lagged for long, or
    /// because only this one began early enough for the readers of both.
    pub fn has_a_better_lane(&self, now: Time) -> bool {
        let offered = self.offer(now).and_then(|id| self.lane(id));
        let Some((fleets, other)) = self.fleets_lane().zip(offered) else { return false };
        let covers = |lane, reader: &Lane| {
            let mut cursor = reader.cursor.clone();
            self.check_clock(&mut cursor, now);
            proof::uncovered(lane, Claim { cursor: &cursor, is_unsent: false }).is_empty()
        };
        let have_had_time = now.abs_diff(fleets.opened.max(other.opened)) >= PATIENCE;
        now.abs_diff(fleets.live_at) >= PATIENCE
            || (have_had_time && covers(other, fleets) && !covers(fleets, other))
    }

    /// Whether the fleet's lane runs and has readers here.
    pub fn reads_from_the_fleet(&self) -> bool {
        self.fleets_lane().is_some_and(|lane| lane.is_running() && !lane.seats.is_empty())
    }

    /// The same, or others here are about to join it.
    pub fn needs_the_fleet(&self, now: Time) -> bool {
        let runs = self.fleets_lane().is_some_and(Lane::is_running);
        let is_coming = |(id, lane): (&LaneId, &Lane)| {
            self.fleet != Some(*id) && (lane.state == State::Retired || lane.is_live(now))
        };
        self.reads_from_the_fleet() || (runs && self.lanes.iter().any(is_coming))
    }

    pub fn allowance(&self) -> u64 {
        self.allowance
    }

    fn fleets_lane(&self) -> Option<&Lane> {
        self.lane(self.fleet?)
    }
}
