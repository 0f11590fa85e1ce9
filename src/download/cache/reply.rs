//! The heads of the cache's replies, as storage would have made them.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

use super::spans::length;
use crate::download::range::Selection;
use crate::download::versions::Current;
use crate::download::{range, storage};
use crate::net::Body;
use crate::telemetry::{Metrics, SharedCache};
use crate::upstream::Failure;
use crate::upstream::headers::CACHE_STATUS;

/// A reply but for its body, which is `range` of the file.
pub struct Head {
    status: StatusCode,
    headers: HeaderMap,
    pub range: Range<u64>,
}

/// How the cache came by a reply.
#[derive(Clone, Copy, PartialEq)]
pub enum Served {
    Hit,
    BucketHit,
    Miss,
    Stale,
}

impl Head {
    /// The answer to a request with these headers.
    pub fn of(request: &HeaderMap, current: &Current) -> Result<Self, Failure> {
        let size = current.version.size;
        let mut head = Self::whole(current);
        match range::select(request, &head.headers, &current.version) {
            Selection::Whole => {}
            Selection::Part(range) => {
                head.status = StatusCode::PARTIAL_CONTENT;
                head.set(header::CONTENT_LENGTH, length(&range).to_string());
                let last = range.end - 1;
                head.set(header::CONTENT_RANGE, format!("bytes {}-{last}/{size}", range.start));
                head.range = range;
            }
            Selection::NotModified => {
                head.status = StatusCode::NOT_MODIFIED;
                head.headers.remove(header::CONTENT_LENGTH);
                head.range = 0..0;
            }
            Selection::PreconditionFailed => return Err(storage::precondition_failed()),
            Selection::Unsatisfiable => {
                return Err(storage::unsatisfiable(format!("bytes */{size}").try_into().ok()));
            }
        }
        Ok(head)
    }

    pub fn whole(current: &Current) -> Self {
        let size = current.version.size;
        let mut head = Self { status: StatusCode::OK, headers: HeaderMap::new(), range: 0..size };
        head.set(header::ETAG, format!("\"{}\"", current.version.etag));
        head.set(header::ACCEPT_RANGES, "bytes".to_owned());
        head.set(header::CONTENT_LENGTH, size.to_string());
        if let Some(modified) = current.modified {
            head.set(header::LAST_MODIFIED, httpdate::fmt_http_date(modified));
        }
        head
    }

    /// Whether the caller has the same version in mind, if it names one.
    pub fn suits(&self, request: &HeaderMap) -> bool {
        range::if_range_holds(request, &self.headers)
    }

    /// Adds the headers that storage described the content with.
    pub fn describe(&mut self, headers: &[(String, String)]) {
        for (name, value) in headers {
            if let Ok(name) = HeaderName::try_from(name) {
                self.set(name, value.clone());
            }
        }
    }

    pub fn with_body(self, body: Body, served: Served, metrics: &Metrics) -> Response<Body> {
        let (outcome, cache_status) = match served {
            Served::Hit => ("hit", "wme-proxy; hit"),
            Served::BucketHit => {
                metrics.shared_hit(SharedCache::Bucket);
                ("hit", "wme-proxy; hit; detail=bucket")
            }
            Served::Miss => ("miss", "wme-proxy; fwd=miss; stored"),
            Served::Stale => ("stale", "wme-proxy; fwd=stale; detail=stale-if-error"),
        };
        metrics.cache("download", outcome);
        let mut response = Response::new(body);
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response.headers_mut().insert(CACHE_STATUS, HeaderValue::from_static(cache_status));
        response
    }

    fn set(&mut self, name: HeaderName, value: String) {
        if let Ok(value) = value.try_into() {
            self.headers.insert(name, value);
        }
    }
}
