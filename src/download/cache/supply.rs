//! What both levels of the cache fetch with.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytesize::ByteSize;
use tokio::sync::watch;
use tracing::warn;

use super::places::Places;
use crate::base::clock::Time;
use crate::download::source::Source;
use crate::telemetry::log::loggable;
use crate::upstream::Call;

pub struct Supply {
    pub source: Arc<Source>,
    pub places: Places,
    /// `downloads.connections`.
    pub connections: usize,
    /// True once the process is ending.
    pub closed: watch::Sender<bool>,
}

impl Supply {
    pub fn new(source: Arc<Source>, connections: usize, max_requests: u32) -> Arc<Self> {
        let places = Places::new(max_requests, connections);
        Arc::new(Self { source, places, connections, closed: watch::Sender::default() })
    }

    pub fn now(&self) -> Time {
        self.source.upstream.clock.now()
    }

    pub fn is_closed(&self) -> bool {
        *self.closed.borrow()
    }

    /// Says once for each file why it is not cached.
    pub fn does_not_fit(&self, call: &Call, size: u64, cure: &str) {
        if self.source.links.slot(call).is_reported.swap(true, Relaxed) {
            return;
        }
        warn!(
            path = loggable(call.request.target.path()),
            size = %ByteSize(size),
            "a file is not cached, so each download pays for it, and one in ranges makes a counted request a minute: {cure}"
        );
    }
}
