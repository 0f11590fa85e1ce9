//! A hub in figures.

use std::time::Duration;

use super::Hub;
use super::lane::{Lane, State};
use crate::base::clock::Time;

impl Hub {
    /// The memory that its logs take.
    pub fn bytes(&self) -> u64 {
        self.lanes.values().map(|lane| lane.log.bytes_from(0)).sum()
    }

    pub fn connections(&self) -> usize {
        self.lanes
            .values()
            .filter(|lane| lane.state == State::Upstream && lane.is_connected)
            .count()
    }

    /// The readers of the fleet's lane, or else of the busiest.
    pub fn readers_in_step(&self, now: Time) -> usize {
        let best = self.ranking(now).first().and_then(|id| self.lanes.get(id));
        best.map_or(0, Lane::readers)
    }

    pub fn is_mirroring(&self) -> bool {
        self.lanes.values().any(|lane| lane.state == State::Mirror)
    }

    /// How far the last reader is behind the live end.
    pub fn lag(&self, now: Time) -> Duration {
        let lag = |lane: &Lane| {
            let next = *lane.seats.values().min()?;
            // One that has had all of a backlog so far is as far behind as its last event.
            let is_catching_up = lane.is_running() && !lane.backlog.was_live_lately(now);
            let last = || lane.log.get(next.checked_sub(1)?).filter(|_| is_catching_up);
            let entry = lane.log.get(next).or_else(last)?;
            Some(lane.backlog.upstream_time(now) - entry.place?.time)
        };
        self.lanes.values().filter_map(lag).max().unwrap_or_default()
    }
}
