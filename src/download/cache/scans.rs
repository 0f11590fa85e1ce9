//! Recognises callers that go through a file range by range, as the SDKs do. They have not asked
//! for the rest yet, but will, and by then the link may have expired.

use std::ops::Range;
use std::time::Duration;

use super::spans::length;
use crate::base::clock::{Time, secs};

/// How long the next range is expected after one was read to its end.
const LINGER: Duration = secs(120);
/// The same after a caller hung up, which leaves time for a retry.
pub const BRIEF_LINGER: Duration = secs(10);
const MAX_RUNS: usize = 64;

/// The ranges that were asked for lately, joined where they touch.
#[derive(Default)]
pub struct Scans(Vec<Run>);

struct Run {
    range: Range<u64>,
    /// The length of its longest request. A run that is longer than that is a scan.
    longest: u64,
    read_at: Time,
    linger: Duration,
}

impl Scans {
    pub fn add(&mut self, range: Range<u64>, now: Time) {
        let mut new = Run { longest: length(&range), range, read_at: now, linger: LINGER };
        self.0.retain(|run| {
            let touches = run.range.start <= new.range.end && new.range.start <= run.range.end;
            if touches {
                new.range = new.range.start.min(run.range.start)..new.range.end.max(run.range.end);
                new.longest = new.longest.max(run.longest);
            }
            !touches
        });
        if self.0.len() >= MAX_RUNS {
            let least = (0..self.0.len()).min_by_key(|at| (self.0[*at].is_scan(), *at));
            self.0.remove(least.unwrap_or_default());
        }
        self.0.push(new);
    }

    /// Notes that the range that began `at` is being read, or was read to its end.
    pub fn read(&mut self, at: u64, now: Time) {
        self.renew(at, now, LINGER);
    }

    pub fn hung_up(&mut self, at: u64, now: Time) {
        self.renew(at, now, BRIEF_LINGER);
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|run| now < run.read_at + run.linger);
    }

    /// The length so far of the scan that `at` is in.
    pub fn length_at(&self, at: u64) -> Option<u64> {
        self.scans().find(|run| run.range.contains(&at)).map(|run| length(&run.range))
    }

    /// Where the first scan began.
    pub fn start(&self) -> Option<u64> {
        self.scans().map(|run| run.range.start).min()
    }

    /// When any scan was last being read.
    pub fn read_at(&self) -> Option<Time> {
        self.scans().map(|run| run.read_at).max()
    }

    /// The same for any range, even a lone one.
    pub fn last_read_at(&self) -> Option<Time> {
        self.0.iter().map(|run| run.read_at).max()
    }

    fn scans(&self) -> impl Iterator<Item = &Run> {
        self.0.iter().filter(|run| run.is_scan())
    }

    fn renew(&mut self, at: u64, now: Time, linger: Duration) {
        if let Some(run) = self.0.iter_mut().find(|run| run.range.contains(&at)) {
            run.read_at = now;
            run.linger = linger;
        }
    }
}

impl Run {
    fn is_scan(&self) -> bool {
        length(&self.range) > self.longest
    }
}
