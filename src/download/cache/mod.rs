//! The download cache. `docs/downloads.md` has its promises.
//!
//! ```text
//! reader ─▶ held? ─yes─▶ buffer, disk or bucket
//!             │no
//!             ▼
//!      will a claimed fetch reach it in time? ─yes─▶ wait
//!             │no
//!             ▼
//!      claim a fetch from that byte, on the file's link ─▶ buffer ─▶ disk and bucket
//! ```
//!
//! **One fact shapes it.** A link costs a counted request and lasts a minute, but a transfer that began
//! in time may run on. So while the link lives, connections are free and every reader gets one that needs
//! it. When it expires, all that will be wanted must be within reach of an open one.
//!
//! **One version of a file is an `entry`** for as long as it is read or fetched. Its `driver` asks the
//! pure `plan` what to do, ten times a second and at each event. A `fetch` asks storage for exactly its
//! share. It runs until it meets bytes that are held or claimed, and pauses when nobody wants what lies
//! ahead. A long read is split over `downloads.connections`.
//!
//! **There is no leader.** Each replica plans for its own readers, and posts a report in Redis (`claims`):
//! what it has written, what it will write, and what its readers lack. A new fetch is posted before it
//! begins, and gives way to a claim that was posted first. A dead replica's claims lapse. One process is a
//! fleet of one, and the disk alone is a fleet without a bucket.
//!
//! **Bytes pass through a `buffer`**, from which this replica's readers take them at once. The disk takes
//! them as they come. The bucket takes whole blocks, so that any replica may write any block, and fetches
//! are widened to match. A store that is slow slows the fetches, and nothing else.
//!
//! **A store that fails is waited for**, for 15 s (`base::outage`). After that, what it holds counts as
//! missing until a probe passes. Only a write that the disk refuses is given up at once. If no store takes
//! bytes, the open fetches keep pace with their readers, and a reader that has none passes through. Its
//! `feed` hands it back when a store works again.
//!
//! **Room** is reserved for a whole file, but nothing is evicted until a write needs the space. A sweep
//! then evicts somewhat more, in the background.
//!
//! | Word | Meaning |
//! |---|---|
//! | copy | One version of a file in one store. In the bucket it is blocks, and *marks* in the index |
//! | fetch | One request to storage. Its *claim* is what it has yet to bring |
//! | lane | A claim as the planner sees it: this replica's, another's, or one that is only planned |
//! | share | The bytes of a lane that are not held, and not left to a lane further on |
//! | scan | Ranges that follow one another, as an SDK's do |
//!
//! A request's life is `Cache::get`: `check` finds the current version, `reply` makes the head, and a
//! `reader` brings the body.

mod buffer;
mod check;
mod claims;
mod driver;
mod engine;
mod entry;
mod feed;
mod fetch;
mod plan;
mod reader;
mod reply;
#[cfg(test)]
mod simulation;
mod spans;
mod store;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;
use check::{Checked, Checker};
use engine::Engine;
use feed::{BodySource, Feed};
use http::{Response, header};
use reader::{Exit, Reader};
use reply::{Head, Served};
use store::bucket::BucketStore;
pub use store::copies::Stores;
use store::disk::DiskStore;
pub use store::disk::check_cache_dir;
pub use store::manifest::CachedFile;
use tokio::task::JoinSet;
use tracing::warn;

use super::source::Source;
use super::storage;
use super::transfer::Transfer;
use super::versions::Current;
use crate::base::vital;
use crate::config::Config;
use crate::net::Body;
use crate::shared::{Evictions, Sharing};
use crate::telemetry::log::loggable;
use crate::upstream::headers::text;
use crate::upstream::{Call, Failure};

pub struct Cache {
    engine: Arc<Engine>,
    checker: Arc<Checker>,
    /// `downloads.cache_size`.
    cache_size: u64,
    /// The stores' probes and sweeps.
    _maintenance: JoinSet<()>,
}

/// What the cache made of a request.
pub enum CacheOutcome {
    Served(Response<Body>),
    /// It must pass through.
    Bypassed,
    /// It must pass through until a store works again. See [`Cache::rejoining`].
    BypassedForNow(Current),
    /// Upstream has answered it with something else than a link.
    Answered(Response<Body>),
}

impl Cache {
    /// `None` if there is neither a folder nor a bucket.
    pub fn open(
        config: &Config,
        source: Arc<Source>,
        sharing: &Sharing,
        max_requests: u32,
    ) -> Option<Self> {
        let (settings, upstream) = (&config.downloads, &source.upstream);
        let cache_size = settings.cache_size;
        let disk = settings
            .cache_dir
            .as_ref()
            .map(|dir| DiskStore::new(dir, config, upstream.clock.clone()));
        let bucket = sharing.downloads.clone().map(|bucket| {
            BucketStore::new(
                bucket,
                cache_size,
                sharing.state.clone(),
                upstream.tokens.clone(),
                upstream.clock.clone(),
            )
        });
        let mut maintenance = JoinSet::new();
        disk.clone().map(|disk| {
            maintenance.spawn(vital("upkeep of cache_dir", async move { disk.maintain().await }))
        });
        bucket.clone().map(|bucket| {
            maintenance.spawn(vital("upkeep of cache_url", async move { bucket.maintain().await }))
        });
        let stores = Stores { disk, bucket };
        let stale_if_error = config.cache.stale_if_error;
        (!maintenance.is_empty()).then(|| Self {
            checker: Arc::new(Checker {
                source: source.clone(),
                stores: stores.clone(),
                stale_if_error,
            }),
            engine: Engine::new(source, stores, settings.connections.0 as usize, max_requests),
            cache_size,
            _maintenance: maintenance,
        })
    }

    pub fn stores(&self) -> &Stores {
        &self.engine.stores
    }

    pub async fn head(&self, call: &Call) -> Result<Response<Body>, Failure> {
        self.checker.head(call).await
    }

    pub async fn get(&self, call: &Call) -> Result<CacheOutcome, Failure> {
        let request = &call.request.headers;
        let mut anew =
            text(request, header::CACHE_CONTROL).is_some_and(|to| to.contains("no-cache"));
        let mut outdated = None;
        // A shared HEAD may be a little old, and the file may be replaced just after a new one.
        for _ in 0..3 {
            let (current, is_shared, is_stale) = match self.checker.check(call, anew).await? {
                Checked::Current { current, is_shared } => (current, is_shared, false),
                Checked::Stale(current) => (current, false, true),
                Checked::Missing => return Err(storage::no_such_file()),
                Checked::Unknown => break,
            };
            anew = true;
            if outdated.as_ref() == Some(&current.version) || current.version.size == 0 {
                break;
            }
            let head = Head::of(request, &current);
            // The caller may know of a newer version than we do.
            if is_shared && !head.as_ref().is_ok_and(|head| head.suits(request)) {
                continue;
            }
            match self.serve(call, &current, head?, is_stale).await {
                Ok(response) => return Ok(CacheOutcome::Served(response)),
                Err(Exit::Replaced) => outdated = Some(current.version),
                Err(Exit::Bypass) => {
                    if self.stores().is_full() {
                        self.explain_no_room(call, current.version.size);
                    }
                    return Ok(CacheOutcome::BypassedForNow(current));
                }
                Err(Exit::Answered(reply)) => return Ok(CacheOutcome::Answered(*reply)),
                Err(Exit::Failed(failure)) => return Err(failure),
                Err(Exit::NoRoom) => {
                    self.explain_no_room(call, current.version.size);
                    break;
                }
            }
        }
        Ok(CacheOutcome::Bypassed)
    }

    /// The body of a download that passes through, and comes back to the cache when it can.
    pub fn rejoining(&self, transfer: Transfer, current: Current) -> Body {
        Feed::body(self.engine.clone(), current, BodySource::direct(transfer, &self.engine))
    }

    /// Downloads in progress finish.
    pub async fn purge(&self) {
        if let Some(disk) = &self.stores().disk {
            disk.purge(|_, _| true).await;
        }
        self.engine.retire(|_| true);
    }

    /// Like [`Self::purge`], for what was cached before its path was evicted.
    pub async fn evict(&self, evictions: &Evictions) {
        if let Some(disk) = &self.stores().disk {
            disk.purge(|file, copy| copy.evicted_at < copy.last_eviction(file, evictions)).await;
        }
        self.engine.retire(|entry| entry.copies.is_evicted(evictions));
    }

    /// Stops fetching, and waits until what has arrived is stored.
    pub async fn close(&self) {
        self.engine.closed.send_replace(true);
        self.engine.closed.closed().await;
    }

    async fn serve(
        &self,
        call: &Call,
        current: &Current,
        mut head: Head,
        is_stale: bool,
    ) -> Result<Response<Body>, Exit> {
        let (served, body, has_paid) = if head.range.is_empty() {
            (Served::Hit, Body::empty(), false)
        } else {
            let mut reader = Reader::open(&self.engine, call, current, head.range.clone()).await?;
            let (served, has_paid) = (reader.begin().await?, reader.has_paid);
            head.describe(&reader.headers());
            (
                served,
                Feed::body(self.engine.clone(), current.clone(), BodySource::Cached(reader)),
                has_paid,
            )
        };
        call.saved(u64::from(!has_paid), 0);
        let served = if is_stale && served != Served::Miss { Served::Stale } else { served };
        Ok(head.with_body(body, served, &self.engine.source.upstream.metrics))
    }

    /// Says once for each file why it is not cached.
    fn explain_no_room(&self, call: &Call, size: u64) {
        if self.engine.source.links.slot(call).is_reported.swap(true, Relaxed) {
            return;
        }
        let cure = self.stores().cure_for(size, self.cache_size);
        warn!(
            path = loggable(call.request.target.path()),
            size = %ByteSize(size),
            "a file is not cached, so each download pays for it, and one in ranges makes a counted request a minute: {cure}"
        );
    }
}
