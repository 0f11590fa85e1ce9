//! A file's copies in the two stores, as one.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::bucket::block::BLOCK;
use super::bucket::{BucketCopy, BucketStore, ReadAhead};
use super::capacity::{CopyKey, Reservation};
use super::disk::{DiskStore, OpenCopy};
use crate::base::lock;
use crate::base::outage::RETRY_BUDGET;
use crate::download::cache::spans::Spans;
use crate::download::file::FileIds;
use crate::download::storage::ContentHeaders;
use crate::download::versions::Current;
use crate::shared::{Evictions, PathId};

/// Bounds a manifest, however scattered the ranges that callers ask for.
pub const MAX_SPANS: usize = 4096;

/// At least one of them is there.
#[derive(Clone)]
pub struct Stores {
    pub disk: Option<Arc<DiskStore>>,
    pub bucket: Option<Arc<BucketStore>>,
}

/// One version of one file.
pub struct Copies {
    stores: Stores,
    file: FileIds,
    path: String,
    current: Mutex<Current>,
    disk: Mutex<Option<Arc<OpenCopy>>>,
    bucket: Mutex<Option<Arc<BucketCopy>>>,
    opening_the_disk: tokio::sync::Mutex<()>,
    opening_the_bucket: tokio::sync::Mutex<()>,
}

/// Room for the file in each store that has it, for as long as one reader needs it.
pub struct Reservations {
    disk: Option<Reservation>,
    bucket: Option<Reservation>,
}

/// What one reader keeps between its reads.
#[derive(Default)]
pub struct Cursor {
    read_ahead: ReadAhead,
    /// The last chunk from the disk.
    recycled: Bytes,
}

impl Stores {
    /// Whether a store has found nothing to evict.
    pub fn is_full(&self) -> bool {
        self.disk.iter().any(|disk| disk.capacity.is_full())
            || self.bucket.iter().any(|bucket| bucket.capacity.is_full())
    }

    /// The setting to change for a file of this size that no store has room for.
    pub fn cure_for(&self, size: u64, cache_size: u64) -> &'static str {
        if size > cache_size {
            "it is larger than downloads.cache_size; raise that"
        } else if self.bucket.is_none() && self.disk.as_ref().is_some_and(|disk| disk.is_short()) {
            "the disk would have less than downloads.min_free left; make room, or lower that"
        } else {
            "the files being read take up downloads.cache_size; raise that"
        }
    }
}

impl Reservations {
    pub fn is_empty(&self) -> bool {
        self.disk.is_none() && self.bucket.is_none()
    }
}

impl Copies {
    pub fn new(stores: Stores, file: FileIds, path: String, current: Current) -> Self {
        Self {
            stores,
            file,
            path,
            current: current.into(),
            disk: Mutex::default(),
            bucket: Mutex::default(),
            opening_the_disk: Default::default(),
            opening_the_bucket: Default::default(),
        }
    }

    /// Whether its path has been evicted since it was opened.
    pub fn is_evicted(&self, evictions: &Evictions) -> bool {
        self.file.evicted_at < evictions.of(PathId::of(&self.path))
    }

    pub fn key(&self) -> CopyKey {
        (self.file.id, lock(&self.current).version.clone())
    }

    /// Reserves room and opens the copies, but not the bucket's if the disk holds all of `range`. With
    /// `may_create`, it makes those that are missing.
    pub async fn open(
        &self,
        current: &Current,
        range: &Range<u64>,
        may_create: bool,
    ) -> Reservations {
        *lock(&self.current) = current.clone();
        let mut reservations = Reservations { disk: None, bucket: None };
        if let Some(store) = &self.stores.disk {
            store.ready().await;
            reservations.disk = store.capacity.reserve(&self.key());
            let _opening = self.opening_the_disk.lock().await;
            if self.disk().is_none() {
                let copy =
                    store.open(self.file, current, may_create && reservations.disk.is_some()).await;
                if let Some(copy) = copy {
                    copy.state().manifest.path = Some(self.path.clone());
                    *lock(&self.disk) = Some(Arc::new(copy));
                }
            }
        }
        if let Some(store) = self.stores.bucket.as_ref().filter(|_| !self.is_on_disk(range)) {
            reservations.bucket = store.capacity.reserve(&self.key());
            self.open_the_bucket(may_create).await;
        }
        reservations
    }

    /// The copy on the disk, if it can be read.
    pub fn disk(&self) -> Option<Arc<OpenCopy>> {
        lock(&self.disk).clone().filter(|copy| copy.can_read())
    }

    /// The copy in the bucket, if it can be read.
    pub fn bucket(&self) -> Option<Arc<BucketCopy>> {
        lock(&self.bucket).clone().filter(|copy| copy.can_read())
    }

    pub fn is_on_disk(&self, range: &Range<u64>) -> bool {
        self.disk().is_some_and(|copy| copy.state().manifest.held.holds(range))
    }

    /// The bytes that can be read now.
    pub fn held(&self) -> Spans {
        let mut held =
            self.disk().map(|copy| copy.state().manifest.held.clone()).unwrap_or_default();
        self.bucket().iter().for_each(|copy| held.add(&copy.state().manifest.held));
        held
    }

    /// The unit in which bytes can be stored now. `None` if they cannot.
    pub fn write_unit(&self) -> Option<u64> {
        let in_the_bucket = self.bucket().filter(|copy| copy.can_write()).map(|_| BLOCK);
        in_the_bucket.or_else(|| self.disk().filter(|copy| copy.can_write()).map(|_| 1))
    }

    pub fn headers(&self) -> ContentHeaders {
        let on_disk = self.disk().map(|copy| copy.state().manifest.headers.clone());
        let in_the_bucket = || Some(self.bucket()?.state().manifest.headers.clone());
        on_disk.filter(|headers| !headers.is_empty()).or_else(in_the_bucket).unwrap_or_default()
    }

    pub fn set_headers(&self, headers: &ContentHeaders) {
        if !headers.is_empty() {
            self.disk().iter().for_each(|copy| copy.state().manifest.headers.clone_from(headers));
            self.bucket().iter().for_each(|copy| copy.state().manifest.headers.clone_from(headers));
        }
    }

    /// The first bytes of `range`. `None` if they are not held, or no longer.
    pub async fn read(&self, range: Range<u64>, cursor: &mut Cursor) -> Option<Bytes> {
        let held = |spans: &Spans| Some(range.start..spans.end_of(range.start)?.min(range.end));
        let disk = self.disk();
        let on_disk = disk.as_ref().and_then(|copy| held(&copy.state().manifest.held));
        if let Some((copy, held)) = disk.as_ref().zip(on_disk) {
            cursor.recycled = copy.read(held, std::mem::take(&mut cursor.recycled)).await?;
            return Some(cursor.recycled.clone());
        }
        let bucket = self.bucket()?;
        let in_the_bucket = held(&bucket.state().manifest.held)?;
        let bytes = cursor.read_ahead.read(&bucket, in_the_bucket).await?;
        if let Some(disk) =
            disk.filter(|copy| copy.state().manifest.held.ranges().len() < MAX_SPANS)
        {
            disk.write(range.start, bytes.clone()).await;
        }
        Some(bytes)
    }

    /// Makes what is held survive this process, and learns what other replicas have saved. `may_wait` and the
    /// result are those of [`BucketCopy::sync`].
    pub async fn sync(&self, may_wait: bool) -> bool {
        let is_wanted = |store: &Arc<BucketStore>| store.capacity.is_reserved(&self.key());
        if self.stores.bucket.as_ref().is_some_and(is_wanted) {
            self.open_the_bucket(true).await;
        }
        self.set_headers(&self.headers());
        let saving = self.disk().map(|copy| tokio::spawn(async move { copy.save().await }));
        let mut was_behind = false;
        if let Some(copy) = self.bucket() {
            was_behind = copy.sync(may_wait).await == Ok(true);
        }
        // A disk that hangs must not hold up the bucket's next sync.
        if let Some(saving) = saving {
            let _ = tokio::time::timeout(RETRY_BUDGET, saving).await;
        }
        was_behind
    }

    pub async fn close(&self) {
        lock(&self.disk).take();
        let (bucket, confirmed_at) = (lock(&self.bucket).take(), lock(&self.current).confirmed_at);
        if let Some(copy) = bucket {
            copy.close(confirmed_at).await;
        }
    }

    async fn open_the_bucket(&self, may_create: bool) {
        let _opening = self.opening_the_bucket.lock().await;
        let is_open = lock(&self.bucket).as_ref().is_some_and(|copy| !copy.state().is_gone);
        let Some(store) = self.stores.bucket.as_ref().filter(|_| !is_open) else { return };
        let current = lock(&self.current).clone();
        let may_create = may_create && store.capacity.is_reserved(&self.key());
        if let Ok(Some(copy)) = BucketCopy::open(store, self.file, &current, may_create).await {
            copy.state().manifest.path = Some(self.path.clone());
            *lock(&self.bucket) = Some(copy);
        }
    }
}
