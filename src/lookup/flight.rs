//! The callers that want one reply.
//!
//! Each waits for a permit in its own client's queue, and the first to get one sends the request for
//! all. So sharing a lookup with a busy client never costs a quiet one its place.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use http::StatusCode;
use tokio::sync::watch;

use super::entry::Entry;
use super::key::Key;
use crate::base::lock;
use crate::upstream::Failure;

/// Bounded by the number of requests in progress, as a flight ends with its last caller.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Key, Flight>>);

pub type Flight = watch::Sender<Stage>;

#[derive(Clone)]
pub enum Stage {
    /// With the number of callers that wait for a permit to send it.
    Queued(usize),
    Running,
    Done(FetchResult),
}

#[derive(Clone)]
pub enum FetchResult {
    Whole(Arc<Entry>, Level),
    Failed(Failure),
    /// The reply does not fit in memory, so only the caller who sent the request gets it.
    TooLarge(StatusCode),
    /// Everyone had left. Whoever joined at that very moment starts again.
    Abandoned,
}

/// Where a reply came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Upstream,
    /// The reply was in Redis already.
    Redis,
    /// Another replica was fetching it.
    Replica,
    /// Another replica was fetching the reply, and did not store it.
    Transient,
}

/// One caller's part in a flight.
pub struct Waiter<'a> {
    flights: &'a Flights,
    key: Key,
    flight: Flight,
    /// `None` only while it is dropped.
    stage: Option<watch::Receiver<Stage>>,
    may_send: bool,
}

impl Flights {
    /// Joins the flight for this key, unless `stored` finds that one has just ended.
    pub fn join(
        &self,
        key: Key,
        stored: impl FnOnce() -> Option<Arc<Entry>>,
    ) -> Result<Waiter<'_>, Arc<Entry>> {
        let mut flights = lock(&self.0);
        // A flight stores its entry before it leaves the map, so one of the two is seen.
        if let Some(entry) = stored() {
            return Err(entry);
        }
        let flight = flights.entry(key).or_insert_with(|| Flight::new(Stage::Queued(0))).clone();
        flight.send_if_modified(|stage| {
            if let Stage::Queued(senders) = stage {
                *senders += 1;
            }
            false
        });
        Ok(Waiter { flights: self, key, stage: Some(flight.subscribe()), flight, may_send: true })
    }

    pub fn is_running(&self, key: &Key) -> bool {
        lock(&self.0).get(key).is_some_and(|flight| matches!(*flight.borrow(), Stage::Running))
    }

    /// Ends a flight. `store` runs first, unless the flight was disowned.
    pub fn finish(
        &self,
        key: &Key,
        flight: &Flight,
        outcome: FetchResult,
        store: impl FnOnce(&FetchResult),
    ) {
        let mut flights = lock(&self.0);
        if flights.get(key).is_some_and(|current| current.same_channel(flight)) {
            store(&outcome);
            flights.remove(key);
        }
        flight.send_replace(Stage::Done(outcome));
    }

    /// The replies that are on their way still reach their callers, but are not stored.
    pub fn disown(&self) {
        lock(&self.0).clear();
    }
}

impl Waiter<'_> {
    pub async fn started(&mut self) {
        self.wait_for(|stage| !matches!(stage, Stage::Queued(_))).await;
    }

    /// For a caller that may not send the request. Says whether another one has.
    pub async fn follow(&mut self) -> bool {
        self.withdraw();
        let stage = self.wait_for(|stage| !matches!(stage, Stage::Queued(1..))).await;
        matches!(stage, Some(Stage::Running | Stage::Done(_)))
    }

    /// The flight, if this caller is the first to start it.
    pub fn start(&self) -> Option<Flight> {
        let start = |stage: &mut Stage| {
            let is_first = matches!(stage, Stage::Queued(_));
            if is_first {
                *stage = Stage::Running;
            }
            is_first
        };
        self.flight.send_if_modified(start).then(|| self.flight.clone())
    }

    pub async fn outcome(mut self) -> FetchResult {
        match self.wait_for(|stage| matches!(stage, Stage::Done(_))).await {
            Some(Stage::Done(outcome)) => outcome,
            _ => FetchResult::Abandoned,
        }
    }

    fn withdraw(&mut self) {
        if std::mem::take(&mut self.may_send) {
            self.flight.send_if_modified(|stage| {
                let Stage::Queued(senders) = stage else { return false };
                *senders = senders.saturating_sub(1);
                *senders == 0
            });
        }
    }

    async fn wait_for(&mut self, reached: impl FnMut(&Stage) -> bool) -> Option<Stage> {
        self.stage.as_mut()?.wait_for(reached).await.ok().map(|stage| stage.clone())
    }
}

/// The last to leave a flight that never started removes it.
impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut flights = lock(&self.flights.0);
        self.stage = None;
        self.withdraw();
        let is_ours =
            flights.get(&self.key).is_some_and(|flight| flight.same_channel(&self.flight));
        if is_ours && self.flight.is_closed() && matches!(*self.flight.borrow(), Stage::Queued(_)) {
            flights.remove(&self.key);
        }
    }
}
