//! What the other replicas have last reported. A report outlasts a Redis that forgets it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::report::{LEASE, Report};
use crate::download::cache::spans::Spans;

const MAX_PEERS: usize = 256;

/// Each replica's report, with its age.
#[derive(Default)]
pub struct Peers(BTreeMap<u64, (Report, Duration)>);

/// What a report adds to the one before it.
#[derive(Default)]
pub struct News {
    /// Claimed or written.
    pub taken: Spans,
    pub written: Spans,
}

impl Peers {
    pub fn hear(&mut self, peer: u64, report: Report, age: Duration) -> News {
        if self.0.len() >= MAX_PEERS && !self.0.contains_key(&peer) {
            return News::default();
        }
        let (before, known_age) = self.0.remove(&peer).unwrap_or((Report::default(), age));
        let taken = report.taken().without(&before.taken());
        let written = report.written.without(&before.written);
        self.0.insert(peer, (report, age.min(known_age)));
        News { taken, written }
    }

    /// While Redis fails, `is_cut_off`, silence says less about the others, and their reports age slower.
    pub fn tick(&mut self, elapsed: Duration, is_cut_off: bool) {
        self.0.retain(|_, (_, age)| {
            *age += if is_cut_off { elapsed / 4 } else { elapsed };
            *age < 5 * LEASE
        });
    }

    pub fn live(&self) -> impl Iterator<Item = &Report> {
        self.heard_within(LEASE)
    }

    pub fn heard_within(&self, time: Duration) -> impl Iterator<Item = &Report> {
        self.0.values().filter(move |(_, age)| *age < time).map(|(report, _)| report)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
