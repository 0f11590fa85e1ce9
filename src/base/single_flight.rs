//! One job at a time, which everyone who needs it waits for.

use tokio::sync::watch;
use tokio::task::JoinHandle;

/// The job runs in a task of its own, so a caller who leaves does not cancel it for the others.
#[derive(Default)]
pub struct SingleFlight {
    /// Counts starts and ends, so it is odd while a job runs.
    changes: watch::Sender<u64>,
}

/// Marks the end of a job, however it ends.
struct Running(watch::Sender<u64>);

impl SingleFlight {
    /// Drops `job` if another is running.
    pub fn start<T: Send + 'static>(
        &self,
        job: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        let is_first = self.changes.send_if_modified(|changes| {
            let is_idle = changes.is_multiple_of(2);
            *changes += u64::from(is_idle);
            is_idle
        });
        let running = is_first.then(|| Running(self.changes.clone()))?;
        Some(tokio::spawn(async move {
            let _running = running;
            job.await
        }))
    }

    /// Waits for the job that is running now, if one is.
    pub async fn finished(&self) {
        let end = self.changes.borrow().next_multiple_of(2);
        let _ = self.changes.subscribe().wait_for(|changes| *changes >= end).await;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.send_modify(|changes| *changes += 1);
    }
}
