//! Stores one stream's position when a shutdown closes it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::Rollouts;
use super::places::Departure;
use crate::proxy::stream::follow::Subscription;
use crate::sync::lock;

/// A stream is closed after this long, whether or not its position is stored.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

/// It lives as long as the caller's reply. If that is dropped in a shutdown with bytes that may be
/// unsent, it stores a position from before them.
pub struct Bookmark {
    rollouts: Arc<Rollouts>,
    subscription: Arc<Subscription>,
    found: Vec<u64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A position up to which everything has left this process.
    sent: Option<String>,
    /// The one that will be next.
    queued: Option<String>,
    is_stored: bool,
}

impl Bookmark {
    pub(super) fn new(
        rollouts: Arc<Rollouts>,
        subscription: Arc<Subscription>,
        found: Vec<u64>,
    ) -> Self {
        Self { rollouts, subscription, found, state: Mutex::default() }
    }

    /// Notes the position at the start, and then whenever more has followed than a connection queues.
    pub fn pass(&self, position: String) {
        let mut state = lock(&self.state);
        state.sent = state.queued.replace(position.clone()).or(Some(position));
    }

    /// Before the caller sees its stream end, so that another replica already knows. With no position,
    /// it takes the last that is certain to have been sent.
    pub async fn store(&self, position: Option<String>) {
        if let Some(stored) = self.depart(position) {
            let _ = timeout(STORE_TIMEOUT, stored).await;
        }
    }

    fn depart(&self, position: Option<String>) -> Option<JoinHandle<()>> {
        let mut state = lock(&self.state);
        let position = position.or_else(|| state.sent.take())?;
        let is_new = !std::mem::replace(&mut state.is_stored, true);
        self.rollouts
            .add(&self.subscription, Departure { position, found: self.found.clone(), is_new });
        let rollouts = self.rollouts.clone();
        Some(Handle::try_current().ok()?.spawn(async move { rollouts.flush().await }))
    }
}

impl Drop for Bookmark {
    fn drop(&mut self) {
        let Some(deadline) = self.rollouts.deadline.get() else { return };
        let is_stored = lock(&self.state).is_stored;
        if !is_stored || Instant::now() >= *deadline {
            self.depart(None);
        }
    }
}
