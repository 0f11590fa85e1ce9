//! The way to upstream: limits, the token, and the replay after a 401.

use std::sync::Arc;

use http::{Method, Response, StatusCode, header};

use super::{Failure, failure, headers};
use crate::clients::{AccountQuota, Client, Figure, Ledger, Pacer, next_month};
use crate::clock::Clock;
use crate::config::Quota;
use crate::net::{Body, Connector, Outbound, Pool};
use crate::telemetry::Metrics;
use crate::token::{Token, Tokens, Unavailable};
use crate::wme::{Class, Kind};

/// A replay may meet a token that an admin has just revoked. More than this is a lasting 401.
const MAX_REPLAYS: usize = 3;

pub struct Upstream {
    pub tokens: Arc<Tokens>,
    pub api: Arc<Pool>,
    pub realtime: Arc<Pool>,
    pub connector: Arc<Connector>,
    pub pacer: Pacer,
    pub ledger: Arc<Ledger>,
    pub quota: Arc<AccountQuota>,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,
}

/// A request that may go upstream, and whose it is.
#[derive(Clone)]
pub(super) struct Call {
    pub client: Arc<Client>,
    pub class: Class,
    pub request: Outbound,
}

impl Call {
    pub fn saved(&self, requests: u64, bytes: u64) {
        self.client.meter.add(self.class.api, Figure::SavedRequests, requests);
        self.client.meter.add(self.class.api, Figure::SavedBytes, bytes);
    }
}

impl Upstream {
    pub(super) async fn send(&self, call: &Call) -> Result<Response<Body>, Failure> {
        let quota = call.class.quota.filter(|_| call.request.method != Method::HEAD);
        let budget =
            quota.and_then(|quota| Some((quota, call.client.settings.budget[quota as usize]?)));
        let over =
            |(quota, limit)| Failure::over_budget(&call.client, quota, limit, self.clock.now());
        // A client with nothing left takes no turn from the others.
        if let Some(budget) =
            budget.filter(|(quota, limit)| self.ledger.used(&call.client, *quota) >= *limit)
        {
            return Err(over(budget));
        }
        self.pacer.turn(&call.client.meter).await.ok_or_else(Failure::queue_full)?;
        let token = self.tokens.get().await?;
        let booking = match budget {
            Some((quota, limit)) => Some(
                Box::pin(self.ledger.spend(&call.client, quota, limit))
                    .await
                    .ok_or_else(|| over((quota, limit)))?,
            ),
            None => None,
        };

        let mut count = Count { upstream: self, call, quota, booked: booking.is_some() };
        let outcome = self.authorized(call, token).await;
        if !outcome
            .as_ref()
            .map_or_else(Failure::was_sent, |response| is_counted(response.status()))
        {
            count.quota = None;
            if let Some(booking) = booking {
                Box::pin(self.ledger.refund(booking)).await;
            }
        }

        let mut response = outcome?;
        headers::from_upstream(response.headers_mut());
        if let Some(quota) = quota.filter(|_| response.status() == StatusCode::TOO_MANY_REQUESTS) {
            return Ok(Box::pin(self.explain_429(quota)).await.unwrap_or(response));
        }
        Ok(response)
    }

    async fn authorized(
        &self,
        call: &Call,
        mut token: Arc<Token>,
    ) -> Result<Response<Body>, Failure> {
        let pool = if call.class.kind == Kind::Stream { &self.realtime } else { &self.api };
        for replays in 0..=MAX_REPLAYS {
            let response = pool.send(&call.request, Some(&token.header)).await?;
            if response.status() != StatusCode::UNAUTHORIZED {
                if replays > 0 {
                    self.tokens.cured();
                }
                return Ok(response);
            }
            Box::pin(response.into_body().discard()).await;
            token = Box::pin(self.tokens.replace(&token)).await?;
        }
        Err(Unavailable::StillRefused.into())
    }

    /// Upstream's 429 looks the same for "too fast" and "quota spent". This tells when we know.
    async fn explain_429(&self, quota: Quota) -> Option<Response<Body>> {
        self.quota.freshen().await;
        let (used, limit) = self.quota.used_and_limit(quota)?;
        let limit = limit.filter(|limit| used >= *limit)?;
        let now = self.clock.now();
        let (name, reset) = (quota.name(), next_month(now));
        let message = format!(
            "upstream answered 429: the account's {name} quota of {limit} is spent. It should reset at {reset}"
        );
        let mut response = failure::json(
            StatusCode::TOO_MANY_REQUESTS,
            &serde_json::json!({"status": 429, "message": message}),
        );
        response.headers_mut().insert(header::RETRY_AFTER, ((reset - now).as_secs() + 1).into());
        Some(response)
    }
}

/// What upstream counts is not documented, so everything that it served is taken to count.
fn is_counted(status: StatusCode) -> bool {
    !status.is_server_error()
        && !matches!(status, StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS)
}

/// Counts the request when dropped, so also if the caller leaves while upstream works on it.
struct Count<'a> {
    upstream: &'a Upstream,
    call: &'a Call,
    quota: Option<Quota>,
    booked: bool,
}

impl Drop for Count<'_> {
    fn drop(&mut self) {
        if let Some(quota) = self.quota {
            self.call.client.meter.count(self.call.class.api, quota, self.booked);
            self.upstream.quota.count(quota);
        }
    }
}
