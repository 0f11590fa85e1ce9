//! Stores readers' positions, for those that come back without one.
//!
//! A client with `redeliver` has one document, with its place in each selection. For the others, a shutdown
//! writes a short-lived document for each selection.

mod bookmark;
mod document;
mod marks;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

pub use bookmark::Bookmark;
use document::{Departure, Document, MAX_PLACES, ROLLOUT, Unreadable};
use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use http::StatusCode;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tracing::{info, warn};

use super::Subscription;
use super::cursor::Cursor;
use crate::base::clock::{Clock, days, secs};
use crate::base::{lock, sha256, vital};
use crate::store::{self, Store};
use crate::upstream::Failure;

/// The streams of an HTTP/2 connection end a moment after it.
const LAST_STREAMS: Duration = Duration::from_millis(500);
const FLUSH_EVERY: Duration = secs(3);
const WRITES_AT_ONCE: usize = 16;
/// Replicas may write the same document together.
const ATTEMPTS: usize = 20;
/// How long a client's places outlast its last stream, so that it learns of the gap.
const PLACES_LIFE: Duration = days(366);
const NEWER: &str = "a newer wme-proxy has stored its own, which is left as it is";
const OTHER_FIELDS: &str = "this client's place in this stream is for other fields, so it starts with \
     live events; send since, to get those in between";

/// The stored positions, and those on their way to the store.
pub struct Bookmarks {
    store: Arc<Store>,
    clock: Clock,
    /// The signal of [`Streams::end`](super::Streams::end).
    ending: watch::Sender<bool>,
    /// By the name of the document.
    pending: Mutex<HashMap<String, Changes>>,
    writing: tokio::sync::Mutex<()>,
    /// How many flushes have begun.
    flushes: AtomicU64,
}

/// Where a stream with no start of its own begins.
#[derive(Default)]
pub struct Stored {
    pub cursor: Option<Cursor>,
    /// The closings that say so.
    pub closings: Vec<u64>,
    pub warning: Option<&'static str>,
}

/// What is to be written to one document.
struct Changes {
    subscription: Arc<Subscription>,
    departures: Vec<Departure>,
    /// By the key of the selection. `None` forgets one.
    places: BTreeMap<String, Option<String>>,
}

impl Bookmarks {
    pub fn new(store: Arc<Store>, clock: Clock, ending: watch::Sender<bool>) -> Arc<Self> {
        let this = Arc::new(Self {
            store,
            clock: clock.clone(),
            ending,
            pending: Mutex::default(),
            writing: tokio::sync::Mutex::default(),
            flushes: AtomicU64::default(),
        });
        tokio::spawn(vital(
            "writer of streams' places",
            flush_now_and_then(Arc::downgrade(&this), clock),
        ));
        this
    }

    pub(super) async fn find(
        self: &Arc<Self>,
        subscription: &Subscription,
    ) -> Result<Stored, Failure> {
        let id = &subscription.request_id;
        let place = match subscription.redeliver() {
            Some(_) => self.find_place(subscription).await?,
            None => Stored::default(),
        };
        // A client that has only just been given `redeliver` goes on from a shutdown like any other.
        if place.cursor.is_some() {
            info!(id, "a stream goes on from its client's place");
            return Ok(place);
        }
        // The store reports its own failure, and a stream from the live end is better than none.
        let stored = self.store.positions(&closings_name(subscription)).await.ok().flatten();
        let now = self.clock.now();
        let document = Document::parse(stored.as_deref(), now).unwrap_or_default();
        let Some(cursor) = document.earliest_closing(&subscription.selection, now) else {
            return Ok(place);
        };
        info!(id, "a stream goes on from where a shutdown closed it");
        Ok(Stored { closings: document.tokens(), ..Stored::at(cursor) })
    }

    /// Forgets a client's place, once it has been refused with this 410.
    pub(super) async fn forget(
        self: &Arc<Self>,
        subscription: &Arc<Subscription>,
        mut gone: Failure,
    ) -> Failure {
        self.keep(subscription, None);
        OptionFuture::from(self.flush_holding(())).await;
        gone.message +=
            ". The client's place is now forgotten, so the same request brings live events";
        gone
    }

    /// Stores what is left, and removes what earlier shutdowns have left.
    pub async fn close(&self) {
        let _ = timeout(LAST_STREAMS, self.ending.closed()).await;
        self.flush().await;
        self.store.sweep_positions(ROLLOUT).await;
    }

    async fn find_place(self: &Arc<Self>, subscription: &Subscription) -> Result<Stored, Failure> {
        let unknown = |why: &str| {
            let message = format!("cannot read where this client's stream stood: {why}");
            Failure::unavailable(message, FLUSH_EVERY)
        };
        let damaged = || {
            let message = "this client's stored place is damaged; fill in from the batches";
            Failure::request(StatusCode::GONE, message)
        };
        OptionFuture::from(self.flush_holding(())).await;
        let stored = self.store.positions(&places_name(subscription)).await;
        let stored = stored.map_err(|_| unknown("the proxy's state store fails; try again"))?;
        let now = self.clock.now();
        let document = Document::parse(stored.as_deref(), now).map_err(|why| match why {
            Unreadable::Newer => unknown(NEWER),
            Unreadable::Corrupt => damaged(),
        })?;
        let cursor = |id: &str| Cursor::from_id(id.as_bytes(), &subscription.selection, now);
        let Some(place) = document.place(&subscription.key) else {
            // An id fits every selection of the same events.
            let has_moved = document.places().any(|id| cursor(id).is_ok());
            return Ok(Stored { warning: has_moved.then_some(OTHER_FIELDS), ..Stored::default() });
        };
        cursor(place).map(Stored::at).map_err(|_| damaged())
    }

    fn keep(&self, subscription: &Arc<Subscription>, place: Option<String>) {
        let mut pending = lock(&self.pending);
        let changes = pending.entry(places_name(subscription)).or_insert(Changes::of(subscription));
        changes.places.insert(subscription.key.clone(), place);
    }

    fn depart(&self, subscription: &Arc<Subscription>, departure: Departure) {
        let mut pending = lock(&self.pending);
        let changes =
            pending.entry(closings_name(subscription)).or_insert(Changes::of(subscription));
        changes.departures.push(departure);
    }

    /// Flushes in a task that no caller's leaving can cancel, and drops `guard` afterwards.
    fn flush_holding(self: &Arc<Self>, guard: impl Send + 'static) -> Option<JoinHandle<()>> {
        let this = self.clone();
        Some(Handle::try_current().ok()?.spawn(async move {
            this.flush().await;
            drop(guard);
        }))
    }

    async fn flush(&self) {
        let begun = self.flushes.load(SeqCst);
        let _writing = self.writing.lock().await;
        if self.flushes.compare_exchange(begun, begun + 1, SeqCst, SeqCst).is_err() {
            // A flush that began after this call has taken its changes along.
            return;
        }
        let pending = std::mem::take(&mut *lock(&self.pending));
        let write = |(name, changes): (String, Changes)| async move {
            let Err(error) = self.write(&name, &changes).await else { return };
            let client = changes.subscription.client();
            warn!(client, %error, "cannot store where a stream stood; its reader may miss events");
            // Places are tried again, unless newer ones have come meanwhile.
            let mut pending = lock(&self.pending);
            for (key, place) in changes.places.into_iter().take(MAX_PLACES) {
                let newer =
                    pending.entry(name.clone()).or_insert(Changes::of(&changes.subscription));
                newer.places.entry(key).or_insert(place);
            }
        };
        futures_util::stream::iter(pending).for_each_concurrent(WRITES_AT_ONCE, write).await;
    }

    async fn write(&self, name: &str, changes: &Changes) -> store::Result<()> {
        let Changes { subscription, departures, places } = changes;
        let refused = |why: &str| store::Error::Refused(why.to_owned());
        let life = if places.is_empty() { ROLLOUT } else { PLACES_LIFE };
        let (client, token) = (subscription.client(), fastrand::u64(..));
        for _ in 0..ATTEMPTS {
            let old = self.store.positions(name).await?;
            let now = self.clock.now();
            let mut document = match Document::parse(old.as_deref(), now) {
                Err(Unreadable::Newer) => return Err(refused(NEWER)),
                Err(Unreadable::Corrupt) => {
                    warn!(client, "a client's stored positions are damaged, and are replaced");
                    Document::default()
                }
                Ok(document) => document,
            };
            document.close(token, departures, &subscription.selection, now);
            let has_evicted = document.keep(places);
            if self.store.swap_positions(name, old.as_deref(), &document.encode(), life).await? {
                if has_evicted {
                    warn!(
                        client,
                        "a client has places in over 100 selections; the oldest is forgotten"
                    );
                }
                return Ok(());
            }
        }
        Err(refused("other replicas keep changing it"))
    }
}

impl Stored {
    pub fn at(cursor: Cursor) -> Self {
        Self { cursor: Some(cursor), ..Self::default() }
    }
}

impl Changes {
    fn of(subscription: &Arc<Subscription>) -> Self {
        Self { subscription: subscription.clone(), departures: Vec::new(), places: BTreeMap::new() }
    }
}

async fn flush_now_and_then(bookmarks: Weak<Bookmarks>, clock: Clock) {
    while let Some(bookmarks) = bookmarks.upgrade() {
        bookmarks.flush().await;
        drop(bookmarks);
        clock.pause(FLUSH_EVERY).await;
    }
}

fn closings_name(subscription: &Subscription) -> String {
    hash(&format!("{} {}", subscription.key, subscription.client()))
}

fn places_name(subscription: &Subscription) -> String {
    format!("{}{}", store::LASTING_POSITIONS, hash(subscription.client()))
}

fn hash(text: &str) -> String {
    hex::encode(&sha256(text.as_bytes())[..16])
}
