//! The proxy's own refusals and errors, and the one place where they become HTTP.

use std::time::Duration;

use axum::response::IntoResponse;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use serde::{Deserialize, Serialize};

use crate::base::clock::{Time, secs};
use crate::base::size_like;
use crate::clients::{Budget, Client, Grant, next_month};
use crate::identity::{Reason, Refusal};
use crate::net::{Body, BodyError, SendError};
use crate::token::Unavailable;
use crate::wme::{Api, BadPath, Quota};

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
/// Some clients obey this where they would otherwise retry a 429.
const SHOULD_RETRY: HeaderName = HeaderName::from_static("x-should-retry");
/// Clients sleep out `Retry-After`, however long, and a limit may be raised at any moment.
const MAX_RETRY_AFTER: Duration = secs(60);

/// A reply of the proxy's own that is not a success.
#[derive(Clone, Debug)]
pub struct Failure {
    pub status: StatusCode,
    /// The cause and the cure. It never holds a caller's text or a secret.
    pub message: String,
    kind: Kind,
    headers: Vec<(HeaderName, HeaderValue)>,
}

/// A failure on its way to another replica, by way of Redis.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Relayed {
    status: u16,
    kind: Kind,
    message: String,
}

/// The error types of RFC 9209. [`Relayed`] stores them by their position, so add at the end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Kind {
    BadRequest,
    Denied,
    Queued,
    Overloaded,
    NoToken,
    Unreachable,
    ConnectTimeout,
    Terminated,
    ResponseTimeout,
    Incomplete,
    BadReply,
    LinkRefused,
}

impl Failure {
    /// The caller's request is at fault.
    pub fn request(status: StatusCode, message: impl Into<String>) -> Self {
        Self::new(status, Kind::BadRequest, message)
    }

    /// Upstream answered, but not usefully.
    pub fn upstream(status: StatusCode, message: impl Into<String>) -> Self {
        Self::new(status, Kind::BadReply, message)
    }

    pub fn unauthorized(message: &str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, Kind::Denied, message)
            .with(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
    }

    pub fn limited(message: impl Into<String>, retry_after: Duration) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, Kind::Denied, message).retry_after(retry_after)
    }

    pub fn unavailable(message: impl Into<String>, retry_after: Duration) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, Kind::NoToken, message)
            .retry_after(retry_after.min(MAX_RETRY_AFTER))
    }

    pub fn method(allowed: &'static str) -> Self {
        Self::request(
            StatusCode::METHOD_NOT_ALLOWED,
            format!("this method is not allowed here; use {allowed}"),
        )
        .with(header::ALLOW, HeaderValue::from_static(allowed))
    }

    /// `unknown` is the message for what is neither a known key nor a token.
    pub fn unidentified(refusal: Refusal, unknown: &str) -> Self {
        match refusal {
            Refusal::Unknown => Self::unauthorized(unknown),
            Refusal::Unread => Self::unavailable(
                "the stored clients cannot be read, so the key cannot be checked; retry, and see `wme-proxy admin status`",
                secs(2),
            ),
            Refusal::Token(reason @ Reason::NoKeys) => {
                Self::unavailable(format!("the token cannot be checked: {reason}"), secs(2))
            }
            Refusal::Token(reason) => {
                Self::unauthorized(&format!("the token is refused: {reason}"))
            }
        }
    }

    /// wget and aria2 send a password only when they are asked for one.
    pub fn no_client(refusal: Refusal) -> Self {
        let unknown = "the client key is missing or unknown, or has expired; send this service's key as `Authorization: Bearer KEY`";
        let failure = Self::unidentified(refusal, unknown);
        if failure.status != StatusCode::UNAUTHORIZED {
            return failure;
        }
        failure
            .with(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"wme-proxy\""))
    }

    /// For a running request whose right to run is gone.
    pub fn withdrawn(grant: &Grant, api: Api) -> Self {
        if grant.is_withdrawn() {
            Self::unauthorized(
                "the key, subject or client of this request was withdrawn; ask an admin",
            )
        } else {
            Self::forbidden(&grant.client, api)
        }
    }

    pub fn denied(message: String) -> Self {
        Self::new(StatusCode::FORBIDDEN, Kind::Denied, message)
    }

    pub fn forbidden(client: &Client, api: Api) -> Self {
        let name = &client.settings.name;
        let api = api.name();
        Self::paused(client).unwrap_or_else(|| {
            Self::denied(format!(
                "client {name} may not use the {api} API; add it to clients.{name}.apis"
            ))
        })
    }

    /// `None` unless the client is paused.
    pub fn paused(client: &Client) -> Option<Self> {
        let (name, pause) = (&client.settings.name, client.meter.pause.load_full()?);
        let reason = pause.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
        Some(Self::denied(format!(
            "an admin paused client {name} at {}{reason}; ask an admin to resume it",
            pause.at
        )))
    }

    pub fn too_fast(client: &Client, wait: Duration) -> Self {
        let name = &client.settings.name;
        let cure = format!("slow down, or raise clients.{name}.rate or clients.{name}.max_wait");
        Self::limited(format!("client {name} is over its rate; {cure}"), wait)
    }

    pub fn not_cached() -> Self {
        let message = "no cached lookup fits the request; ask without only-if-cached";
        Self::new(StatusCode::GATEWAY_TIMEOUT, Kind::Denied, message)
    }

    pub fn queue_full() -> Self {
        let message = "no turn came within upstream.max_wait; slow down, or raise upstream.rate";
        Self { kind: Kind::Queued, ..Self::limited(message, secs(1)) }
    }

    pub fn over_budget(budget: &Budget, now: Time) -> Self {
        let setting = format!("clients.{}.budget.{}", budget.client_name(), budget.name());
        let limit = match budget.is_of_bytes() {
            true => size_like(budget.limit, budget.limit),
            false => budget.limit.to_string(),
        };
        let reset = next_month(now);
        let cure = if budget.limit == 0 { "raise it" } else { "wait, or raise it" };
        let message = format!(
            "the monthly budget is spent: {setting} is {limit}. It resets at {reset}; {cure}"
        );
        Self::spent(message, now)
    }

    fn spent(message: String, now: Time) -> Self {
        Self::limited(message, (next_month(now) - now).min(MAX_RETRY_AFTER))
            .with(SHOULD_RETRY, HeaderValue::from_static("false"))
    }

    pub fn overloaded(limit: u32) -> Self {
        let message = format!(
            "the proxy is at its limit of {limit} requests at once; retry, or raise server.max_requests and the limit on open files"
        );
        Self::new(StatusCode::SERVICE_UNAVAILABLE, Kind::Overloaded, message).retry_after(secs(1))
    }

    /// Each new link is a counted request, so this is not worth retrying.
    pub fn link_refused(why: &str) -> Self {
        Self::new(
            StatusCode::BAD_GATEWAY,
            Kind::LinkRefused,
            format!("object storage {why}; retry later"),
        )
    }

    pub fn draining(retry_after: Duration) -> Self {
        Self::unavailable(
            "the proxy is shutting down; retry, to reach another replica or the restarted one",
            retry_after,
        )
    }

    pub fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    /// Whether it concerns only the client that met it, so that another may do better.
    pub fn is_personal(&self) -> bool {
        matches!(self.kind, Kind::Denied | Kind::Queued)
    }

    /// Whether sending the same again soon could help.
    pub fn is_passing(&self) -> bool {
        self.kind == Kind::Queued
            || (self.status.is_server_error() && self.kind != Kind::LinkRefused)
    }

    /// Whether the request may have reached upstream.
    pub fn was_sent(&self) -> bool {
        matches!(self.kind, Kind::Terminated | Kind::ResponseTimeout)
    }

    /// For the replicas that waited for this request, if theirs would have fared no better.
    pub fn for_replicas(&self) -> Option<Relayed> {
        let is_upstreams = matches!(self.kind, Kind::Incomplete | Kind::BadReply);
        (self.was_sent() || is_upstreams).then(|| self.relayed())
    }

    pub fn relayed(&self) -> Relayed {
        Relayed { status: self.status.as_u16(), kind: self.kind, message: self.message.clone() }
    }

    pub fn response(self) -> Response<Body> {
        let mut response = json(
            self.status,
            &serde_json::json!({"status": self.status.as_u16(), "message": self.message}),
        );
        let headers = response.headers_mut();
        headers.insert(PROXY_STATUS, HeaderValue::from_static(self.kind.proxy_status()));
        headers.extend(self.headers);
        response
    }

    fn new(status: StatusCode, kind: Kind, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), kind, headers: Vec::new() }
    }

    fn retry_after(self, wait: Duration) -> Self {
        let seconds = wait.as_secs() + u64::from(wait.subsec_nanos() > 0);
        self.with(header::RETRY_AFTER, seconds.max(1).into())
    }
}

impl Kind {
    fn proxy_status(self) -> &'static str {
        match self {
            Self::BadRequest => "wme-proxy; error=http_request_error",
            Self::Denied | Self::Queued => "wme-proxy; error=http_request_denied",
            Self::Overloaded => "wme-proxy; error=connection_limit_reached",
            Self::NoToken => "wme-proxy; error=proxy_internal_response",
            Self::Unreachable => "wme-proxy; error=destination_unavailable",
            Self::ConnectTimeout => "wme-proxy; error=connection_timeout",
            Self::Terminated => "wme-proxy; error=connection_terminated",
            Self::ResponseTimeout => "wme-proxy; error=http_response_timeout",
            Self::Incomplete => "wme-proxy; error=http_response_incomplete",
            Self::BadReply | Self::LinkRefused => "wme-proxy; error=http_protocol_error",
        }
    }
}

/// Upstream's 429 looks the same for "too fast" and "quota spent". This one tells, and stays
/// upstream's answer rather than the proxy's.
pub fn quota_spent(quota: Quota, limit: u64, now: Time) -> Response<Body> {
    let name = quota.name();
    let reset = next_month(now);
    let message = format!(
        "upstream answered 429: the account's {name} quota of {limit} is spent. It should reset at {reset}"
    );
    let mut response = Failure::spent(message, now).response();
    response.headers_mut().remove(PROXY_STATUS);
    response
}

/// Whether it is a 429 that is not known to last for the month.
pub fn is_too_fast(response: &Response<Body>) -> bool {
    response.status() == StatusCode::TOO_MANY_REQUESTS
        && !response.headers().contains_key(SHOULD_RETRY)
}

pub fn json(status: StatusCode, value: &serde_json::Value) -> Response<Body> {
    let mut response = Response::new(Body::Full(format!("{value}\n").into()));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

impl IntoResponse for Failure {
    fn into_response(self) -> axum::response::Response {
        self.response().into_response()
    }
}

impl From<Relayed> for Failure {
    fn from(Relayed { status, kind, message }: Relayed) -> Self {
        let status = StatusCode::from_u16(status).ok().filter(|status| status.as_u16() >= 400);
        Self::new(status.unwrap_or(StatusCode::BAD_GATEWAY), kind, message)
    }
}

impl From<BadPath> for Failure {
    fn from(bad: BadPath) -> Self {
        match bad {
            BadPath::OutsideV2 => Self::request(
                StatusCode::NOT_FOUND,
                "only paths under /v2/ are forwarded; try /v2/articles/Earth",
            ),
            BadPath::DotSegment => {
                Self::request(StatusCode::BAD_REQUEST, "the path has a . or .. segment; remove it")
            }
            BadPath::Ambiguous => Self::request(
                StatusCode::BAD_REQUEST,
                "the path does not name an API plainly; write it in lower case after a single slash, like /v2/projects",
            ),
        }
    }
}

impl From<(StatusCode, String)> for Failure {
    fn from((status, message): (StatusCode, String)) -> Self {
        Self::request(status, message)
    }
}

impl From<Unavailable> for Failure {
    fn from(unavailable: Unavailable) -> Self {
        match unavailable {
            Unavailable::NoToken { reason, retry_after } => Self::unavailable(reason, retry_after),
            Unavailable::StillRefused => Self::upstream(
                StatusCode::BAD_GATEWAY,
                "upstream refuses even a new token; retry later, and have an admin check the account",
            ),
        }
    }
}

impl From<SendError> for Failure {
    fn from(error: SendError) -> Self {
        let (status, kind) = match error {
            SendError::Connect(_) | SendError::Misconfigured(_) => {
                (StatusCode::BAD_GATEWAY, Kind::Unreachable)
            }
            SendError::Broken(_) | SendError::Unread(_) => {
                (StatusCode::BAD_GATEWAY, Kind::Terminated)
            }
            SendError::ConnectTimeout | SendError::ProxyTimeout(_) => {
                (StatusCode::GATEWAY_TIMEOUT, Kind::ConnectTimeout)
            }
            SendError::Timeout | SendError::Unacknowledged => {
                (StatusCode::GATEWAY_TIMEOUT, Kind::ResponseTimeout)
            }
        };
        let cure = match error {
            SendError::Misconfigured(_) => "",
            _ => ". Retry; if it lasts, run `wme-proxy check --online`",
        };
        Self::new(status, kind, format!("upstream failed: {error}{cure}"))
    }
}

impl From<BodyError> for Failure {
    fn from(error: BodyError) -> Self {
        let status = if matches!(error, BodyError::Stalled) {
            StatusCode::GATEWAY_TIMEOUT
        } else {
            StatusCode::BAD_GATEWAY
        };
        Self::new(status, Kind::Incomplete, format!("the reply was cut short: {error}. Retry"))
    }
}

impl From<Failure> for BodyError {
    fn from(failure: Failure) -> Self {
        Self::GivenUp(failure.message)
    }
}
