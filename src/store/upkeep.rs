//! The store's own task. Nothing else ever waits for a connection.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Operation, Store};

const TICK: Duration = Duration::from_millis(500);
/// A probe shows a store that refuses writes, before a write that matters does.
const PROBE_REDIS: Duration = Duration::from_secs(2);
/// Seldom, as it syncs the disk.
const PROBE_FOLDER: Duration = Duration::from_secs(60);

impl Store {
    pub async fn run(self: Arc<Self>) {
        let interval = if self.is_remote() { PROBE_REDIS } else { PROBE_FOLDER };
        let mut probe_at = Instant::now();
        loop {
            self.backend.look_around().await;
            if Instant::now() >= probe_at || self.error().is_some() {
                let _ = self.health.note(Operation::Probe, self.backend.probe().await);
                probe_at = Instant::now() + interval;
            }
            self.tried.send_replace(true);
            sleep(TICK).await;
        }
    }

    /// Waits until the first attempt to reach the store has ended, one way or the other.
    pub async fn first_attempt(&self) {
        let _ = self.tried.subscribe().wait_for(|tried| *tried).await;
    }
}
