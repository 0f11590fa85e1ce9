//! Which fill will bring which bytes.

use std::ops::Range;
use std::time::Duration;

use super::super::progress::{Fill, Id, Progress};
use super::super::spans::{Spans, length};
use super::Start;

/// Any fill may fetch this much again, if other readers' ranges come to lie in its way.
const MIN_BRIDGE: u64 = 64 << 20;

/// The fills that exist and those that are planned.
pub struct Layout<'a> {
    held: &'a Spans,
    /// In the order of their positions.
    pub lanes: Vec<Lane<'a>>,
}

/// A fill, as the planner sees it.
pub struct Lane<'a> {
    /// `None` while it is only planned.
    pub fill: Option<(Id, &'a Fill)>,
    /// From its position to its end, or to held bytes that are too many to fetch again.
    pub reach: Range<u64>,
    is_written_off: bool,
}

impl<'a> Layout<'a> {
    pub fn of(progress: &'a Progress) -> Self {
        let lane = |(id, fill): (&Id, &'a Fill)| {
            let mut in_the_way = progress.held.within(fill.rest.clone());
            let barrier = in_the_way.find(|span| length(span) > fill.bridge);
            let reach = fill.rest.start..barrier.map_or(fill.rest.end, |span| span.start);
            Lane { fill: Some((*id, fill)), reach, is_written_off: false }
        };
        let lanes = progress.fills.iter().map(lane).collect();
        let mut layout = Self { held: &progress.held, lanes };
        layout.sort();
        layout
    }

    /// Stops counting on the fills that have been silent for this long.
    pub fn write_off(&mut self, silence: Duration) {
        for lane in &mut self.lanes {
            lane.is_written_off =
                lane.fill.is_some_and(|(_, fill)| fill.speed.silence() >= silence);
        }
        self.sort();
    }

    pub fn add(&mut self, reach: Range<u64>) {
        let at = self.lanes.partition_point(|lane| lane.reach.start <= reach.start);
        self.lanes.insert(at, Lane { fill: None, reach, is_written_off: false });
    }

    /// The lane that will get to this byte first.
    pub fn bringing(&self, at: u64) -> Option<&Lane<'a>> {
        self.lanes.iter().rev().find(|lane| lane.reach.contains(&at) && lane.is_sound())
    }

    /// What is held, or within reach of a lane that `counts`.
    pub fn covered(&self, counts: impl Fn(&Lane<'a>) -> bool) -> Spans {
        let mut covered = self.held.clone();
        let lanes = self.lanes.iter().filter(|lane| counts(lane));
        covered.extend(lanes.map(|lane| lane.reach.clone()));
        covered
    }

    /// For each lane, the bytes that are left to it by those further on that `count`.
    pub fn shares(&self, counts: impl Fn(&Lane<'a>) -> bool) -> Vec<Spans> {
        let mut taken = self.held.clone();
        let mut shares = Vec::with_capacity(self.lanes.len());
        for lane in self.lanes.iter().rev() {
            shares.push(taken.gaps(lane.reach.clone()).collect());
            if counts(lane) {
                taken.insert(lane.reach.clone());
            }
        }
        shares.reverse();
        shares
    }

    /// Ends each planned lane with its share.
    pub fn trim_new(&mut self) {
        if self.lanes.iter().all(|lane| lane.fill.is_some()) {
            return;
        }
        let shares = self.shares(Lane::is_sound);
        for (lane, share) in self.lanes.iter_mut().zip(shares) {
            if lane.fill.is_none() {
                lane.reach.end = share.end().unwrap_or(lane.reach.start);
            }
        }
    }

    pub fn into_starts(self) -> Vec<Start> {
        let is_new = |lane: &Lane<'_>| lane.fill.is_none() && !lane.reach.is_empty();
        let start = |lane: Lane<'_>| {
            let in_the_way = self.held.within(lane.reach.clone()).map(|span| length(&span));
            Start { bridge: in_the_way.fold(MIN_BRIDGE, u64::max), range: lane.reach }
        };
        self.lanes.into_iter().filter(is_new).map(start).collect()
    }

    /// How many lanes are only planned.
    pub fn planned(&self) -> usize {
        self.lanes.iter().filter(|lane| lane.fill.is_none()).count()
    }

    /// Of lanes at one position, the best comes last.
    fn sort(&mut self) {
        self.lanes.sort_by_key(|lane| (lane.reach.start, lane.is_flowing(), lane.reach.end));
    }
}

impl Lane<'_> {
    pub fn is_sound(&self) -> bool {
        !self.is_written_off
    }

    pub fn is_stalled(&self) -> bool {
        self.fill.is_some_and(|(_, fill)| fill.is_stalled())
    }

    /// Whether it is sound, and storage has answered it.
    pub fn is_flowing(&self) -> bool {
        self.is_sound() && self.fill.is_some_and(|(_, fill)| fill.is_open)
    }

    /// In bytes a second.
    pub fn speed(&self) -> Option<f64> {
        self.fill?.1.speed.now()
    }
}

/// How long `bytes` take at `speed`.
pub fn time_for(bytes: u64, speed: f64) -> Duration {
    let never = crate::base::clock::days(365);
    Duration::try_from_secs_f64(bytes as f64 / speed).map_or(never, |time| time.min(never))
}
