//! Reads a reader's next blocks from the bucket, several at a time while it waits for them.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use super::super::archive::block::{BLOCK, first_part};
use super::super::archive::name::CopyName;
use super::Fleet;

/// At 50 ms a request, this many bring 300 MB/s.
const MAX_AHEAD: usize = 16;

#[derive(Default)]
pub struct Prefetch {
    requests: VecDeque<Request>,
    /// How many are asked for beyond the next. A slow reader soon has none.
    ahead: usize,
}

/// The request for a part of one block. Dropping it cancels it.
struct Request {
    copy: CopyName,
    range: Range<u64>,
    task: JoinHandle<Result<Option<Bytes>, ()>>,
    _memory: Option<OwnedSemaphorePermit>,
}

pub enum Unreadable {
    Damaged { copy: CopyName, block: u64 },
    Bucket,
}

impl Prefetch {
    /// The first bytes of `readable`, which begins where the last ones ended.
    pub async fn next(
        &mut self,
        fleet: &Arc<Fleet>,
        copy: CopyName,
        readable: Range<u64>,
    ) -> Result<Bytes, Unreadable> {
        self.ask(fleet, copy, &readable);
        let Some(mut request) = self.requests.pop_front() else { return Err(Unreadable::Bucket) };
        self.ahead = match request.task.is_finished() {
            true => self.ahead.saturating_sub(1),
            false => MAX_AHEAD.min(self.ahead + 2),
        };
        match (&mut request.task).await {
            Ok(Ok(Some(bytes))) => Ok(bytes),
            Ok(Ok(None)) => {
                self.requests.clear();
                Err(Unreadable::Damaged { copy: request.copy, block: request.range.start / BLOCK })
            }
            Ok(Err(())) | Err(_) => Err(Unreadable::Bucket),
        }
    }

    fn ask(&mut self, fleet: &Arc<Fleet>, copy: CopyName, readable: &Range<u64>) {
        while self.requests.len() <= self.ahead {
            let start = self.requests.back().map_or(readable.start, |last| last.range.end);
            if start >= readable.end {
                return;
            }
            let memory = fleet.prefetched.clone().try_acquire_owned().ok();
            if memory.is_none() && !self.requests.is_empty() {
                return;
            }
            let range = first_part(&(start..readable.end));
            let archive = fleet.archive.clone();
            let wanted = range.clone();
            let task = tokio::spawn(async move {
                let block = archive.read(&copy, wanted.start / BLOCK).await.map_err(drop)?;
                Ok(block.and_then(|block| block.read(&wanted)))
            });
            self.requests.push_back(Request { copy, range, task, _memory: memory });
        }
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        self.task.abort();
    }
}
