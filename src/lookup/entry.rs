//! A stored reply, its key, and what a caller's `Cache-Control` accepts.

use std::fmt;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

use crate::base::clock::{Time, secs};
use crate::net::{Body, UpstreamRequest};
use crate::shared::PathId;
use crate::upstream::headers::CACHE_STATUS;

/// Upstream varies its replies by these without saying so. `Content-Type` decides whether it reads
/// the query, even when there is no body.
const VARY: [HeaderName; 4] =
    [header::ACCEPT, header::ACCEPT_ENCODING, header::CONTENT_TYPE, header::ORIGIN];

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key([u8; 32]);

impl Key {
    pub fn of(request: &UpstreamRequest) -> Self {
        let mut hash = Context::new(&SHA256);
        // No part before the body can hold a line break.
        for part in [request.method.as_str(), " ", request.target.as_str()] {
            hash.update(part.as_bytes());
        }
        for name in VARY {
            hash.update(b"\n");
            for value in request.headers.get_all(name) {
                hash.update(value.as_bytes());
                hash.update(b"\r");
            }
        }
        hash.update(b"\n\0");
        hash.update(&request.body);
        let mut key = [0; 32];
        key.copy_from_slice(hash.finish().as_ref());
        Self(key)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

pub struct Entry {
    pub status: StatusCode,
    pub body: Bytes,
    pub fetched_at: Time,
    pub headers: HeaderMap,
    pub path: PathId,
}

impl Entry {
    pub fn new(
        path: PathId,
        status: StatusCode,
        received: &HeaderMap,
        body: Bytes,
        fetched_at: Time,
    ) -> Self {
        // Received values point into the connection's buffer, and would keep all of it alive.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let mut headers = HeaderMap::with_capacity(received.len() + 4);
        headers
            .extend(received.iter().filter_map(|(name, value)| Some((name.clone(), copy(value)?))));
        Self { status, body, fetched_at, headers, path }
    }

    pub fn response(&self, age: Duration, cache_status: &'static str) -> Response<Body> {
        let mut response = Response::new(Body::Full(self.body.clone()));
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers.clone();
        response.headers_mut().insert(header::AGE, age.as_secs().into());
        response.headers_mut().append(CACHE_STATUS, HeaderValue::from_static(cache_status));
        response
    }

    /// Roughly its bytes of memory, bookkeeping included.
    pub fn weight(&self) -> u32 {
        let headers: usize =
            self.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        u32::try_from(self.body.len() + headers + self.headers.capacity() * 112 + 512)
            .unwrap_or(u32::MAX)
    }
}

/// The directives of a caller's request.
#[derive(Default)]
pub struct CacheControl {
    /// Zero for `no-cache`.
    pub max_age: Option<Duration>,
    pub no_store: bool,
}

impl CacheControl {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        let values =
            headers.get_all(header::CACHE_CONTROL).into_iter().chain(headers.get(header::PRAGMA));
        for directive in
            values.filter_map(|value| value.to_str().ok()).flat_map(|text| text.split(','))
        {
            let directive = directive.trim().to_ascii_lowercase();
            directives.no_store |= directive == "no-store";
            let max_age = match directive.strip_prefix("max-age=") {
                Some(seconds) => Some(secs(seconds.trim_matches('"').parse().unwrap_or(0))),
                None => (directive == "no-cache").then_some(Duration::ZERO),
            };
            directives.max_age = directives.max_age.into_iter().chain(max_age).min();
        }
        directives
    }

    pub fn accepts(&self, age: Duration, limit: Duration) -> bool {
        age < limit && self.max_age.is_none_or(|max_age| age < max_age)
    }
}
