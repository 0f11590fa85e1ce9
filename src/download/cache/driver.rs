//! An entry's task. It hears the other replicas, asks the planner, runs the fetches, and saves the copies.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::claims::Claims;
use super::engine::Engine;
use super::entry::{Entry, State};
use super::fetch::{Connection, Error, Fetch};
use super::plan::{Id, Report, Resources, replan};
use super::store::bucket::BucketCopy;
use crate::base::clock::{Time, passed, secs};
use crate::base::jittered;
use crate::download::link::Link;
use crate::download::storage;

const TICK: Duration = Duration::from_millis(100);
const TICK_AT_REST: Duration = Duration::from_millis(500);
/// Between two ranges a scan has no reader, and must not lose its room.
const BETWEEN_RANGES: Duration = secs(2);
/// What a crash can cost: the bytes of this long are fetched again.
const SYNC_EVERY: Duration = secs(2);
const LOOK_FOR_A_LINK_EVERY: Duration = secs(1);

pub struct Driver {
    engine: Arc<Engine>,
    entry: Arc<Entry>,
    /// Names this driver among the replicas.
    replica: u64,
    ticked_at: Time,
    /// When reports were last exchanged, and whether that failed.
    exchanged: Option<(Instant, bool)>,
    /// Whether the last report had claims or wants, whose end the next must tell.
    has_news: bool,
    fetches: JoinSet<(Id, Result<(), Error>)>,
    /// Tells each running fetch where to pause.
    pauses: HashMap<Id, watch::Sender<u64>>,
    /// Where fetches were cut, until others go on from there.
    cuts: Vec<u64>,
    /// A sync runs beside the fetches, as it can take seconds. It says whether the bucket's manifest was behind.
    syncing: JoinSet<bool>,
    sync_at: Instant,
    /// Whether nothing can have been stored since the last sync began.
    is_saved: bool,
    /// The unit in which a store took bytes at the last plan. It grows when a store comes back.
    write_unit: Option<u64>,
    /// The search for another replica's link.
    looking: JoinSet<()>,
    _permit: Arc<()>,
}

impl Driver {
    pub fn spawn(engine: Arc<Engine>, entry: Arc<Entry>) {
        let closed = engine.closed.subscribe();
        let driver = Self {
            replica: fastrand::u64(..1 << 63),
            ticked_at: engine.clock().steady(),
            exchanged: None,
            has_news: false,
            fetches: JoinSet::new(),
            pauses: HashMap::new(),
            cuts: Vec::new(),
            syncing: JoinSet::new(),
            sync_at: Instant::now() + SYNC_EVERY / 2,
            is_saved: false,
            write_unit: None,
            looking: JoinSet::new(),
            _permit: engine.descriptor_permit(),
            engine,
            entry,
        };
        tokio::spawn(driver.run(closed));
    }

    async fn run(mut self, mut closed: watch::Receiver<bool>) {
        let entry = self.entry.clone();
        loop {
            let is_busy = self.plan().await;
            self.is_saved &= self.is_at_rest();
            self.sync_if_due();
            let may_end = self.is_saved && self.syncing.is_empty() && self.is_done();
            if may_end && (self.is_closed() || self.engine.end(&entry)) {
                break;
            }
            tokio::select! {
                biased;
                Some(Ok((fetch, outcome))) = self.fetches.join_next() => self.settle(fetch, outcome),
                Some(was_behind) = self.syncing.join_next() => {
                    // Beside other replicas, the manifest is in line only once it has been read so.
                    let is_alone = entry.state().progress.peers.is_empty();
                    self.is_saved &= is_alone || !was_behind.unwrap_or(false);
                }
                Some(_) = self.looking.join_next() => {}
                () = entry.replan.notified() => {}
                () = sleep(if is_busy { TICK } else { TICK_AT_REST }) => {}
                _ = closed.changed() => {}
            }
        }
        if self.exchanged.is_some() {
            entry.state().progress.stop_all();
            self.exchange().await;
        }
        entry.copies.close().await;
    }

    /// Plans, and carries the plan out. Says whether anything is being fetched or waited for.
    async fn plan(&mut self) -> bool {
        let entry = self.entry.clone();
        let is_complete = entry.fresh_state().progress.is_complete();
        let is_due = self.exchanged.is_none_or(|(at, _)| at.elapsed() >= TICK / 2);
        if is_due && (!is_complete || !self.fetches.is_empty() || self.has_news) {
            self.exchange().await;
        }
        let link = self.ask_the_planner();
        if entry.state().progress.fetches.values().any(|fetch| !fetch.is_confirmed) {
            self.exchange().await;
        }
        let mut state = entry.state();
        let confirmed = state.progress.confirm();
        for (link, (id, range)) in link.iter().cycle().zip(confirmed) {
            self.start(&state, id, range, Connection::New(link.clone()));
            // A new fetch stays paused until the next plan says how far it may go.
            entry.replan.notify_one();
        }
        for (id, range, body) in std::mem::take(&mut state.adopted) {
            self.start(&state, id, range, Connection::Adopted(body));
        }
        self.pauses.retain(|id, pause| {
            let Some(fetch) = state.progress.fetches.get(id) else { return false };
            pause.send_if_modified(|until| std::mem::replace(until, fetch.until) != fetch.until);
            true
        });
        state.wake();
        let progress = &state.progress;
        let is_waited_for =
            progress.readers.values().any(|want| progress.need(&want.rest).is_some());
        let is_busy = is_waited_for || !self.fetches.is_empty() || state.is_storing();
        if is_busy && link.is_none() && self.looking.is_empty() {
            let (slot, clock) = (state.slot.clone(), self.engine.clock().clone());
            self.looking.spawn(async move {
                tokio::join!(slot.look_for_a_link(&clock), sleep(LOOK_FOR_A_LINK_EVERY));
            });
        }
        is_busy
    }

    /// Returns the link that new fetches are to use.
    fn ask_the_planner(&mut self) -> Option<Arc<Link>> {
        let Self { engine, entry, .. } = &*self;
        let now = engine.clock().steady();
        entry.state().trim_buffer();
        let mut state = entry.fresh_state();
        let is_cut_off = self.exchanged.is_some_and(|(_, has_failed)| has_failed);
        state.progress.tick(passed(self.ticked_at, now), is_cut_off);
        let link = state.slot.live(now);
        let must_stop =
            state.is_unusable || engine.source.upstream.tokens.is_suspended() || self.is_closed();
        if must_stop {
            state.progress.stop_all();
        }
        let resources = Resources {
            link: link.as_ref().map(|link| link.life_left(now)),
            write_unit: entry.copies.write_unit().filter(|_| !must_stop),
            connections: engine.connections,
            spare_stripes: engine.spare_stripes(),
            spare: if state.is_retired && state.guards == 0 {
                0
            } else {
                engine.spare_descriptors(state.guards > 0)
            },
        };
        replan(&mut state.progress, resources);
        if !state.progress.is_read_in_parts(BETWEEN_RANGES) || state.progress.is_complete() {
            state.reservations = None;
        }
        if resources.write_unit > self.write_unit && !state.buffer.spans.is_empty() {
            tokio::spawn(entry.clone().store_leftovers());
        }
        drop(state);
        (self.ticked_at, self.write_unit) = (now, resources.write_unit);
        link
    }

    /// Tells the other replicas how this one stands, and hears how they do.
    async fn exchange(&mut self) {
        let copy = self.entry.copies.bucket();
        let Some((copy, claims)) =
            copy.and_then(|copy| Claims::of(&copy).map(|claims| (copy, claims)))
        else {
            return self.entry.state().progress.peers.clear();
        };
        let (report, fetched) = self.report(&copy);
        self.has_news = !report.claims.is_empty() || !report.wanted.is_empty();
        let outcome = claims.exchange(self.replica, &report, fetched).await;
        self.exchanged = Some((Instant::now(), outcome.is_err()));
        let mut state = self.entry.state();
        for (peer, age, report) in outcome.unwrap_or_default() {
            self.entry.copies.set_headers(&report.headers);
            let written = state.progress.hear(peer, report, age);
            copy.state().learn(&written);
            // The peer may die before it has listed these blocks in the manifest.
            self.is_saved &= written.is_empty();
        }
    }

    /// This replica's report, with its unserved bytes, whose count Redis keeps from here on.
    fn report(&self, copy: &BucketCopy) -> (Report, u64) {
        let mut state = self.entry.fresh_state();
        let mut report = state.progress.report(copy.can_write());
        report.written = copy.state().written.clone();
        report.headers = self.entry.copies.headers();
        (report, std::mem::take(&mut state.unserved))
    }

    /// Whether nothing is being stored. A reader stores too, as it copies from the bucket to the disk.
    fn is_at_rest(&self) -> bool {
        let state = self.entry.state();
        self.fetches.is_empty() && !state.is_storing() && (state.guards == 0 || self.is_closed())
    }

    /// Whether the entry is at rest, and no reader is expected soon.
    fn is_done(&self) -> bool {
        let is_expected = {
            let State { progress, is_retired, .. } = &*self.entry.state();
            !is_retired && (progress.expects_readers() || progress.is_read_in_parts(BETWEEN_RANGES))
        };
        self.is_at_rest()
            && (self.is_closed() || !is_expected || self.engine.spare_descriptors(false) == 0)
    }

    fn is_closed(&self) -> bool {
        *self.engine.closed.borrow()
    }

    fn sync_if_due(&mut self) {
        // Beside other replicas it takes its time, as one write of the manifest serves them all.
        let may_hurry = self.is_closed() || self.entry.state().progress.peers.is_empty();
        let is_urgent = (may_hurry && !self.is_saved && self.is_done())
            || self.entry.copies.bucket().is_some_and(|copy| copy.needs_a_sync());
        if self.syncing.is_empty() && (is_urgent || Instant::now() >= self.sync_at) {
            (self.sync_at, self.is_saved) =
                (Instant::now() + jittered(SYNC_EVERY, fastrand::f64()), self.is_at_rest());
            let entry = self.entry.clone();
            self.syncing.spawn(async move { entry.copies.sync(!may_hurry).await });
        }
    }

    fn start(&mut self, state: &State, id: Id, rest: Range<u64>, connection: Connection) {
        let (pause, until) = watch::channel(rest.start);
        let cut = self.cuts.iter().position(|at| *at == rest.start);
        let mut fetch = Fetch {
            id,
            rest,
            until,
            is_resume: cut.map(|at| self.cuts.swap_remove(at)).is_some(),
            source: self.engine.source.clone(),
            entry: self.entry.clone(),
            slot: state.slot.clone(),
        };
        let permit = self.engine.descriptor_permit();
        self.fetches.spawn(async move {
            let _permit = permit;
            (id, fetch.run(connection).await)
        });
        self.pauses.insert(id, pause);
    }

    /// Has a cure for each way in which a fetch can end.
    fn settle(&mut self, fetch: Id, outcome: Result<(), Error>) {
        if matches!(outcome, Err(Error::Replaced)) {
            // First, so that the readers that start again do not find the entry.
            self.engine.retire(|entry| Arc::ptr_eq(entry, &self.entry));
        }
        let mut state = self.entry.state();
        state.progress.ended(fetch);
        match outcome {
            Ok(()) => {}
            Err(Error::Cut(from, cut)) => {
                info!(cause = %cut, from, "resuming a download");
                self.cuts.insert(0, from);
                self.cuts.truncate(self.pauses.len());
                state.failure = Some(cut.into());
            }
            Err(Error::Unavailable(failure)) => state.failure = Some(failure),
            Err(Error::Refused(link, status)) => {
                state.failure = status.map(storage::failed_with);
                if state.slot.discard(&link) {
                    state.refusal = status;
                    state.progress.refused();
                }
            }
            Err(Error::Replaced) => state.progress.is_replaced = true,
            Err(Error::Unusable) => {
                warn!(
                    "storage sent another range than was asked for; passing the download through"
                );
                state.is_unusable = true;
            }
        }
    }
}
