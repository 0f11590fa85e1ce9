//! The layer that keeps a record of each request.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::extract::Request;
use http::Response;
use pin_project_lite::pin_project;
use tower::{Layer, Service};

use super::Proxy;
use super::access_log::{AccessLog, LoggedBody};
use crate::net::Body;
use crate::upstream::Failure;

/// Gives each request an access log, and turns a failure into its reply.
pub struct AccessLogLayer(pub Arc<Proxy>);

/// A service under [`AccessLogLayer`].
#[derive(Clone)]
pub struct AccessLogService<S> {
    proxy: Arc<Proxy>,
    inner: S,
}

pin_project! {
    /// A request that awaits its reply.
    pub struct LoggedResponse<F> {
        #[pin]
        outcome: F,
        log: Option<AccessLog>,
    }
}

impl<S> Layer<S> for AccessLogLayer {
    type Service = AccessLogService<S>;

    fn layer(&self, inner: S) -> AccessLogService<S> {
        AccessLogService { proxy: self.0.clone(), inner }
    }
}

impl<S> Service<Request> for AccessLogService<S>
where
    S: Service<Request, Response = Response<Body>, Error = Failure>,
{
    type Response = Response<LoggedBody>;
    type Error = Infallible;
    type Future = LoggedResponse<S::Future>;

    /// The services below refuse a request rather than make it wait.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        let log = AccessLog::begin(self.proxy.clone(), &request);
        request.extensions_mut().insert(log.context.clone());
        LoggedResponse { outcome: self.inner.call(request), log: Some(log) }
    }
}

impl<F: Future<Output = Result<Response<Body>, Failure>>> Future for LoggedResponse<F> {
    type Output = Result<Response<LoggedBody>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let outcome = ready!(this.outcome.poll(cx));
        this.log.take().map_or(Poll::Pending, |log| Poll::Ready(Ok(log.reply(outcome))))
    }
}
