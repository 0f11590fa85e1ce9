//! Follows what one reader has been given and has received, and has its position stored.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::Bookmarks;
use super::document::Departure;
use super::marks::Marks;
use crate::base::clock::{Time, secs};
use crate::net::DownstreamHandle;
use crate::stream::Subscription;

/// A stream is closed after this long, whether or not its position is stored.
const STORE_TIMEOUT: Duration = secs(2);
const POLL: Duration = Duration::from_millis(10);
const TICK: Duration = secs(1);
/// More than a connection queues, besides the chunk that it took last.
const QUEUED: u64 = 64 << 10;
/// What an HTTP/2 client may have received and not read. It drops that if its connection is reset.
const HTTP2_WINDOW: u64 = 8 << 20;

/// One stream's position. It is stored at a shutdown, and with `redeliver` all along.
pub struct Bookmark {
    bookmarks: Arc<Bookmarks>,
    subscription: Arc<Subscription>,
    downstream: DownstreamHandle,
    /// The closings from which the stream went on.
    resumed: Vec<u64>,
    marks: Marks,
    given: u64,
    largest_chunk: u64,
    /// Each chunk that waits in HTTP/2's queue holds a copy.
    queued: Arc<()>,
    /// When the last tick was, and the bytes that had been delivered by then.
    ticked: (Time, u64),
    /// The client's place, as this stream last gave it to the store.
    kept: Option<Bytes>,
    /// The position after all that was given, once the shutdown has ended the stream.
    last: Option<Bytes>,
    has_departed: bool,
    ending: watch::Receiver<bool>,
}

/// A chunk that shows when it has been written.
struct Tracked {
    bytes: Bytes,
    _queued: Arc<()>,
}

impl Bookmark {
    pub(in crate::stream) fn new(
        bookmarks: Arc<Bookmarks>,
        subscription: Arc<Subscription>,
        downstream: DownstreamHandle,
        resumed: Vec<u64>,
    ) -> Self {
        Self {
            ending: bookmarks.ending.subscribe(),
            marks: Marks::new(subscription.redeliver().unwrap_or_default()),
            ticked: (bookmarks.clock.steady(), 0),
            bookmarks,
            subscription,
            downstream,
            resumed,
            given: 0,
            largest_chunk: 0,
            queued: Arc::default(),
            kept: None,
            last: None,
            has_departed: false,
        }
    }

    /// Between two events, it asks for the position now and then.
    pub fn mark(&mut self, position: impl FnOnce() -> Option<Bytes>) {
        if self.marks.is_due(self.given)
            && let Some(position) = position()
        {
            if self.marks.is_full() {
                self.marks.settle(self.surely_delivered(), Duration::ZERO);
            }
            self.marks.push(position, self.given);
        }
    }

    /// Gives up the earlier positions, as this one shows that all of them have expired.
    pub fn expire(&mut self, position: impl FnOnce() -> Option<Bytes>) {
        self.marks.clear();
        self.mark(position);
    }

    /// Notes a chunk on its way to the caller.
    pub fn give(&mut self, bytes: Bytes) -> Bytes {
        if self.given == 0 {
            self.keep();
        }
        self.given += bytes.len() as u64;
        self.largest_chunk = self.largest_chunk.max(bytes.len() as u64);
        if !self.downstream.is_http2() {
            return bytes;
        }
        Bytes::from_owner(Tracked { bytes, _queued: self.queued.clone() })
    }

    pub fn next_tick(&self) -> Option<Time> {
        self.subscription.redeliver().map(|_| self.ticked.0 + TICK)
    }

    /// Between two events, it moves the client's place past what the reader has had for `redeliver`.
    pub fn tick(&mut self, position: impl FnOnce() -> Option<Bytes>) {
        let (now, (then, before)) = (self.bookmarks.clock.steady(), self.ticked);
        let delivered = if self.is_delivered() { self.given } else { self.surely_delivered() };
        // Time counts towards `redeliver` only while the reader has all or takes bytes, as it may be dead.
        let elapsed = match delivered == self.given {
            true => now - then,
            false if delivered > before => TICK,
            false => Duration::ZERO,
        };
        self.ticked = (now, delivered.max(before));
        self.marks.settle(delivered, elapsed);
        self.mark(position);
        self.marks.settle(delivered, Duration::ZERO);
        self.keep();
    }

    /// Waits until the caller has all that it was given, as the end of the process would discard the
    /// rest. The stream ends only afterwards, so that another replica already knows.
    pub async fn close(&mut self, position: Bytes) {
        self.last = Some(position.clone());
        // Twice in a row, as bytes may be between one queue and the next.
        let mut delivered = if self.given == 0 { 2 } else { 0 };
        while delivered < 2 {
            sleep(POLL).await;
            delivered = if self.is_delivered() { delivered + 1 } else { 0 };
        }
        if let Some(stored) = self.depart(Some(position)) {
            let _ = timeout(STORE_TIMEOUT, stored).await;
        }
    }

    fn is_delivered(&self) -> bool {
        Arc::strong_count(&self.queued) == 1 && self.downstream.is_delivered()
    }

    fn surely_delivered(&self) -> u64 {
        let may_be_dropped = self.downstream.is_http2() && self.subscription.redeliver().is_none();
        let held = if may_be_dropped { HTTP2_WINDOW } else { QUEUED };
        self.given.saturating_sub(self.downstream.undelivered() + self.largest_chunk + held)
    }

    /// Only a stream's first place is written at once: until then, a crash would leave none.
    fn keep(&mut self) {
        if self.subscription.redeliver().is_some() && self.marks.oldest() != self.kept.as_ref() {
            let earlier = std::mem::replace(&mut self.kept, self.marks.oldest().cloned());
            self.bookmarks.keep(&self.subscription, self.kept.as_ref().map(text));
            if earlier.is_none() {
                self.bookmarks.flush_holding(());
            }
        }
    }

    /// `end` is the position after all that was given, if the caller has all of that.
    fn depart(&mut self, end: Option<Bytes>) -> Option<JoinHandle<()>> {
        self.has_departed = true;
        if self.subscription.redeliver().is_some() {
            self.keep();
        } else {
            self.marks.settle(self.surely_delivered(), Duration::ZERO);
            let position = text(end.as_ref().or(self.marks.oldest())?);
            let resumed = std::mem::take(&mut self.resumed);
            self.bookmarks.depart(&self.subscription, Departure { position, resumed });
        }
        // The socket stays open, so the caller cannot come back before the position is stored.
        self.bookmarks.flush_holding(self.downstream.clone())
    }
}

impl Drop for Bookmark {
    fn drop(&mut self) {
        if !self.has_departed && (self.kept.is_some() || *self.ending.borrow()) {
            // HTTP/2's queue is also empty once it has been discarded.
            let end =
                self.last.take().filter(|_| !self.downstream.is_http2() && self.is_delivered());
            self.depart(end);
        }
    }
}

impl AsRef<[u8]> for Tracked {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

fn text(position: &Bytes) -> String {
    String::from_utf8_lossy(position).into_owned()
}
