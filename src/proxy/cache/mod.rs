//! The lookup cache. Identical lookups share one upstream request, which runs in a task of its own
//! so that no caller can slow or cancel it for the others.

mod entry;
mod fetch;
mod flight;
mod memory;
mod redis;
mod room;
mod stored;

use std::sync::Arc;
use std::time::Duration;

use entry::{CacheControl, Entry, Key};
use fetch::{Fetch, Handover};
use flight::{Flights, Level, Outcome, Seat};
use http::{HeaderValue, Method, Response, StatusCode};
use memory::Memory;
use moka::policy::EvictionPolicy;

use super::headers::{CACHE_STATUS, CONDITIONS};
use super::send::Call;
use super::{Failure, Upstream};
use crate::config::{self, Api};
use crate::net::Body;
use crate::store::CacheRedis;
use crate::telemetry::SharedCache;

pub struct Lookups {
    settings: config::Cache,
    entries: moka::sync::Cache<Key, Arc<Entry>>,
    flights: Flights,
    redis: Option<Arc<CacheRedis>>,
    /// The callers that wait for one answer from Redis.
    consultations: Flights,
    memory: Memory,
    upstream: Arc<Upstream>,
}

impl Lookups {
    pub fn new(
        settings: config::Cache,
        upstream: Arc<Upstream>,
        redis: Option<Arc<CacheRedis>>,
    ) -> Arc<Self> {
        let entries = moka::sync::Cache::builder()
            .max_capacity(settings.max_size)
            .weigher(|_, entry: &Arc<Entry>| entry.weight())
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(
                settings.metadata_ttl.max(settings.on_demand_ttl) + settings.stale_if_error,
            )
            .build();
        let memory = Memory::new(settings.max_size);
        Arc::new(Self {
            settings,
            entries,
            flights: Flights::default(),
            redis,
            consultations: Flights::default(),
            memory,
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
        let key = Key::of(&call.request);
        let directives = CacheControl::of(&call.request.headers);
        match self.fresh(&key, &call, &directives) {
            Some(entry) => Ok(self.reuse(&entry, &call, "hit", "wme-proxy; hit")),
            None => Box::pin(self.miss(key, call, directives)).await,
        }
    }

    pub fn purge(&self) {
        self.flights.disown();
        self.consultations.disown();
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
        directives: CacheControl,
    ) -> Result<Response<Body>, Failure> {
        let accepts = |entry: &Entry| directives.accepts(self.age(entry), self.ttl(&call));
        let mut consulted = match directives.max_age {
            Some(Duration::ZERO) => None,
            _ => self.consult(key, &call).await,
        };
        let old = self.entries.get(&key);
        let stand_in = |status| self.stand_in(&key, old.as_ref()?, &call, &directives, status);
        let (outcome, led) = loop {
            match consulted.take() {
                Some(Outcome::Whole(entry, level)) if accepts(&entry) => {
                    break (Ok((entry, level)), false);
                }
                Some(Outcome::Failed(failure)) => break (Err(failure), false),
                _ => {}
            }
            let mut seat = match self.flights.join(key, || self.fresh(&key, &call, &directives)) {
                Ok(seat) => seat,
                Err(entry) => return Ok(self.reuse(&entry, &call, "hit", "wme-proxy; hit")),
            };
            let own = match self.board(&mut seat, key, &call, &directives).await {
                Ok(own) => own,
                Err(failure) => break (Err(failure), false),
            };
            let led = own.is_some();
            match seat.outcome().await {
                // It was good enough only for the caller who led.
                Outcome::Whole(entry, Level::Redis) if !led && !accepts(&entry) => {}
                Outcome::Whole(entry, level) => break (Ok((entry, level)), led),
                Outcome::Failed(failure) if led || !failure.is_personal() => {
                    break (Err(failure), led);
                }
                // The leader's budget is not ours.
                Outcome::Failed(_) | Outcome::Abandoned => {}
                Outcome::TooLarge(status) => match stand_in(status) {
                    Some(stale) => return Ok(stale),
                    None => return self.too_large(&call, own).await,
                },
            }
        };

        let status =
            outcome.as_ref().map_or_else(|failure| failure.status, |(entry, _)| entry.status);
        if let Some(stale) = stand_in(status) {
            return Ok(stale);
        }
        let (entry, level) = outcome?;
        let reused = match level {
            Level::Upstream if led => None,
            Level::Upstream => Some(("collapsed", "wme-proxy; fwd=miss; collapsed")),
            Level::Redis => Some(("hit", "wme-proxy; hit; detail=redis")),
            Level::Replica | Level::Transient => {
                Some(("collapsed", "wme-proxy; fwd=miss; collapsed; detail=redis"))
            }
        };
        if let Some((outcome, cache_status)) = reused {
            if level != Level::Upstream {
                self.upstream.metrics.shared_hit(SharedCache::Redis);
            }
            return Ok(self.reuse(&entry, &call, outcome, cache_status));
        }
        self.upstream.metrics.cache("lookup", "miss");
        let status = match (
            entry.status == StatusCode::OK && !directives.no_store,
            directives.max_age.is_some(),
        ) {
            (true, false) => "wme-proxy; fwd=miss; stored",
            (true, true) => "wme-proxy; fwd=request; stored",
            (false, _) => "wme-proxy; fwd=miss",
        };
        Ok(entry.response(self.age(&entry), status))
    }

    /// The `old` entry in place of a reply with this status, if that is a failure and it may be used.
    fn stand_in(
        &self,
        key: &Key,
        old: &Entry,
        call: &Call,
        directives: &CacheControl,
        status: StatusCode,
    ) -> Option<Response<Body>> {
        let failed = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        let limit = self.ttl(call) + self.settings.stale_if_error;
        if !failed || !directives.accepts(self.age(old), limit) || !self.entries.contains_key(key) {
            return None;
        }
        let mut response = self.reuse(old, call, "stale", "wme-proxy; hit");
        let detail =
            format!("wme-proxy; fwd=stale; fwd-status={}; detail=stale-if-error", status.as_u16());
        if let Ok(detail) = HeaderValue::try_from(detail) {
            response.headers_mut().insert(CACHE_STATUS, detail);
        }
        Some(response)
    }

    /// Waits until the flight has started. Returns the handover if this caller started it.
    async fn board(
        self: &Arc<Self>,
        seat: &mut Seat<'_>,
        key: Key,
        call: &Call,
        directives: &CacheControl,
    ) -> Result<Option<Handover>, Failure> {
        let turn = tokio::select! {
            biased;
            () = seat.started() => return Ok(None),
            turn = self.upstream.turn(call) => turn,
        };
        let turn = match turn {
            Ok(turn) => turn,
            // Sharing another client's request costs no budget.
            Err(_) if self.upstream.spent_budget(call).is_some() && seat.ride_along().await => {
                return Ok(None);
            }
            Err(failure) => return Err(failure),
        };
        let Some(flight) = seat.start() else { return Ok(None) };
        let store = !directives.no_store;
        let fetch = Fetch { lookups: self.clone(), key, call: call.clone(), flight, store };
        Ok(Some(fetch.spawn(turn)))
    }

    /// The leader gets the reply as a stream, and the others ask for their own.
    async fn too_large(
        &self,
        call: &Call,
        own: Option<Handover>,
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

    fn fresh(&self, key: &Key, call: &Call, directives: &CacheControl) -> Option<Arc<Entry>> {
        self.entries.get(key).filter(|entry| directives.accepts(self.age(entry), self.ttl(call)))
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
