//! Who is reading and fetching which part of one file: all that the planner knows, and the events
//! that change it. It does no I/O and reads no clock.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::plan::{Advice, Plan};
use super::scans::Scans;
use super::spans::{Spans, length};
use super::speed::Speed;
use crate::base::clock::{Time, secs};
use crate::download::backoff::Backoff;

/// The SDKs' ranges, of up to 25 MiB, are shorter than this.
const SHORT: u64 = 32 << 20;
/// A longer time between ticks means that the process or its clock was stopped or moved.
const MAX_TICK: Duration = secs(2);
/// A fill that is silent for this long is not counted on.
pub const STALL: Duration = secs(10);

/// Names a reader or a fill.
pub type Id = u64;

/// One version of one file.
#[derive(Default)]
pub struct Progress {
    pub size: u64,
    pub held: Spans,
    pub readers: BTreeMap<Id, Want>,
    pub fills: BTreeMap<Id, Fill>,
    pub scans: Scans,
    /// For the fills that no reader is waiting for.
    pub backoff: Backoff,
    /// Storage has another version now, so only open connections can bring more of this one.
    pub is_replaced: bool,
    /// Storage has turned a fill down or left it unanswered, so it may not take as many connections
    /// as are wanted.
    pub was_turned_down: bool,
    ticked_at: Time,
    last_id: Id,
}

/// What one reader still wants.
pub struct Want {
    pub rest: Range<u64>,
    /// Where its range began, if that may be one of a series.
    pub step: Option<u64>,
    /// Whether it asked for enough to be worth several connections.
    pub is_long: bool,
    pub joined_at: Time,
    /// When it got a link: the one that it found, or the last that it bought.
    pub linked_at: Option<Time>,
    /// When it last got a byte.
    pub served_at: Time,
    pub backoff: Backoff,
    /// False once it was refused a link, and chose to wait for a fill that is on its way.
    pub can_buy: bool,
    pub advice: Advice,
}

/// One request to storage.
pub struct Fill {
    /// What is left of the range that it asked for.
    pub rest: Range<u64>,
    /// The longest stretch of held bytes that it may fetch again to get at those behind them.
    pub bridge: u64,
    /// It pauses here.
    pub until: u64,
    /// Whether storage has answered.
    pub is_open: bool,
    has_delivered: bool,
    pub speed: Speed,
    /// When it was last of use.
    pub needed_at: Time,
}

impl Fill {
    pub fn is_stalled(&self) -> bool {
        self.speed.silence() >= STALL
    }

    pub fn is_unanswered(&self) -> bool {
        !self.is_open && self.is_stalled()
    }
}

impl Progress {
    pub fn new(size: u64, held: Spans) -> Self {
        Self { size, held, ..Self::default() }
    }

    pub fn join(&mut self, range: Range<u64>, now: Time) -> Id {
        let step = (!self.is_long(&range) || range.end < self.size).then_some(range.start);
        self.scans.expire(now);
        if step.is_some() {
            self.scans.add(range.clone(), now);
        }
        self.add(range, step, now)
    }

    /// For a reader that is no part of any scan, so nothing is fetched ahead of it.
    pub fn join_alone(&mut self, range: Range<u64>, now: Time) -> Id {
        self.add(range, None, now)
    }

    fn is_long(&self, range: &Range<u64>) -> bool {
        length(range) > SHORT || *range == (0..self.size)
    }

    fn add(&mut self, range: Range<u64>, step: Option<u64>, now: Time) -> Id {
        let want = Want {
            is_long: self.is_long(&range),
            rest: range,
            step,
            joined_at: now,
            linked_at: None,
            served_at: now,
            backoff: Backoff::default(),
            can_buy: true,
            advice: Advice::Wait,
        };
        self.last_id += 1;
        self.readers.insert(self.last_id, want);
        self.last_id
    }

    pub fn leave(&mut self, reader: Id, now: Time) {
        match self.readers.remove(&reader) {
            Some(Want { step: Some(at), rest, .. }) if rest.is_empty() => self.scans.read(at, now),
            Some(Want { step: Some(at), .. }) => self.scans.hung_up(at, now),
            _ => {}
        }
    }

    /// What a reader may read now.
    ///
    /// It does not overtake a fill that is fetching held bytes again on the way to others that it
    /// wants. It would get those no sooner, and starve in front of them.
    pub fn readable(&self, want: &Want) -> Range<u64> {
        self.readable_from(&want.rest)
    }

    /// The same for a reader that wants `rest`.
    pub fn readable_from(&self, rest: &Range<u64>) -> Range<u64> {
        let at = rest.start;
        let held_until = self.held.end_of(at).unwrap_or(at);
        if held_until >= rest.end {
            return rest.clone();
        }
        let leads = |fill: &&Fill| {
            (at..=held_until).contains(&fill.rest.start)
                && fill.rest.end > held_until
                && held_until - fill.rest.start <= fill.bridge
        };
        let leader = self.fills.values().filter(leads).map(|fill| fill.rest.start).max();
        at..leader.unwrap_or(held_until)
    }

    pub fn served(&mut self, reader: Id, bytes: u64, now: Time) {
        if let Some(want) = self.readers.get_mut(&reader) {
            want.rest.start += bytes;
            want.served_at = now;
            want.backoff = Backoff::default();
        }
    }

    /// Puts a reader that is served elsewhere at this position, which may lie behind its last.
    pub fn moved(&mut self, reader: Id, to: u64, at: Time) {
        let Some(want) = self.readers.get_mut(&reader) else { return };
        match to.checked_sub(want.rest.start) {
            Some(bytes @ 1..) => self.served(reader, bytes, at),
            _ => want.rest.start = to,
        }
    }

    /// Notes that a reader has bought a link.
    pub fn linked(&mut self, reader: Id, now: Time) {
        if let Some(want) = self.readers.get_mut(&reader) {
            want.linked_at = Some(now);
        }
    }

    /// Notes that a reader could not get a link.
    pub fn could_not_buy(&mut self, reader: Id, now: Time) {
        self.backoff.fail(now);
        if let Some(want) = self.readers.get_mut(&reader) {
            want.backoff.fail(now);
        }
    }

    /// Notes that a reader could not get a link, and will wait for the fill that is near.
    pub fn do_without_a_link(&mut self, reader: Id) {
        if let Some(want) = self.readers.get_mut(&reader) {
            want.can_buy = false;
        }
    }

    /// Ends every fill, and expects no more ranges.
    pub fn stop_all(&mut self) {
        self.fills.clear();
        self.scans = Scans::default();
    }

    /// For a time when nothing is being fetched.
    pub fn forget_failures(&mut self) {
        self.backoff = Backoff::default();
        self.was_turned_down = false;
    }

    pub fn opened(&mut self, fill: Id) {
        if let Some(fill) = self.fills.get_mut(&fill) {
            fill.is_open = true;
            fill.speed = Speed::default();
        }
    }

    /// Notes that a fill has stored its next bytes, and returns how many of them are new.
    pub fn stored(&mut self, fill: Id, range: Range<u64>) -> u64 {
        if let Some(fill) = self.fills.get_mut(&fill) {
            fill.rest.start = range.end;
            fill.speed.add(length(&range));
            if !std::mem::replace(&mut fill.has_delivered, true) {
                self.backoff = Backoff::default();
            }
        }
        let new = self.missing(range.clone());
        self.held.insert(range);
        new
    }

    /// Notes that a fill has ended by itself. That is a failure if it brought no byte.
    pub fn ended(&mut self, fill: Id, now: Time) {
        let Some(fill) = self.fills.remove(&fill) else { return };
        let waiting = self.readers.values_mut().filter(|want| want.rest.start == fill.rest.start);
        if fill.has_delivered {
            // What was tried while it stalled came on top of the tries that a cut is allowed.
            waiting.for_each(|want| want.backoff = Backoff::default());
            return;
        }
        self.was_turned_down = true;
        self.backoff.fail(now);
        waiting.for_each(|want| want.backoff.fail(now));
    }

    /// Brings the speeds and the scans up to date. It comes before each plan.
    pub fn tick(&mut self, now: Time) {
        let elapsed = now - self.ticked_at;
        let has_jumped = elapsed > MAX_TICK || now < self.ticked_at;
        self.ticked_at = now;
        for fill in self.fills.values_mut() {
            if has_jumped || (fill.is_open && fill.rest.start >= fill.until) {
                fill.speed.skip();
            } else if fill.is_open {
                fill.speed.sample(elapsed);
            } else {
                fill.speed.wait(elapsed);
            }
            self.was_turned_down |= fill.is_unanswered();
        }
        for want in self.readers.values_mut() {
            if has_jumped {
                want.served_at = now;
            }
            if let Some(at) = want.step {
                self.scans.read(at, now);
            }
        }
        self.scans.expire(now);
    }

    /// Takes a plan as carried out, and returns the new fills.
    pub fn apply(&mut self, plan: &Plan, now: Time) -> Vec<(Id, Range<u64>)> {
        for id in &plan.stop {
            self.fills.remove(id);
        }
        for keep in &plan.keep {
            if let Some(fill) = self.fills.get_mut(&keep.fill) {
                fill.until = keep.until;
                fill.needed_at = keep.needed_at;
            }
        }
        for (id, want) in &mut self.readers {
            want.advice = plan.advice.get(id).copied().unwrap_or(Advice::Wait);
            want.linked_at = want.linked_at.or(plan.has_a_link.then_some(now));
        }
        let mut started = Vec::new();
        for start in &plan.start {
            let fill = Fill {
                rest: start.range.clone(),
                bridge: start.bridge,
                until: start.range.start,
                is_open: false,
                has_delivered: false,
                speed: Speed::default(),
                needed_at: now,
            };
            self.last_id += 1;
            self.fills.insert(self.last_id, fill);
            started.push((self.last_id, start.range.clone()));
        }
        started
    }

    /// Whether there is nothing to plan.
    pub fn is_at_rest(&self) -> bool {
        let may_be_scanned = self.scans.start().is_some() && !self.is_complete();
        let is_needed = self.readers.values().any(|want| self.need(want).is_some());
        self.fills.is_empty() && !is_needed && !may_be_scanned
    }

    pub fn is_complete(&self) -> bool {
        self.held.holds(&(0..self.size))
    }

    /// How many bytes of `range` are not held.
    pub fn missing(&self, range: Range<u64>) -> u64 {
        self.held.gaps(range).map(|gap| length(&gap)).sum()
    }

    /// The first byte that a reader wants and that is not held.
    pub fn need(&self, want: &Want) -> Option<u64> {
        let first = self.held.end_of(want.rest.start).unwrap_or(want.rest.start);
        (first < want.rest.end).then_some(first)
    }

    /// Whether a fill that has stalled in front of a reader may yet go on.
    pub fn may_revive(&self, want: &Want) -> bool {
        self.fills.values().any(|fill| fill.is_stalled() && fill.rest.contains(&want.rest.start))
    }

    /// Whether running out of room halfway would cost a reader a second link.
    pub fn wants_much(&self, want: &Want) -> bool {
        self.need(want).is_some() && (want.is_long || self.scan_of(want).is_some())
    }

    /// The length so far of the scan that a reader is part of.
    pub fn scan_of(&self, want: &Want) -> Option<u64> {
        self.scans.length_at(want.step?)
    }
}
