//! Takes the fills' bytes, puts them together in blocks, and stores those in the bucket.

mod room;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::super::archive::block::{BLOCK, Draft, first_part};
use super::super::archive::name::CopyName;
use super::super::archive::{Booking, Shortage};
use super::super::entry::Entry;
use super::super::fill::{self, Sink};
use super::super::progress::Id;
use super::super::spans::{Spans, length};
use super::Fleet;
use crate::base::lock;
use crate::store;

/// The fills of a file wait while this many of its blocks are ready and not yet stored.
const MAX_BACKLOG: usize = 24;
/// For this long after that, the bucket counts as the limit.
const BACKED_UP_FOR: Duration = Duration::from_secs(2);
/// While other fills wait for memory, a draft may take this long. Storing it sooner would have each block
/// rewritten many times.
const MAX_HOLD: Duration = Duration::from_secs(4);

pub struct Uploads {
    fleet: Arc<Fleet>,
    pub copy: CopyName,
    entry: Arc<Entry>,
    booking: tokio::sync::Mutex<Booking>,
    /// What that has made sure of, for the fills to see while it books more.
    booked: AtomicU64,
    /// Whether a reader wants so much that the whole file must be sure of room.
    pub claims: AtomicBool,
    /// Locked after the entry's state.
    blocks: Mutex<Blocks>,
    backlog: watch::Sender<usize>,
}

#[derive(Default)]
struct Blocks {
    /// What the bucket holds. The entry holds the drafts' bytes too.
    published: Spans,
    drafts: BTreeMap<u64, Held>,
    being_stored: BTreeSet<u64>,
    shortage: Option<Shortage>,
    backed_up_at: Option<Instant>,
}

/// A draft, and its part of the memory that all drafts share.
struct Held {
    draft: Draft,
    began_at: Instant,
    _memory: OwnedSemaphorePermit,
}

impl Uploads {
    pub fn new(
        fleet: Arc<Fleet>,
        copy: CopyName,
        entry: Arc<Entry>,
        booking: Booking,
    ) -> Arc<Self> {
        let published = entry.state().progress.held.clone();
        Arc::new(Self {
            fleet,
            copy,
            entry,
            booked: AtomicU64::new(0),
            booking: booking.into(),
            claims: AtomicBool::new(false),
            blocks: Mutex::new(Blocks { published, ..Blocks::default() }),
            backlog: watch::Sender::new(0),
        })
    }

    pub fn published(&self) -> Spans {
        lock(&self.blocks).published.clone()
    }

    /// Why nothing more can be stored, if so.
    pub fn shortage(&self) -> Option<Shortage> {
        lock(&self.blocks).shortage.clone()
    }

    pub fn give_up(&self) {
        lock(&self.blocks).shortage = Some(Shortage::Bucket);
    }

    pub fn is_idle(&self) -> bool {
        let blocks = lock(&self.blocks);
        blocks.drafts.is_empty() && blocks.being_stored.is_empty()
    }

    /// The work of storing each draft that is due. The `unfinished` wait, while they may.
    pub fn take_due(
        self: &Arc<Self>,
        unfinished: &BTreeSet<u64>,
    ) -> Vec<impl Future<Output = ()> + use<>> {
        let is_short = self.fleet.drafts.available_permits() == 0;
        let mut blocks = lock(&self.blocks);
        let Blocks { drafts, being_stored, .. } = &mut *blocks;
        let is_due = |number: &u64, held: &mut Held| {
            let is_in_the_way = is_short && held.began_at.elapsed() >= MAX_HOLD;
            let may_wait =
                unfinished.contains(number) && !held.draft.is_complete() && !is_in_the_way;
            !may_wait && being_stored.insert(*number)
        };
        let due = drafts.extract_if(.., is_due);
        let work = due.map(|(number, held)| self.clone().upload(number, held)).collect();
        self.backlog.send_replace(being_stored.len());
        if being_stored.len() >= MAX_BACKLOG {
            blocks.backed_up_at = Some(Instant::now());
        }
        work
    }

    /// Takes in bytes that another filler has stored.
    pub fn adopt(&self, stored: &Spans) {
        let mut state = self.entry.state();
        let stored: Vec<_> = stored.within(0..self.copy.version.size).collect();
        state.progress.held.extend(stored.iter().cloned());
        lock(&self.blocks).published.extend(stored);
    }

    /// Has these bytes fetched again, if the bucket was taken to hold them.
    pub fn forget(&self, lost: &Spans) {
        let mut state = self.entry.state();
        let mut blocks = lock(&self.blocks);
        for range in blocks.published.and(lost).ranges() {
            state.progress.held.remove(range.clone());
            blocks.published.remove(range.clone());
        }
    }

    async fn upload(self: Arc<Self>, number: u64, mut held: Held) {
        let outcome = self.merge_and_write(number, &mut held.draft).await;
        let range = held.draft.range();
        if outcome.is_ok() {
            let replaced: Spans = held.draft.held.gaps(range.clone()).collect();
            self.forget(&replaced);
        }
        let mut state = self.entry.state();
        let mut blocks = lock(&self.blocks);
        let stored = held.draft.held.ranges().iter().cloned();
        if outcome.is_ok() {
            state.progress.held.extend(stored.clone());
            blocks.published.extend(stored);
        } else {
            blocks.shortage = Some(Shortage::Bucket);
            blocks.drafts.clear();
            state.progress.held = blocks.published.clone();
        }
        blocks.being_stored.remove(&number);
        self.backlog.send_replace(blocks.being_stored.len());
    }

    async fn merge_and_write(&self, number: u64, draft: &mut Draft) -> store::Result<()> {
        let archive = &self.fleet.archive;
        let _place = self.fleet.uploads.acquire().await;
        // Whatever is known of it here: a replica that filled alone may have stored more.
        if !draft.is_complete()
            && let Some(stored) = archive.read(&self.copy, number).await?
        {
            draft.merge(&stored);
        }
        archive.write(&self.copy, number, draft).await
    }

    /// For bytes of one block. False if that needs a draft, and there is no `memory` for one.
    fn try_to_add(
        &self,
        fill: Id,
        at: u64,
        bytes: &[u8],
        memory: Option<OwnedSemaphorePermit>,
    ) -> Result<bool, fill::Error> {
        let range = at..at + bytes.len() as u64;
        let number = at / BLOCK;
        let mut state = self.entry.state();
        let mut blocks = lock(&self.blocks);
        if blocks.shortage.is_some() {
            return Err(fill::Error::NoRoom);
        }
        if state.progress.missing(range.clone()) > 0 {
            if let Some(memory) = memory {
                let new = || Held {
                    draft: Draft::new(number, self.copy.version.size),
                    began_at: Instant::now(),
                    _memory: memory,
                };
                blocks.drafts.entry(number).or_insert_with(new);
            }
            let Some(held) = blocks.drafts.get_mut(&number) else { return Ok(false) };
            held.draft.write(at, bytes);
            if range.end == held.draft.range().end {
                self.entry.replan.notify_one();
            }
        }
        state.stored(fill, range);
        Ok(true)
    }
}

#[async_trait]
impl Sink for Uploads {
    async fn store(&self, fill: Id, mut at: u64, mut chunk: Bytes) -> Result<(), fill::Error> {
        let end = at + chunk.len() as u64;
        let missing = self.entry.state().progress.missing(at..end);
        self.book(missing).await.map_err(|_| fill::Error::NoRoom)?;
        while !chunk.is_empty() {
            let part = chunk.split_to(length(&first_part(&(at..end))) as usize);
            if !self.try_to_add(fill, at, &part, None)? {
                let _ = self.backlog.subscribe().wait_for(|blocks| *blocks < MAX_BACKLOG).await;
                let memory = self.fleet.drafts.clone().acquire_owned().await;
                self.try_to_add(fill, at, &part, Some(memory.map_err(|_| fill::Error::NoRoom)?))?;
            }
            at += part.len() as u64;
        }
        Ok(())
    }

    fn is_backed_up(&self) -> bool {
        lock(&self.blocks).backed_up_at.is_some_and(|at| at.elapsed() < BACKED_UP_FOR)
    }
}
