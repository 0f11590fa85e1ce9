//! What all trials share: the ways to upstream, the findings, and the progress report.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Response, StatusCode, header};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::findings::{Findings, Obstacle, obstacle};
use crate::base::Origin;
use crate::base::clock::{Clock, Time, secs};
use crate::cli::guest;
use crate::net::{Body, Client, Connector, Limits, Pool, UpstreamRequest};
use crate::token::{Tokens, Unavailable};
use crate::wme::AuthClient;

/// Before each request, so as not to take a running proxy's share of the account's rate.
const PAUSE: Duration = Duration::from_millis(200);
pub const REPLY_TIMEOUT: Duration = secs(15);
/// Enough for the listing of all snapshots.
const MAX_REPLY: usize = 16 << 20;
/// No request is sent after this long.
const TIME_LIMIT: Duration = secs(240);

/// What a run needs.
pub struct Parts {
    pub api: Origin,
    pub realtime: Origin,
    pub connector: Arc<Connector>,
    pub auth: AuthClient,
    pub tokens: Arc<Tokens>,
    pub clock: Clock,
    pub progress: Box<dyn Fn(Step) + Send + Sync>,
}

/// What a run is about to do.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Trying(&'static str),
    /// For this long by the clock, and for this purpose.
    Waiting(Duration, &'static str),
}

pub struct Session {
    pub parts: Parts,
    pub findings: Findings,
    /// Of all the events that any stream has brought.
    pub highest_partition: AtomicU64,
    began: Instant,
}

impl Session {
    /// Makes sure that the API host accepts the token.
    pub async fn open(parts: Parts) -> Result<Self, Obstacle> {
        let session = Self {
            parts,
            findings: Findings::default(),
            highest_partition: 0.into(),
            began: Instant::now(),
        };
        session.announce("the token");
        let with_cure = |Obstacle(reason)| {
            Obstacle(format!("{reason}; `wme-proxy check --online` tests the way to each host"))
        };
        let token = session.parts.tokens.get().await?;
        let mut status = session.best_status().await.map_err(with_cure)?;
        if status == StatusCode::UNAUTHORIZED {
            session.parts.tokens.replace(&token).await?;
            status = session.best_status().await.map_err(with_cure)?;
        }
        if !status.is_success() {
            let reason = format!("the API answers {} for its metadata", status.as_u16());
            return Err(with_cure(Obstacle(reason)));
        }
        Ok(session)
    }

    pub fn announce(&self, trial: &'static str) {
        (self.parts.progress)(Step::Trying(trial));
    }

    pub fn now(&self) -> Time {
        self.parts.clock.now()
    }

    pub async fn wait_until(&self, time: Time, purpose: &'static str) {
        (self.parts.progress)(Step::Waiting(time - self.now(), purpose));
        self.parts.clock.pause(time - self.parts.clock.now()).await;
    }

    /// Whether work that takes this long would end before the time limit.
    pub fn has_time_for(&self, work: Duration) -> Result<(), Obstacle> {
        match self.began.elapsed() + work <= TIME_LIMIT {
            true => Ok(()),
            false => obstacle("the check ran out of time"),
        }
    }

    /// The API host's whole reply.
    pub async fn ask(&self, request: &UpstreamRequest) -> Result<Response<Bytes>, Obstacle> {
        let request = self.authorized(request).await?;
        let limits = Limits { time: REPLY_TIMEOUT, bytes: MAX_REPLY };
        Ok(Client::fetch(&self.parts.connector, &self.parts.api, &request, None, limits).await?)
    }

    /// A reply whose body is still to be read, on a connection of its own and with no time limit.
    pub async fn begin(
        &self,
        host: &Origin,
        request: &UpstreamRequest,
    ) -> Result<Response<Body>, Obstacle> {
        let pool = Pool::new(host.clone(), self.parts.connector.clone(), None);
        Ok(pool.send(request, None).await?)
    }

    /// The request with the token, once it is its turn.
    pub async fn authorized(&self, request: &UpstreamRequest) -> Result<UpstreamRequest, Obstacle> {
        self.has_time_for(Duration::ZERO)?;
        sleep(PAUSE).await;
        let token = self.parts.tokens.get().await?;
        let mut request = request.clone();
        request.headers.insert(header::AUTHORIZATION, token.header.clone());
        Ok(request)
    }

    /// Of two paths, so that one which always refuses does not cost a renewal.
    async fn best_status(&self) -> Result<StatusCode, Obstacle> {
        let ask = async |path| Ok(self.ask(&request(Method::GET, path)?).await?.status());
        match ask("/v2/projects?fields=identifier").await? {
            status if status.is_success() => Ok(status),
            _ => ask("/v2/languages?fields=identifier").await,
        }
    }
}

pub fn request(method: Method, target: &str) -> Result<UpstreamRequest, Obstacle> {
    let target = PathAndQuery::try_from(target);
    Ok(UpstreamRequest::new(method, target.or(obstacle("upstream listed a name that is no path"))?))
}

pub fn post(target: &str, body: &Value) -> Result<UpstreamRequest, Obstacle> {
    let mut request = request(Method::POST, target)?;
    request.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    request.body = body.to_string().into();
    Ok(request)
}

impl From<Unavailable> for Obstacle {
    fn from(unavailable: Unavailable) -> Self {
        Self(guest::explain(unavailable))
    }
}
