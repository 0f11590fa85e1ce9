//! One request's record. Dropping it is the one exit that logs and counts, however the request ends.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::extract::Request;
use bytes::Bytes;
use http::{Method, Response, StatusCode};
use http_body::{Frame, SizeHint};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tracing::{field, info, warn};

use super::Proxy;
use super::context::RequestContext;
use crate::clients::Figure;
use crate::net::{Body, BodyError, Peer};
use crate::telemetry::log::loggable;
use crate::telemetry::traces::Span;
use crate::upstream::{Failure, headers, spans};
use crate::wme::Api;

/// nginx's status for a caller that left before the reply.
const CALLER_LEFT: u16 = 499;

/// What the log and the metrics will say of a request.
pub struct AccessLog {
    pub context: Arc<RequestContext>,
    span: Span,
    proxy: Arc<Proxy>,
    peer: Option<SocketAddr>,
    method: Method,
    /// The status, and how long it took.
    replied: Option<(u16, Duration)>,
    length: Option<u64>,
    sent: u64,
    complete: bool,
    aborted: bool,
    error: Option<String>,
}

impl AccessLog {
    pub fn begin(proxy: Arc<Proxy>, request: &Request) -> Self {
        let span = proxy.upstream.tracer.request(request.headers());
        Self {
            context: RequestContext::new(request, span.trace()),
            span,
            proxy,
            peer: request.extensions().get().map(|peer: &Peer| peer.address),
            method: request.method().clone(),
            replied: None,
            length: None,
            sent: 0,
            complete: false,
            aborted: false,
            error: None,
        }
    }

    pub fn reply(mut self, outcome: Result<Response<Body>, Failure>) -> Response<LoggedBody> {
        let response = outcome.unwrap_or_else(|failure| {
            self.error = Some(failure.message.clone());
            failure.response()
        });
        self.replied = Some((response.status().as_u16(), self.context.started.elapsed()));
        let declared =
            || headers::text(response.headers(), http::header::CONTENT_LENGTH)?.parse().ok();
        self.length = if self.method == Method::HEAD {
            Some(0)
        } else {
            response.body().remaining().or_else(declared)
        };
        response.map(|body| LoggedBody { body, withdrawal: None, log: self })
    }

    fn permission(&self) -> Option<&CancellationToken> {
        self.context.grant()?.permits(self.context.api()?)
    }

    /// Why the request may not go on, if so.
    fn withdrawal(&self) -> Option<BodyError> {
        self.permission().filter(|permission| permission.is_cancelled())?;
        Some(Failure::withdrawn(self.context.grant()?, self.context.api()?).into())
    }

    fn observe(&mut self, chunk: Option<&Result<Bytes, BodyError>>) {
        match chunk {
            Some(Ok(bytes)) => {
                self.sent += bytes.len() as u64;
                if self.length != Some(self.sent) {
                    self.context.set_sent(self.sent);
                }
                // As they go, since a stream may run for weeks.
                if let Some((client, api)) = self.context.account() {
                    client.meter.add(api, Figure::Bytes, bytes.len() as u64);
                    client.meter.series(api).sent(bytes.len() as u64);
                }
            }
            Some(Err(error)) => {
                self.aborted = true;
                self.error = Some(error.to_string());
            }
            None => self.complete = true,
        }
    }

    fn describe_span(&mut self, status: u16, unfinished: bool) {
        let span = &mut self.span;
        let method = spans::method_name(&self.method);
        let api = self.context.api().map(Api::name);
        let verb = if method == spans::OTHER_METHOD { "HTTP" } else { method };
        span.rename(api.map_or(verb.to_owned(), |api| format!("{verb} {api}")));
        span.set("url.scheme", self.proxy.scheme);
        span.set("http.request.method", method);
        span.set("url.path", loggable(self.context.uri.path()).to_owned());
        span.set("http.response.body.size", self.sent.cast_signed());
        span.set("wme_proxy.request_id", self.context.id.to_str().unwrap_or_default().to_owned());
        if let Some(peer) = self.peer {
            span.set("network.peer.address", peer.ip().to_string());
        }
        if let Some(client) = self.context.client() {
            span.set("wme_proxy.client", client.settings.name.clone());
        }
        if let Some(api) = api {
            span.set("wme_proxy.api", api);
        }
        if self.aborted {
            span.fail("aborted");
        } else if unfinished {
            // A caller may leave at any time, but a shutdown that cuts a reply is our failure.
            span.set("wme_proxy.unfinished", true);
            if self.proxy.draining.load(Relaxed) {
                span.fail("shutdown");
            }
        }
        let status = StatusCode::from_u16(status).unwrap_or_default();
        spans::set_status(span, status, StatusCode::INTERNAL_SERVER_ERROR);
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        let unfinished = !self.complete && self.length != Some(self.sent);
        // The request of a caller that was not reading is ended without a word to the body.
        if unfinished
            && self.replied.is_some()
            && !self.aborted
            && let Some(error) = self.withdrawal()
        {
            self.observe(Some(&Err(error)));
        }
        let (status, latency) =
            self.replied.unwrap_or_else(|| (CALLER_LEFT, self.context.started.elapsed()));
        if self.span.is_recording() {
            self.describe_span(status, unfinished);
        }
        let api = self.context.api();
        let series = match self.context.account() {
            Some((client, api)) => {
                client.meter.add(api, Figure::Requests, 1);
                client.meter.series(api)
            }
            None => &self.proxy.unattributed,
        };
        series.finished(status, latency, self.aborted);
        let upstream = &self.proxy.upstream;
        // A stream's reply may wait for its first event.
        let is_timed = api != Some(Api::Realtime);
        let failed = status >= 500 || self.aborted || (status == CALLER_LEFT && is_timed);
        upstream.metrics.recent.add(upstream.clock.now(), failed, is_timed.then_some(latency));
        if !self.aborted && !self.proxy.log_access.load(Relaxed) {
            return;
        }

        // The query is left out: callers put secrets there.
        let path = self.context.uri.path();
        macro_rules! log {
            ($level:ident, $message:literal) => {
                $level!(
                    id = self.context.id.to_str().unwrap_or_default(),
                    trace_id = self.span.trace_id().map(field::display),
                    peer = self.peer.map(field::display),
                    client = self.context.client().map(|client| client.settings.name.as_str()),
                    method = self.method.as_str(),
                    path = loggable(path),
                    api = api.map(Api::name),
                    status,
                    bytes = self.sent,
                    ms = self.context.started.elapsed().as_micros() as f64 / 1e3,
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

/// A reply's body, which carries the record to the reply's end. It is cut when the request's right to
/// run is withdrawn.
pub struct LoggedBody {
    body: Body,
    /// Made at the first wait, which a small reply never has.
    withdrawal: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
    log: AccessLog,
}

impl LoggedBody {
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BodyError>>> {
        // A body that is whole already is handed over at once.
        let is_under_way = !matches!(self.body, Body::Full(_));
        if let Some(error) = is_under_way.then(|| self.log.withdrawal()).flatten() {
            return Poll::Ready(Some(Err(error)));
        }
        let polled = self.body.poll_chunk(cx);
        let Some(permission) = self.log.permission().filter(|_| polled.is_pending()) else {
            return polled;
        };
        let wait = || Box::pin(permission.clone().cancelled_owned());
        ready!(self.withdrawal.get_or_insert_with(wait).as_mut().poll(cx));
        self.log.withdrawal().map_or(Poll::Pending, |error| Poll::Ready(Some(Err(error))))
    }
}

impl http_body::Body for LoggedBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let this = self.get_mut();
        let chunk = ready!(this.poll_chunk(cx));
        this.log.observe(chunk.as_ref());
        Poll::Ready(chunk.map(|chunk| chunk.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
