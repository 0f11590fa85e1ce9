//! Who is reading and fetching which part of a cached file, and what a reader should do next.
//!
//! A link lasts a minute, but a transfer begun in time may run on. So a file is fetched by one long
//! request, a *fill*, that pauses when nobody wants more, rather than by one request for each range.

use std::ops::Range;

use super::spans::Spans;

/// How far a fill reads past what was asked for.
const READ_AHEAD: u64 = 64 << 20;
/// A reader this close behind a fill always waits for it.
const NEAR: u64 = 4 << 20;
/// A reader further than this never does. The SDKs' ten ranges span up to 250 MiB.
const FAR: u64 = 256 << 20;
const MAX_FILLS: usize = 32;
const MAX_SPANS: usize = 1024;

#[derive(Default)]
pub struct Progress {
    pub held: Spans,
    /// What each fill has left to fetch, by id. These never overlap each other or `held`.
    pub fills: Vec<(u64, Range<u64>)>,
    /// What each reader asked for, by id.
    pub asks: Vec<(u64, Range<u64>)>,
}

#[derive(Debug, PartialEq)]
pub enum Step {
    Read {
        until: u64,
    },
    Wait {
        fill: u64,
    },
    Fill(Range<u64>),
    /// The file is in too many pieces.
    Bypass,
}

impl Progress {
    /// `patient` is true while a fill of the reader's own would cost a counted request, or while its
    /// neighbours may still arrive.
    pub fn step(&self, at: u64, size: u64, patient: bool) -> Step {
        let next_held = match self.held.find(at) {
            Ok(until) => return Step::Read { until },
            Err(next) => next.unwrap_or(size),
        };
        if let Some((fill, rest)) = self.fills.iter().find(|(_, rest)| rest.contains(&at)) {
            // The Go SDK's ranges overlap by one byte.
            let in_line = self
                .asks
                .iter()
                .any(|(_, ask)| ask.start < at && matches!(ask.end.checked_sub(at), Some(0 | 1)));
            let gap = at - rest.start;
            if gap <= NEAR || (gap <= FAR && (patient || in_line)) {
                return Step::Wait { fill: *fill };
            }
        }
        if self.fills.len() >= MAX_FILLS || self.held.ranges().len() >= MAX_SPANS {
            return Step::Bypass;
        }
        let later_fills = self.fills.iter().map(|(_, rest)| rest.start).filter(|start| *start > at);
        Step::Fill(at..later_fills.fold(next_held, u64::min))
    }

    /// Adds a fill, taking its range away from the one that would have got there in the end.
    pub fn begin_fill(&mut self, id: u64, range: Range<u64>) {
        for (_, rest) in self.fills.iter_mut().filter(|(_, rest)| rest.contains(&range.start)) {
            rest.end = range.start;
        }
        self.fills.push((id, range));
    }

    pub fn rest(&self, fill: u64) -> Option<Range<u64>> {
        self.fills
            .iter()
            .find(|(id, rest)| *id == fill && !rest.is_empty())
            .map(|(_, rest)| rest.clone())
    }

    pub fn is_wanted(&self, rest: &Range<u64>) -> bool {
        self.asks
            .iter()
            .any(|(_, ask)| ask.start < rest.end && rest.start < ask.end.saturating_add(READ_AHEAD))
    }

    /// Notes that a fill has written `length` more bytes, and returns how many were still its own.
    pub fn advance(&mut self, fill: u64, length: u64) -> u64 {
        let Some((_, rest)) = self.fills.iter_mut().find(|(id, _)| *id == fill) else { return 0 };
        let length = length.min(rest.end - rest.start);
        self.held.insert(rest.start..rest.start + length);
        rest.start += length;
        length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const SIZE: u64 = 9000 * MIB;

    #[test]
    fn the_sdks_ranges_share_one_fill_and_a_far_one_gets_its_own() {
        let mut progress = Progress::default();
        progress.begin_fill(1, 0..SIZE);
        progress.asks =
            (0..10).map(|part| (part, part * 25 * MIB..(part + 1) * 25 * MIB)).collect();
        assert_eq!(progress.step(225 * MIB, SIZE, false), Step::Wait { fill: 1 });
        assert_eq!(progress.step(225 * MIB - 1, SIZE, false), Step::Wait { fill: 1 });
        assert_eq!(progress.step(201 * MIB, SIZE, false), Step::Fill(201 * MIB..SIZE));
        assert_eq!(progress.step(201 * MIB, SIZE, true), Step::Wait { fill: 1 });
        assert_eq!(progress.step(257 * MIB, SIZE, true), Step::Fill(257 * MIB..SIZE));
    }

    #[test]
    fn fills_never_fetch_the_same_byte() {
        let mut progress = Progress::default();
        progress.begin_fill(1, 500 * MIB..SIZE);
        assert_eq!(progress.step(0, SIZE, true), Step::Fill(0..500 * MIB));
        progress.begin_fill(2, 900 * MIB..SIZE);
        assert_eq!(progress.advance(1, 450 * MIB), 400 * MIB);
        assert_eq!(
            (progress.rest(1), progress.step(600 * MIB, SIZE, true)),
            (None, Step::Read { until: 900 * MIB })
        );
    }
}
