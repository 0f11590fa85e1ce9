//! Keeps readers' positions over a shutdown, for those that come back without one.

mod bookmark;
mod document;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use bookmark::Bookmark;
use document::{Departure, Document, LIFE};
use futures_util::StreamExt;
use tokio::sync::watch;
use tokio::time::timeout;
use tracing::{info, warn};

use super::Subscription;
use super::cursor::Cursor;
use crate::base::clock::Clock;
use crate::base::{lock, sha256};
use crate::net::DownstreamHandle;
use crate::store::{self, Store};

/// The streams of an HTTP/2 connection end a moment after it.
const LAST_STREAMS: Duration = Duration::from_millis(500);
const WRITES_AT_ONCE: usize = 16;
/// Replicas that shut down together may write the same document.
const ATTEMPTS: usize = 20;

/// The stored positions, and those on their way to the store.
pub struct Bookmarks {
    store: Arc<Store>,
    clock: Clock,
    draining: watch::Receiver<bool>,
    /// Each bookmark has a receiver.
    open: watch::Sender<()>,
    pending: Mutex<HashMap<String, Pending>>,
    /// Whoever holds it writes for all who wait.
    writing: tokio::sync::Mutex<()>,
}

/// The streams of one client and selection that are being closed.
struct Pending {
    subscription: Arc<Subscription>,
    streams: Vec<Departure>,
}

impl Bookmarks {
    pub fn new(store: Arc<Store>, clock: Clock, draining: watch::Receiver<bool>) -> Arc<Self> {
        Arc::new(Self {
            store,
            clock,
            draining,
            open: watch::Sender::default(),
            pending: Mutex::default(),
            writing: tokio::sync::Mutex::default(),
        })
    }

    /// Where a stream with no start of its own begins, and the closings that say so.
    pub(super) async fn find(&self, subscription: &Subscription) -> (Option<Cursor>, Vec<u64>) {
        // The store reports its own failure, and a stream from the live end is better than none.
        let stored = self.store.positions(&name_of(subscription)).await.ok().flatten();
        let now = self.clock.now();
        if let Some(document) = Document::parse(stored.as_deref(), now)
            && let Some(cursor) = document.position(&subscription.selection, now)
        {
            let id = &subscription.request_id;
            info!(id, "a stream goes on from where a shutdown closed it");
            return (Some(cursor), document.tokens());
        }
        (None, Vec::new())
    }

    pub fn bookmark(
        self: &Arc<Self>,
        subscription: &Arc<Subscription>,
        downstream: DownstreamHandle,
        resumed: Vec<u64>,
    ) -> Bookmark {
        Bookmark::new(self.clone(), subscription.clone(), downstream, resumed)
    }

    /// Stores what is left, and removes what earlier shutdowns have left.
    pub async fn close(&self) {
        let _ = timeout(LAST_STREAMS, self.open.closed()).await;
        self.flush().await;
        self.store.sweep_positions(LIFE).await;
    }

    fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    fn add(&self, subscription: &Arc<Subscription>, stream: Departure) {
        let new = || Pending { subscription: subscription.clone(), streams: Vec::new() };
        lock(&self.pending).entry(name_of(subscription)).or_insert_with(new).streams.push(stream);
    }

    async fn flush(&self) {
        let _writing = self.writing.lock().await;
        let pending = std::mem::take(&mut *lock(&self.pending));
        let write = |(name, pending): (String, Pending)| async move {
            if let Err(error) = self.write(&name, &pending).await {
                let client = pending.subscription.call.client.settings.name.as_str();
                warn!(client, %error, "cannot store where a stream stood; its reader may miss events");
            }
        };
        futures_util::stream::iter(pending).for_each_concurrent(WRITES_AT_ONCE, write).await;
    }

    async fn write(&self, name: &str, pending: &Pending) -> store::Result<()> {
        let refused = |why: &str| store::Error::Refused(why.to_owned());
        let token = fastrand::u64(..);
        for _ in 0..ATTEMPTS {
            let old = self.store.positions(name).await?;
            let now = self.clock.now();
            let mut document = Document::parse(old.as_deref(), now).ok_or_else(|| {
                refused("a newer wme-proxy has stored its own, which is left as it is")
            })?;
            document.close(token, &pending.streams, &pending.subscription.selection, now);
            if self.store.swap_positions(name, old.as_deref(), &document.encode(), LIFE).await? {
                return Ok(());
            }
        }
        Err(refused("other replicas keep changing it"))
    }
}

fn name_of(subscription: &Subscription) -> String {
    let client = &subscription.call.client.settings.name;
    hex::encode(&sha256(format!("{} {client}", subscription.key).as_bytes())[..16])
}
