//! The lookup cache. Identical lookups share one upstream request, which runs in a task of its own
//! so that no caller can slow or cancel it for the others.

mod entries;
mod entry;
mod fetch;
mod flight;
mod memory;
mod miss;
mod redis;
mod stored;

use std::sync::Arc;
use std::time::Duration;

use entries::Entries;
use entry::{CacheControl, Entry, Key};
use flight::Flights;
use http::{Method, Response};
use miss::Miss;
use redis::RedisLevel;

use crate::config;
use crate::net::Body;
use crate::shared::{CacheRedis, PathId};
use crate::upstream::headers::CONDITIONS;
use crate::upstream::{Call, Failure, Upstream};
use crate::wme::Api;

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
        !self.ttl(call).is_zero()
            && self.settings.max_size > 0
            && call.request.method != Method::HEAD
            && !CONDITIONS.iter().any(|name| call.request.headers.contains_key(name))
    }

    pub async fn answer(self: &Arc<Self>, call: Call) -> Result<Response<Body>, Failure> {
        let key = Key::of(&call.request);
        let directives = CacheControl::of(&call.request.headers);
        match self.fresh(&key, &call, &directives) {
            Some(entry) => Ok(self.reuse(&entry, &call, "hit", "wme-proxy; hit")),
            None => Box::pin(Miss { lookups: self, key, call, directives }.answer()).await,
        }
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

    fn fresh(&self, key: &Key, call: &Call, directives: &CacheControl) -> Option<Arc<Entry>> {
        self.entries.get(key).filter(|entry| self.suits(entry, call, directives))
    }

    fn suits(&self, entry: &Entry, call: &Call, directives: &CacheControl) -> bool {
        directives.accepts(self.age(entry), self.ttl(call))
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

    fn ttl(&self, call: &Call) -> Duration {
        match call.class.api {
            Api::Metadata => self.settings.metadata_ttl,
            Api::OnDemand => self.settings.on_demand_ttl,
            _ => Duration::ZERO,
        }
    }
}
