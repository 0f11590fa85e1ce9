//! One version of one file while it is read or fetched: what its readers, fetches and driver share.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};

use bytes::Bytes;
use http::StatusCode;
use tokio::sync::Notify;

use super::buffer::Buffer;
use super::plan::{Id, Progress, Step, WINDOW};
use super::spans::Spans;
use super::store::bucket::block::{self, BLOCK};
use super::store::copies::{Copies, Reservations};
use crate::base::lock;
use crate::download::link::Slot;
use crate::download::range::Version;
use crate::net::Body;
use crate::upstream::Failure;

/// Beyond this many bytes the buffer keeps only what readers are close to. It has room for all that can be
/// on its way to a store when that fails, as fetching that again might cost a link.
const MAX_BUFFER: u64 = 64 << 20;

pub struct Entry {
    pub version: Version,
    pub copies: Copies,
    /// Asks the driver for a new plan.
    pub replan: Notify,
    state: Mutex<State>,
}

pub struct State {
    pub progress: Progress,
    pub buffer: Buffer,
    /// How many readers it has, with those that are still opening its copies.
    pub guards: usize,
    /// New readers no longer get it.
    pub is_retired: bool,
    /// Where the file's link is.
    pub slot: Arc<Slot>,
    /// Why a fetch or a purchase last failed.
    pub failure: Option<Failure>,
    /// The status with which storage last turned a link down, unless the link was only outdated.
    pub refusal: Option<StatusCode>,
    /// Storage sends other ranges than are asked for, so readers must fetch for themselves.
    pub is_unusable: bool,
    /// Bytes fetched and not yet sent to anyone. Sending those saves nothing.
    pub unserved: u64,
    /// The connections that readers have brought along, until the driver takes them.
    pub adopted: Vec<(Id, Range<u64>, Body)>,
    /// Keeps the file's room between two ranges of a scan.
    pub reservations: Option<Reservations>,
    /// The parts of the buffer that are being written to a store.
    storing: Vec<Range<u64>>,
    /// By position, so that new bytes wake only those who can read them.
    waiting: BTreeMap<(u64, Id), Waker>,
}

/// Keeps a part of the buffer while it is being written.
struct Storing {
    entry: Arc<Entry>,
    range: Range<u64>,
}

impl Entry {
    pub fn new(version: Version, copies: Copies, slot: Arc<Slot>) -> Arc<Self> {
        let state = State {
            progress: Progress::new(version.size),
            buffer: Buffer::default(),
            guards: 0,
            is_retired: false,
            slot,
            failure: None,
            refusal: None,
            is_unusable: false,
            unserved: 0,
            adopted: Vec::new(),
            reservations: None,
            storing: Vec::new(),
            waiting: BTreeMap::new(),
        };
        Arc::new(Self { version, copies, replan: Notify::new(), state: state.into() })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The state, with what the stores hold at this moment.
    pub fn fresh_state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        state.progress.buffered = state.buffer.spans.clone();
        state.progress.held = self.copies.held();
        let State { progress, buffer, .. } = &mut *state;
        progress.held.add(&buffer.spans);
        state
    }

    /// Gives the stores what has stayed in the buffer while none took it.
    pub async fn store_leftovers(self: Arc<Self>) {
        let chunks = self.state().buffer.chunks.clone();
        for (at, bytes) in chunks {
            self.store(None, at, bytes).await;
        }
    }

    /// Takes bytes that lie in one block, such as a fetch's next. Returns when the stores can take more.
    pub async fn store(self: &Arc<Self>, fetch: Option<Id>, at: u64, bytes: Bytes) {
        let range = at..at + bytes.len() as u64;
        let number = at / BLOCK;
        let whole_block = block::range_of(number, self.version.size);
        let bucket = self.copies.bucket().filter(|copy| copy.can_write());
        let bucket = bucket.filter(|copy| !copy.state().manifest.held.holds(&whole_block));
        let (storing, chunks) = {
            let mut state = self.state();
            state.buffer.insert(at, &bytes);
            state.unserved +=
                fetch.map_or(0, |fetch| state.progress.received(fetch, range.clone()));
            let reached = state.waiting.extract_if((range.start, 0)..(range.end, 0), |_, _| true);
            reached.for_each(|(_, waker)| waker.wake());
            let is_due = bucket.is_some() && !state.storing.contains(&whole_block);
            let chunks = is_due.then(|| state.buffer.read_all(whole_block.clone())).flatten();
            let range = if chunks.is_some() { whole_block.clone() } else { range.clone() };
            state.storing.push(range.clone());
            (Storing { entry: self.clone(), range }, chunks)
        };
        if let Some(disk) = self.copies.disk() {
            disk.write(at, bytes).await;
        }
        match (bucket, chunks) {
            (Some(bucket), Some(chunks)) => {
                let slot = bucket.upload_slot().await;
                tokio::spawn(async move {
                    if bucket.write(number, chunks, slot).await {
                        storing.entry.state().buffer.remove(whole_block);
                    }
                });
            }
            (None, _) if self.copies.is_on_disk(&range) => self.state().buffer.remove(range),
            // The planner must hold the fetch back, as no store does.
            (None, _) if self.copies.write_unit().is_none() => self.replan.notify_one(),
            _ => {}
        }
    }
}

impl State {
    /// A reader's next step. If it has none, it is woken when it may have.
    pub fn poll_step(&mut self, reader: Id, at: u64, waker: &Waker) -> Poll<Step> {
        let Some(step) = self.progress.step(reader) else {
            self.waiting.insert((at, reader), waker.clone());
            return Poll::Pending;
        };
        self.stop_waiting(reader, at);
        Poll::Ready(step)
    }

    pub fn stop_waiting(&mut self, reader: Id, at: u64) {
        self.waiting.remove(&(at, reader));
    }

    /// Wakes the readers that have something to do.
    pub fn wake(&self) {
        let ready =
            self.waiting.iter().filter(|((_, reader), _)| self.progress.step(*reader).is_some());
        ready.for_each(|(_, waker)| waker.wake_by_ref());
    }

    pub fn is_storing(&self) -> bool {
        !self.storing.is_empty()
    }

    /// Drops what no store is taking, unless a fetch is still in its block or a reader wants it.
    pub fn trim_buffer(&mut self) {
        let reach = if self.buffer.spans.bytes() > MAX_BUFFER { 2 * WINDOW } else { u64::MAX };
        let Progress { fetches, readers, size, .. } = &self.progress;
        let block_at = |at: u64| block::range_of(at / BLOCK, *size);
        let mut needed = Spans::from_iter(self.storing.iter().cloned());
        needed.extend(fetches.values().map(|fetch| block_at(fetch.claim.rest.start)));
        let rests = readers.values().map(|want| &want.rest);
        needed.extend(rests.map(|rest| {
            block_at(rest.start).start..rest.end.min(rest.start.saturating_add(reach))
        }));
        self.buffer.keep(&needed);
    }
}

impl Drop for Storing {
    fn drop(&mut self) {
        let mut state = self.entry.state();
        if let Some(at) = state.storing.iter().position(|range| *range == self.range) {
            state.storing.swap_remove(at);
        }
        if state.storing.is_empty() && state.progress.fetches.is_empty() {
            self.entry.replan.notify_one();
        }
    }
}
