//! The task that carries out the planner's decisions for one entry, while there are any to make.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tracing::{info, warn};

use super::Cache;
use super::entry::Entry;
use super::fill::{self, Fill};
use super::places::Place;
use super::plan::{Means, plan};
use super::progress::Id;
use super::room::InUse;
use super::state::State;
use super::volume::Blob;
use crate::clock::{Time, secs};
use crate::proxy::download::link::{Link, Slot};
use crate::proxy::download::storage;

const TICK: Duration = Duration::from_millis(100);
const TICK_WITHOUT_READERS: Duration = Duration::from_millis(500);
/// What a crash can cost: the bytes of this long are fetched again.
const SAVE_EVERY: Duration = secs(2);
/// Between two ranges a scan has no reader, and must not lose its room.
const BETWEEN_RANGES: Duration = secs(2);

type Ended = (Fill, Result<(), fill::Error>);

pub struct Driver {
    cache: Arc<Cache>,
    entry: Arc<Entry>,
    blob: Arc<dyn Blob>,
    tasks: JoinSet<Ended>,
    fills: HashMap<Id, (AbortHandle, watch::Sender<u64>)>,
    /// Where fills were cut since the last ones were started.
    cuts: Vec<u64>,
    saving: JoinSet<()>,
    saved_at: Time,
    in_use: Option<InUse>,
    _place: Place,
}

impl Driver {
    /// Has the entry planned for, with the link in `slot` unless it knows of a live one.
    pub fn wake(cache: &Arc<Cache>, entry: &Arc<Entry>, blob: &Arc<dyn Blob>, slot: Arc<Slot>) {
        let now = cache.now();
        let mut state = entry.state();
        let is_at_rest = state.progress.is_at_rest();
        match &mut state.slot {
            Some(known) if known.live(now).is_some() => {}
            Some(known) => *known = slot,
            None if is_at_rest => return,
            None => {
                state.slot = Some(slot);
                let driver = Self {
                    cache: cache.clone(),
                    entry: entry.clone(),
                    blob: blob.clone(),
                    tasks: JoinSet::new(),
                    fills: HashMap::new(),
                    cuts: Vec::new(),
                    saving: JoinSet::new(),
                    saved_at: now,
                    in_use: None,
                    _place: cache.places.take(),
                };
                tokio::spawn(driver.run());
            }
        }
        entry.replan.notify_one();
    }

    async fn run(mut self) {
        let mut closed = self.cache.closed.subscribe();
        while let Some(tick) = self.replan() {
            self.save_if_due();
            tokio::select! {
                biased;
                Some(ended) = self.tasks.join_next() => if let Ok((fill, outcome)) = ended {
                    self.settle(fill, outcome).await;
                },
                () = self.entry.replan.notified() => {}
                () = tokio::time::sleep(tick) => {}
                _ = closed.changed() => {}
            }
        }
        self.in_use = None;
        self.tasks.shutdown().await;
        self.saving.detach_all();
        self.cache.save(&self.entry).await;
    }

    /// Returns how long the plan holds if nothing happens, or `None` when the work is done.
    fn replan(&mut self) -> Option<Duration> {
        let entry = self.entry.clone();
        let now = self.cache.now();
        let mut state = entry.state();
        let slot = state.slot.clone()?;
        let link = slot.live(now);
        let means = self.means(&state, link.as_deref(), now);
        state.progress.tick(now);
        if self.must_stop(&state) {
            state.progress.stop_all();
        } else {
            let plan = plan(&state.progress, means, now);
            let started = state.progress.apply(&plan, now);
            for (link, (id, range)) in link.iter().cycle().zip(started) {
                self.start(id, range, &slot, link);
            }
        }
        self.follow(&state);
        state.wake(now);

        let progress = &state.progress;
        let is_unread = progress.readers.is_empty();
        let awaits_the_last_call = link.is_some() && means.spare > 0;
        if progress.is_at_rest() || (is_unread && self.fills.is_empty() && !awaits_the_last_call) {
            state.slot = None;
            state.progress.forget_failures();
            return None;
        }
        let is_scanned = progress.scans.read_at().is_some_and(|at| now - at < BETWEEN_RANGES);
        drop(state);
        self.in_use = is_scanned.then(|| self.cache.room.hold(&entry));
        Some(if is_unread { TICK_WITHOUT_READERS } else { TICK })
    }

    fn means(&self, state: &State, link: Option<&Link>, now: Time) -> Means {
        let spare = match state.progress.readers.is_empty() {
            true if state.is_removed => 0,
            true => self.cache.places.spare_for_lingering(),
            false => self.cache.places.spare(),
        };
        let link = link.map(|link| link.life_left(now));
        Means { link, connections: self.cache.connections, spare }
    }

    fn must_stop(&self, state: &State) -> bool {
        let is_suspended = self.cache.source.upstream.tokens.is_suspended();
        state.cannot_fill || state.is_lost || is_suspended || *self.cache.closed.borrow()
    }

    fn start(&mut self, id: Id, rest: Range<u64>, slot: &Arc<Slot>, link: &Arc<Link>) {
        let (pause, until) = watch::channel(rest.start);
        let cut = self.cuts.iter().position(|at| *at == rest.start);
        let mut fill = Fill {
            id,
            rest,
            until,
            is_resume: cut.map(|at| self.cuts.swap_remove(at)).is_some(),
            cache: self.cache.clone(),
            entry: self.entry.clone(),
            blob: self.blob.clone(),
            slot: slot.clone(),
            link: link.clone(),
            _place: self.cache.places.take(),
        };
        let task = self.tasks.spawn(async move {
            let outcome = fill.run().await;
            (fill, outcome)
        });
        self.fills.insert(id, (task, pause));
    }

    /// Pauses, resumes and ends the tasks as their fills now stand.
    fn follow(&mut self, state: &State) {
        self.fills.retain(|id, (task, pause)| {
            let Some(fill) = state.progress.fills.get(id) else {
                task.abort();
                return false;
            };
            pause.send_if_modified(|until| std::mem::replace(until, fill.until) != fill.until);
            true
        });
    }

    /// Applies the cure for what ended a fill.
    async fn settle(&mut self, fill: Fill, outcome: Result<(), fill::Error>) {
        let entry = &self.entry;
        entry.state().progress.ended(fill.id, self.cache.now());
        let Err(error) = outcome else { return };
        match error {
            fill::Error::Cut(from, cut) => {
                info!(cause = %cut, from, "resuming a download");
                self.cuts.insert(0, from);
                self.cuts.truncate(self.fills.len());
                entry.state().failure = Some(cut.into());
            }
            fill::Error::Unavailable(failure) => entry.state().failure = Some(failure),
            fill::Error::Refused(status) => {
                let mut state = entry.state();
                state.failure = status.map(storage::failed_with);
                if fill.slot.discard(&fill.link) {
                    state.refused(status);
                }
            }
            fill::Error::Replaced => {
                // First, so that the readers that start again do not find it.
                self.cache.room.retire(entry).await;
                entry.state().progress.is_replaced = true;
            }
            fill::Error::Unusable => {
                warn!(
                    "storage sent another range than was asked for; passing the download through"
                );
                entry.state().cannot_fill = true;
            }
            fill::Error::NoRoom => self.cache.ran_out_of_room(entry).await,
            fill::Error::Volume(error) => self.cache.cannot_write(entry, &error).await,
        }
    }

    /// Beside the fills, as a sync can take seconds.
    fn save_if_due(&mut self) {
        while self.saving.try_join_next().is_some() {}
        let now = self.cache.now();
        if self.saving.is_empty() && now - self.saved_at >= SAVE_EVERY {
            self.saved_at = now;
            let cache = self.cache.clone();
            let entry = self.entry.clone();
            self.saving.spawn(async move { cache.save(&entry).await });
        }
    }
}
