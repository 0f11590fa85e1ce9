//! Stores one stream's position when a shutdown closes it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::Bookmarks;
use super::document::Departure;
use crate::net::DownstreamHandle;
use crate::stream::Subscription;

/// A stream is closed after this long, whether or not its position is stored.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(10);
/// The marks reach back over more than a kernel's largest send buffer.
const MARK_EVERY: u64 = 128 << 10;
const MARKS: usize = 64;
/// More than a connection queues, besides the chunk that it took last.
const QUEUED: u64 = 64 << 10;

/// Follows what a caller is given. If it is dropped in a shutdown before all of that has arrived, it
/// stores a position from before what may be lost.
pub struct Bookmark {
    bookmarks: Arc<Bookmarks>,
    subscription: Arc<Subscription>,
    downstream: DownstreamHandle,
    /// The closings from which the stream went on.
    resumed: Vec<u64>,
    given: u64,
    largest_chunk: u64,
    /// Earlier positions, each with the bytes that had been given then.
    marks: VecDeque<(u64, Bytes)>,
    /// Each chunk that waits in HTTP/2's queue holds a copy.
    queued: Arc<()>,
    /// The position after all that was given, once the shutdown has ended the stream.
    last: Option<String>,
    is_stored: bool,
    _open: watch::Receiver<()>,
}

/// A chunk that shows when it has been written.
struct Tracked {
    bytes: Bytes,
    _queued: Arc<()>,
}

impl Bookmark {
    pub(super) fn new(
        bookmarks: Arc<Bookmarks>,
        subscription: Arc<Subscription>,
        downstream: DownstreamHandle,
        resumed: Vec<u64>,
    ) -> Self {
        Self {
            _open: bookmarks.open.subscribe(),
            bookmarks,
            subscription,
            downstream,
            resumed,
            given: 0,
            largest_chunk: 0,
            marks: VecDeque::new(),
            queued: Arc::default(),
            last: None,
            is_stored: false,
        }
    }

    /// Between two events, it asks for the position now and then.
    pub fn mark(&mut self, position: impl FnOnce() -> Option<Bytes>) {
        if self.marks.back().is_none_or(|(given, _)| self.given - given >= MARK_EVERY) {
            if self.marks.len() == MARKS {
                self.marks.pop_front();
            }
            self.marks.extend(position().map(|position| (self.given, position)));
        }
    }

    /// Notes a chunk on its way to the caller.
    pub fn give(&mut self, bytes: Bytes) -> Bytes {
        self.given += bytes.len() as u64;
        self.largest_chunk = self.largest_chunk.max(bytes.len() as u64);
        if !self.downstream.is_http2() {
            return bytes;
        }
        Bytes::from_owner(Tracked { bytes, _queued: self.queued.clone() })
    }

    /// Waits until the caller has all that it was given, as an abort or the end of the process would
    /// discard the rest. The stream ends only afterwards, so that another replica already knows.
    pub async fn store(&mut self, position: String) {
        self.last = Some(position.clone());
        // Twice in a row, as bytes may be between one queue and the next.
        let mut delivered = if self.given == 0 { 2 } else { 0 };
        while delivered < 2 {
            sleep(POLL).await;
            delivered = if self.is_delivered() { delivered + 1 } else { 0 };
        }
        if let Some(stored) = self.depart(position) {
            let _ = timeout(STORE_TIMEOUT, stored).await;
        }
    }

    fn is_delivered(&self) -> bool {
        Arc::strong_count(&self.queued) == 1 && self.downstream.is_delivered()
    }

    fn depart(&mut self, position: String) -> Option<JoinHandle<()>> {
        self.is_stored = true;
        let resumed = std::mem::take(&mut self.resumed);
        self.bookmarks.add(&self.subscription, Departure { position, resumed });
        let bookmarks = self.bookmarks.clone();
        // This keeps the socket open, so the caller cannot come back before the position is stored.
        let downstream = self.downstream.clone();
        Some(Handle::try_current().ok()?.spawn(async move {
            bookmarks.flush().await;
            drop(downstream);
        }))
    }

    /// An HTTP/2 client may also drop what it has received and not read, when its connection is reset.
    fn last_safe_mark(&self) -> Option<&Bytes> {
        let at_risk = self.downstream.undelivered() + QUEUED + self.largest_chunk;
        let is_safe = |given: u64| given + at_risk <= self.given && !self.downstream.is_http2();
        let mark = self.marks.iter().rfind(|(given, _)| is_safe(*given));
        mark.or(self.marks.front()).map(|(_, position)| position)
    }
}

impl Drop for Bookmark {
    fn drop(&mut self) {
        if self.is_stored || !self.bookmarks.is_draining() {
            return;
        }
        // HTTP/2's queue is also empty once it has been discarded.
        let last = self.last.take().filter(|_| !self.downstream.is_http2() && self.is_delivered());
        let mark = || Some(String::from_utf8_lossy(self.last_safe_mark()?).into_owned());
        if let Some(position) = last.or_else(mark) {
            self.depart(position);
        }
    }
}

impl AsRef<[u8]> for Tracked {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
