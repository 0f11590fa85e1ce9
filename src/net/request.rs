//! A request on its way out, and how sending it can fail.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, header};
use http_body_util::Full;

/// A request that can be sent more than once.
#[derive(Clone)]
pub struct UpstreamRequest {
    pub method: Method,
    pub target: PathAndQuery,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// Whether the other side may have a request, as of this moment.
#[derive(Default)]
pub struct Sent(AtomicBool);

/// Why a request got no reply.
#[derive(Clone, Debug, thiserror::Error)]
pub enum SendError {
    #[error("cannot connect: {0}")]
    Connect(String),
    /// Trying again will not help. The text has the cure.
    #[error("{0}")]
    Misconfigured(String),
    #[error("no connection within upstream.connect_timeout")]
    ConnectTimeout,
    #[error("no connection within upstream.connect_timeout, by way of the proxy in {0}")]
    ProxyTimeout(&'static str),
    #[error("the connection broke before a reply: {0}")]
    Broken(String),
    #[error("the network did not acknowledge the request within upstream.connect_timeout")]
    Unacknowledged,
    #[error("no reply within upstream.response_timeout")]
    Timeout,
    #[error("the reply cannot be read: {0}")]
    Unread(String),
}

impl UpstreamRequest {
    /// One with no headers and no body.
    pub fn new(method: Method, target: PathAndQuery) -> Self {
        Self { method, target, headers: HeaderMap::new(), body: Bytes::new() }
    }

    pub(super) fn to_request(
        &self,
        host: Option<&HeaderValue>,
        bearer: Option<&HeaderValue>,
    ) -> Request<Full<Bytes>> {
        let mut request = Request::new(Full::new(self.body.clone()));
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.target.clone().into();
        // A clone would have to grow.
        *request.headers_mut() = HeaderMap::with_capacity(self.headers.len() + 3);
        let headers = request.headers_mut();
        for (name, value) in &self.headers {
            headers.append(name, value.clone());
        }
        for (name, value) in [(header::HOST, host), (header::AUTHORIZATION, bearer)] {
            if let Some(value) = value {
                headers.insert(name, value.clone());
            }
        }
        if !self.body.is_empty() || self.method == Method::POST {
            headers.insert(header::CONTENT_LENGTH, self.body.len().into());
        }
        request
    }
}

impl Sent {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn set(&self, sent: bool) {
        self.0.store(sent, Relaxed);
    }
}

impl SendError {
    /// Whether the request may have arrived all the same.
    pub fn may_have_arrived(&self) -> bool {
        matches!(self, Self::Broken(_) | Self::Unacknowledged | Self::Timeout | Self::Unread(_))
    }
}
