//! Finds the copies in the bucket, and removes them. It deletes only objects whose names it can read.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use moka::policy::EvictionPolicy;
use tokio::sync::Semaphore;

use super::block::OVERHEAD;
use super::catalog::{Catalog, Listed};
use super::name::{self, BLOCKS, CLOCK, CopyName, INDEX, Mark, VersionId};
use super::window::UploadSlots;
use crate::base::clock::{Clock, Time, secs};
use crate::base::lock;
use crate::download::cache::store::capacity::Capacity;
use crate::download::cache::store::manifest::{CachedFile, Manifest};
use crate::download::file::{FileId, FileIds};
use crate::download::versions::Current;
use crate::redis::RedisKeyspace;
use crate::shared::{Bucket, PathId};
use crate::token::Tokens;

const MAX_COPIES: usize = 2000;
/// More than the marks of one file come to, with a hundred replicas reading it.
const MAX_MARKS: usize = 999;
const MAX_INDEX: usize = 25 * MAX_COPIES;
const MAX_MANIFEST: usize = 1 << 20;
const MAX_VERSIONS: u64 = 4096;
/// In blocks, for the whole process. Each reader holds one or two besides.
const MAX_READ_AHEAD: usize = 48;
/// What S3 lists, or deletes, in one request.
const BATCH: usize = 1000;
const COPIES_AT_ONCE: usize = 16;
/// An admin waits this long for the copies to be deleted. That then goes on unattended.
const PURGE_WAIT: Duration = secs(5);

/// The bucket has begun an outage, which says why.
pub type Result<T> = std::result::Result<T, String>;

pub struct BucketStore {
    pub bucket: Arc<Bucket>,
    pub capacity: Capacity,
    /// The state's, in which replicas agree on a new copy's name.
    pub redis: Option<RedisKeyspace>,
    pub clock: Clock,
    pub uploads: UploadSlots,
    pub read_ahead: Arc<Semaphore>,
    /// The copies that this process has open, by their open marks, with their bytes. The listing lags behind.
    pub open: Mutex<HashMap<String, (CopyName, u64)>>,
    tokens: Arc<Tokens>,
    /// The version that a HEAD last showed of each file, and when.
    versions: moka::sync::Cache<FileId, (VersionId, Time)>,
    /// How many copies there are: those of the last listing, and this process's new ones.
    count: Mutex<usize>,
    sweeping: tokio::sync::Mutex<()>,
}

impl BucketStore {
    pub fn new(
        bucket: Arc<Bucket>,
        cache_size: u64,
        redis: Option<RedisKeyspace>,
        tokens: Arc<Tokens>,
        clock: Clock,
    ) -> Arc<Self> {
        let versions = moka::sync::Cache::builder().eviction_policy(EvictionPolicy::lru());
        Arc::new(Self {
            bucket,
            capacity: Capacity::new(cache_size),
            redis,
            clock,
            uploads: UploadSlots::default(),
            read_ahead: Arc::new(Semaphore::new(MAX_READ_AHEAD)),
            open: Mutex::default(),
            tokens,
            versions: versions.max_capacity(MAX_VERSIONS).build(),
            count: Mutex::default(),
            sweeping: Default::default(),
        })
    }

    /// Never returns.
    pub async fn maintain(&self) {
        tokio::join!(self.bucket.keep_probing(), self.capacity.keep_sweeping(|| self.sweep()));
    }

    /// `None` if the bucket must not be used: it cannot be read, or this replica cannot read the state,
    /// and so knows neither of a purge nor of a suspension.
    pub fn purged_at(&self) -> Option<Time> {
        self.tokens.purged_at().filter(|_| self.bucket.outages.can_read())
    }

    /// Like [`Self::purged_at`], but an eviction of the file counts too.
    pub fn cleared_at(&self, file: &FileId) -> Option<Time> {
        Some(self.purged_at()?.max(self.tokens.evicted_at(PathId::of_file(file))))
    }

    /// Notes what a HEAD has shown, so that the copies of other versions are removed.
    pub fn saw(&self, file: FileIds, version: VersionId) {
        if self.versions.get(&file.id).is_some_and(|(before, _)| before != version) {
            self.capacity.sweep_soon();
        }
        file.all().for_each(|id| self.versions.insert(id, (version, self.clock.now())));
    }

    /// Whether a HEAD has last shown another version of the file.
    pub fn is_outdated(&self, file: &FileId, version: VersionId) -> bool {
        self.versions.get(file).is_some_and(|(seen, _)| seen != version)
    }

    pub fn added_a_copy(&self) {
        let mut count = lock(&self.count);
        *count += 1;
        if *count > MAX_COPIES {
            self.capacity.sweep_soon();
        }
    }

    /// The best copy of this version, or with `None` of the version that came last.
    pub async fn find(
        &self,
        file: FileIds,
        version: Option<VersionId>,
    ) -> Result<Option<(Listed, Manifest)>> {
        let purged_at = self.purged_at().ok_or_else(String::new)?.max(file.evicted_at);
        let mut objects = Vec::new();
        for id in file.all() {
            let items = self.bucket.list(&name::index_of(&id), MAX_MARKS).await?;
            objects.extend(
                items
                    .iter()
                    .map(|item| (format!("{}/{}", hex::encode(id), item.name), item.modified)),
            );
        }
        let catalog = Catalog::of(&objects);
        let best = file.all().filter_map(|id| catalog.best(&id, version, purged_at));
        let best = best.max_by_key(|copy| copy.bytes());
        if catalog.copies().count() > usize::from(best.is_some()) {
            self.capacity.sweep_soon();
        }
        let Some(listed) = best else { return Ok(None) };
        Ok(self.manifest(&listed.name).await?.map(|manifest| (listed.clone(), manifest)))
    }

    /// `None` if the copy has been removed, or its manifest is damaged.
    pub async fn manifest(&self, copy: &CopyName) -> Result<Option<Manifest>> {
        let name = copy.mark(Mark::Manifest);
        let Some(json) = self.bucket.get(&name, MAX_MANIFEST).await? else { return Ok(None) };
        let fits = |manifest: &Manifest| VersionId::of(&manifest.version) == copy.version;
        let manifest = Manifest::parse(&json).ok().filter(fits);
        if manifest.is_none() {
            // With its damaged manifest the copy would be chosen again, in place of its successor.
            let _ = self.bucket.delete(&[name]).await;
            self.capacity.sweep_soon();
        }
        Ok(manifest)
    }

    /// The version that came last, with when it was last seen, if it is wholly in the bucket.
    pub async fn complete(&self, file: FileIds) -> Option<Current> {
        let (Listed { name, .. }, manifest) = self.find(file, None).await.ok()??;
        let used = self.bucket.get(&name.mark(Mark::Used), 32).await.ok()?.unwrap_or_default();
        let confirmed_at = serde_json::from_slice(&used).unwrap_or(name.stamp.made_at);
        manifest
            .is_complete()
            .then(|| Current::remembered(manifest.version, manifest.modified, confirmed_at))
    }

    /// Notes that upstream says that a file is gone. Its copy is kept, but no longer stands in for it.
    pub async fn disown(&self, file: FileIds) {
        if let Ok(Some((listed, _))) = self.find(file, None).await {
            let _ = self.bucket.put(&listed.name.mark(Mark::Used), "0".into()).await;
        }
    }

    /// Deletes the copies that a purge has cleared. Those that are being read go when they no longer are.
    pub async fn purge(self: &Arc<Self>) {
        let store = self.clone();
        let _ = tokio::time::timeout(PURGE_WAIT, tokio::spawn(async move { store.sweep().await }))
            .await;
    }

    /// Like [`Self::purge`], after an eviction. Only its manifest tells the path of a copy that has a query.
    pub async fn evict(self: &Arc<Self>) {
        let store = self.clone();
        let evict = async move {
            store.sweep().await;
            let copies = store.described().await?.into_iter();
            let closed = copies.filter(|(copy, _, is_cleared)| *is_cleared && !copy.is_open);
            store.remove_all(closed.map(|(copy, ..)| copy).collect()).await
        };
        let _ = tokio::time::timeout(PURGE_WAIT, tokio::spawn(evict)).await;
    }

    pub async fn list(&self) -> Result<Vec<CachedFile>> {
        let copies = self.described().await?.into_iter();
        let usable =
            copies.filter(|(_, manifest, is_cleared)| !is_cleared && !manifest.held.is_empty());
        Ok(usable.map(|(copy, manifest, _)| manifest.describe("bucket", copy.used_at)).collect())
    }

    /// Every copy with its manifest, and whether a purge or an eviction has cleared it.
    async fn described(&self) -> Result<Vec<(Listed, Manifest, bool)>> {
        let purged_at =
            self.purged_at().ok_or("it cannot be used; see `wme-proxy admin status`")?;
        let evictions = self.tokens.clearings().borrow().evictions.clone();
        let (catalog, _) = self.catalog().await?;
        let describe = async |copy: Listed| {
            Ok(self.manifest(&copy.name).await?.map(|manifest| {
                let cleared_at = purged_at.max(manifest.last_eviction(&copy.name.file, &evictions));
                let is_cleared = copy.name.stamp.is_cleared_by(cleared_at);
                (copy, manifest, is_cleared)
            }))
        };
        let copies = stream::iter(Vec::from_iter(catalog.copies().cloned())).map(describe);
        let copies: Result<Vec<_>> = copies.buffer_unordered(COPIES_AT_ONCE).try_collect().await;
        Ok(copies?.into_iter().flatten().collect())
    }

    /// What the index says, and whether that is all of it.
    async fn catalog(&self) -> Result<(Catalog, bool)> {
        let items = self.bucket.list(INDEX, MAX_INDEX).await?;
        let objects = Vec::from_iter(items.into_iter().map(|item| (item.name, item.modified)));
        Ok((Catalog::of(&objects), objects.len() < MAX_INDEX))
    }

    async fn sweep(&self) {
        let _sweeping = self.sweeping.lock().await;
        // A bucket that takes no writes is swept too, as it may be full of what is useless.
        match self.purged_at() {
            Some(purged_at) if self.remove_what_must_go(purged_at).await.is_ok() => {}
            _ => self.capacity.sweep_soon(),
        }
    }

    /// Removes the copies that are useless, or else those beyond the size, unless they are open.
    async fn remove_what_must_go(&self, purged_at: Time) -> Result<()> {
        self.bucket.touch(CLOCK, Bytes::new()).await;
        // Listed before the index, or a new copy's blocks could be seen without its marks.
        let folders = self.bucket.folders(BLOCKS).await?;
        let (mut catalog, is_whole) = self.catalog().await?;
        lock(&self.open).values().for_each(|(name, bytes)| catalog.add_open(*name, *bytes));
        let stored = catalog.copies().map(Listed::bytes).fold(0, u64::saturating_add);
        self.capacity.counted(stored, self.capacity.limit());

        let is_useless = |copy: &&Listed| {
            let cleared_at = self.cleared_at(&copy.name.file).unwrap_or(purged_at);
            catalog.is_useless(copy, self.versions.get(&copy.name.file), cleared_at)
        };
        let (useless, useful): (Vec<_>, Vec<_>) = catalog.copies().partition(is_useless);
        let named = folders.iter().filter_map(|folder| CopyName::parse_folder(folder));
        let orphans =
            named.filter(|name| is_whole && !catalog.contains(name)).map(Listed::unmarked);
        let closed = useless.iter().filter(|copy| !copy.is_open).map(|copy| (*copy).clone());
        let frees_room = closed.clone().any(|copy| copy.bytes() > 0);
        self.remove_all(closed.chain(orphans).collect()).await?;
        if frees_room {
            // The removal may have taken minutes, so this listing no longer says what is open.
            self.capacity.sweep_soon();
            return Ok(());
        }

        let closed = useful.iter().filter(|copy| !copy.is_open);
        let mut candidates = Vec::from_iter(closed.map(|copy| ((*copy).clone(), copy.bytes())));
        candidates.sort_by_key(|(copy, _)| copy.used_at);
        let victims = self.capacity.victims(candidates, useful.len(), MAX_COPIES);
        *lock(&self.count) = useful.len() - victims.len();
        self.remove_all(victims).await
    }

    async fn remove_all(&self, copies: Vec<Listed>) -> Result<()> {
        let copies = stream::iter(copies).map(Ok);
        copies.try_for_each_concurrent(COPIES_AT_ONCE, |copy| self.remove(copy)).await
    }

    /// Frees the room batch by batch, as a large copy takes minutes.
    async fn remove(&self, copy: Listed) -> Result<()> {
        let (bucket, name) = (&self.bucket, copy.name);
        bucket.delete(&[name.mark(Mark::Manifest)]).await?;
        let mut counted = copy.bytes();
        loop {
            let items = bucket.list(&name.folder(), BATCH).await?;
            let blocks = items.iter().filter(|item| name::block_number(&item.name).is_some());
            let names = Vec::from_iter(
                blocks.clone().map(|item| format!("{}/{}", name.folder(), item.name)),
            );
            bucket.delete(&names).await?;
            if items.len() < BATCH || names.is_empty() {
                break;
            }
            let freed = counted.min(blocks.map(|item| item.size.saturating_sub(OVERHEAD)).sum());
            self.capacity.freed(freed);
            counted -= freed;
        }
        self.capacity.freed(counted);
        bucket.remove_folder(&name.folder()).await;
        bucket.delete(&Vec::from_iter(copy.marks.iter().map(|mark| name.mark(*mark)))).await?;
        bucket.remove_folder(&name::index_of(&name.file)).await;
        Ok(())
    }
}
