//! A hub as the status shows it.

use super::Hub;
use super::lane::{Lane, State};
use super::proof::{self, Claim};
use crate::base::clock::Time;
use crate::telemetry::SharedSelection;
use crate::wme::realtime::name_partitions;

impl Hub {
    /// The memory that its logs take.
    pub fn bytes(&self) -> u64 {
        self.lanes.values().map(|lane| lane.log.bytes_from(0)).sum()
    }

    pub fn connections(&self) -> usize {
        let has_one = |lane: &&Lane| lane.state == State::Upstream && lane.is_connected;
        self.lanes.values().filter(has_one).count()
    }

    /// `readers` includes those who have lost their seats, and have yet to notice.
    pub fn summary(&self, selection: String, readers: usize, now: Time) -> SharedSelection {
        let ranking = self.ranking(now);
        let in_step = ranking.first().map_or(0, |(_, best)| best.seats.len());
        let lags = self.lanes.values().filter_map(|lane| {
            let next = *lane.seats.values().min()?;
            // A reader that has had all of a backlog so far is as far behind as its last event.
            let last = || lane.log.get(next.checked_sub(1)?).filter(|_| !lane.is_live(now));
            Some(self.upstream_time(now) - lane.log.get(next).or_else(last)?.place?.time)
        });
        SharedSelection {
            selection,
            readers: readers as u64,
            readers_apart: readers.saturating_sub(in_step) as u64,
            why_apart: match ranking[..] {
                [(_, best), (_, other), ..] => Some(why_apart(best, other, now)),
                _ => None,
            },
            upstream_connections: self.connections() as u64,
            from_redis: self.lanes.values().any(|lane| lane.state == State::Mirror),
            lag_seconds: lags.max().unwrap_or_default().as_secs_f64(),
            buffered_bytes: self.bytes(),
        }
    }
}

fn why_apart(best: &Lane, other: &Lane, now: Time) -> String {
    let uncovered = proof::uncovered(best, Claim { cursor: &other.cursor, is_unsent: false });
    if uncovered.is_empty() || !best.is_live(now) || !other.is_live(now) {
        return "a connection is catching up, or its readers are slow".to_owned();
    }
    let partitions = name_partitions(&uncovered);
    format!("only an event in {partitions} can show that sharing would lose nothing")
}
