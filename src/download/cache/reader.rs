//! One caller's range of a file, served as it arrives.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::claims::Claims;
use super::driver::Driver;
use super::engine::{Engine, EntryGuard};
use super::plan::{Id, Step, is_long};
use super::reply::Served;
use super::store::copies::{Cursor, MAX_SPANS, Reservations};
use crate::clients::QueuePolicy;
use crate::download::link::Lead;
use crate::download::storage::ContentHeaders;
use crate::download::transfer::Transfer;
use crate::download::versions::Current;
use crate::net::Body;
use crate::upstream::{Call, Failure};

pub struct Reader {
    id: Id,
    pub rest: Range<u64>,
    call: Call,
    engine: Arc<Engine>,
    entry: EntryGuard,
    reservations: Option<Reservations>,
    cursor: Cursor,
    is_on_disk: bool,
    /// The bytes that it has served from a copy that replicas share, and may have saved.
    unsettled: u64,
    /// Whether it made a counted request.
    pub has_paid: bool,
}

/// Why the cache does not go on with a reader.
pub enum Exit {
    /// No store has room for the file.
    NoRoom,
    /// It must fetch for itself, at least for now.
    Bypass,
    /// Upstream has answered its request with something else than a link.
    Answered(Box<Response<Body>>),
    Replaced,
    Failed(Failure),
}

impl Reader {
    pub async fn open(
        engine: &Arc<Engine>,
        call: &Call,
        current: &Current,
        range: Range<u64>,
    ) -> Result<Self, Exit> {
        let slot = engine.source.links.slot(call);
        let (entry, is_new) = engine.enter(slot.clone(), current);
        if is_new {
            Driver::spawn(engine.clone(), entry.clone());
        }
        let may_pay = engine.source.upstream.check_bytes(call);
        let reservations = Box::pin(entry.copies.open(current, &range, may_pay.is_ok())).await;
        let mut state = entry.fresh_state();
        if !state.progress.held.holds(&range) {
            may_pay.clone().map_err(Exit::Failed)?;
            if reservations.is_empty() {
                return Err(Exit::NoRoom);
            }
            let is_fragmented = state.progress.held.ranges().len() >= MAX_SPANS
                && !is_long(&range, current.version.size);
            if entry.copies.write_unit().is_none() || state.is_unusable || is_fragmented {
                return Err(Exit::Bypass);
            }
        }
        if state.slot.live(engine.clock().steady()).is_none() {
            state.slot = slot;
        }
        let id = state.progress.join(range.clone(), &call.client.settings.name, may_pay.is_ok());
        drop(state);
        entry.replan.notify_one();
        Ok(Self {
            id,
            is_on_disk: entry.copies.is_on_disk(&range),
            rest: range,
            call: call.clone(),
            engine: engine.clone(),
            entry,
            reservations: Some(reservations),
            cursor: Cursor::default(),
            unsettled: 0,
            has_paid: false,
        })
    }

    /// Waits until the headers may go out.
    pub async fn begin(&mut self) -> Result<Served, Exit> {
        self.advance().await?;
        // From here on its backoff does the retrying, and a download that began as a hit finishes too.
        self.call.queue_policy = QueuePolicy::Usual;
        self.call.spent_bytes = None;
        let has_missed =
            self.entry.state().progress.readers.get(&self.id).is_some_and(|want| want.has_missed);
        Ok(match self.entry.copies.bucket() {
            _ if has_missed || self.has_paid => Served::Miss,
            Some(_) if !self.is_on_disk => Served::BucketHit,
            _ => Served::Hit,
        })
    }

    /// Goes on with a reply that has been passing through. Its connection becomes a fetch, as a new one
    /// might cost a link.
    pub fn take_over(&self, transfer: &mut Transfer) {
        self.entry.copies.set_headers(&transfer.content_headers);
        let mut state = self.entry.state();
        state.progress.answered(self.id);
        let fetch = state.progress.adopt(self.id);
        state.adopted.push((
            fetch,
            self.rest.clone(),
            std::mem::replace(&mut transfer.body, Body::empty()),
        ));
        self.entry.replan.notify_one();
    }

    pub fn headers(&self) -> ContentHeaders {
        self.entry.copies.headers()
    }

    pub async fn read(&mut self) -> Result<Bytes, Exit> {
        loop {
            let readable = self.advance().await?;
            let mut chunk = self.entry.state().buffer.read(&readable);
            if chunk.is_none() {
                chunk = self.entry.copies.read(readable, &mut self.cursor).await;
            }
            if let Some(chunk) = chunk {
                self.served(chunk.len() as u64);
                return Ok(chunk);
            }
            // The bytes were lost, or their store has failed.
            drop(self.entry.fresh_state());
            self.entry.replan.notify_one();
            tokio::task::yield_now().await;
        }
    }

    /// The rest of its range, straight from storage.
    pub fn transfer(&self) -> Transfer {
        let (source, version) = (self.engine.source.clone(), self.entry.version.clone());
        let mut transfer =
            Transfer::unopened(source, self.call.clone(), version, self.rest.clone());
        transfer.content_headers = self.headers();
        transfer
    }

    /// Waits for bytes that it may read, or at first for leave to answer.
    async fn advance(&mut self) -> Result<Range<u64>, Exit> {
        loop {
            let step = std::future::poll_fn(|cx| {
                self.entry.state().poll_step(self.id, self.rest.start, cx.waker())
            });
            match step.await {
                Step::Answer => {
                    self.entry.state().progress.answered(self.id);
                    return Ok(0..0);
                }
                Step::Read(range) => return Ok(range),
                Step::Buy => Box::pin(self.buy()).await?,
                Step::Bypass => return Err(Exit::Bypass),
                Step::Replaced => return Err(Exit::Replaced),
                Step::LinksFail => {
                    return Err(Exit::Failed(
                        self.engine.source.links_fail(self.entry.state().refusal),
                    ));
                }
                Step::Fail => {
                    return Err(self
                        .entry
                        .state()
                        .failure
                        .clone()
                        .map_or(Exit::Bypass, Exit::Failed));
                }
            }
        }
    }

    /// Gets a link with this reader's own request, so that the client that needs it is the one that pays.
    async fn buy(&mut self) -> Result<(), Exit> {
        let source = &self.engine.source;
        let slot = source.links.slot(&self.call);
        let (failure, is_passing, reply) = match slot.lead(&source.upstream, &self.call).await {
            Ok(Lead::Link { reused, .. }) => {
                self.has_paid |= !reused;
                let mut state = self.entry.state();
                state.slot = slot;
                state.progress.bought(self.id);
                self.entry.replan.notify_one();
                return Ok(());
            }
            Ok(Lead::Reply(reply)) if reply.status().is_success() => {
                return Err(Exit::Answered(reply.into()));
            }
            Ok(Lead::Reply(reply)) => {
                let status = reply.status();
                let failure =
                    Failure::upstream(status, format!("upstream answered {}", status.as_u16()));
                (
                    failure,
                    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS,
                    Some(reply),
                )
            }
            Err(failure) => (failure.clone(), failure.is_passing(), None),
        };
        let mut state = self.entry.state();
        state.failure = Some(failure.clone());
        if state.progress.could_not_buy(self.id, is_passing) {
            return Ok(());
        }
        Err(reply.map_or(Exit::Failed(failure), |reply| Exit::Answered(reply.into())))
    }

    fn served(&mut self, bytes: u64) {
        self.rest.start += bytes;
        let is_shared = self.claims().is_some();
        let mut state = self.entry.state();
        state.progress.served(self.id, bytes);
        if is_shared {
            self.unsettled += bytes;
        } else {
            let first_time = bytes.min(state.unserved);
            state.unserved -= first_time;
            self.call.saved(0, bytes - first_time);
        }
        // While no store takes bytes, a fetch keeps pace with its reader.
        if state.progress.fetches.values().any(|fetch| fetch.is_paused())
            && self.entry.copies.write_unit().is_none()
        {
            self.entry.replan.notify_one();
        }
    }

    fn claims(&self) -> Option<Claims> {
        Claims::of(&*self.entry.copies.bucket()?)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let settlement = self.claims().zip(tokio::runtime::Handle::try_current().ok());
        let mut state = self.entry.state();
        state.stop_waiting(self.id, self.rest.start);
        state.progress.leave(self.id);
        if state.progress.expects_readers() {
            state.reservations = self.reservations.take();
        }
        if let Some((claims, runtime)) = settlement.filter(|_| self.unsettled > 0) {
            let (call, fetched, served) =
                (self.call.clone(), std::mem::take(&mut state.unserved), self.unsettled);
            runtime.spawn(async move { call.saved(0, claims.settle(fetched, served).await) });
        }
    }
}
