//! What a request's spans say. Never a query, a header of the caller's, or an error's message.

use http::{Method, Response, StatusCode};

use super::Failure;
use super::headers::CACHE_STATUS;
use crate::base::Origin;
use crate::net::{Body, SendError};
use crate::telemetry::traces::{Span, Trace};

pub const OTHER_METHOD: &str = "_OTHER";

/// A caller can invent methods, and a span's name must be one of a few.
pub fn method_name(method: &Method) -> &'static str {
    let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];
    known.into_iter().find(|name| method == *name).unwrap_or(OTHER_METHOD)
}

/// A span that lasts until the reply's headers. It leaves out the path, which may be a presigned link.
pub fn begin_call(trace: &Trace, name: &'static str, method: &Method, to: &Origin) -> Span {
    let mut span = trace.call(name);
    if span.is_recording() {
        span.set("http.request.method", method_name(method));
        span.set("server.address", to.host().to_owned());
        span.set("server.port", i64::from(to.port()));
    }
    span
}

pub fn end_call(mut span: Span, outcome: &Result<Response<Body>, SendError>) {
    if !span.is_recording() {
        return;
    }
    match outcome {
        Ok(response) => set_status(&mut span, response.status(), StatusCode::BAD_REQUEST),
        Err(SendError::Timeout) => span.fail("timeout"),
        Err(error) if error.may_have_arrived() => span.fail("connection_broken"),
        Err(_) => span.fail("cannot_connect"),
    }
}

pub fn end_cache(mut span: Span, outcome: &Result<Response<Body>, Failure>) {
    if !span.is_recording() {
        return;
    }
    let ours = |response: &Response<Body>| {
        let last = response.headers().get_all(CACHE_STATUS).iter().next_back()?;
        Some(last.to_str().ok()?.strip_prefix("wme-proxy; ")?.to_owned())
    };
    if let Some(status) = outcome.as_ref().ok().and_then(ours) {
        span.set("wme_proxy.cache", status);
    }
}

/// A client's span fails from 400 up, and a server's from 500.
pub fn set_status(span: &mut Span, status: StatusCode, fails_from: StatusCode) {
    span.set("http.response.status_code", i64::from(status.as_u16()));
    if status >= fails_from {
        span.fail(status.as_str().to_owned());
    }
}
