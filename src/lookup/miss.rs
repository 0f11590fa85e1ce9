//! A lookup that memory cannot answer: from Redis, from another caller's request, or from its own.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Response, StatusCode};

use super::Lookups;
use super::entry::Entry;
use super::fetch::{Fetch, Handover};
use super::flight::{FetchResult, Level, Waiter};
use super::key::Key;
use super::policy::Policy;
use super::redis::RedisLevel;
use crate::net::Body;
use crate::shared::Ending;
use crate::telemetry::SharedCache;
use crate::upstream::headers::CACHE_STATUS;
use crate::upstream::{Call, Failure, LOOK_EVERY};

/// A reply and where it came from, or why there is none.
type Fetched = Result<(Arc<Entry>, Level), Failure>;

pub struct Miss<'a> {
    pub lookups: &'a Arc<Lookups>,
    pub key: Key,
    pub call: Call,
    pub policy: Policy,
}

impl Miss<'_> {
    pub async fn answer(self) -> Result<Response<Body>, Failure> {
        let Self { lookups, key, ref call, ref policy } = self;
        let elsewhere = self.ask_redis().await;
        if elsewhere.is_none() && policy.only_if_cached {
            return Err(Failure::not_cached());
        }
        let (outcome, led) = loop {
            if let Some(fetched) = elsewhere {
                break (fetched, false);
            }
            let mut waiter = match lookups.flights.join(key, || lookups.fresh(&key, call, policy)) {
                Ok(waiter) => waiter,
                Err(entry) => return Ok(lookups.reuse(&entry, call, "hit", "wme-proxy; hit")),
            };
            let joined = tokio::select! {
                biased;
                joined = self.join_flight(&mut waiter) => joined,
                fetched = self.watch_redis(), if lookups.redis.is_some() => {
                    break (fetched, false);
                }
            };
            let own = match joined {
                Ok(own) => own,
                Err(no_permit) if no_permit.is_passing() => {
                    let last_try = self.ask_redis().await;
                    break (last_try.unwrap_or(Err(no_permit)), false);
                }
                Err(failure) => break (Err(failure), false),
            };
            let led = own.is_some();
            match waiter.outcome().await {
                // This caller wants a newer reply than the leader did, or another coding.
                FetchResult::Whole(entry, level)
                    if !led && !lookups.may_share(&entry, level, call, policy) => {}
                FetchResult::Whole(entry, level) => break (Ok((entry, level)), led),
                FetchResult::Failed(failure) if led || !failure.is_personal() => {
                    break (Err(failure), led);
                }
                // The leader's budget is not ours.
                FetchResult::Failed(_) | FetchResult::Abandoned => {}
                FetchResult::TooLarge(status) => match self.stand_in(status) {
                    Some(stale) => return Ok(stale),
                    None => return self.too_large(own).await,
                },
            }
        };

        let status =
            outcome.as_ref().map_or_else(|failure| failure.status, |(entry, _)| entry.status);
        if let Some(stale) = self.stand_in(status) {
            return Ok(stale);
        }
        let (entry, level) = outcome?;
        Ok(self.respond(&entry, level, led))
    }

    /// What Redis has that this caller accepts. A request of this replica's own is simply joined.
    async fn ask_redis(&self) -> Option<Fetched> {
        let Self { lookups, key, ref call, ref policy } = *self;
        let level = RedisLevel::of(lookups)?;
        if policy.max_age == Some(Duration::ZERO) || lookups.flights.is_running(&key) {
            return None;
        }
        match Box::pin(level.consult(key, call)).await? {
            FetchResult::Whole(entry, level) if lookups.suits(&entry, call, policy) => {
                Some(Ok((entry, level)))
            }
            FetchResult::Failed(failure) => Some(Err(failure)),
            _ => None,
        }
    }

    /// For a caller in the account's queue: another replica may get its permit first.
    async fn watch_redis(&self) -> Fetched {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if let Some(fetched) = self.ask_redis().await {
                return fetched;
            }
        }
    }

    /// `led` if this caller's own request brought the entry.
    fn respond(&self, entry: &Entry, level: Level, led: bool) -> Response<Body> {
        let Self { lookups, ref call, ref policy, .. } = *self;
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
                lookups.upstream.metrics.shared_hit(SharedCache::Redis);
            }
            return lookups.reuse(entry, call, outcome, cache_status);
        }
        lookups.upstream.metrics.cache("lookup", "miss");
        let status = match (
            matches!(policy.ending(entry.status), Ending::Value(_)),
            policy.max_age.is_some(),
        ) {
            (true, false) => "wme-proxy; fwd=miss; stored",
            (true, true) => "wme-proxy; fwd=request; stored",
            (false, _) => "wme-proxy; fwd=miss",
        };
        entry.response(lookups.age(entry), status)
    }

    /// An expired entry in place of a reply with this status, if that is a failure and the entry may be used.
    fn stand_in(&self, status: StatusCode) -> Option<Response<Body>> {
        let Self { lookups, key, ref call, ref policy } = *self;
        if !status.is_server_error() && status != StatusCode::TOO_MANY_REQUESTS {
            return None;
        }
        let old = lookups.entries.get(&key).filter(|old| {
            policy.may_stand_in(old.status, lookups.age(old))
                && old.is_readable_by(&call.request.headers)
        })?;
        let mut response = lookups.reuse(&old, call, "stale", "wme-proxy; hit");
        let detail =
            format!("wme-proxy; fwd=stale; fwd-status={}; detail=stale-if-error", status.as_u16());
        if let Ok(detail) = HeaderValue::try_from(detail) {
            response.headers_mut().insert(CACHE_STATUS, detail);
        }
        Some(response)
    }

    /// Waits until the flight has started. Returns the handover if this caller started it.
    async fn join_flight(&self, waiter: &mut Waiter<'_>) -> Result<Option<Handover>, Failure> {
        let Self { lookups, key, ref call, ref policy } = *self;
        let permit = tokio::select! {
            biased;
            () = waiter.started() => return Ok(None),
            permit = lookups.upstream.permit(call) => permit,
        };
        let permit = match permit {
            Ok(permit) => permit,
            // Sharing another client's request costs no budget.
            Err(_) if lookups.upstream.spent_budget(call).is_some() && waiter.follow().await => {
                return Ok(None);
            }
            Err(failure) => return Err(failure),
        };
        let Some(flight) = waiter.start() else { return Ok(None) };
        let fetch =
            Fetch { lookups: lookups.clone(), key, call: call.clone(), flight, policy: *policy };
        Ok(Some(fetch.spawn(permit)))
    }

    /// The leader gets the reply as a stream, and the others ask for their own.
    async fn too_large(&self, own: Option<Handover>) -> Result<Response<Body>, Failure> {
        let Self { lookups, ref call, .. } = *self;
        let handed = match own {
            Some(handover) => handover.await.ok(),
            None => None,
        };
        let mut response = match handed {
            Some(response) => response,
            None => lookups.upstream.send(call).await?,
        };
        lookups.upstream.metrics.cache("lookup", "bypass");
        response.headers_mut().append(
            CACHE_STATUS,
            HeaderValue::from_static("wme-proxy; fwd=miss; detail=too-large"),
        );
        Ok(response)
    }
}
