//! One caller's range of a cached file, served as it arrives.

use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use http::{Response, StatusCode};
use tokio::task::JoinSet;

use super::Cache;
use super::driver::Driver;
use super::entry::Entry;
use super::index::NoRoom;
use super::plan::{is_near, is_under_way};
use super::progress::Id;
use super::room::InUse;
use super::spans::length;
use super::state::Step;
use super::volume::Blob;
use crate::clients::Patience;
use crate::net::{Body, Cut};
use crate::proxy::Failure;
use crate::proxy::download::link::Lead;
use crate::proxy::download::transfer::{REPLACED, Transfer};
use crate::proxy::send::Call;

/// Smaller reads cost more CPU, and larger ones only more memory.
const CHUNK: u64 = 512 << 10;

pub struct Reader {
    id: Id,
    rest: Range<u64>,
    call: Call,
    cache: Arc<Cache>,
    in_use: InUse,
    blob: Arc<dyn Blob>,
    /// In a task, as a place in the account's queue must not wait for this caller to read.
    purchase: JoinSet<Result<Lead, Failure>>,
    is_answered: bool,
    /// The last chunk, whose memory is used again if it has been sent.
    sent: Bytes,
    /// Whether some of its range had to be fetched for it.
    pub has_missed: bool,
    /// Whether it made a counted request.
    pub has_paid: bool,
}

/// Why the cache does not go on with a reader.
pub enum Exit {
    /// It must fetch for itself.
    Bypass,
    /// Upstream has answered its request with something else than a link.
    Answered(Box<Response<Body>>),
    Replaced,
    Failed(Failure),
}

/// A reply's body: from the cache, and from storage once that fails.
enum Feed {
    Cached(Reader),
    Direct(Transfer),
}

impl Reader {
    pub fn join(
        cache: &Arc<Cache>,
        in_use: InUse,
        blob: Arc<dyn Blob>,
        call: &Call,
        range: Range<u64>,
    ) -> Result<Self, NoRoom> {
        let mut state = in_use.entry.state();
        let id = state.join(range.clone(), cache.now());
        let progress = &state.progress;
        let want = progress.readers.get(&id).filter(|want| progress.need(want).is_some());
        let has_missed = want.is_some_and(|want| !is_under_way(progress, want));
        // Running out of room halfway would cost such a reader a second link.
        let wants_much = want.is_some_and(|want| want.is_long || progress.scan_of(want).is_some());
        drop(state);
        let reader = Self {
            id,
            rest: range,
            call: call.clone(),
            cache: cache.clone(),
            in_use,
            blob,
            purchase: JoinSet::new(),
            is_answered: false,
            sent: Bytes::new(),
            has_missed,
            has_paid: false,
        };
        if wants_much {
            cache.room.claim(reader.entry())?;
        }
        Driver::wake(cache, reader.entry(), &reader.blob, cache.source.links.slot(call));
        Ok(reader)
    }

    /// Waits until the headers may go out.
    pub async fn begin(&mut self) -> Result<(), Exit> {
        self.advance().await?;
        self.is_answered = true;
        // From here on, its backoff does the retrying.
        self.call.patience = Patience::Usual;
        Ok(())
    }

    pub fn into_body(self) -> Body {
        Body::unfold(Box::new(Feed::Cached(self)), |mut feed| async {
            Ok(feed.next().await?.map(|chunk| (chunk, feed)))
        })
    }

    pub fn entry(&self) -> &Arc<Entry> {
        &self.in_use.entry
    }

    /// Waits for bytes that it may read, or at first for leave to answer.
    async fn advance(&mut self) -> Result<Range<u64>, Exit> {
        loop {
            let next = std::future::poll_fn(|cx| {
                if let Poll::Ready(Some(Ok(lead))) = self.purchase.poll_join_next(cx) {
                    self.take_purchase(lead)?;
                }
                self.entry().state().poll_step(self.id, cx.waker(), self.cache.now()).map(Ok)
            });
            match next.await? {
                Step::Answer => return Ok(0..0),
                Step::Read(range) => return Ok(range),
                Step::Buy => self.buy(),
                Step::Bypass => return Err(Exit::Bypass),
                Step::Replaced => return Err(Exit::Replaced),
                Step::LinksFail(status) => {
                    return Err(Exit::Failed(self.cache.source.links_fail(status)));
                }
                Step::Fail(failure) => return Err(Exit::Failed(failure)),
            }
        }
    }

    /// With its own request, so that the client that needs the link is the one that pays for it.
    fn buy(&mut self) {
        let cache = self.cache.clone();
        let entry = self.entry().clone();
        let blob = self.blob.clone();
        let call = self.call.clone();
        self.purchase.spawn(async move {
            let slot = cache.source.links.slot(&call);
            let lead = slot.lead(&cache.source.upstream, &call).await;
            Driver::wake(&cache, &entry, &blob, slot);
            lead
        });
    }

    fn take_purchase(&mut self, lead: Result<Lead, Failure>) -> Result<(), Exit> {
        self.entry().state().bought(self.id);
        match lead {
            Ok(Lead::Link { reused, .. }) => {
                self.has_paid |= !reused;
                self.entry().state().progress.linked(self.id, self.cache.now());
                Ok(())
            }
            Ok(Lead::Reply(reply)) => {
                let status = reply.status();
                let is_passing =
                    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
                let failure =
                    Failure::upstream(status, format!("upstream answered {}", status.as_u16()));
                if status.is_success() || !self.can_go_on(failure, is_passing) {
                    return Err(Exit::Answered(Box::new(reply)));
                }
                Ok(())
            }
            Err(failure) if self.can_go_on(failure.clone(), failure.is_passing()) => Ok(()),
            Err(failure) => Err(Exit::Failed(failure)),
        }
    }

    /// Notes that it got no link, and says whether there is hope without one for now.
    fn can_go_on(&self, failure: Failure, is_passing: bool) -> bool {
        let mut state = self.entry().state();
        let progress = &mut state.progress;
        let Some(want) = progress.readers.get(&self.id) else { return false };
        if want.can_buy && is_near(progress, want) {
            progress.do_without_a_link(self.id);
            return true;
        }
        let has_bytes = !progress.readable(want).is_empty();
        progress.could_not_buy(self.id, self.cache.now());
        state.failure = Some(failure);
        self.is_answered && (is_passing || has_bytes)
    }

    async fn read(&mut self) -> Result<Bytes, Exit> {
        self.in_use.secure();
        let readable = self.advance().await?;
        let length = length(&readable).min(CHUNK);
        let mut buffer = std::mem::take(&mut self.sent).try_into_mut().unwrap_or_default();
        if buffer.capacity() < length as usize {
            buffer = BytesMut::zeroed(length as usize);
        }
        buffer.resize(length as usize, 0);
        let chunk = match self.blob.read(readable.start, buffer).await {
            Ok(buffer) => buffer.freeze(),
            Err(error) => {
                self.cache.cannot_read(self.entry(), &error).await;
                return Err(Exit::Bypass);
            }
        };
        let mut state = self.in_use.entry.state();
        // It may have been wiped while it was being read.
        if state.is_lost {
            return Err(Exit::Bypass);
        }
        self.call.saved(0, state.served(self.id, length, self.cache.now()));
        self.rest.start += length;
        self.sent = chunk.clone();
        Ok(chunk)
    }

    fn transfer(&self) -> Transfer {
        let source = self.cache.source.clone();
        let version = self.entry().version.clone();
        Transfer::new(source, self.call.clone(), version, self.rest.clone(), Body::empty())
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.entry().state().leave(self.id, self.cache.now());
        self.entry().replan.notify_one();
    }
}

impl Feed {
    async fn next(&mut self) -> Result<Option<Bytes>, Cut> {
        loop {
            let reader = match self {
                Self::Direct(transfer) => return transfer.next().await,
                Self::Cached(reader) if reader.rest.is_empty() => return Ok(None),
                Self::Cached(reader) => reader,
            };
            let why = match reader.read().await {
                Ok(chunk) => return Ok(Some(chunk)),
                Err(Exit::Answered(reply)) if !reply.status().is_success() => {
                    format!("upstream answered {}", reply.status().as_u16())
                }
                Err(Exit::Replaced) => REPLACED.to_owned(),
                Err(Exit::Failed(failure)) => failure.message,
                Err(Exit::Bypass | Exit::Answered(_)) => {
                    *self = Self::Direct(reader.transfer());
                    continue;
                }
            };
            return Err(reader.cache.source.give_up(&why));
        }
    }
}
