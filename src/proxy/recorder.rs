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
use super::record::{Logged, Record};
use crate::net::Body;
use crate::upstream::Failure;

/// Gives each request a record, and turns a failure into its reply.
pub struct RecordLayer(pub Arc<Proxy>);

/// A service under [`RecordLayer`].
#[derive(Clone)]
pub struct Recorder<S> {
    proxy: Arc<Proxy>,
    inner: S,
}

pin_project! {
    /// A request that awaits its reply.
    pub struct Recording<F> {
        #[pin]
        outcome: F,
        record: Option<Record>,
    }
}

impl<S> Layer<S> for RecordLayer {
    type Service = Recorder<S>;

    fn layer(&self, inner: S) -> Recorder<S> {
        Recorder { proxy: self.0.clone(), inner }
    }
}

impl<S> Service<Request> for Recorder<S>
where
    S: Service<Request, Response = Response<Body>, Error = Failure>,
{
    type Response = Response<Logged>;
    type Error = Infallible;
    type Future = Recording<S::Future>;

    /// The services below refuse a request rather than make it wait.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        let record = Record::begin(self.proxy.clone(), &request);
        request.extensions_mut().insert(record.notes.clone());
        Recording { outcome: self.inner.call(request), record: Some(record) }
    }
}

impl<F: Future<Output = Result<Response<Body>, Failure>>> Future for Recording<F> {
    type Output = Result<Response<Logged>, Infallible>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let outcome = ready!(this.outcome.poll(cx));
        this.record.take().map_or(Poll::Pending, |record| Poll::Ready(Ok(record.reply(outcome))))
    }
}
