//! The lookup cache. Identical lookups share one upstream request, which runs in a task of its own
//! so that no caller can slow or cancel it for the others.

mod entry;
mod fetch;

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use entry::{Entry, Key, Wishes};
use fetch::Outcome;
use http::{HeaderValue, Method, Response, StatusCode};
use moka::policy::EvictionPolicy;
use tokio::sync::{Semaphore, watch};

use super::headers::{CACHE_STATUS, CONDITIONS};
use super::send::Call;
use super::{Failure, Upstream};
use crate::config::{self, Api};
use crate::net::Body;
use crate::sync::lock;

pub struct Lookups {
    settings: config::Cache,
    entries: moka::sync::Cache<Key, Arc<Entry>>,
    /// Bounded by the number of requests in progress, as a flight ends with its last passenger.
    flights: Mutex<HashMap<Key, watch::Sender<Option<Outcome>>>>,
    /// In KiB: the replies being read may together take as much memory as the cache.
    buffers: Arc<Semaphore>,
    purges: AtomicU64,
    upstream: Arc<Upstream>,
}

impl Lookups {
    pub fn new(settings: config::Cache, upstream: Arc<Upstream>) -> Arc<Self> {
        let entries = moka::sync::Cache::builder()
            .max_capacity(settings.max_size)
            .weigher(|_, entry: &Arc<Entry>| entry.weight())
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(
                settings.metadata_ttl.max(settings.on_demand_ttl) + settings.stale_if_error,
            )
            .build();
        let buffers =
            Arc::new(Semaphore::new((settings.max_size >> 10).min(u32::MAX.into()) as usize));
        Arc::new(Self {
            settings,
            entries,
            flights: Mutex::default(),
            buffers,
            purges: AtomicU64::default(),
            upstream,
        })
    }

    pub(super) fn covers(&self, call: &Call) -> bool {
        !self.ttl(call).is_zero()
            && self.settings.max_size > 0
            && call.request.method != Method::HEAD
            && !CONDITIONS.iter().any(|name| call.request.headers.contains_key(name))
    }

    pub(super) async fn answer(self: &Arc<Self>, call: Call) -> Result<Response<Body>, Failure> {
        let (key, wishes) = (Key::of(&call.request), Wishes::of(&call.request.headers));
        match self.fresh(&key, &call, &wishes) {
            Some(entry) => Ok(self.reuse(&entry, &call, "hit", "wme-proxy; hit")),
            None => Box::pin(self.miss(key, call, wishes)).await,
        }
    }

    pub fn purge(&self) {
        // Also disowns the replies that are on their way.
        self.purges.fetch_add(1, Relaxed);
        lock(&self.flights).clear();
        self.entries.invalidate_all();
        self.entries.run_pending_tasks();
    }

    pub fn size(&self) -> u64 {
        self.entries.run_pending_tasks();
        self.entries.weighted_size()
    }

    async fn miss(
        self: &Arc<Self>,
        key: Key,
        call: Call,
        wishes: Wishes,
    ) -> Result<Response<Body>, Failure> {
        let old = self.entries.get(&key);
        let (outcome, led) = loop {
            let (mut flight, own) = {
                let mut flights = lock(&self.flights);
                // A flight stores its entry before it leaves the map, so one of the two is seen.
                if let Some(entry) = self.fresh(&key, &call, &wishes) {
                    return Ok(self.reuse(&entry, &call, "hit", "wme-proxy; hit"));
                }
                match flights.get(&key) {
                    Some(flight) => (flight.subscribe(), None),
                    None => {
                        let (flight, seat) = watch::channel(None);
                        flights.insert(key, flight.clone());
                        (seat, Some(self.clone().fly(key, call.clone(), flight, !wishes.no_store)))
                    }
                }
            };
            let outcome =
                flight.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
            match (outcome, own) {
                (Some(Outcome::Whole(entry)), own) => break (Ok(entry), own.is_some()),
                (Some(Outcome::Failed(failure)), own)
                    if own.is_some() || !failure.is_personal() =>
                {
                    break (Err(failure), own.is_some());
                }
                // The leader's budget is not ours.
                (Some(Outcome::Failed(_)), _) => {}
                (_, own) => return self.too_large(&call, own).await,
            }
        };

        let status = outcome.as_ref().map_or_else(|failure| failure.status, |entry| entry.status);
        let failed = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        let limit = self.ttl(&call) + self.settings.stale_if_error;
        if let Some(old) = old.filter(|old| {
            failed && wishes.accepts(self.age(old), limit) && self.entries.contains_key(&key)
        }) {
            let mut response = self.reuse(&old, &call, "stale", "wme-proxy; hit");
            let detail = format!(
                "wme-proxy; fwd=stale; fwd-status={}; detail=stale-if-error",
                status.as_u16()
            );
            if let Ok(detail) = HeaderValue::try_from(detail) {
                response.headers_mut().insert(CACHE_STATUS, detail);
            }
            return Ok(response);
        }
        let entry = outcome?;
        if !led {
            return Ok(self.reuse(&entry, &call, "collapsed", "wme-proxy; fwd=miss; collapsed"));
        }
        self.upstream.metrics.cache("lookup", "miss");
        let status =
            match (entry.status == StatusCode::OK && !wishes.no_store, wishes.max_age.is_some()) {
                (true, false) => "wme-proxy; fwd=miss; stored",
                (true, true) => "wme-proxy; fwd=request; stored",
                (false, _) => "wme-proxy; fwd=miss",
            };
        Ok(entry.response(self.age(&entry), status))
    }

    /// The leader gets the reply as a stream, and the others ask for their own.
    async fn too_large(
        &self,
        call: &Call,
        own: Option<fetch::Handover>,
    ) -> Result<Response<Body>, Failure> {
        let handed = match own {
            Some(handover) => handover.await.ok(),
            None => None,
        };
        let mut response = match handed {
            Some(response) => response,
            None => self.upstream.send(call).await?,
        };
        self.upstream.metrics.cache("lookup", "bypass");
        response.headers_mut().append(
            CACHE_STATUS,
            HeaderValue::from_static("wme-proxy; fwd=miss; detail=too-large"),
        );
        Ok(response)
    }

    fn fresh(&self, key: &Key, call: &Call, wishes: &Wishes) -> Option<Arc<Entry>> {
        self.entries.get(key).filter(|entry| wishes.accepts(self.age(entry), self.ttl(call)))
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
        let mut response = entry.response(self.age(entry), cache_status);
        if let Some(mirror) = entry.hit() {
            response.extensions_mut().insert(mirror);
        }
        response
    }

    fn age(&self, entry: &Entry) -> Duration {
        self.upstream.clock.now() - entry.fetched_at
    }

    fn ttl(&self, call: &Call) -> Duration {
        match call.class.api {
            Api::Metadata => self.settings.metadata_ttl,
            Api::OnDemand => self.settings.on_demand_ttl,
            _ => Duration::ZERO,
        }
    }
}
