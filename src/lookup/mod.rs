//! The lookup cache. Lookups that ask the same share one upstream request, which runs in a task of its own
//! so that no caller can slow or cancel it for the others.

mod entries;
mod entry;
mod fetch;
mod flight;
mod key;
mod memory;
mod miss;
mod policy;
mod redis;
mod stored;

use std::sync::Arc;
use std::time::Duration;

use entries::Entries;
use entry::Entry;
use flight::{Flights, Level};
use http::{Method, Response, header};
use key::Key;
use miss::Miss;
use policy::Policy;
use redis::RedisLevel;

use crate::config;
use crate::net::Body;
use crate::shared::{CacheRedis, PathId};
use crate::upstream::headers::CONDITIONS;
use crate::upstream::{Call, Failure, Upstream};

pub struct Lookups {
    settings: config::Cache,
    entries: Entries,
    flights: Flights,
    redis: Option<Arc<CacheRedis>>,
    /// The callers that wait for one answer from Redis.
    consultations: Flights,
    upstream: Arc<Upstream>,
}

impl Lookups {
    pub fn new(
        settings: config::Cache,
        upstream: Arc<Upstream>,
        redis: Option<Arc<CacheRedis>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            entries: Entries::new(&settings),
            settings,
            flights: Flights::default(),
            redis,
            consultations: Flights::default(),
            upstream,
        })
    }

    pub fn covers(&self, call: &Call) -> bool {
        let is_set = |name| name != header::RANGE && call.request.headers.contains_key(name);
        !Policy::new(&self.settings, call.class.api).longest_life().is_zero()
            && self.settings.max_size > 0
            && call.request.method != Method::HEAD
            && !CONDITIONS.iter().any(is_set)
    }

    /// For a lookup that the cache [covers](Self::covers).
    pub async fn answer(self: &Arc<Self>, mut call: Call) -> Result<Response<Body>, Failure> {
        let (key, policy) = (Key::of(&call.request), self.policy(&call));
        if let Some(entry) = self.fresh(&key, &call, &policy) {
            return Ok(self.reuse(&entry, &call, "hit", "wme-proxy; hit"));
        }
        // Upstream ignores a lookup's range. If it ever did not, a part would be shared as the whole.
        call.request.headers.remove(header::RANGE);
        Box::pin(Miss { lookups: self, key, call, policy }.answer()).await
    }

    /// Whether the caller forbids asking upstream.
    pub fn is_only_if_cached(&self, call: &Call) -> bool {
        self.policy(call).only_if_cached
    }

    pub fn purge(&self) {
        self.flights.disown();
        self.consultations.disown();
        self.entries.cache.invalidate_all();
        self.entries.cache.run_pending_tasks();
    }

    /// Drops these paths' entries from memory. Those in Redis go unused because of their stamps.
    pub fn evict(&self, is_evicted: impl Fn(PathId) -> bool) {
        self.flights.disown();
        self.consultations.disown();
        for (key, slot) in &self.entries.cache {
            if slot.load().as_ref().is_some_and(|entry| is_evicted(entry.path)) {
                self.entries.cache.invalidate(&*key);
            }
        }
    }

    /// How long an entry may be of use.
    pub fn life(&self) -> Duration {
        self.entries.cache.policy().time_to_live().unwrap_or_default()
    }

    /// Deletes the entries that the replicas share.
    pub async fn purge_redis(self: &Arc<Self>) {
        if let Some(level) = RedisLevel::of(self) {
            level.purge().await;
        }
    }

    pub fn size(&self) -> u64 {
        self.entries.cache.run_pending_tasks();
        self.entries.cache.weighted_size()
    }

    pub fn count(&self) -> u64 {
        self.entries.cache.run_pending_tasks();
        self.entries.cache.entry_count()
    }

    fn policy(&self, call: &Call) -> Policy {
        Policy::new(&self.settings, call.class.api).with(&call.request.headers)
    }

    fn fresh(&self, key: &Key, call: &Call, policy: &Policy) -> Option<Arc<Entry>> {
        self.entries.get(key).filter(|entry| self.suits(entry, call, policy))
    }

    fn suits(&self, entry: &Entry, call: &Call, policy: &Policy) -> bool {
        policy.is_fresh(entry.status, self.age(entry))
            && entry.is_readable_by(&call.request.headers)
    }

    /// Like [`Self::suits`], except that a reply which the caller has waited for is never too old.
    fn may_share(&self, entry: &Entry, level: Level, call: &Call, policy: &Policy) -> bool {
        match level {
            Level::Redis => self.suits(entry, call, policy),
            _ => entry.is_readable_by(&call.request.headers),
        }
    }

    fn reuse(
        &self,
        entry: &Entry,
        call: &Call,
        outcome: &'static str,
        cache_status: &'static str,
    ) -> Response<Body> {
        self.upstream.metrics.cache("lookup", outcome);
        call.saved(1, entry.body.len() as u64);
        entry.response(self.age(entry), cache_status)
    }

    fn age(&self, entry: &Entry) -> Duration {
        self.upstream.clock.steady() - entry.fetched_at
    }
}
