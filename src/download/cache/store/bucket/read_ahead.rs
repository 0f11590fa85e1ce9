//! Reads a reader's next blocks from the bucket, several at a time.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use super::block::first_part;
use super::copy::BucketCopy;
use super::window::Window;

#[derive(Default)]
pub struct ReadAhead {
    requests: VecDeque<Request>,
    window: Window,
}

/// The request for a part of one block. Dropping it cancels it.
struct Request {
    range: Range<u64>,
    task: JoinHandle<Option<Bytes>>,
    _memory: Option<OwnedSemaphorePermit>,
}

impl ReadAhead {
    /// The first bytes of a range that the copy holds.
    pub async fn read(&mut self, copy: &Arc<BucketCopy>, range: Range<u64>) -> Option<Bytes> {
        self.requests.retain(|request| request.range.end > range.start);
        if self.requests.front().is_some_and(|first| first.range.start > range.start) {
            self.requests.clear();
        }
        self.ask(copy, &range);
        let mut request = self.requests.pop_front()?;
        let is_awaited = !request.task.is_finished();
        let bytes = (&mut request.task).await.ok()??;
        // A block that lay ready says that the reader is the limit, and more would only take memory.
        if is_awaited {
            self.window.moved_one();
        }
        Some(bytes.slice((range.start - request.range.start) as usize..))
    }

    fn ask(&mut self, copy: &Arc<BucketCopy>, range: &Range<u64>) {
        while self.requests.len() < self.window.size() {
            let start = self.requests.back().map_or(range.start, |last| last.range.end);
            let memory = copy.store.read_ahead.clone().try_acquire_owned().ok();
            if start >= range.end || (memory.is_none() && !self.requests.is_empty()) {
                return;
            }
            let part = first_part(&(start..range.end));
            let (copy, range) = (copy.clone(), part.clone());
            let task = tokio::spawn(async move { copy.read(part).await });
            self.requests.push_back(Request { range, task, _memory: memory });
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.task.abort();
    }
}
