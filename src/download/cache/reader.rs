//! One caller's range of a file on the disk, served as it arrives.

use std::ops::Range;
use std::sync::Arc;
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use tokio::task::JoinSet;

use super::disk::Disk;
use super::driver::Driver;
use super::entry::Entry;
use super::feed::{Exit, Purchase};
use super::index::NoRoom;
use super::plan::is_under_way;
use super::progress::Id;
use super::room::InUse;
use super::spans::length;
use super::state::Step;
use super::volume::Blob;
use crate::clients::QueuePolicy;
use crate::download::transfer::Transfer;
use crate::upstream::Call;

/// Smaller reads cost more CPU, and larger ones only more memory.
const CHUNK: u64 = 512 << 10;

pub struct Reader {
    id: Id,
    pub rest: Range<u64>,
    call: Call,
    disk: Arc<Disk>,
    in_use: InUse,
    blob: Arc<dyn Blob>,
    /// In a task, as a place in the account's queue must not wait for this caller to read.
    purchase: JoinSet<Purchase>,
    /// The last chunk, whose memory is used again if it has been sent.
    sent: Bytes,
    /// Whether some of its range had to be fetched for it.
    pub has_missed: bool,
    /// Whether it made a counted request.
    pub has_paid: bool,
}

impl Reader {
    pub fn join(
        disk: &Arc<Disk>,
        in_use: InUse,
        blob: Arc<dyn Blob>,
        call: &Call,
        range: Range<u64>,
    ) -> Result<Self, NoRoom> {
        let mut state = in_use.entry.state();
        let id = state.join(range.clone(), call.payer(), disk.supply.now());
        let progress = &state.progress;
        let want = progress.readers.get(&id).filter(|want| progress.need(want).is_some());
        let has_missed = want.is_some_and(|want| !is_under_way(progress, want));
        let wants_much = want.is_some_and(|want| progress.wants_much(want));
        drop(state);
        let reader = Self {
            id,
            rest: range,
            call: call.clone(),
            disk: disk.clone(),
            in_use,
            blob,
            purchase: JoinSet::new(),
            sent: Bytes::new(),
            has_missed,
            has_paid: false,
        };
        if wants_much {
            disk.room.claim(reader.entry())?;
        }
        Driver::wake(disk, reader.entry(), &reader.blob, disk.supply.source.links.slot(call));
        Ok(reader)
    }

    /// Waits until the headers may go out.
    pub async fn begin(&mut self) -> Result<(), Exit> {
        self.advance().await?;
        // From here on, its backoff does the retrying.
        self.call.queue_policy = QueuePolicy::Usual;
        Ok(())
    }

    pub fn entry(&self) -> &Arc<Entry> {
        &self.in_use.entry
    }

    /// Waits for bytes that it may read, or at first for leave to answer.
    async fn advance(&mut self) -> Result<Range<u64>, Exit> {
        loop {
            let next = std::future::poll_fn(|cx| {
                if let Poll::Ready(Some(Ok(purchase))) = self.purchase.poll_join_next(cx) {
                    self.take_purchase(purchase)?;
                }
                self.entry().state().poll_step(self.id, cx.waker(), self.disk.supply.now()).map(Ok)
            });
            match next.await? {
                Step::Answer => return Ok(0..0),
                Step::Read(range) => return Ok(range),
                Step::Buy => self.buy(),
                Step::Bypass => return Err(Exit::Bypass),
                Step::Replaced => return Err(Exit::Replaced),
                Step::LinksFail(status) => {
                    return Err(Exit::Failed(self.disk.supply.source.links_fail(status)));
                }
                Step::Fail(failure) => return Err(Exit::Failed(failure)),
            }
        }
    }

    /// With its own request, so that the client that needs the link is the one that pays for it.
    fn buy(&mut self) {
        let disk = self.disk.clone();
        let entry = self.entry().clone();
        let blob = self.blob.clone();
        let call = self.call.clone();
        self.purchase.spawn(async move {
            let slot = disk.supply.source.links.slot(&call);
            let lead = slot.lead(&disk.supply.source.upstream, &call).await;
            Driver::wake(&disk, &entry, &blob, slot);
            Purchase::of(lead)
        });
    }

    fn take_purchase(&mut self, purchase: Purchase) -> Result<(), Exit> {
        let now = self.disk.supply.now();
        let mut state = self.in_use.entry.state();
        state.bought(self.id);
        match purchase {
            Purchase::Link { is_paid } => {
                self.has_paid |= is_paid;
                state.progress.linked(self.id, now);
                Ok(())
            }
            Purchase::File(reply) => Err(Exit::Answered(reply)),
            Purchase::Refused { failure, is_passing, exit } => {
                state.can_go_on(self.id, failure, is_passing, now).then_some(()).ok_or(exit)
            }
        }
    }

    pub async fn read(&mut self) -> Result<Bytes, Exit> {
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
                self.disk.cannot_read(self.entry(), &error).await;
                return Err(Exit::Bypass);
            }
        };
        let mut state = self.in_use.entry.state();
        // It may have been wiped while it was being read.
        if state.is_lost {
            return Err(Exit::Bypass);
        }
        self.call.saved(0, state.served(self.id, length, self.disk.supply.now()));
        self.rest.start += length;
        self.sent = chunk.clone();
        Ok(chunk)
    }

    pub fn transfer(&self) -> Transfer {
        let source = self.disk.supply.source.clone();
        let version = self.entry().version.clone();
        Transfer::unopened(source, self.call.clone(), version, self.rest.clone())
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.entry().state().leave(self.id, self.disk.supply.now());
        self.entry().replan.notify_one();
    }
}
