//! The whole fleet's readers, as readers of the one replica that fills. So one planner sees them all,
//! and keeps its promises to each. It does no I/O and reads no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::super::archive::block::BLOCK;
use super::super::plan::MAX_SPANS;
use super::super::progress::{Id, Progress};
use super::super::spans::Spans;
use super::super::state::{State, Step};
use super::message::{End, Position, Report, Tag, Verdict};
use crate::base::clock::{Time, secs};

/// What a reader waits on top of its stand-in: for its report to be heard, and for the block to be
/// stored, announced and read.
const LAG: Duration = Duration::from_millis(400);
/// A reader that has waited this long gets the part of a block that there is.
const OVERDUE: Duration = Duration::from_millis(500);
/// How long a link that a reader has bought may take to get here. After that it is told to ask again,
/// and then to fetch for itself.
const LINK_DUE: Duration = secs(1);
const LINK_LOST: Duration = secs(4);
const MAX_READERS: usize = 4096;

#[derive(Default)]
pub struct StandIns {
    readers: BTreeMap<Tag, StandIn>,
    /// Those that have left and are still reported.
    gone: BTreeSet<Tag>,
    /// Those that there is no room for.
    turned_away: Vec<Tag>,
    /// The bytes that were held before, or that some reader has asked for.
    pub asked: Spans,
}

struct StandIn {
    id: Id,
    position: Position,
    /// When the reader itself last got further.
    moved_at: Time,
    first: Spans,
    is_answered: bool,
    is_buying: bool,
    is_refused: bool,
    /// When it bought a link that has not been seen here yet.
    linked_at: Option<Time>,
}

impl StandIns {
    pub fn new(held: Spans) -> Self {
        Self { asked: held, ..Self::default() }
    }

    /// Brings the stand-ins in line with the reports. It comes before each plan.
    pub fn hear(&mut self, reports: &[Report], state: &mut State, now: Time) {
        let size = state.progress.size;
        let positions = reports.iter().flat_map(|report| &report.readers).filter(|position| {
            let range = &position.range;
            range.start <= position.at && position.at <= range.end && range.end <= size
        });
        let mut unreported = std::mem::take(&mut self.readers);
        let was_gone = std::mem::take(&mut self.gone);
        self.turned_away.clear();
        for position in positions {
            let tag = position.tag;
            let mut reader = match unreported.remove(&tag) {
                Some(reader) => reader,
                None if self.readers.contains_key(&tag) => continue,
                None if was_gone.contains(&tag) => {
                    self.gone.insert(tag);
                    continue;
                }
                None if self.readers.len() + unreported.len() >= MAX_READERS => {
                    self.turned_away.push(tag);
                    continue;
                }
                None => self.join(position, state, now),
            };
            reader.follow(position, state, now);
            if position.has_left {
                self.leave(&reader, state, now);
                self.gone.insert(tag);
            } else {
                self.readers.insert(tag, reader);
            }
        }
        unreported.values().for_each(|reader| self.leave(reader, state, now));
        if self.asked.ranges().len() > 2 * MAX_SPANS {
            self.asked = state.progress.held.clone();
        }
    }

    /// What each reader is to do, given what the bucket holds. It comes after each plan.
    pub fn judge(
        &mut self,
        state: &mut State,
        published: &Spans,
        has_a_link: bool,
        now: Time,
    ) -> BTreeMap<Tag, Verdict> {
        let mut verdicts: BTreeMap<_, _> =
            self.turned_away.iter().map(|tag| (*tag, Verdict::bypass())).collect();
        for (tag, reader) in &mut self.readers {
            reader.linked_at.take_if(|_| has_a_link);
            verdicts.insert(*tag, reader.judge(state, published, now));
        }
        verdicts
    }

    /// The blocks that are better stored later: more of each is coming, and nobody has waited long.
    pub fn unfinished(&self, progress: &Progress, published: &Spans, now: Time) -> BTreeSet<u64> {
        let running = progress.fills.values().filter(|fill| fill.rest.start < fill.until);
        let mut blocks: BTreeSet<_> =
            running.filter(|fill| fill.is_open).map(|fill| fill.rest.start / BLOCK).collect();
        for reader in self.readers.values().filter(|reader| now - reader.moved_at >= OVERDUE) {
            let at = reader.position.at;
            if progress.held.end_of(at).is_some() && published.end_of(at).is_none() {
                blocks.remove(&(at / BLOCK));
            }
        }
        blocks
    }

    /// Whether a reader has bought a link that has not been seen here yet.
    pub fn awaits_a_link(&self) -> bool {
        self.readers.values().any(|reader| reader.linked_at.is_some())
    }

    fn join(&mut self, position: &Position, state: &mut State, now: Time) -> StandIn {
        let range = position.range.clone();
        let id = state.join(range.clone(), position.payer.as_deref(), now);
        if let Some(want) = state.progress.readers.get_mut(&id) {
            want.served_at = now - LAG;
        }
        let first = self.asked.gaps(range.clone()).collect();
        self.asked.insert(range);
        StandIn {
            id,
            position: position.clone(),
            moved_at: now,
            first,
            is_answered: false,
            is_buying: false,
            is_refused: false,
            linked_at: None,
        }
    }

    fn leave(&mut self, reader: &StandIn, state: &mut State, now: Time) {
        let Position { at, range, .. } = &reader.position;
        reader.first.within(*at..range.end).for_each(|unread| self.asked.remove(unread));
        state.progress.moved(reader.id, *at, now);
        state.leave(reader.id, now);
    }
}

impl StandIn {
    fn follow(&mut self, position: &Position, state: &mut State, now: Time) {
        if position.at != self.position.at {
            self.moved_at = now;
        }
        let has_bought = position.purchases != self.position.purchases;
        self.position = position.clone();
        if position.is_answered {
            self.is_answered = true;
            state.answered(self.id);
        }
        if has_bought {
            self.take_purchase(state, now);
        }
        // The planner is to see no delay in a reader that only waits for the bucket.
        let progress = &mut state.progress;
        let at = match position.keeps_up && self.is_answered {
            true => progress.readable_from(&(position.at..position.range.end)).end,
            false => position.at,
        };
        progress.moved(self.id, at, now - LAG);
    }

    fn take_purchase(&mut self, state: &mut State, now: Time) {
        self.is_buying = false;
        state.bought(self.id);
        match self.position.refusal.clone() {
            None => {
                state.progress.linked(self.id, now);
                self.linked_at.get_or_insert(now);
            }
            Some(refusal) => {
                state.progress.moved(self.id, self.position.at, now - LAG);
                let failure = refusal.failure.into();
                self.is_refused = !state.can_go_on(self.id, failure, refusal.is_passing, now);
            }
        }
    }

    fn judge(&mut self, state: &mut State, published: &Spans, now: Time) -> Verdict {
        let mut end = None;
        match state.take_step(self.id, now) {
            Some(Step::Answer) => self.is_answered = true,
            Some(Step::Buy) => self.is_buying = true,
            Some(Step::Bypass) => end = Some(End::Bypass),
            Some(Step::Replaced) => end = Some(End::Replaced),
            Some(Step::LinksFail(status)) => end = Some(End::LinksFail(status.map(Into::into))),
            Some(Step::Fail(failure)) => end = Some(End::Fail(failure.relayed())),
            Some(Step::Read(_)) | None => {}
        }
        let unseen_for = self.linked_at.map(|at| now - at);
        if self.is_refused {
            end = Some(End::Refused);
        } else if unseen_for.is_some_and(|time| time >= LINK_LOST) {
            end = Some(End::Bypass);
        }
        let at = self.position.at;
        let held_until = state.progress.held.end_of(at);
        let is_on_its_way = held_until > published.end_of(at);
        let rest = at..self.position.range.end;
        let limit = state.progress.readable_from(&rest).end;
        let buys =
            self.is_buying && !self.is_refused && unseen_for.is_none_or(|time| time >= LINK_DUE);
        Verdict {
            may_answer: self.is_answered,
            buy: buys.then_some(self.position.purchases),
            limit: Some(limit).filter(|limit| *limit < rest.end && Some(*limit) < held_until),
            end: end.filter(|_| !(self.is_answered && is_on_its_way)),
            first: self.first.clone(),
        }
    }
}
