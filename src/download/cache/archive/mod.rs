//! The copies in `downloads.cache_url`. The bucket alone says what it holds, so nothing is lost track
//! of when Redis forgets.

pub mod block;
mod booking;
mod catalog;
pub mod name;
mod presence;
mod sweep;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use block::{Block, Draft};
pub use booking::{Booking, Shortage};
use catalog::Catalog;
pub use catalog::Listed;
use moka::policy::EvictionPolicy;
use name::{CopyName, Mark, VersionId};
pub use presence::Presence;
use tokio::sync::{Notify, watch};

use super::manifest;
use super::spans::{Spans, length};
use super::volume::Manifest;
use crate::base::clock::{Clock, Time};
use crate::download::file::FileId;
use crate::shared::Bucket;
use crate::store::Result;
use crate::token::Tokens;

/// More than the marks of one file come to, with a hundred replicas reading it.
const MAX_MARKS: usize = 999;
const MAX_MANIFEST: usize = 1 << 20;
/// A file of a terabyte.
const MAX_BLOCKS: usize = 1 << 20;
const MAX_FILES: u64 = 4096;

pub struct Archive {
    pub bucket: Arc<Bucket>,
    pub capacity: u64,
    tokens: Arc<Tokens>,
    clock: Clock,
    /// The version that a HEAD last showed of each file, and when.
    versions: moka::sync::Cache<FileId, (VersionId, Time)>,
    /// What the last listing came to.
    bytes: AtomicU64,
    sweep_soon: Notify,
    /// Each task that must finish before the process ends holds a receiver.
    unfinished: watch::Sender<()>,
}

/// A copy that can be read.
pub struct Found {
    pub listed: Listed,
    pub manifest: Manifest,
}

impl Archive {
    pub fn new(bucket: Arc<Bucket>, capacity: u64, tokens: Arc<Tokens>, clock: Clock) -> Arc<Self> {
        let versions = moka::sync::Cache::builder().eviction_policy(EvictionPolicy::lru());
        let archive = Arc::new(Self {
            bucket,
            capacity,
            tokens,
            clock,
            versions: versions.max_capacity(MAX_FILES).build(),
            bytes: AtomicU64::default(),
            sweep_soon: Notify::new(),
            unfinished: watch::Sender::default(),
        });
        tokio::spawn(sweep::keep_tidy(Arc::downgrade(&archive)));
        archive
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Notes what a HEAD has shown, so that the copies of other versions are removed.
    pub fn saw(&self, file: FileId, version: VersionId) {
        let before = self.versions.get(&file);
        self.versions.insert(file, (version, self.clock.now()));
        if before.is_some_and(|(before, _)| before != version) {
            self.sweep_soon.notify_one();
        }
    }

    /// The best copy of this version, or with `None` of the version that came last.
    pub async fn find(
        &self,
        file: &FileId,
        version: Option<VersionId>,
        purged_at: Time,
    ) -> Result<Option<Found>> {
        let items = self.bucket.list(&name::index_of(file), MAX_MARKS).await?;
        let folder = hex::encode(file);
        let objects: Vec<_> =
            items.iter().map(|item| (format!("{folder}/{}", item.name), item.modified)).collect();
        let catalog = Catalog::of(&objects);
        let best = catalog.best(file, version, purged_at);
        if catalog.has_other_than(best) {
            self.sweep_soon.notify_one();
        }
        let Some(listed) = best else { return Ok(None) };
        let name = listed.name.mark(Mark::Manifest);
        let Some(json) = self.bucket.get(&name, MAX_MANIFEST).await? else { return Ok(None) };
        let fits = |manifest: &Manifest| VersionId::of(&manifest.version) == listed.name.version;
        let Some(manifest) = manifest::parse(&json).ok().filter(fits) else {
            // Or it would be chosen again, in place of the copy that replaces it.
            let _ = self.bucket.delete(&[name]).await;
            return Ok(None);
        };
        Ok(Some(Found { listed: listed.clone(), manifest }))
    }

    /// Its blocks must be stored already.
    pub async fn save(&self, copy: &CopyName, manifest: Manifest) -> Result<()> {
        let json = manifest::render(manifest).unwrap_or_default();
        self.bucket.put(&copy.mark(Mark::Manifest), json.into()).await
    }

    /// `None` if it is missing or damaged.
    pub async fn read(&self, copy: &CopyName, number: u64) -> Result<Option<Block>> {
        let stored = self.bucket.get(&copy.block(number), block::MAX_STORED).await?;
        Ok(stored.and_then(|stored| Block::parse(copy, number, stored)))
    }

    pub async fn write(&self, copy: &CopyName, number: u64, draft: &Draft) -> Result<()> {
        self.bucket.put(&copy.block(number), draft.render(copy)).await
    }

    /// The blocks with bytes of `held` that are missing, or too short to have them.
    pub async fn audit(&self, copy: &CopyName, held: &Spans) -> Result<Spans> {
        let mut lost = held.clone();
        let mut items = self.bucket.list(&copy.folder(), MAX_BLOCKS).await?;
        items.sort_by(|first, second| first.name.cmp(&second.name));
        for item in items {
            let Some(number) = name::block_number(&item.name) else { continue };
            let range = block::range_of(number, copy.version.size);
            let expected: u64 = held.within(range.clone()).map(|piece| length(&piece)).sum();
            if item.size >= expected + block::OVERHEAD {
                lost.remove(range);
            }
        }
        Ok(lost)
    }

    /// When a HEAD last showed the copy's version.
    pub async fn confirmed_at(&self, copy: &CopyName) -> Result<Time> {
        let text = self.bucket.get(&copy.mark(Mark::Used), 32).await?.unwrap_or_default();
        Ok(serde_json::from_slice(&text).unwrap_or(copy.stamp.made_at))
    }

    pub async fn confirm(&self, copy: &CopyName, at: Time) -> Result<()> {
        self.bucket.put(&copy.mark(Mark::Used), at.0.to_string().into()).await
    }

    /// To be held by a task that has something to store before the process ends.
    pub fn delay_the_end(&self) -> watch::Receiver<()> {
        self.unfinished.subscribe()
    }

    pub async fn finished(&self) {
        self.unfinished.closed().await;
    }
}
