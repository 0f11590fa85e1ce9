//! The download cache. Whatever it cannot do, the caller does by passing the download through.

mod entry;
mod fill;
mod progress;
mod reader;
mod shelf;
mod spans;

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, header};
use reader::Reader;
use shelf::Shelf;
use tokio::sync::Semaphore;
use tracing::warn;

use super::range::{self, Plan};
use super::{Source, link, storage};
use crate::clock::{Time, secs};
use crate::net::Body;
use crate::proxy::Failure;
use crate::proxy::headers::{CACHE_STATUS, CONDITIONS, date};
use crate::proxy::send::Call;

const MAX_FILLS: usize = 128;

pub struct Disk {
    source: Arc<Source>,
    shelf: Shelf,
    fills: Arc<Semaphore>,
    /// No fill starts before this, after a disk error.
    resting_until: Mutex<Time>,
}

impl Disk {
    pub(super) fn open(dir: &Path, capacity: u64, source: Arc<Source>) -> io::Result<Arc<Self>> {
        let (shelf, fills) = (Shelf::open(dir, capacity)?, Arc::new(Semaphore::new(MAX_FILLS)));
        Ok(Arc::new(Self { source, shelf, fills, resting_until: Mutex::default() }))
    }

    /// `None` if the download must pass through.
    pub(super) async fn answer(
        self: &Arc<Self>,
        call: &Call,
    ) -> Result<Option<Response<Body>>, Failure> {
        let (head, _) = self.source.head(&freshness_check(call)).await?.into_parts();
        // The file may well be here, and asking again with GET could cost a counted request.
        if head.status.is_server_error() || head.status == StatusCode::TOO_MANY_REQUESTS {
            let message = format!(
                "upstream answered {} when asked for the file's version; retry",
                head.status.as_u16()
            );
            return Err(match head.status {
                StatusCode::TOO_MANY_REQUESTS => Failure::limited(message, secs(1)),
                _ => Failure::upstream(StatusCode::BAD_GATEWAY, message),
            });
        }
        let extent = range::extent(head.status, &head.headers);
        let Some((version, whole)) =
            extent.filter(|(version, _)| (1..=self.shelf.capacity).contains(&version.size))
        else {
            return Ok(None);
        };

        let size = version.size;
        let mut headers = vec![
            (header::ETAG, format!("\"{}\"", version.etag)),
            (header::ACCEPT_RANGES, "bytes".to_owned()),
        ];
        headers.extend(
            date(&head.headers, header::LAST_MODIFIED)
                .map(|date| (header::LAST_MODIFIED, httpdate::fmt_http_date(date))),
        );
        let (status, range) = match range::plan(&call.request.headers, &head.headers, &version) {
            Plan::PreconditionFailed => return Err(storage::precondition_failed()),
            Plan::Unsatisfiable => {
                return Err(storage::unsatisfiable(format!("bytes */{size}").try_into().ok()));
            }
            Plan::NotModified => {
                return Ok(Some(self.reply(
                    call,
                    StatusCode::NOT_MODIFIED,
                    headers,
                    false,
                    Body::empty(),
                )));
            }
            Plan::Whole => (StatusCode::OK, whole),
            Plan::Part(range) => {
                headers.push((
                    header::CONTENT_RANGE,
                    format!("bytes {}-{}/{size}", range.start, range.end - 1),
                ));
                (StatusCode::PARTIAL_CONTENT, range)
            }
        };
        headers.push((header::CONTENT_LENGTH, (range.end - range.start).to_string()));

        let Some(entry) =
            self.shelf.entry(link::file_id(call), &version, self.source.upstream.clock.now()).await
        else {
            return Ok(None);
        };
        let Some(mut reader) = Reader::open(self.clone(), entry.clone(), call.clone(), range).await
        else {
            return Ok(None);
        };
        // The headers wait until the range is on its way, so that a refusal keeps its own status.
        if reader.begin().await.is_none() {
            return Ok(None);
        }
        let described = entry.inspect(|state| state.headers.clone());
        headers.extend(
            described.into_iter().filter_map(|(name, value)| Some((name.try_into().ok()?, value))),
        );
        Ok(Some(self.reply(call, status, headers, reader.filled, reader.into_body())))
    }

    pub async fn purge(&self) {
        self.shelf.remove(|_| true).await;
    }

    pub async fn checkpoint(&self) {
        for entry in self.shelf.entries() {
            if let Err(error) = entry.save().await {
                warn!(%error, "cannot write to downloads.cache_dir");
            }
        }
    }

    pub fn size(&self) -> u64 {
        self.shelf.bytes()
    }

    fn reply(
        &self,
        call: &Call,
        status: StatusCode,
        headers: Vec<(HeaderName, String)>,
        missed: bool,
        body: Body,
    ) -> Response<Body> {
        let (outcome, cache_status) = if missed {
            ("miss", "wme-proxy; fwd=miss; stored")
        } else {
            ("hit", "wme-proxy; hit")
        };
        self.source.upstream.metrics.cache("download", outcome);
        call.saved(u64::from(!missed), 0);
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = headers
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.try_into().ok()?)))
            .collect();
        response.headers_mut().insert(CACHE_STATUS, HeaderValue::from_static(cache_status));
        response
    }
}

/// A HEAD, which upstream does not count.
fn freshness_check(call: &Call) -> Call {
    let mut check = call.clone();
    (check.request.method, check.request.body) = (Method::HEAD, Bytes::new());
    for name in CONDITIONS {
        check.request.headers.remove(name);
    }
    check
}
