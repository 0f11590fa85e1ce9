//! The one account of the health of the store, or of a shared cache.
//!
//! Each kind of operation answers for itself, because a store that refuses writes still reads.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::lock;

/// A good probe clears failures that are older than this. An operation that anyone still needed would
/// have been tried again by then.
const STALE: Duration = Duration::from_secs(5);

/// How often [`Health::keep_checking`] looks for a failover, and probes what fails.
const TICK: Duration = Duration::from_millis(500);

pub type Result<T> = std::result::Result<T, Error>;

/// Why the store failed, with the cure.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// No answer came, so a write may or may not have happened.
    #[error("{0}")]
    Unreachable(String),
    /// The store said no, and may still do other things: a full disk can be read.
    #[error("{0}")]
    Refused(String),
    /// A disk or a lock hangs. Other files may still answer, and this one may yet.
    #[error("{0}")]
    Overdue(String),
}

/// In the order in which their errors best explain the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    /// Any, when no answer comes.
    Reach,
    /// Making sense of the record.
    Open,
    Probe,
    Read,
    Write,
    CarryOver,
    ReadCounts,
    Add,
    Spend,
    Lease,
    Release,
    Pace,
    /// Looking for what another replica has fetched, or for who is fetching it.
    Find,
    /// Leaving something for the other replicas.
    Publish,
    /// Reading the record and storing what it lacks.
    Sync,
    /// The same for the stored clients.
    Clients,
    /// Leaving this replica's report.
    Report,
}

/// The latest failure of each operation that has not succeeded since.
pub struct Health {
    failures: Mutex<Failures>,
    messages: Messages,
}

/// What the log says when the first operation fails, and when the last is mended.
pub struct Messages {
    pub failing: &'static str,
    pub mended: &'static str,
}

type Failures = BTreeMap<Operation, (Instant, String)>;

impl Health {
    pub fn new(messages: Messages) -> Self {
        Self { failures: Mutex::default(), messages }
    }

    pub fn error(&self) -> Option<String> {
        lock(&self.failures).values().next().map(|(_, message)| message.clone())
    }

    pub fn fails(&self, operations: &[Operation]) -> bool {
        let failures = lock(&self.failures);
        operations.iter().any(|operation| failures.contains_key(operation))
    }

    /// Why no answers come, if none do.
    pub fn silence(&self) -> Option<Error> {
        let failures = lock(&self.failures);
        failures.get(&Operation::Reach).map(|(_, message)| Error::Unreachable(message.clone()))
    }

    pub fn note<T>(&self, operation: Operation, outcome: Result<T>) -> Result<T> {
        self.change(|failures| match &outcome {
            Ok(_) => {
                failures.remove(&Operation::Reach);
                failures.remove(&operation);
                if operation == Operation::Probe {
                    failures
                        .retain(|kind, (at, _)| *kind == Operation::Open || at.elapsed() < STALE);
                }
            }
            Err(Error::Unreachable(message)) => {
                failures.insert(Operation::Reach, (Instant::now(), message.clone()));
            }
            Err(Error::Refused(message) | Error::Overdue(message)) => {
                failures.remove(&Operation::Reach);
                failures.insert(operation, (Instant::now(), message.clone()));
            }
        });
        outcome
    }

    pub fn set(&self, operation: Operation, fault: Option<String>) {
        self.change(|failures| {
            failures.remove(&operation);
            failures.extend(fault.map(|message| (operation, (Instant::now(), message))));
        });
    }

    /// Never returns. Probes at every `interval`, and more often while something fails.
    pub async fn keep_checking<T: Future, P: Future>(
        &self,
        interval: Duration,
        poll_topology: impl Fn() -> T,
        probe: impl Fn() -> P,
    ) {
        let mut probe_at = Instant::now();
        loop {
            poll_topology().await;
            if Instant::now() >= probe_at || self.error().is_some() {
                probe().await;
                probe_at = Instant::now() + interval;
            }
            sleep(TICK).await;
        }
    }

    fn change(&self, change: impl FnOnce(&mut Failures)) {
        let mut failures = lock(&self.failures);
        let was_healthy = failures.is_empty();
        change(&mut failures);
        match failures.values().next() {
            Some((_, cause)) if was_healthy => warn!(cause, "{}", self.messages.failing),
            None if !was_healthy => info!("{}", self.messages.mended),
            _ => {}
        }
    }
}
