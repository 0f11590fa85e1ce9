//! Work beside the fills, of which one piece runs at a time.

use std::time::Duration;

use tokio::task::JoinSet;

use crate::base::clock::Time;

/// Dropping it ends the piece that runs.
#[derive(Default)]
pub struct Errand {
    task: JoinSet<()>,
    began_at: Option<Time>,
}

impl Errand {
    /// Waits for the piece that runs. `None` at once if there is none.
    pub async fn ended(&mut self) -> Option<()> {
        self.task.join_next().await.map(drop)
    }

    pub fn is_due(&mut self, pause: Duration, now: Time) -> bool {
        while self.task.try_join_next().is_some() {}
        self.task.is_empty() && self.began_at.is_none_or(|at| !(at..at + pause).contains(&now))
    }

    /// Begins the work, unless the last piece runs or began within `pause`.
    pub fn run_every(
        &mut self,
        pause: Duration,
        now: Time,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        if self.is_due(pause, now) {
            self.began_at = Some(now);
            self.task.spawn(work);
        }
    }
}
