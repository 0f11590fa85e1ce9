//! A stream that is not resumed: one upstream connection, and its bytes as they come.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Response, StatusCode};
use memchr::memmem;

use super::gap::Gap;
use super::{Source, Step, is_compressed};
use crate::net::{Body, BodyError};
use crate::telemetry::Open;
use crate::upstream::{Call, Failure, Upstream};
use crate::wme::realtime::Format;

/// Passes one upstream reply through.
pub struct Relay {
    asking: Option<BoxFuture<'static, Result<Response<Body>, Failure>>>,
    body: Body,
    at_end: AtEnd,
    /// What an event ends with. It is empty where that cannot be seen.
    ending: &'static [u8],
    /// The last bytes, but for carriage returns.
    tail: [u8; 2],
    /// The start of an event, which came in one chunk with the end of the one before.
    held_back: Bytes,
    _connection: Open,
}

/// What upstream's clean end means for the caller.
pub enum AtEnd {
    End,
    /// The caller counts on a resume, so the end must not look complete.
    Abort,
}

impl Relay {
    pub fn new(upstream: Arc<Upstream>, call: Call, at_end: AtEnd) -> Self {
        let _connection = Open::new(&upstream.metrics.stream_connections);
        let asking = Box::pin(async move { upstream.send(&call).await });
        Self {
            asking: Some(asking),
            body: Body::empty(),
            at_end,
            ending: b"",
            tail: *b"\n\n",
            held_back: Bytes::new(),
            _connection,
        }
    }

    fn last_end_in(&self, chunk: &[u8]) -> Option<usize> {
        let end_of = |ending: &[u8]| Some(memmem::rfind(chunk, ending)? + ending.len());
        end_of(self.ending).or_else(|| end_of(b"\n\r\n"))
    }

    fn open(&mut self, response: Response<Body>) -> Step {
        if response.status() != StatusCode::OK {
            return Step::Refused(response);
        }
        let (head, body) = response.into_parts();
        self.body = body;
        self.ending = match Format::of_reply(&head.headers) {
            _ if is_compressed(&head.headers) => b"",
            Format::Sse => b"\n\n",
            Format::Ndjson => b"\n",
        };
        Step::Opened(head)
    }
}

impl Source for Relay {
    async fn next(&mut self) -> Result<Step, BodyError> {
        if let Some(asking) = &mut self.asking {
            let outcome = asking.await;
            self.asking = None;
            return Ok(outcome.map_or_else(Step::Failed, |response| self.open(response)));
        }
        let mut chunk = std::mem::take(&mut self.held_back);
        if chunk.is_empty() {
            chunk = match (self.body.chunk().await, &self.at_end) {
                (Ok(Some(chunk)), _) => chunk,
                (_, AtEnd::Abort) => return Err(Gap::Unreadable.into()),
                (end, AtEnd::End) => return end.map(|_| Step::Ended),
            };
            // Or a reader with a backlog might never be between two events.
            if let Some(end) = self.last_end_in(&chunk) {
                self.held_back = chunk.split_off(end);
            }
        }
        for byte in chunk[chunk.len().saturating_sub(4)..].iter().filter(|byte| **byte != b'\r') {
            self.tail = [self.tail[1], *byte];
        }
        Ok(Step::Bytes(chunk))
    }

    fn is_between_events(&self) -> bool {
        self.tail.ends_with(self.ending)
    }
}
