//! The callers that want one reply.
//!
//! Each waits for a turn in its own client's queue, and the first to get one sends the request for
//! all. So sharing a lookup with a busy client never costs a quiet one its place.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use super::entry::{Entry, Key};
use crate::proxy::Failure;
use crate::sync::lock;

/// Bounded by the number of requests in progress, as a flight ends with its last caller.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Key, Flight>>);

pub type Flight = watch::Sender<Stage>;

#[derive(Clone)]
pub enum Stage {
    Queued,
    Running,
    Done(Outcome),
}

#[derive(Clone)]
pub enum Outcome {
    Whole(Arc<Entry>),
    Failed(Failure),
    /// It does not fit in memory, so only the caller who sent it gets it.
    TooLarge,
    /// Everyone had left. Whoever joined at that very moment starts again.
    Abandoned,
}

/// One caller's part in a flight.
pub struct Seat<'a> {
    flights: &'a Flights,
    key: Key,
    flight: Flight,
    /// `None` only while it is dropped.
    stage: Option<watch::Receiver<Stage>>,
}

impl Flights {
    /// Joins the flight for this key, unless `stored` finds that one has just ended.
    pub fn join(
        &self,
        key: Key,
        stored: impl FnOnce() -> Option<Arc<Entry>>,
    ) -> Result<Seat<'_>, Arc<Entry>> {
        let mut flights = lock(&self.0);
        // A flight stores its entry before it leaves the map, so one of the two is seen.
        if let Some(entry) = stored() {
            return Err(entry);
        }
        let flight = flights.entry(key).or_insert_with(|| Flight::new(Stage::Queued)).clone();
        Ok(Seat { flights: self, key, stage: Some(flight.subscribe()), flight })
    }

    /// Ends a flight. `store` runs first, unless the flight was disowned.
    pub fn finish(
        &self,
        key: &Key,
        flight: &Flight,
        outcome: Outcome,
        store: impl FnOnce(&Outcome),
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

impl Seat<'_> {
    pub async fn started(&mut self) {
        self.wait_for(|stage| !matches!(stage, Stage::Queued)).await;
    }

    /// The flight, if this caller is the first to start it.
    pub fn start(&self) -> Option<Flight> {
        let start = |stage: &mut Stage| {
            let is_first = matches!(stage, Stage::Queued);
            if is_first {
                *stage = Stage::Running;
            }
            is_first
        };
        self.flight.send_if_modified(start).then(|| self.flight.clone())
    }

    pub async fn outcome(mut self) -> Outcome {
        match self.wait_for(|stage| matches!(stage, Stage::Done(_))).await {
            Some(Stage::Done(outcome)) => outcome,
            _ => Outcome::Abandoned,
        }
    }

    async fn wait_for(&mut self, reached: impl FnMut(&Stage) -> bool) -> Option<Stage> {
        self.stage.as_mut()?.wait_for(reached).await.ok().map(|stage| stage.clone())
    }
}

/// The last to leave a flight that never started removes it.
impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut flights = lock(&self.flights.0);
        self.stage = None;
        let is_ours =
            flights.get(&self.key).is_some_and(|flight| flight.same_channel(&self.flight));
        if is_ours && self.flight.is_closed() && matches!(*self.flight.borrow(), Stage::Queued) {
            flights.remove(&self.key);
        }
    }
}
