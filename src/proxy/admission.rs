//! The layer that bounds the requests in progress.

use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use futures_util::future::Either;
use tower::{Layer, Service};

use super::Proxy;
use super::context::RequestContext;
use crate::telemetry::Open;
use crate::upstream::Failure;

/// Gives a request one of `server.max_requests` places, or refuses it at once.
///
/// tower's own limit frees a place when the reply's head is ready, and a download has barely begun then.
pub struct AdmissionLayer(pub Arc<Proxy>);

/// A service under [`AdmissionLayer`].
#[derive(Clone)]
pub struct Admission<S> {
    proxy: Arc<Proxy>,
    inner: S,
}

impl<S> Layer<S> for AdmissionLayer {
    type Service = Admission<S>;

    fn layer(&self, inner: S) -> Admission<S> {
        Admission { proxy: self.0.clone(), inner }
    }
}

impl<S: Service<Request, Error = Failure>> Service<Request> for Admission<S> {
    type Response = S::Response;
    type Error = Failure;
    type Future = Either<S::Future, Ready<Result<S::Response, Failure>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        let metrics = &self.proxy.upstream.metrics;
        let limit = self.proxy.max_requests;
        let Some(place) = Open::below(&metrics.requests_open, limit.into()) else {
            metrics.shed.inc();
            return Either::Right(ready(Err(Failure::overloaded(limit))));
        };
        RequestContext::of(&request).hold_place(place);
        Either::Left(self.inner.call(request))
    }
}
