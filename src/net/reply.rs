//! The body of a reply from upstream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::Body as _;
use hyper::body::Incoming;
use tokio::time::Instant;

use super::http1::Http1Connection;
use super::low_water::MAX_HOLD;
use super::{BodyError, Pool, root_cause};

/// A reply's body, with the connection that it arrives on.
pub struct Reply {
    body: Incoming,
    connection: Option<Box<Http1Connection>>,
    /// Where the connection returns to. Without one, the body may also be silent for any time.
    pool: Option<Arc<Pool>>,
    length: Option<u64>,
    waiting_since: Option<Instant>,
    ended: bool,
    pub(super) observer: Option<Box<dyn Observer>>,
    pub(super) evidence: Evidence,
    pub(super) byte_counter: Option<ByteCounter>,
}

/// Is told the length of each piece of a body as it arrives.
pub type ByteCounter = Arc<dyn Fn(u64) + Send + Sync>;

/// Learns from a body whether its host works.
pub trait Observer: Send + Sync {
    /// The reader has taken all that had arrived.
    fn began_waiting(&mut self);

    /// The [`Evidence`] has arrived, or else this error.
    fn ended(self: Box<Self>, error: Option<&BodyError>);

    /// The reader left while it waited.
    fn abandoned(self: Box<Self>);
}

/// What shows that the host works.
#[derive(Clone, Copy, PartialEq)]
pub enum Evidence {
    FirstByte,
    WholeBody,
}

impl Reply {
    pub(super) fn new(
        body: Incoming,
        connection: Box<Http1Connection>,
        pool: Option<Arc<Pool>>,
    ) -> Self {
        let connection = Some(connection);
        let length = body.size_hint().exact();
        Self {
            body,
            connection,
            pool,
            length,
            waiting_since: None,
            ended: false,
            observer: None,
            evidence: Evidence::WholeBody,
            byte_counter: None,
        }
    }

    pub(super) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, BodyError>>> {
        let chunk = ready!(self.poll_next(cx));
        if let (Some(byte_counter), Some(Ok(bytes))) = (&self.byte_counter, &chunk) {
            byte_counter(bytes.len() as u64);
        }
        let error = chunk.as_ref().and_then(|chunk| chunk.as_ref().err());
        let is_decided = self.is_whole() || self.evidence == Evidence::FirstByte || error.is_some();
        if let Some(observer) = self.observer.take_if(|_| is_decided) {
            observer.ended(error);
        }
        Poll::Ready(chunk)
    }

    pub(super) fn remaining(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    fn is_whole(&self) -> bool {
        self.ended || self.body.is_end_stream()
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, BodyError>>> {
        let Some(connection) = &mut self.connection else { return Poll::Ready(None) };
        let frame = connection.poll(cx, |cx| Pin::new(&mut self.body).poll_frame(cx));
        let Poll::Ready(frame) = frame else {
            return self.poll_stall(cx).map(|error| Some(Err(error)));
        };
        self.waiting_since = None;
        // Trailers, like the end, come after the last byte.
        let chunk = frame.and_then(|frame| frame.map(|frame| frame.into_data().ok()).transpose());
        self.ended = chunk.is_none();
        Poll::Ready(chunk.map(|chunk| chunk.map_err(|error| BodyError::Broken(root_cause(&error)))))
    }

    /// Only time spent waiting for upstream counts, never time spent waiting for a slow caller.
    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<BodyError> {
        let Some(connection) = &mut self.connection else { return Poll::Pending };
        let timeouts = self.pool.as_ref().and_then(|pool| pool.timeouts);
        let since = *self.waiting_since.get_or_insert_with(|| {
            if let Some(observer) = &mut self.observer {
                observer.began_waiting();
            }
            if let Some(length) = self.length.filter(|_| timeouts.is_some()) {
                connection.low_water.raise(length);
            }
            Instant::now()
        });
        let Some(timeouts) = timeouts else { return Poll::Pending };
        if connection.low_water.is_raised() {
            ready!(connection.alarm.poll_until(cx, since + MAX_HOLD));
            connection.low_water.lower();
        }
        connection.alarm.poll_until(cx, since + timeouts.idle).map(|()| BodyError::Stalled)
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(observer) = self.observer.take().filter(|_| self.waiting_since.is_some()) {
            observer.abandoned();
        }
        if let Some(mut connection) = self.connection.take()
            && let Some(pool) = &self.pool
            && self.is_whole()
        {
            connection.low_water.lower();
            pool.check_in(connection);
        }
    }
}
