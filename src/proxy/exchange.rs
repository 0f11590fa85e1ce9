//! One request's record. Dropping it is the one exit that logs and counts, however the request ends.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, Uri};
use http_body::{Frame, SizeHint};
use tracing::{info, warn};

use super::{Failure, Proxy, headers};
use crate::clients::{Client, Figure};
use crate::config::Api;
use crate::net::{Body, Cut, Peer};
use crate::telemetry::Open;
use crate::wme::{Class, Kind};

/// nginx's status for a caller that left before the reply.
const CALLER_LEFT: u16 = 499;
const MAX_LOGGED_PATH: usize = 1024;

pub struct Exchange {
    pub id: HeaderValue,
    pub client: Option<Arc<Client>>,
    api: Option<Api>,
    proxy: Arc<Proxy>,
    peer: Peer,
    method: Method,
    uri: Uri,
    started: Instant,
    /// The status, and how long it took.
    replied: Option<(u16, Duration)>,
    length: Option<u64>,
    sent: u64,
    complete: bool,
    aborted: bool,
    error: Option<String>,
    open: [Option<Open>; 2],
}

impl Exchange {
    pub fn begin<B>(proxy: Arc<Proxy>, request: &Request<B>, peer: Peer) -> Box<Self> {
        Box::new(Self {
            id: headers::request_id(request.headers()),
            client: None,
            api: None,
            proxy,
            peer,
            method: request.method().clone(),
            uri: request.uri().clone(),
            started: Instant::now(),
            replied: None,
            length: None,
            sent: 0,
            complete: false,
            aborted: false,
            error: None,
            open: [None, None],
        })
    }

    /// Takes one of the `limit` places for requests in progress.
    pub fn admit(&mut self, limit: u32) -> Result<(), Failure> {
        let metrics = &self.proxy.upstream.metrics;
        self.open[0] = Open::below(&metrics.requests_open, limit.into());
        if self.open[0].is_none() {
            metrics.shed.inc();
            return Err(Failure::overloaded(limit));
        }
        Ok(())
    }

    pub fn classified(&mut self, class: Class) {
        self.api = Some(class.api);
        self.open[1] = (class.kind == Kind::Stream)
            .then(|| Open::new(&self.proxy.upstream.metrics.streams_open));
    }

    pub fn reply(
        mut self: Box<Self>,
        outcome: Result<Response<Body>, Failure>,
    ) -> Response<Logged> {
        let mut response = outcome.unwrap_or_else(|failure| {
            self.error = Some(failure.message.clone());
            failure.response()
        });
        response.headers_mut().insert(headers::REQUEST_ID, self.id.clone());
        self.replied = Some((response.status().as_u16(), self.started.elapsed()));
        let declared =
            || headers::text(response.headers(), http::header::CONTENT_LENGTH)?.parse().ok();
        self.length = if self.method == Method::HEAD {
            Some(0)
        } else {
            response.body().remaining().or_else(declared)
        };
        response.map(|body| Logged { body, exchange: Some(self) })
    }

    fn observe(&mut self, chunk: Option<&Result<Bytes, Cut>>) {
        match chunk {
            Some(Ok(bytes)) => {
                self.sent += bytes.len() as u64;
                // As they go, since a stream may run for weeks.
                if let Some((client, api)) = self.client.as_ref().zip(self.api) {
                    client.meter.add(api, Figure::Bytes, bytes.len() as u64);
                    client.meter.series(api).sent(bytes.len() as u64);
                }
            }
            Some(Err(cut)) => (self.aborted, self.error) = (true, Some(cut.to_string())),
            None => self.complete = true,
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let (status, latency) =
            self.replied.unwrap_or_else(|| (CALLER_LEFT, self.started.elapsed()));
        let series = match self.client.as_ref().zip(self.api) {
            Some((client, api)) => {
                client.meter.add(api, Figure::Requests, 1);
                client.meter.series(api)
            }
            None => &self.proxy.unattributed,
        };
        series.finished(status, latency, self.aborted);
        let upstream = &self.proxy.upstream;
        // A stream's reply may wait for its first event.
        let is_timed = self.api != Some(Api::Realtime);
        let failed = status >= 500 || self.aborted || (status == CALLER_LEFT && is_timed);
        upstream.metrics.recent.add(upstream.clock.now(), failed, is_timed.then_some(latency));
        if !self.aborted && !self.proxy.log_access.load(Relaxed) {
            return;
        }

        // The query is left out: callers put secrets there.
        let path = self.uri.path();
        let unfinished = !self.complete && self.length != Some(self.sent);
        macro_rules! log {
            ($level:ident, $message:literal) => {
                $level!(
                    id = self.id.to_str().unwrap_or_default(),
                    peer = &*self.peer.0,
                    client = self.client.as_ref().map(|client| client.settings.name.as_str()),
                    method = self.method.as_str(),
                    path = loggable(path),
                    api = self.api.map(Api::name),
                    status,
                    bytes = self.sent,
                    ms = self.started.elapsed().as_micros() as f64 / 1e3,
                    error = self
                        .error
                        .as_deref()
                        .or(unfinished.then_some("the connection closed before the end")),
                    $message
                )
            };
        }
        if self.aborted { log!(warn, "request aborted") } else { log!(info, "request") }
    }
}

pub fn loggable(path: &str) -> &str {
    &path[..path.floor_char_boundary(MAX_LOGGED_PATH)]
}

/// A reply's body, which carries the record to the reply's end.
pub struct Logged {
    body: Body,
    exchange: Option<Box<Exchange>>,
}

impl Logged {
    pub(super) fn quietly(body: Body) -> Self {
        Self { body, exchange: None }
    }
}

impl http_body::Body for Logged {
    type Data = Bytes;
    type Error = Cut;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Cut>>> {
        let chunk = ready!(self.body.poll_chunk(cx));
        if let Some(exchange) = &mut self.exchange {
            exchange.observe(chunk.as_ref());
        }
        Poll::Ready(chunk.map(|chunk| chunk.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
