//! What an entry's readers, fills and driver share, and what it means for each reader.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::SystemTime;

use http::StatusCode;

use super::payers::Payers;
use super::plan::{Advice, is_near, may_answer};
use super::progress::{Id, Progress};
use super::volume::Manifest;
use crate::base::clock::Time;
use crate::download::backoff::PAUSES;
use crate::download::link::Slot;
use crate::upstream::Failure;

/// A request that has had no reply yet fails sooner than a download in mid-flow.
const TRIES_FOR_HEADERS: usize = 4;
const TRIES_IN_MID_REPLY: usize = PAUSES.len() + 1;
/// Without the cache, a stall would be sat out. These many last longer than a link.
const TRIES_BESIDE_A_STALL: usize = 16;
/// As without the cache, a link that is refused is replaced once.
const LINKS: u64 = 2;

pub struct State {
    pub progress: Progress,
    pub payers: Payers,
    pub modified: Option<SystemTime>,
    /// The headers that storage described the content with.
    pub headers: Vec<(String, String)>,
    /// When a HEAD last showed this version.
    pub confirmed_at: Time,
    /// Where its link is, while it has a driver.
    pub slot: Option<Arc<Slot>>,
    pub is_removed: bool,
    /// Nothing more is fetched until a reader comes. The others go to storage at their first hole.
    pub cannot_fill: bool,
    /// The copy cannot be read either.
    pub is_lost: bool,
    /// Why a fill or a purchase last failed.
    pub failure: Option<Failure>,
    /// How many links storage has turned down, and with what status the last, unless it was outdated.
    refusals: (u64, Option<StatusCode>),
    /// That count when a link last worked.
    forgiven: u64,
    /// Bytes fetched and not yet sent to anyone. Sending those saves nothing.
    unserved: u64,
    seats: HashMap<Id, Seat>,
    /// By position, so that new bytes wake only those who can read them.
    waiting: BTreeMap<(u64, Id), Waker>,
}

/// The part of a reader that the planner does not need.
#[derive(Default)]
struct Seat {
    is_answered: bool,
    is_buying: bool,
    has_bought: bool,
    /// The count of refusals when it came.
    refusals: u64,
}

/// What a reader does next.
pub enum Step {
    /// Send the headers.
    Answer,
    Read(Range<u64>),
    Buy,
    /// Leave the cache, and fetch for itself.
    Bypass,
    Replaced,
    LinksFail(Option<StatusCode>),
    Fail(Failure),
}

impl State {
    pub fn new(manifest: Manifest, confirmed_at: Time) -> Self {
        Self {
            progress: Progress::new(manifest.version.size, manifest.held),
            payers: Payers::default(),
            modified: manifest.modified,
            headers: manifest.headers,
            confirmed_at,
            slot: None,
            is_removed: false,
            cannot_fill: false,
            is_lost: false,
            failure: None,
            refusals: (0, None),
            forgiven: 0,
            unserved: 0,
            seats: HashMap::new(),
            waiting: BTreeMap::new(),
        }
    }

    /// A reader with no `payer` must have found all of its range.
    pub fn join(&mut self, range: Range<u64>, payer: Option<&str>, now: Time) -> Id {
        self.cannot_fill = false;
        let progress = &mut self.progress;
        let id = match payer {
            Some(_) => progress.join(range.clone(), now),
            None => progress.join_alone(range.clone(), now),
        };
        let is_scanning = progress.scans.length_at(range.start).is_some();
        if let Some(client) = payer.filter(|_| is_scanning || !progress.held.holds(&range)) {
            self.payers.join(id, client, range);
        }
        self.seats.insert(id, Seat { refusals: self.refusals.0, ..Seat::default() });
        id
    }

    pub fn leave(&mut self, reader: Id, now: Time) {
        self.stop_waiting(reader);
        self.seats.remove(&reader);
        self.payers.leave(reader);
        self.progress.leave(reader, now);
    }

    /// Takes a reader's next step, or has it woken when there is one.
    pub fn poll_step(&mut self, reader: Id, waker: &Waker, now: Time) -> Poll<Step> {
        let Some(step) = self.take_step(reader, now) else {
            if let Some(want) = self.progress.readers.get(&reader) {
                self.waiting.insert((want.rest.start, reader), waker.clone());
            }
            return Poll::Pending;
        };
        self.stop_waiting(reader);
        Poll::Ready(step)
    }

    /// Takes a reader's next step, if it has one.
    pub fn take_step(&mut self, reader: Id, now: Time) -> Option<Step> {
        let step = self.step(reader, now)?;
        if let Some(seat) = self.seats.get_mut(&reader) {
            seat.is_answered |= matches!(step, Step::Answer);
            seat.is_buying |= matches!(step, Step::Buy);
        }
        Some(step)
    }

    /// Notes that a reader's headers have gone out, though it was not told here that they may.
    pub fn answered(&mut self, reader: Id) {
        if let Some(seat) = self.seats.get_mut(&reader) {
            seat.is_answered = true;
        }
    }

    /// Notes that a reader got no link, and says whether there is hope without one for now.
    pub fn can_go_on(&mut self, reader: Id, failure: Failure, is_passing: bool, now: Time) -> bool {
        let progress = &mut self.progress;
        let Some((seat, want)) = self.seats.get(&reader).zip(progress.readers.get(&reader)) else {
            return false;
        };
        if want.can_buy && is_near(progress, want) {
            progress.do_without_a_link(reader);
            return true;
        }
        let has_bytes = !progress.readable(want).is_empty();
        progress.could_not_buy(reader, now);
        self.failure = Some(failure);
        seat.is_answered && (is_passing || has_bytes)
    }

    /// Notes that a reader's purchase has ended, however it did.
    pub fn bought(&mut self, reader: Id) {
        if let Some((seat, want)) =
            self.seats.get_mut(&reader).zip(self.progress.readers.get_mut(&reader))
        {
            seat.is_buying = false;
            seat.has_bought = true;
            want.advice = Advice::Wait;
        }
    }

    /// Returns how many of the bytes had been sent to someone before.
    pub fn served(&mut self, reader: Id, bytes: u64, now: Time) -> u64 {
        self.progress.served(reader, bytes, now);
        let first_time = bytes.min(self.unserved);
        self.unserved -= first_time;
        bytes - first_time
    }

    /// Returns how many of the bytes are new.
    pub fn stored(&mut self, fill: Id, range: Range<u64>) -> u64 {
        let new = self.progress.stored(fill, range.clone());
        self.unserved += new;
        self.wake_within(range);
        new
    }

    /// The same for bytes that came from the bucket.
    pub fn copied(&mut self, range: Range<u64>) -> u64 {
        let new = self.progress.missing(range.clone());
        self.progress.held.insert(range.clone());
        self.wake_within(range);
        new
    }

    /// Notes that storage has answered a fill, and described the content with `headers`.
    pub fn opened(&mut self, fill: Id, headers: Vec<(String, String)>) {
        self.progress.opened(fill);
        self.headers = headers;
        self.forgiven = self.refusals.0;
    }

    pub fn refused(&mut self, status: Option<StatusCode>) {
        self.refusals = (self.refusals.0 + 1, status);
    }

    pub fn lose(&mut self) {
        self.is_lost = true;
        std::mem::take(&mut self.waiting).into_values().for_each(Waker::wake);
    }

    /// Wakes the readers that have something to do. It comes after each plan.
    pub fn wake(&self, now: Time) {
        let ready = self.waiting.iter().filter(|((_, id), _)| self.step(*id, now).is_some());
        ready.for_each(|(_, waker)| waker.wake_by_ref());
    }

    fn step(&self, reader: Id, now: Time) -> Option<Step> {
        let found = self.seats.get(&reader).zip(self.progress.readers.get(&reader));
        let Some((seat, want)) = found.filter(|_| !self.is_lost) else { return Some(Step::Bypass) };
        let readable = self.progress.readable(want);
        let refusals = self.refusals.0 - seat.refusals.max(self.forgiven);
        let failures = want.backoff.failures();
        let failure = || self.failure.clone().map_or(Step::Bypass, Step::Fail);
        let tries = if seat.is_answered { TRIES_IN_MID_REPLY } else { TRIES_FOR_HEADERS };
        let sits_out = || failures < TRIES_BESIDE_A_STALL && self.progress.may_revive(want);
        if readable.is_empty() && failures >= tries && !sits_out() {
            return Some(failure());
        }
        if want.advice == Advice::Buy && !seat.is_buying && !self.cannot_fill {
            // Storage that has hung for a link's whole life is not worth another for a first reply.
            let has_hung = !seat.is_answered && seat.has_bought && failures > 0 && refusals == 0;
            return Some(match readable.is_empty() {
                true if refusals >= LINKS => Step::LinksFail(self.refusals.1),
                true if has_hung => failure(),
                _ => Step::Buy,
            });
        }
        if seat.is_answered && !readable.is_empty() {
            Some(Step::Read(readable))
        } else if !seat.is_answered && may_answer(&self.progress, want, now) {
            Some(Step::Answer)
        } else if want.advice == Advice::GiveUp || (!seat.is_answered && self.progress.is_replaced)
        {
            Some(Step::Replaced)
        } else {
            (self.cannot_fill || want.advice == Advice::Bypass).then_some(Step::Bypass)
        }
    }

    fn wake_within(&mut self, range: Range<u64>) {
        let reached = self.waiting.extract_if((range.start, 0)..(range.end, 0), |_, _| true);
        reached.for_each(|(_, waker)| waker.wake());
    }

    fn stop_waiting(&mut self, reader: Id) {
        if let Some(want) = self.progress.readers.get(&reader) {
            self.waiting.remove(&(want.rest.start, reader));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use std::task::Wake;

    use super::super::plan::{Means, plan};
    use super::*;
    use crate::base::clock::secs;
    use crate::download::range::Version;

    #[derive(Default)]
    struct Wakes(AtomicUsize);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    /// It holds the first 30 bytes, for which `a` has paid.
    fn begun_by_a() -> State {
        let version = Version { etag: "v".to_owned(), size: 100 };
        let manifest =
            Manifest { version, modified: None, headers: Vec::new(), held: Default::default() };
        let mut state = State::new(manifest, Time(0));
        let reader = state.join(0..30, Some("a"), Time(0));
        state.stored(0, 0..30);
        state.leave(reader, Time(0));
        state.progress.stop_all();
        state
    }

    #[test]
    fn what_is_fetched_ahead_of_a_scan_of_hits_is_charged_to_it() {
        let mut state = begun_by_a();
        state.join(10..20, Some("b"), Time(0));
        assert_eq!(state.payers.split(30..40), [("a".into(), 10)]);
        state.join(20..30, Some("b"), Time(0));
        assert_eq!(state.payers.split(30..40), [("b".into(), 10)]);
    }

    #[test]
    fn a_reader_that_is_there_pays_before_one_that_has_left() {
        let mut state = begun_by_a();
        let peek = state.join(28..30, Some("peek"), Time(0));
        state.join(0..10, Some("b"), Time(0));
        state.join(10..28, Some("b"), Time(0));
        let peek_again = state.join(29..30, Some("peek"), Time(0));
        state.leave(peek, Time(0));
        state.leave(peek_again, Time(0));
        assert_eq!(state.payers.split(30..40), [("b".into(), 10)]);
    }

    #[test]
    fn the_hits_of_a_client_that_cannot_pay_have_nothing_fetched_ahead() {
        let mut state = begun_by_a();
        state.join(10..20, None, Time(0));
        state.join(20..30, None, Time(0));
        assert!(state.progress.is_at_rest());
    }

    #[test]
    fn new_bytes_wake_only_the_readers_that_they_reach() {
        let version = Version { etag: "v".to_owned(), size: 1 << 20 };
        let held = Default::default();
        let manifest = Manifest { version, modified: None, headers: Vec::new(), held };
        let mut state = State::new(manifest, Time(0));
        let readers: Vec<_> =
            (0..300).map(|n| state.join(n * 1000..1 << 20, Some("a"), Time(0))).collect();
        let means = Means { link: Some(secs(60)), connections: 1, spare: 9, is_backed_up: false };
        let fills = state.progress.apply(&plan(&state.progress, means, Time(0)), Time(0));
        let wakes = Arc::new(Wakes::default());
        for reader in readers {
            assert!(state.poll_step(reader, &wakes.clone().into(), Time(0)).is_pending());
        }
        for start in (0..2500).step_by(100) {
            state.stored(fills[0].0, start..start + 100);
        }
        assert_eq!(wakes.0.load(Relaxed), 3);
    }
}
