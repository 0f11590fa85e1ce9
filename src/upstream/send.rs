//! The way to upstream: limits, the token, and the replay after a 401.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{Method, Response, StatusCode};

use super::canary::{Canary, TokenVerdict, Unverified401};
use super::charge::Charge;
use super::{Failure, failure, headers, spans};
use crate::base::clock::Clock;
use crate::base::{Backoff, jittered};
use crate::clients::{
    AccountQuota, Budget, Client, Figure, Ledger, QueuePolicy, RateLimiter, Reservation,
};
use crate::net::{Body, ByteCounter, Connector, Pool, Sent, UpstreamRequest};
use crate::telemetry::traces::{Trace, Tracer};
use crate::telemetry::{Host, Metrics};
use crate::token::{Token, Tokens, Unavailable};
use crate::wme::{Class, Kind, Quota};

/// A replay may meet a token that an admin has just revoked. More than this is a lasting 401.
const MAX_REPLAYS: usize = 3;
/// Before a call that may wait long is sent again after a 429.
const RETRY: Backoff = Backoff::doubling(Duration::from_millis(200), Duration::from_secs(2));
const MAX_RETRIES: usize = 6;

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

/// A request that may go upstream, and whose it is.
#[derive(Clone)]
pub struct Call {
    pub client: Arc<Client>,
    pub class: Class,
    pub request: UpstreamRequest,
    pub queue_policy: QueuePolicy,
    /// The client's budget of bytes, if that was spent when the request came. So what runs can finish.
    pub spent_bytes: Option<Budget>,
    /// Who pays for upstream's bytes, if not the client.
    pub byte_counter: Option<ByteCounter>,
    pub trace: Trace,
}

/// A request's place at the head of the account's queue.
pub struct Permit(());

impl Call {
    pub fn saved(&self, requests: u64, bytes: u64) {
        self.client.meter.add(self.class.api, Figure::SavedRequests, requests);
        self.client.meter.add(self.class.api, Figure::SavedBytes, bytes);
    }

    /// The client's name, unless it may have nothing fetched.
    pub fn payer(&self) -> Option<&str> {
        self.spent_bytes.is_none().then_some(&self.client.settings.name)
    }

    /// Has the bytes of upstream's or storage's reply charged as they arrive.
    pub fn pay_for(&self, reply: &mut Response<Body>) {
        let own = || -> ByteCounter {
            let meter = self.client.meter.clone();
            let api = self.class.api;
            Arc::new(move |bytes| meter.charge(api, bytes))
        };
        reply.body_mut().count_with(self.byte_counter.clone().unwrap_or_else(own));
    }

    /// The pause before the call is sent again, if upstream says that it is too fast and it has retries left.
    pub fn pause_after(&self, response: &Response<Body>, retries: usize) -> Option<Duration> {
        let is_worth_it = self.queue_policy == QueuePolicy::Long && failure::is_too_fast(response);
        (is_worth_it && retries < MAX_RETRIES)
            .then(|| jittered(RETRY.pause(retries as u32), fastrand::f64()))
    }

    fn quota(&self) -> Option<Quota> {
        self.class.quota.filter(|_| self.request.method != Method::HEAD)
    }

    fn budget(&self) -> Option<Budget> {
        Budget::of(&self.client, self.quota()?)
    }
}

impl Upstream {
    pub async fn send(&self, call: &Call) -> Result<Response<Body>, Failure> {
        let permit = self.permit(call).await?;
        self.send_now(call, permit, &Sent::default()).await
    }

    /// Waits in the client's and the account's queue. Leaving it costs nothing.
    pub async fn permit(&self, call: &Call) -> Result<Permit, Failure> {
        // A client with nothing left takes no turn from the others.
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

    pub fn give_back(&self, _: Permit) {
        self.rate_limiter.give_back();
    }

    pub fn spent_budget(&self, call: &Call) -> Option<Budget> {
        let bytes = call.spent_bytes.clone().filter(|_| call.request.method != Method::HEAD);
        bytes.or_else(|| call.budget().filter(|budget| self.ledger.used(budget) >= budget.limit))
    }

    /// For the ways to upstream's bytes that take no turn.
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

    pub async fn pause(&self, time: Duration) {
        self.clock.sleep_until(self.clock.now() + time).await;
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
                self.observe(host, call.class.kind, sent, span, reply).await?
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
