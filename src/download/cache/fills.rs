//! The running fills of one entry: it asks the planner, starts, pauses and ends them, and has a cure for
//! each way in which storage fails.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tracing::{info, warn};

use super::entry::Entry;
use super::fill::{self, Fill, Sink};
use super::plan::{Means, plan};
use super::progress::Id;
use super::state::State;
use super::supply::Supply;
use crate::base::clock::Time;
use crate::download::link::{Link, Slot};
use crate::download::storage;

type Ended = (Fill, Result<(), fill::Error>);

pub struct Fills {
    supply: Arc<Supply>,
    entry: Arc<Entry>,
    sink: Arc<dyn Sink>,
    tasks: JoinSet<Ended>,
    running: HashMap<Id, (AbortHandle, watch::Sender<u64>)>,
    /// Where fills were cut since the last ones were started.
    cuts: Vec<u64>,
}

impl Fills {
    pub fn new(supply: Arc<Supply>, entry: Arc<Entry>, sink: Arc<dyn Sink>) -> Self {
        Self {
            supply,
            entry,
            sink,
            tasks: JoinSet::new(),
            running: HashMap::new(),
            cuts: Vec::new(),
        }
    }

    /// Plans and carries the plan out, with the link in `slot`. False when the work is done.
    pub fn replan(&mut self, state: &mut State, slot: &Arc<Slot>, now: Time) -> bool {
        let link = slot.live(now);
        let means = self.means(state, link.as_deref(), now);
        if self.must_stop(state) {
            state.progress.stop_all();
        } else {
            let plan = plan(&state.progress, means, now);
            let started = state.progress.apply(&plan, now);
            for (link, (id, range)) in link.iter().cycle().zip(started) {
                self.start(id, range, slot, link);
            }
        }
        self.follow(state);

        let progress = &state.progress;
        let awaits_the_last_call = link.is_some() && means.spare > 0;
        let is_unwanted = progress.readers.is_empty() && self.running.is_empty();
        !progress.is_at_rest() && (!is_unwanted || awaits_the_last_call)
    }

    /// Waits for a fill to end, and gives the error that is left to the owner to cure, if any. `None`
    /// at once if none runs.
    pub async fn settle_next(&mut self) -> Option<Option<fill::Error>> {
        let Ok((fill, outcome)) = self.tasks.join_next().await? else { return Some(None) };
        self.entry.state().progress.ended(fill.id, self.supply.now());
        Some(outcome.err().and_then(|error| self.cure(&fill, error)))
    }

    pub async fn shutdown(&mut self) {
        self.tasks.shutdown().await;
    }

    fn means(&self, state: &State, link: Option<&Link>, now: Time) -> Means {
        let places = &self.supply.places;
        let spare = match state.progress.readers.is_empty() {
            true if state.is_removed => 0,
            true => places.spare_for_lingering(),
            false => places.spare(),
        };
        let link = link.map(|link| link.life_left(now));
        Means {
            link,
            connections: self.supply.connections,
            spare,
            is_backed_up: self.sink.is_backed_up(),
        }
    }

    fn must_stop(&self, state: &State) -> bool {
        let is_suspended = self.supply.source.upstream.tokens.is_suspended();
        state.cannot_fill || state.is_lost || is_suspended || self.supply.is_closed()
    }

    fn start(&mut self, id: Id, rest: Range<u64>, slot: &Arc<Slot>, link: &Arc<Link>) {
        let (pause, until) = watch::channel(rest.start);
        let cut = self.cuts.iter().position(|at| *at == rest.start);
        let mut fill = Fill {
            id,
            rest,
            until,
            is_resume: cut.map(|at| self.cuts.swap_remove(at)).is_some(),
            source: self.supply.source.clone(),
            entry: self.entry.clone(),
            sink: self.sink.clone(),
            slot: slot.clone(),
            link: link.clone(),
            _place: self.supply.places.take(),
        };
        let task = self.tasks.spawn(async move {
            let outcome = fill.run().await;
            (fill, outcome)
        });
        self.running.insert(id, (task, pause));
    }

    /// Pauses, resumes and ends the tasks as their fills now stand.
    fn follow(&mut self, state: &State) {
        self.running.retain(|id, (task, pause)| {
            let Some(fill) = state.progress.fills.get(id) else {
                task.abort();
                return false;
            };
            pause.send_if_modified(|until| std::mem::replace(until, fill.until) != fill.until);
            true
        });
    }

    fn cure(&mut self, fill: &Fill, error: fill::Error) -> Option<fill::Error> {
        let mut state = self.entry.state();
        match error {
            fill::Error::Cut(from, cut) => {
                info!(cause = %cut, from, "resuming a download");
                self.cuts.insert(0, from);
                self.cuts.truncate(self.running.len());
                state.failure = Some(cut.into());
            }
            fill::Error::Unavailable(failure) => state.failure = Some(failure),
            fill::Error::Refused(status) => {
                state.failure = status.map(storage::failed_with);
                if fill.slot.discard(&fill.link) {
                    state.refused(status);
                }
            }
            fill::Error::Unusable => {
                warn!(
                    "storage sent another range than was asked for; passing the download through"
                );
                state.cannot_fill = true;
            }
            fill::Error::Replaced | fill::Error::NoRoom | fill::Error::Volume(_) => {
                return Some(error);
            }
        }
        None
    }
}
