//! What a caller's connection is doing, as its requests, replies and socket report it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::watchdog::Phase;

/// Shared by the parts of one connection.
#[derive(Default)]
pub struct Activity {
    pub requests: AtomicU64,
    pub running: AtomicU64,
    /// Replies whose last chunk the caller has not taken yet.
    pub untaken: AtomicU64,
    pub writes: AtomicU64,
    /// The last write found no room.
    pub blocked: AtomicBool,
    pub head_begun: AtomicBool,
    pub http2: AtomicBool,
    pub abort_when_flushed: AtomicBool,
    /// Set while closing normally would pass for the end of a reply (HTTP/1.0 without a length).
    pub reset_on_close: AtomicBool,
}

impl Activity {
    pub fn is_running(&self) -> bool {
        self.running.load(Relaxed) > 0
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
