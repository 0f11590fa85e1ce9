//! What a caller's connection is doing, as its requests, replies and socket report it.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tokio_util::sync::CancellationToken;

use super::watchdog::Phase;
use crate::base::lock;

/// Shared by the parts of one connection.
#[derive(Default)]
pub struct Activity {
    pub requests: AtomicU64,
    pub running: AtomicU64,
    /// Those of the running requests that do not end by themselves.
    pub endless: AtomicU64,
    /// Replies whose last chunk the caller has not taken yet.
    pub untaken: AtomicU64,
    pub writes: AtomicU64,
    /// The last write found no room.
    pub blocked: AtomicBool,
    pub head_begun: AtomicBool,
    pub http2: AtomicBool,
    /// The next HTTP/1 reply closes the connection.
    pub is_last: AtomicBool,
    pub abort_when_flushed: AtomicBool,
    /// Set while closing normally would pass for the end of a reply (HTTP/1.0 without a length).
    pub reset_on_close: AtomicBool,
    /// Ends the HTTP/1 request that is running, without delivering what is queued for it.
    pub cancellation: Mutex<Option<CancellationToken>>,
}

impl Activity {
    pub fn is_running(&self) -> bool {
        self.running.load(Relaxed) > 0
    }

    pub fn has_an_endless_reply(&self) -> bool {
        self.endless.load(Relaxed) > 0
    }

    /// Whether a reply that will end by itself is yet to be written whole.
    pub fn is_finishing(&self) -> bool {
        let endless = self.endless.load(Relaxed);
        self.running.load(Relaxed) > endless || (endless == 0 && self.blocked.load(Relaxed))
    }

    /// Whether the running request is cancelled. If so, closing will also discard what the kernel holds.
    pub fn reset_if_cancelled(&self) -> bool {
        let is_cancelled = lock(&self.cancellation).as_ref().is_some_and(|it| it.is_cancelled());
        self.reset_on_close.fetch_or(is_cancelled, Relaxed);
        is_cancelled
    }

    pub fn phase(&self) -> Phase {
        let requests = self.requests.load(Relaxed);
        if self.untaken.load(Relaxed) > 0 || self.blocked.load(Relaxed) {
            Phase::WaitingForCaller(self.writes.load(Relaxed))
        } else if self.is_running() {
            Phase::Working
        } else if self.head_begun.load(Relaxed) && !self.http2.load(Relaxed) {
            Phase::ReadingHead(requests)
        } else {
            Phase::Idle(requests)
        }
    }
}
