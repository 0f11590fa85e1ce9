//! A reply on its way to a caller, wrapped to show its progress and to make an abort unmistakable.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, Version, header};
use http_body::{Body as _, Frame, SizeHint};
use tokio::time::Sleep;

use super::activity::Activity;
use crate::base::lock;

/// An HTTP/2 reset discards what is still queued, so the queue gets this long to empty.
const RESET_DELAY: Duration = Duration::from_millis(200);

/// One request, from its head to the end of its reply.
pub struct Running {
    activity: Arc<Activity>,
    version: Version,
    is_head: bool,
    untaken: bool,
}

/// A reply's body. When it fails, what came before still reaches the caller, and then the abort.
pub struct ResponseBody {
    body: Body,
    running: Running,
    aborting: Option<Pin<Box<Sleep>>>,
}

impl Running {
    pub fn begin<B>(activity: Arc<Activity>, request: &Request<B>) -> Self {
        let version = request.version();
        activity.requests.fetch_add(1, Relaxed);
        activity.running.fetch_add(1, Relaxed);
        activity.head_begun.store(false, Relaxed);
        activity.http2.store(version == Version::HTTP_2, Relaxed);
        Self { activity, version, is_head: request.method() == Method::HEAD, untaken: false }
    }

    /// Has the reply say that it closes the connection.
    pub fn make_last(&self) {
        self.activity.is_last.store(true, Relaxed);
    }

    pub fn reply(self, mut response: Response<Body>) -> Response<ResponseBody> {
        // hyper leaves out the body of a reply to HEAD only in HTTP/1.
        if self.is_head && self.version == Version::HTTP_2 {
            *response.body_mut() = Body::empty();
        }
        if self.version != Version::HTTP_2 && self.activity.is_last.load(Relaxed) {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let sized = || {
            response.headers().contains_key(header::CONTENT_LENGTH)
                || response.body().size_hint().exact().is_some()
        };
        self.activity.reset_on_close.store(self.version == Version::HTTP_10 && !sized(), Relaxed);
        response.map(|body| ResponseBody { body, running: self, aborting: None })
    }

    fn set_untaken(&mut self, untaken: bool) {
        match (std::mem::replace(&mut self.untaken, untaken), untaken) {
            (false, true) => self.activity.untaken.fetch_add(1, Relaxed),
            (true, false) => self.activity.untaken.fetch_sub(1, Relaxed),
            _ => 0,
        };
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.set_untaken(false);
        *lock(&self.activity.cancellation) = None;
        self.activity.running.fetch_sub(1, Relaxed);
    }
}

impl http_body::Body for ResponseBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let this = self.get_mut();
        if this.aborting.is_none() {
            let polled = Pin::new(&mut this.body).poll_frame(cx);
            this.running.set_untaken(polled.is_ready());
            match ready!(polled) {
                Some(Ok(frame)) => return Poll::Ready(Some(Ok(frame))),
                Some(Err(_)) if this.running.activity.reset_if_cancelled() => {
                    return Poll::Ready(Some(Err(io::ErrorKind::ConnectionAborted.into())));
                }
                Some(Err(_)) => {}
                None => {
                    this.running.activity.reset_on_close.store(false, Relaxed);
                    return Poll::Ready(None);
                }
            }
        }
        let delay = this.aborting.get_or_insert_with(|| Box::pin(tokio::time::sleep(RESET_DELAY)));
        if this.running.version == Version::HTTP_2 {
            return delay
                .as_mut()
                .poll(cx)
                .map(|()| Some(Err(io::ErrorKind::ConnectionAborted.into())));
        }
        // hyper would drop its unwritten bytes on an error. It flushes after a pending body, and
        // the socket fails then.
        this.running.activity.abort_when_flushed.store(true, Relaxed);
        Poll::Pending
    }

    fn is_end_stream(&self) -> bool {
        self.aborting.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
