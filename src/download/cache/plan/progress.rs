//! Who is reading and fetching which part of one file, the events that change that, and what it means
//! for each reader.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

pub use super::layout::Id;
use super::layout::{Lane, Layout, Owner};
use super::peers::{News, Peers};
use super::report::{Claim, LEASE, Report, Request, WaitsFor};
use super::requests::{self, is_a_part};
use super::speed::Speed;
use crate::base::clock::{Time, secs};
use crate::download::backoff::{Backoff, PAUSES};
use crate::download::cache::spans::{Spans, length};

/// An SDK's ten ranges lie within this distance.
pub const NEAR: u64 = 256 << 20;
/// A connection that is silent for this long is not counted on.
pub const STALL: Duration = secs(10);
/// How long a scan is expected to go on after a range, and how long anything else is: a caller that
/// hung up may retry, and a lone range may be the first of a scan.
const LINGER: Duration = secs(120);
pub const BRIEF_LINGER: Duration = secs(10);
/// How long a first byte that is here may be held back, to make sure of the others.
const MAX_HEADER_DELAY: Duration = secs(5);
/// A request that has had no reply yet fails sooner than a download in mid-flow.
const TRIES_FOR_HEADERS: usize = 4;
const TRIES_IN_MID_REPLY: usize = PAUSES.len() + 1;
/// As without the cache, a link that is refused is replaced once.
const LINKS: u32 = 2;
/// How many running requests are reported, and how many that have ended.
const MAX_REQUESTS: usize = 32;

/// One version of one file, as one replica knows it.
#[derive(Default)]
pub struct Progress {
    pub size: u64,
    /// What can be read now, from a store or from memory, and the part of that in memory.
    pub held: Spans,
    pub buffered: Spans,
    pub readers: BTreeMap<Id, ReaderState>,
    pub fetches: BTreeMap<Id, FetchState>,
    /// Holds back new fetches after some have failed.
    pub backoff: Backoff,
    /// Storage has another version now, so only open connections can bring more of this one.
    pub is_replaced: bool,
    /// The time that has passed, without the clock's jumps.
    pub now: Time,
    pub peers: Peers,
    /// The requests that have ended, the latest first, with when they are forgotten.
    recent: VecDeque<(Request, Time)>,
    /// When a reader last left that may come back for the next part.
    part_read_at: Option<Time>,
    speed: Speed,
    last_id: Id,
}

/// What one reader still wants.
pub struct ReaderState {
    pub rest: Range<u64>,
    pub request: Request,
    pub advice: Advice,
    /// When it came or last got a byte.
    pub served_at: Time,
    /// Whether a link has been live since it came.
    pub has_had_a_link: bool,
    /// False once it was refused a link, and chose to wait for a fetch that is on its way.
    pub can_buy: bool,
    /// Whether something had to be fetched for it.
    pub has_missed: bool,
    pub is_answered: bool,
    pub backoff: Backoff,
    /// How many links in a row storage has turned down.
    pub refusals: u32,
    /// False for a client that may only have hits. Nothing is fetched ahead of it.
    may_pay: bool,
}

/// One request to storage.
#[derive(Default)]
pub struct FetchState {
    pub claim: Claim,
    /// It pauses here.
    pub until: u64,
    /// False until the other replicas have been told of it, and none had the same idea.
    pub is_confirmed: bool,
    pub wanted_at: Time,
    has_delivered: bool,
}

/// What the planner has a reader do about the bytes that are not held.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advice {
    Wait,
    Buy,
    Bypass,
    GiveUp,
}

/// What a reader does next.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// Send the headers.
    Answer,
    Read(Range<u64>),
    /// Get a link, at its own client's cost.
    Buy,
    /// Leave the cache, and fetch for itself.
    Bypass,
    Replaced,
    LinksFail,
    Fail,
}

impl Progress {
    pub fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn join(&mut self, range: Range<u64>, client: &str, may_pay: bool) -> Id {
        let want = ReaderState {
            rest: range.clone(),
            request: Request { range, client: client.to_owned(), is_running: true },
            advice: Advice::Wait,
            served_at: self.now,
            has_had_a_link: false,
            can_buy: true,
            has_missed: false,
            is_answered: false,
            backoff: Backoff::default(),
            refusals: 0,
            may_pay,
        };
        // Without the cache, it would not have waited for the failures of others either.
        self.backoff = Backoff::default();
        self.last_id += 1;
        self.readers.insert(self.last_id, want);
        self.last_id
    }

    pub fn leave(&mut self, reader: Id) {
        let Some(want) = self.readers.remove(&reader).filter(|want| want.may_pay) else { return };
        if is_a_part(&want.request.range, self.size) {
            self.part_read_at = Some(self.now);
        }
        let linger = if want.rest.is_empty() { LINGER } else { BRIEF_LINGER };
        self.recent.push_front((Request { is_running: false, ..want.request }, self.now + linger));
        self.recent.truncate(MAX_REQUESTS);
    }

    /// A reader's next step, if it has one. Failing and getting a link come before reading.
    pub fn step(&self, reader: Id) -> Option<Step> {
        let want = self.readers.get(&reader)?;
        let readable = self.readable(&want.rest);
        let tries = if want.is_answered { TRIES_IN_MID_REPLY } else { TRIES_FOR_HEADERS };
        // Without the cache, a connection that has stalled would be sat out too.
        let may_revive =
            |fetch: &FetchState| fetch.claim.is_open && fetch.claim.rest.contains(&want.rest.start);
        let has_failed = want.backoff.failures() >= tries && !self.fetches.values().any(may_revive);
        Some(match want.advice {
            _ if readable.is_empty() && has_failed => Step::Fail,
            Advice::Buy if want.refusals < LINKS => Step::Buy,
            Advice::Buy if readable.is_empty() => Step::LinksFail,
            Advice::Bypass => Step::Bypass,
            _ if want.is_answered && !readable.is_empty() => Step::Read(readable),
            _ if !want.is_answered && self.may_answer(want) => Step::Answer,
            _ if !want.is_answered && self.is_replaced => Step::Replaced,
            Advice::GiveUp => Step::Replaced,
            _ => return None,
        })
    }

    pub fn answered(&mut self, reader: Id) {
        self.readers.entry(reader).and_modify(|want| want.is_answered = true);
    }

    pub fn served(&mut self, reader: Id, bytes: u64) {
        if let Some(want) = self.readers.get_mut(&reader) {
            want.rest.start += bytes;
            want.served_at = self.now;
            want.backoff = Backoff::default();
        }
    }

    pub fn bought(&mut self, reader: Id) {
        self.readers.entry(reader).and_modify(|want| want.advice = Advice::Wait);
    }

    /// Notes that a reader got no link, and says whether there is hope without one for now.
    pub fn could_not_buy(&mut self, reader: Id, is_passing: bool) -> bool {
        let layout = self.layout(Duration::MAX);
        let Some(want) = self.readers.get_mut(&reader) else { return false };
        want.advice = Advice::Wait;
        let at = want.rest.start;
        let is_near = layout.bringing(at).is_none_or(|lane| at - lane.rest.start <= NEAR);
        if want.can_buy && is_near && layout.covered(Lane::is_live).holds(&want.rest) {
            want.can_buy = false;
            return true;
        }
        want.backoff.fail(self.now);
        want.is_answered && (is_passing || self.held.end_of(at).is_some())
    }

    /// Notes that storage has turned a link down.
    pub fn refused(&mut self) {
        self.readers.values_mut().for_each(|want| want.refusals += 1);
    }

    pub fn add_fetch(&mut self, claim: Claim) -> Id {
        let fetch = FetchState {
            until: claim.rest.start,
            claim,
            wanted_at: self.now,
            ..FetchState::default()
        };
        self.last_id += 1;
        self.fetches.insert(self.last_id, fetch);
        self.last_id
    }

    /// Makes a fetch of a connection that a reader has brought along.
    pub fn adopt(&mut self, reader: Id) -> Id {
        let rest = self.readers.get(&reader).map(|want| want.rest.clone()).unwrap_or_default();
        self.readers
            .entry(reader)
            .and_modify(|want| (want.advice, want.has_had_a_link) = (Advice::Wait, true));
        let id = self.add_fetch(Claim { rest, is_open: true, is_long: true, ..Claim::default() });
        self.fetches.entry(id).and_modify(|fetch| fetch.is_confirmed = true);
        id
    }

    /// The new fetches, which are to begin now.
    pub fn confirm(&mut self) -> Vec<(Id, Range<u64>)> {
        let mut confirmed = Vec::new();
        for (id, fetch) in self.fetches.iter_mut().filter(|(_, fetch)| !fetch.is_confirmed) {
            fetch.is_confirmed = true;
            fetch.claim.waits_for = WaitsFor::Storage;
            confirmed.push((*id, fetch.claim.rest.clone()));
        }
        let fetched = Spans::from_iter(confirmed.iter().map(|(_, range)| range.clone()));
        self.readers.values_mut().for_each(|want| want.has_missed |= fetched.overlaps(&want.rest));
        confirmed
    }

    pub fn opened(&mut self, fetch: Id) {
        if let Some(FetchState { claim, .. }) = self.fetches.get_mut(&fetch) {
            (claim.is_open, claim.silence) = (true, Duration::ZERO);
        }
        self.readers.values_mut().for_each(|want| want.refusals = 0);
    }

    pub fn set_waiting(&mut self, fetch: Id, waits_for: WaitsFor) {
        self.fetches.entry(fetch).and_modify(|fetch| fetch.claim.waits_for = waits_for);
    }

    /// Notes that a fetch's next bytes are in memory, and returns how many of them are new.
    pub fn received(&mut self, fetch: Id, range: Range<u64>) -> u64 {
        if let Some(fetch) = self.fetches.get_mut(&fetch) {
            (fetch.claim.rest.start, fetch.claim.silence) = (range.end, Duration::ZERO);
            fetch.claim.waits_for = WaitsFor::Store;
            if !std::mem::replace(&mut fetch.has_delivered, true) {
                self.backoff = Backoff::default();
            }
        }
        self.speed.received(length(&range));
        let new = self.held.gaps(range.clone()).map(|gap| length(&gap)).sum();
        self.held.insert(range.clone());
        self.buffered.insert(range);
        new
    }

    /// Notes that a fetch has ended by itself. That is a failure if it brought no byte.
    pub fn ended(&mut self, fetch: Id) {
        let Some(fetch) = self.fetches.remove(&fetch) else { return };
        let waiting =
            self.readers.values_mut().filter(|want| fetch.claim.rest.contains(&want.rest.start));
        if fetch.has_delivered {
            // What was tried while it stalled came on top of the tries that a cut is allowed.
            return waiting.for_each(|want| want.backoff = Backoff::default());
        }
        self.backoff.fail(self.now);
        waiting.for_each(|want| want.backoff.fail(self.now));
    }

    /// Ends every fetch, and expects no more ranges.
    pub fn stop_all(&mut self) {
        self.fetches.clear();
        self.recent.clear();
        self.part_read_at = None;
    }

    /// Lets time pass. `is_cut_off` while Redis fails.
    pub fn tick(&mut self, elapsed: Duration, is_cut_off: bool) {
        self.now = self.now + elapsed;
        let mut flowing = 0;
        for fetch in
            self.fetches.values_mut().filter(|fetch| fetch.claim.waits_for == WaitsFor::Storage)
        {
            fetch.claim.silence += elapsed;
            flowing += u32::from(fetch.claim.is_open);
        }
        self.speed.listened(elapsed, flowing);
        self.recent.retain(|(_, until)| self.now < *until);
        self.peers.tick(elapsed, is_cut_off);
    }

    /// Takes in another replica's report, and returns what that has newly written. A fetch that is not
    /// confirmed yet gives way to a claim that it did not know of.
    pub fn hear(&mut self, peer: u64, report: Report, age: Duration) -> Spans {
        let News { taken, written } = self.peers.hear(peer, report, age);
        self.fetches.retain(|_, fetch| fetch.is_confirmed || !taken.overlaps(&fetch.claim.rest));
        let written = written.within(0..self.size).collect();
        self.held.add(&written);
        written
    }

    /// All but what the bucket's copy knows. A replica that cannot write there claims nothing.
    pub fn report(&self, can_write: bool) -> Report {
        let unwritten =
            |rest: &Range<u64>| Claim { rest: rest.clone(), is_open: true, ..Claim::default() };
        let claims = self.fetches.values().map(|fetch| fetch.claim.clone());
        let claims = claims.chain(self.buffered.ranges().iter().map(unwritten));
        let (running, ended): (Vec<_>, Vec<_>) =
            self.own_requests().cloned().partition(|it| it.is_running);
        Report {
            claims: claims.filter(|_| can_write).collect(),
            speed: self.speed.get().map(|speed| speed as u64),
            wanted: self
                .readers
                .values()
                .flat_map(|want| self.held.gaps(want.rest.clone()))
                .collect(),
            awaited: self.awaited().take(MAX_REQUESTS).collect(),
            requests: running.into_iter().take(MAX_REQUESTS).chain(ended).collect(),
            ..Report::default()
        }
    }

    pub fn payer(&self, at: u64) -> &str {
        let of_a_hit = || self.readers.values().next().map(|want| want.request.client.as_str());
        requests::payer(self.requests(), at).or_else(of_a_hit).unwrap_or_default()
    }

    pub fn scans(&self) -> Spans {
        requests::scans(self.requests(), self.size)
    }

    pub fn is_complete(&self) -> bool {
        self.held.holds(&(0..self.size))
    }

    /// Whether a part was read within this time.
    pub fn is_read_in_parts(&self, within: Duration) -> bool {
        self.part_read_at.is_some_and(|at| self.now - at < within)
    }

    /// Whether readers may soon come for bytes that are not held.
    pub fn expects_readers(&self) -> bool {
        let lacks = |scan: &Range<u64>| !self.held.holds(&(scan.start..self.size));
        let is_scanned = !self.recent.is_empty() && self.scans().ranges().iter().any(lacks);
        is_scanned || (self.is_read_in_parts(BRIEF_LINGER) && !self.is_complete())
    }

    /// In bytes a second for each connection.
    pub fn speed(&self) -> Option<f64> {
        self.speed
            .get()
            .or_else(|| Some(self.peers.live().filter_map(|peer| peer.speed).max()? as f64))
    }

    /// The first byte of `rest` that is not held.
    pub fn need(&self, rest: &Range<u64>) -> Option<u64> {
        self.held.gaps(rest.clone()).next().map(|gap| gap.start)
    }

    /// The bytes that this replica's readers are waiting for.
    pub fn awaited(&self) -> impl Iterator<Item = u64> {
        self.readers
            .values()
            .filter_map(|want| self.need(&want.rest).filter(|need| *need == want.rest.start))
    }

    /// `stall` is the silence after which a connection is not counted on.
    pub fn layout(&self, stall: Duration) -> Layout {
        let own = self.fetches.iter().map(|(id, fetch)| (Owner::Own(*id), &fetch.claim));
        let others =
            self.peers.live().flat_map(|peer| &peer.claims).map(|claim| (Owner::Peer, claim));
        Layout::new(self.held.clone(), own.chain(others), stall)
    }

    /// What a reader may read now. It does not overtake a fetch that goes through held bytes on the way
    /// to others that it wants: it would get those no sooner, and starve in front of them.
    fn readable(&self, rest: &Range<u64>) -> Range<u64> {
        let Some(need) = self.need(rest) else { return rest.clone() };
        let recent = self.peers.heard_within(LEASE / 4).flat_map(|peer| &peer.claims);
        let claims = self.fetches.values().map(|fetch| &fetch.claim).chain(recent);
        let bringing = claims.filter(|claim| claim.rest.contains(&need) && claim.silence < STALL);
        let position = bringing.map(|claim| claim.rest.start).max();
        rest.start..position.filter(|position| *position >= rest.start).unwrap_or(need)
    }

    /// Whether a reader's headers may go out. Until they do, a refusal can keep its status, and a file
    /// that turns out to be replaced can be served in its new version.
    fn may_answer(&self, want: &ReaderState) -> bool {
        let Some(need) = self.need(&want.rest) else { return true };
        let layout = self.layout(STALL);
        let can_begin = need > want.rest.start;
        let is_coming = layout.bringing(need).is_some_and(|lane| lane.rest.start == need);
        let is_secured = layout.covered(|lane| lane.is_flowing).holds(&want.rest);
        let is_overdue = self.now - want.served_at >= MAX_HEADER_DELAY && !self.is_replaced;
        (is_secured && (can_begin || is_coming)) || (can_begin && is_overdue)
    }

    fn own_requests(&self) -> impl Iterator<Item = &Request> {
        let running = self.readers.values().filter(|want| want.may_pay).map(|want| &want.request);
        running.chain(self.recent.iter().map(|(request, _)| request))
    }

    fn requests(&self) -> impl Iterator<Item = &Request> {
        self.own_requests().chain(self.peers.live().flat_map(|peer| &peer.requests))
    }
}

impl FetchState {
    pub fn is_paused(&self) -> bool {
        self.claim.rest.start >= self.until
    }
}
