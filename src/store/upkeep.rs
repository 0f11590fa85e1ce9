//! The store's own task: it connects, follows a failover and makes the test writes.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::{Operation, Store};

const TICK: Duration = Duration::from_millis(500);
/// A probe shows a store that refuses writes, before a write that matters does.
const PROBE_REDIS: Duration = Duration::from_secs(2);
/// Seldom, as it syncs the disk.
const PROBE_FOLDER: Duration = Duration::from_secs(60);
const LAST_CONNECT: Duration = Duration::from_millis(1500);

impl Store {
    pub async fn run(self: Arc<Self>) {
        let interval = if self.is_remote() { PROBE_REDIS } else { PROBE_FOLDER };
        let mut probe_at = Instant::now();
        loop {
            self.backend.poll_topology().await;
            if Instant::now() >= probe_at || self.error().is_some() {
                let _ = self.health.note(Operation::Probe, self.backend.probe().await);
                probe_at = Instant::now() + interval;
            }
            self.tried.send_replace(true);
            sleep(TICK).await;
        }
    }

    /// Before the last writes: Redis may have come back since the last probe.
    pub async fn reconnect(&self) {
        if self.is_remote() && self.error().is_some() {
            let _ = timeout(LAST_CONNECT, self.backend.probe()).await;
        }
    }

    /// Waits until the first attempt to reach the store has ended, one way or the other.
    pub async fn first_attempt(&self) {
        let _ = self.tried.subscribe().wait_for(|tried| *tried).await;
    }
}
