//! The way to upstream: limits, the token, and the replay after a 401.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, Response, StatusCode};

use super::canary::{Canary, TokenVerdict, Unverified401};
use super::charge::Charge;
use super::observe::observe;
use super::{Call, Failure, failure, headers, spans};
use crate::base::clock::Clock;
use crate::clients::{AccountQuota, Budget, Ledger, QueuePolicy, RateLimiter, Reservation};
use crate::net::{Body, Connector, Pool, Sent};
use crate::shared::{Found, Lease, Search, Stored};
use crate::telemetry::traces::Tracer;
use crate::telemetry::{Host, Metrics};
use crate::token::{Token, Tokens, Unavailable};
use crate::wme::Kind;

/// A replay may meet a token that an admin has just revoked. More than this is a lasting 401.
const MAX_REPLAYS: usize = 3;

/// What every request to upstream passes through.
pub struct Upstream {
    pub tokens: Arc<Tokens>,
    pub api: Arc<Pool>,
    pub realtime: Arc<Pool>,
    pub connector: Arc<Connector>,
    pub canary: Arc<Canary>,
    pub rate_limiter: RateLimiter,
    pub ledger: Arc<Ledger>,
    pub quota: Arc<AccountQuota>,
    pub metrics: Arc<Metrics>,
    pub tracer: Tracer,
    pub clock: Clock,
}

/// A request's place at the head of the account's queue.
pub struct Permit(());

/// How often a request in the account's queue looks whether another replica has made it.
pub const LOOK_EVERY: Duration = Duration::from_millis(500);

/// How a request stands that all replicas want made once.
pub enum Claimed<T> {
    /// Another replica has made it.
    Done(T),
    /// This replica sends it, for all if it has the lease.
    Send(Permit, Option<Lease>),
}

impl Upstream {
    pub async fn send(&self, call: &Call) -> Result<Response<Body>, Failure> {
        let permit = self.permit(call).await?;
        self.send_now(call, permit, &Sent::default()).await
    }

    /// Waits in the client's and the account's queue. Leaving it costs nothing.
    pub async fn permit(&self, call: &Call) -> Result<Permit, Failure> {
        // A client with nothing left takes no permit from the others.
        if let Some(budget) = self.spent_budget(call) {
            return Err(Failure::over_budget(&budget, self.clock.now()));
        }
        let _span = call.trace.step("queue");
        self.rate_limiter
            .permit(&call.client.meter, call.queue_policy)
            .await
            .ok_or_else(Failure::queue_full)?;
        Ok(Permit(()))
    }

    /// Sees to it that one replica makes the request for all. A permit that is not needed goes to the next in the queue.
    pub async fn claim_or_wait<T>(
        &self,
        call: &Call,
        mut permit: Permit,
        mut search: Search<impl FnMut(Stored) -> Option<T>>,
    ) -> Result<Claimed<T>, Failure> {
        // A search gives up after a few holders.
        loop {
            match search.claim().await {
                Ok(Found::Lease(lease)) => return Ok(Claimed::Send(permit, Some(lease))),
                Ok(Found::Unshared | Found::Nothing) | Err(_) => {
                    return Ok(Claimed::Send(permit, None));
                }
                Ok(Found::Value(value)) => {
                    self.give_back(permit);
                    return Ok(Claimed::Done(value));
                }
                Ok(Found::Held) => self.give_back(permit),
            }
            let is_vacant = match search.wait().await {
                Ok(Found::Value(value)) => return Ok(Claimed::Done(value)),
                found => matches!(found, Ok(Found::Nothing)),
            };
            permit = self.permit(call).await?;
            if !is_vacant {
                return Ok(Claimed::Send(permit, None));
            }
        }
    }

    pub fn give_back(&self, _: Permit) {
        self.rate_limiter.give_back();
    }

    pub fn spent_budget(&self, call: &Call) -> Option<Budget> {
        let bytes = call.spent_bytes.clone().filter(|_| call.request.method != Method::HEAD);
        bytes.or_else(|| call.budget().filter(|budget| self.ledger.used(budget) >= budget.limit))
    }

    /// For the ways to upstream's bytes that need no permit.
    pub fn check_bytes(&self, call: &Call) -> Result<(), Failure> {
        let spent = call.spent_bytes.as_ref();
        spent.map_or(Ok(()), |budget| Err(Failure::over_budget(budget, self.clock.now())))
    }

    /// `sent` tells at each moment whether giving up would waste a request that upstream counts.
    pub async fn send_now(
        &self,
        call: &Call,
        _: Permit,
        sent: &Sent,
    ) -> Result<Response<Body>, Failure> {
        let token = self.tokens.get().await?;
        let reservation = match call.budget() {
            Some(budget) => Some(Box::pin(self.reserve(budget)).await?),
            None => None,
        };
        let charge = Charge { call, quota: call.quota(), reservation, sent, account: &self.quota };
        let outcome = self.authorized(call, token, sent).await;
        charge.settle(outcome.as_ref().ok().map(Response::status)).await;

        let mut response = outcome?;
        call.pay_for(&mut response);
        headers::from_upstream(response.headers_mut());
        if response.status() == StatusCode::TOO_MANY_REQUESTS
            && let Some(quota) = call.quota()
            && let Some(limit) = Box::pin(self.quota.ask_whether_spent(quota)).await
        {
            return Ok(failure::quota_spent(quota, limit, self.clock.now()));
        }
        Ok(response)
    }

    /// Notes a failure that no single reply shows.
    pub fn blame(&self, host: Host, cause: String) {
        self.metrics.hosts.failed(host, cause, self.clock.steady());
    }

    async fn reserve(&self, budget: Budget) -> Result<Reservation, Failure> {
        let reservation = self.ledger.spend(&budget).await;
        reservation.ok_or_else(|| Failure::over_budget(&budget, self.clock.now()))
    }

    async fn authorized(
        &self,
        call: &Call,
        mut token: Arc<Token>,
        sent: &Sent,
    ) -> Result<Response<Body>, Failure> {
        let (host, pool) = match call.class.kind {
            Kind::Stream => (Host::Realtime, &self.realtime),
            Kind::Lookup | Kind::Download => (Host::Api, &self.api),
        };
        let mut unverified = None;
        for _ in 0..=MAX_REPLAYS {
            let response = {
                let span =
                    spans::begin_call(&call.trace, "upstream", &call.request.method, &pool.origin);
                let reply = pin!(pool.send_noting(&call.request, Some(&token.header), sent));
                observe(self, host, call.class.kind, sent, span, reply).await?
            };
            if response.status() != StatusCode::UNAUTHORIZED {
                if let Some(unverified) = unverified {
                    Unverified401::resolve(unverified);
                    self.tokens.reset_backoff();
                } else if self.tokens.has_unverified_401() {
                    self.canary.reassess(&token);
                }
                return Ok(response);
            }
            sent.set(false);
            unverified.get_or_insert_with(|| Unverified401(&self.canary));
            Box::pin(response.into_body().discard()).await;
            token = Box::pin(self.replace(&token, call)).await?;
        }
        Err(Unavailable::StillRefused.into())
    }

    async fn replace(&self, token: &Arc<Token>, call: &Call) -> Result<Arc<Token>, Unavailable> {
        let _span = call.trace.step("token renewal");
        let outcome = self.tokens.replace(token).await;
        if !matches!(outcome, Err(Unavailable::StillRefused)) {
            return outcome;
        }
        let judgement = self.canary.judge(token, call.request.target.path()).await;
        if judgement.verdict == TokenVerdict::Refused {
            return self.tokens.replace_dead(token).await;
        }
        // Afterwards, as others may be waiting for the verdict and this caller has lost anyway.
        if judgement.took_a_request {
            self.rate_limiter.permit(&call.client.meter, QueuePolicy::Usual).await;
        }
        outcome
    }
}
