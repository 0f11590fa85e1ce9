//! Runs disk work one job at a time, and stops waiting for a disk or a lock that hangs.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::Files;
use crate::base::{blocking, lock};
use crate::store::{Error, Result};

/// A queue of jobs that share the state `S`. However long one hangs, it takes only one thread.
pub struct Lane<S> {
    files: Arc<Files>,
    state: Arc<tokio::sync::Mutex<S>>,
    /// When the running job began.
    busy_since: Arc<Mutex<Option<Instant>>>,
    limit: Duration,
}

impl<S: Default + Send + 'static> Lane<S> {
    pub fn new(files: Arc<Files>, limit: Duration) -> Self {
        Self { files, state: Arc::default(), busy_since: Arc::default(), limit }
    }

    /// A job that has begun runs to its end, even if nobody waits for it any more.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Files, &mut S) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let began = lock(&self.busy_since).unwrap_or_else(Instant::now);
        let Some(left) = self.limit.checked_sub(began.elapsed()) else {
            return Err(self.overdue());
        };
        let files = self.files.clone();
        let busy_since = self.busy_since.clone();
        let run = async {
            let mut state = self.state.clone().lock_owned().await;
            *lock(&busy_since) = Some(Instant::now());
            let work = move || {
                let outcome = job(&files, &mut state);
                *lock(&busy_since) = None;
                outcome
            };
            blocking(work).await
        };
        let outcome = timeout(left, run).await.map_err(|_| self.overdue())?;
        outcome.map_err(|cause| refusal(&self.files, &cause))
    }

    fn overdue(&self) -> Error {
        Error::Overdue(format!(
            "{} took over {} s to answer; check the disk under state.dir, and that no paused \
             process holds its lock",
            self.files.dir().display(),
            self.limit.as_secs()
        ))
    }
}

fn refusal(files: &Files, cause: &io::Error) -> Error {
    Error::Refused(format!(
        "cannot use {}: {cause}; check that state.dir is a folder that this user may write, on a \
         disk with room",
        files.dir().display()
    ))
}
