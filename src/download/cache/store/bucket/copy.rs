//! One open copy in the bucket.
//!
//! Any replica may write any block, as all would write the same bytes. Each merges what it knows to be
//! held into the one manifest, again if another has overwritten that. Buckets cope badly with many writes to
//! one name, so a replica first gives the others time to do it.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::block::{self, BLOCK, Block};
use super::catalog::{Listed, OPEN_FOR};
use super::name::{self, CopyName, Mark, VersionId};
use super::store::{BucketStore, Result};
use super::window::UploadSlot;
use crate::base::clock::{Time, secs};
use crate::base::lock;
use crate::download::cache::spans::{Spans, length};
use crate::download::cache::store::manifest::Manifest;
use crate::download::file::FileIds;
use crate::download::versions::Current;
use crate::shared::Stamp;

/// A file of a terabyte.
const MAX_BLOCKS: usize = 1 << 20;
/// Long enough for the first replica to list the copy in the index, even while the bucket fails.
const NAME_AGREED_FOR: Duration = secs(20);

pub struct BucketCopy {
    pub name: CopyName,
    pub store: Arc<BucketStore>,
    open_mark: String,
    state: Mutex<State>,
    /// Locked during a sync.
    marks: tokio::sync::Mutex<Marks>,
}

pub struct State {
    pub manifest: Manifest,
    /// What this process has written.
    pub written: Spans,
    /// Bytes that were said to be held and were not. Only a new write makes them count again.
    lost: Spans,
    /// More may be lost than has been noticed.
    needs_an_audit: bool,
    /// It was evicted or cleared.
    pub is_gone: bool,
}

struct Marks {
    opened_at: Option<Instant>,
    /// Those that state the copy's size.
    sizes: Vec<Mark>,
    /// Whether the stored manifest is known to list every byte.
    is_complete: bool,
    /// Whether a manifest has been seen. The replica that named a new copy may not have written it yet.
    has_a_manifest: bool,
    /// What was held at the last sync.
    last_held: Spans,
}

impl BucketCopy {
    /// The best copy of this version, or with `may_create` a new one.
    pub async fn open(
        store: &Arc<BucketStore>,
        file: FileIds,
        current: &Current,
        may_create: bool,
    ) -> Result<Option<Arc<Self>>> {
        let version = VersionId::of(&current.version);
        if let Some((listed, manifest)) = store.find(file, Some(version)).await? {
            return Ok(Some(Self::new(store, listed, manifest)));
        }
        // A new copy of an old version would pass for the latest.
        let may_create =
            may_create && store.bucket.outages.can_write() && !store.is_outdated(&file.id, version);
        let Some(purged_at) = store.purged_at().filter(|_| may_create) else {
            return Ok(None);
        };
        let purged_at = purged_at.max(file.evicted_at);
        let proposal =
            CopyName::new(file.id, version, Stamp { made_at: store.clock.now(), purged_at });
        let name = agree(store, proposal).await.unwrap_or(proposal);
        let copy = Self::new(store, Listed::unmarked(name), Manifest::empty(current));
        // The open mark comes first, or a sweep would take the empty copy for abandoned.
        copy.keep_open(&mut *copy.marks.lock().await).await?;
        if name == proposal {
            copy.save(Manifest::empty(current), &mut *copy.marks.lock().await).await?;
        }
        store.added_a_copy();
        Ok(Some(copy))
    }

    fn new(store: &Arc<BucketStore>, listed: Listed, manifest: Manifest) -> Arc<Self> {
        let Listed { name, marks, .. } = listed;
        let marks = Marks {
            opened_at: None,
            has_a_manifest: marks.contains(&Mark::Manifest),
            sizes: marks.into_iter().filter(|mark| matches!(mark, Mark::Room { .. })).collect(),
            is_complete: manifest.is_complete(),
            last_held: Spans::default(),
        };
        let (written, lost) = Default::default();
        let open_mark = name.mark(Mark::Open { writer: fastrand::u32(..) });
        lock(&store.open).insert(open_mark.clone(), (name, 0));
        Arc::new(Self {
            name,
            store: store.clone(),
            open_mark,
            state: State { manifest, written, lost, needs_an_audit: false, is_gone: false }.into(),
            marks: marks.into(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Whether it is not marked as open yet, or has lost blocks.
    pub fn needs_a_sync(&self) -> bool {
        let is_unmarked = self.marks.try_lock().is_ok_and(|marks| marks.opened_at.is_none());
        (is_unmarked && self.store.bucket.outages.can_write()) || self.state().needs_an_audit
    }

    pub fn can_read(&self) -> bool {
        !self.state().is_gone && self.store.bucket.outages.can_read()
    }

    pub fn can_write(&self) -> bool {
        self.can_read() && self.store.bucket.outages.can_write() && !self.store.capacity.is_full()
    }

    /// A range within one block. If the block is missing or damaged, it is no longer held afterwards.
    pub async fn read(&self, range: Range<u64>) -> Option<Bytes> {
        let number = range.start / BLOCK;
        let stored =
            self.store.bucket.get(&self.name.block(number), block::MAX_STORED).await.ok()?;
        let bytes =
            stored.and_then(|stored| Block::parse(&self.name, number, stored)?.read(&range));
        if bytes.is_none() {
            let mut state = self.state();
            state.lose(block::range_of(number, self.name.version.size));
            state.needs_an_audit = true;
        }
        bytes
    }

    pub async fn upload_slot(&self) -> UploadSlot {
        self.store.uploads.take().await
    }

    /// Writes a whole block, and says whether it did.
    pub async fn write(&self, number: u64, chunks: Vec<Bytes>, _slot: UploadSlot) -> bool {
        let range = block::range_of(number, self.name.version.size);
        let space =
            if self.can_write() { self.store.capacity.take(length(&range)).await } else { None };
        let Some(space) = space else { return false };
        let stored = block::render(&self.name, number, &chunks);
        if self.store.bucket.put(&self.name.block(number), stored).await.is_err() {
            return false;
        }
        let mut state = self.state();
        state.written.insert(range.clone());
        state.learn(&Spans::from_iter([range.clone()]));
        lock(&self.store.open)
            .insert(self.open_mark.clone(), (self.name, state.manifest.held.bytes()));
        space.fill(length(&range));
        true
    }

    /// Keeps the copy open, and brings its manifest and this process's knowledge in line. With `may_wait`,
    /// bytes that are new since the last sync are left to the next. Says whether the manifest was behind.
    pub async fn sync(&self, may_wait: bool) -> Result<bool> {
        let mut marks = self.marks.lock().await;
        if self.store.bucket.outages.can_write() {
            self.keep_open(&mut marks).await?;
        }
        if std::mem::take(&mut self.state().needs_an_audit) {
            marks.is_complete = false;
            self.audit().await?;
        }
        if marks.is_complete {
            return Ok(false);
        }
        let stored = self.store.manifest(&self.name).await?;
        if stored.is_none() && marks.has_a_manifest {
            self.state().is_gone = true;
            return Ok(false);
        }
        marks.has_a_manifest = stored.is_some();
        stored.iter().for_each(|stored| self.state().merge(stored));
        let listed = stored.map(|stored| stored.held).unwrap_or_default();
        let merged = self.state().manifest.clone();
        let is_behind = merged.held != listed && self.store.bucket.outages.can_write();
        marks.is_complete = merged.is_complete() && merged.held == listed;
        let overdue = std::mem::replace(&mut marks.last_held, merged.held.clone()).without(&listed);
        // Bytes that are listed and lost are not left to others, who may not know.
        let can_wait = may_wait && overdue.is_empty() && listed.without(&merged.held).is_empty();
        if is_behind && !can_wait {
            self.mark_size(&mut marks, merged.held.bytes()).await?;
            self.save(merged, &mut marks).await?;
        }
        Ok(is_behind)
    }

    /// Lets the copy be evicted, as the one that was used last. `confirmed_at` is when a HEAD last showed it.
    pub async fn close(&self, confirmed_at: Time) {
        let bucket = &self.store.bucket;
        if self.marks.lock().await.opened_at.is_some() {
            if self.can_read() {
                bucket.touch(&self.name.mark(Mark::Used), confirmed_at.0.to_string().into()).await;
            }
            let _ = bucket.delete(std::slice::from_ref(&self.open_mark)).await;
        }
        let CopyName { file, version, stamp, .. } = self.name;
        if self.store.is_outdated(&file, version)
            || self.store.cleared_at(&file).is_some_and(|at| stamp.is_cleared_by(at))
        {
            self.store.capacity.sweep_soon();
        }
    }

    async fn save(&self, manifest: Manifest, marks: &mut Marks) -> Result<()> {
        let (name, held) = (self.name.mark(Mark::Manifest), manifest.held.clone());
        let lists_all = |json: &[u8]| {
            Manifest::parse(json).is_ok_and(|stored| held.without(&stored.held).is_empty())
        };
        self.store.bucket.put_shared(&name, manifest.render().into(), lists_all).await?;
        marks.has_a_manifest = true;
        Ok(())
    }

    async fn keep_open(&self, marks: &mut Marks) -> Result<()> {
        if marks.opened_at.is_none_or(|at| at.elapsed() >= OPEN_FOR / 3) {
            self.store.bucket.put(&self.open_mark, Bytes::new()).await?;
            marks.opened_at = Some(Instant::now());
        }
        Ok(())
    }

    async fn mark_size(&self, marks: &mut Marks, bytes: u64) -> Result<()> {
        let new = Mark::size(bytes);
        self.store.bucket.put_shared(&self.name.mark(new), Bytes::new(), |_| true).await?;
        let old =
            std::mem::replace(&mut marks.sizes, vec![new]).into_iter().filter(|old| *old != new);
        self.store.bucket.delete(&Vec::from_iter(old.map(|old| self.name.mark(old)))).await
    }

    /// Finds the blocks that are missing or too short, so that those are fetched again together.
    async fn audit(&self) -> Result<()> {
        let held = self.state().manifest.held.clone();
        let mut items = self.store.bucket.list(&self.name.folder(), MAX_BLOCKS).await?;
        items.sort_by(|first, second| first.name.cmp(&second.name));
        let is_intact = |number, size| {
            let range = block::range_of(number, self.name.version.size);
            let expected: u64 = held.within(range.clone()).map(|piece| length(&piece)).sum();
            (size >= expected + block::OVERHEAD).then_some(range)
        };
        let sound =
            items.iter().filter_map(|item| is_intact(name::block_number(&item.name)?, item.size));
        let lost = held.without(&sound.collect());
        lost.ranges().iter().for_each(|range| self.state().lose(range.clone()));
        Ok(())
    }
}

impl Drop for BucketCopy {
    fn drop(&mut self) {
        lock(&self.store.open).remove(&self.open_mark);
    }
}

impl State {
    /// Notes bytes that a replica has just written.
    pub fn learn(&mut self, written: &Spans) {
        self.manifest.held.add(written);
        self.lost = self.lost.without(written);
    }

    fn lose(&mut self, range: Range<u64>) {
        self.manifest.held.remove(range.clone());
        self.written.remove(range.clone());
        self.lost.insert(range);
    }

    fn merge(&mut self, stored: &Manifest) {
        self.manifest.held.add(&stored.held.without(&self.lost));
        if self.manifest.headers.is_empty() {
            self.manifest.headers = stored.headers.clone();
        }
    }
}

/// The name that was proposed first, of replicas that begin a file at the same moment.
async fn agree(store: &BucketStore, proposal: CopyName) -> Option<CopyName> {
    let CopyName { file, version, stamp, .. } = proposal;
    let key = format!("copy:1:{}:{}:{version}", stamp.purged_at.0, hex::encode(file));
    let first =
        store.redis.as_ref()?.note_first(&key, &proposal.id(), NAME_AGREED_FOR).await.ok()?;
    CopyName::parse_folder(&first).filter(|name| (name.file, name.version) == (file, version))
}
