//! The hop to object storage. It carries no credential but the link's own.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Response, StatusCode, header};

use crate::base::Origin;
use crate::net::{Body, Pool, SendError, Sent, UpstreamRequest};
use crate::telemetry::Host;
use crate::telemetry::traces::Trace;
use crate::upstream::headers::CONDITIONS;
use crate::upstream::{Failure, Upstream, headers, observe, spans};
use crate::wme::{Kind, Location, is_redirect};

/// Upstream's own redirect is the first.
const MAX_HOPS: usize = 3;
const MAX_ORIGINS: u64 = 8;
/// The rest describe the bucket, and some may repeat the link.
const RELAYED: [header::HeaderName; 8] = [
    header::ACCEPT_RANGES,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::ETAG,
    header::LAST_MODIFIED,
];

/// The headers with which storage describes a file's content, by name. A cache keeps them with it.
pub type ContentHeaders = Vec<(String, String)>;

pub struct Storage {
    pools: moka::sync::Cache<Origin, Arc<Pool>>,
    upstream: Arc<Upstream>,
}

impl Storage {
    pub fn new(upstream: Arc<Upstream>) -> Self {
        Self { pools: moka::sync::Cache::new(MAX_ORIGINS), upstream }
    }

    /// Asks up to `tries` times while storage fails. Of `asked`, only the range and preconditions go.
    pub async fn get(
        &self,
        location: &Location,
        asked: &HeaderMap,
        tries: u32,
        trace: &Trace,
    ) -> Result<Response<Body>, Failure> {
        let headers = only(asked, &CONDITIONS);
        let mut location = location.clone();
        for _ in 0..MAX_HOPS {
            let pool = self.pools.get_with_by_ref(&location.origin, || {
                let Upstream { connector, api, .. } = &*self.upstream;
                Pool::new(location.origin.clone(), connector.clone(), api.timeouts)
            });
            let request = UpstreamRequest {
                method: Method::GET,
                target: location.target.clone(),
                headers: headers.clone(),
                body: Bytes::new(),
            };
            let sent = Sent::default();
            let span = spans::begin_call(trace, "storage", &request.method, &location.origin);
            let reply = pin!(persist(&pool, &request, tries));
            let mut response =
                observe(&self.upstream, Host::Storage, Kind::Download, &sent, span, reply).await?;
            if !is_redirect(response.status()) {
                headers::from_upstream(response.headers_mut());
                *response.headers_mut() =
                    only(response.headers(), &[&RELAYED[..], &[header::VIA]].concat());
                return Ok(response);
            }
            location = Location::of(response.headers(), &location.origin).map_err(unfollowable)?;
        }
        Err(unfollowable("takes more than 3 hops"))
    }
}

async fn persist(
    pool: &Arc<Pool>,
    request: &UpstreamRequest,
    tries: u32,
) -> Result<Response<Body>, SendError> {
    let mut outcome = pool.send(request, None).await;
    for retry in 1..tries {
        if outcome.as_ref().is_ok_and(|response| !response.status().is_server_error()) {
            break;
        }
        tokio::time::sleep(Duration::from_millis(100) * retry).await;
        outcome = pool.send(request, None).await;
    }
    outcome
}

/// Storage's error bodies are XML that quotes the link, so only the status is kept.
pub fn verdict(response: Response<Body>) -> Result<Response<Body>, Failure> {
    match response.status() {
        StatusCode::OK | StatusCode::PARTIAL_CONTENT | StatusCode::NOT_MODIFIED => Ok(response),
        StatusCode::PRECONDITION_FAILED => Err(precondition_failed()),
        StatusCode::RANGE_NOT_SATISFIABLE => {
            Err(unsatisfiable(response.headers().get(header::CONTENT_RANGE).cloned()))
        }
        StatusCode::NOT_FOUND => Err(no_such_file()),
        status => Err(failed_with(status)),
    }
}

pub fn content_headers(reply: &HeaderMap) -> ContentHeaders {
    let names = [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_DISPOSITION];
    let pair =
        |name: header::HeaderName| Some((name.to_string(), headers::text(reply, name)?.to_owned()));
    names.into_iter().filter_map(pair).collect()
}

/// Whether storage turns the link down, so that a new one may do better.
pub fn is_refusal(status: StatusCode, link_has_worked: bool) -> bool {
    matches!(status.as_u16(), 400 | 401 | 403)
        || (status == StatusCode::NOT_FOUND && link_has_worked)
}

pub fn unfollowable(why: &str) -> Failure {
    let message = format!(
        "upstream's redirect {why}, so it was not followed; downloads.redirects = \"pass\" would hand it to the caller"
    );
    Failure::upstream(StatusCode::BAD_GATEWAY, message)
}

pub fn failed_with(status: StatusCode) -> Failure {
    let message = format!("object storage answered {}; retry later", status.as_u16());
    Failure::upstream(StatusCode::BAD_GATEWAY, message)
}

pub fn no_such_file() -> Failure {
    let message = "object storage has no such file; list the files again";
    Failure::upstream(StatusCode::NOT_FOUND, message)
}

pub fn precondition_failed() -> Failure {
    Failure::request(
        StatusCode::PRECONDITION_FAILED,
        "the file is not the version that was asked for; start again with HEAD",
    )
}

pub fn unsatisfiable(content_range: Option<http::HeaderValue>) -> Failure {
    let failure = Failure::request(
        StatusCode::RANGE_NOT_SATISFIABLE,
        "the range lies outside the file; HEAD gives its length",
    );
    content_range
        .into_iter()
        .fold(failure, |failure, value| failure.with(header::CONTENT_RANGE, value))
}

fn only(headers: &HeaderMap, names: &[header::HeaderName]) -> HeaderMap {
    headers
        .iter()
        .filter(|(name, _)| names.contains(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}
