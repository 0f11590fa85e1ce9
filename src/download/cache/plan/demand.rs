//! Which bytes are wanted, and how surely.

use std::time::Duration;

use super::super::progress::{Progress, Want};
use super::super::spans::{Spans, length};
use crate::base::clock::Time;

/// How far a fill may read past a scan's ranges.
const READ_AHEAD: u64 = 64 << 20;
/// A scan of this length is taken to want the whole file.
const LONG_SCAN: u64 = 128 << 20;
/// A reader this close to the bytes that are arriving could take them faster.
const CLOSE: u64 = 4 << 20;
/// Beside this many bytes, those in flight on one connection do not matter.
pub const LARGE: u64 = 1 << 30;
/// Many callers ask for the rest of a large file, take a little and hang up.
const SETTLING: Duration = Duration::from_millis(500);

/// Sets of a file's bytes, held or not.
#[derive(Default)]
pub struct Demand {
    /// What readers have asked for.
    pub asked: Spans,
    /// The part of that in short ranges.
    pub short: Spans,
    /// The part in long ranges whose readers have stayed.
    pub settled: Spans,
    /// The part of that whose readers take the bytes as fast as they come.
    pub urgent: Spans,
    /// What is asked for, and what scans will ask for.
    pub expected: Spans,
    /// The rest of the file from a long scan that takes the bytes as fast as they come.
    pub foreseen: Spans,
    /// All that is worth fetching at this moment.
    pub useful: Spans,
}

impl Demand {
    pub fn of(progress: &Progress, now: Time) -> Self {
        let mut demand = Self::default();
        for want in progress.readers.values() {
            demand.add(progress, want, now);
        }
        demand.expected = demand.asked.clone();
        demand.expected.extend(progress.scans.start().map(|start| start..progress.size));
        demand
    }

    fn add(&mut self, progress: &Progress, want: &Want, now: Time) {
        let rest = &want.rest;
        let keeps_up = keeps_up(progress, want);
        self.asked.insert(rest.clone());
        self.useful.insert(rest.clone());
        if !want.is_long {
            self.short.insert(rest.clone());
        } else if length(rest) < LARGE || now - want.joined_at >= SETTLING {
            self.settled.insert(rest.clone());
            self.urgent.extend(keeps_up.then(|| rest.clone()));
        }
        if let Some(scanned) = progress.scan_of(want) {
            self.useful.insert(rest.end..rest.end.saturating_add(scanned.min(READ_AHEAD)));
            if keeps_up && scanned >= LONG_SCAN {
                self.foreseen.insert(rest.start..progress.size);
                self.useful.insert(rest.start..progress.size);
            }
        }
    }
}

/// Whether a reader takes the bytes as fast as they come.
pub fn keeps_up(progress: &Progress, want: &Want) -> bool {
    let at = want.rest.start;
    progress.need(want).is_some() && progress.readable(want).end - at <= CLOSE
}
