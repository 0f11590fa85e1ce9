//! Tells a reply how much of what it has given is yet to reach its caller.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio_util::sync::CancellationToken;

use super::activity::Activity;
use super::http2;
use super::socket::Socket;
use crate::base::lock;

/// The outgoing side of a caller's connection.
#[derive(Clone)]
pub struct DownstreamHandle {
    pub(super) socket: Socket,
    pub(super) activity: Arc<Activity>,
}

/// Marks a reply that does not end by itself, until it is dropped.
pub struct Endless(Arc<Activity>);

impl DownstreamHandle {
    /// A drain does not wait for such a reply. Its owner must end it before the port closes.
    pub fn endless(&self) -> Endless {
        self.activity.endless.fetch_add(1, Relaxed);
        Endless(self.activity.clone())
    }

    /// Whether the caller's system has acknowledged all that was written. Only Linux can tell; elsewhere
    /// it is enough that the write is done.
    pub fn is_delivered(&self) -> bool {
        !self.activity.blocked.load(Relaxed) && self.undelivered() == 0
    }

    /// At most so many bytes wait in the kernel.
    pub fn undelivered(&self) -> u64 {
        self.socket.delivery().map_or(0, |delivery| delivery.pending_bytes)
    }

    /// Reaches a caller that is not reading, whose reply's body is not polled. It is for the request's own task
    /// to call. Of an HTTP/2 connection, which may carry others' requests, only the stream is reset.
    pub fn reset_when(&self, cancellation: &CancellationToken) {
        match self.is_http2() {
            true => http2::reset_when(cancellation),
            false => *lock(&self.activity.cancellation) = Some(cancellation.clone()),
        }
    }

    pub fn is_http2(&self) -> bool {
        self.activity.http2.load(Relaxed)
    }
}

impl Drop for Endless {
    fn drop(&mut self) {
        self.0.endless.fetch_sub(1, Relaxed);
    }
}
