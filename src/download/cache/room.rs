//! Keeps the copies within `downloads.cache_size` and `downloads.min_free`: the index, with the
//! volume that it describes.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::OwnedMutexGuard;
use tracing::warn;

use super::entry::Entry;
use super::index::{Index, NoRoom};
use super::volume::{Found, Name, Volume};
use crate::base::clock::{Clock, secs};
use crate::base::lock;
use crate::config;
use crate::download::file::FileId;
use crate::download::versions::Current;

/// How soon it is noticed that something else fills the disk.
const MEASURE_EVERY: Duration = secs(2);
/// Removing a large file can take many seconds. A download waits no longer than this for it.
const MAX_WAIT: Duration = Duration::from_millis(300);

pub struct Room {
    pub volume: Box<dyn Volume>,
    pub capacity: u64,
    min_free: u64,
    index: Mutex<Index<Arc<Entry>>>,
    /// Held while files are removed or the volume is measured, or their bytes would count twice.
    tidying: Arc<tokio::sync::Mutex<()>>,
    clock: Clock,
}

/// Keeps an entry from eviction.
pub struct InUse {
    pub entry: Arc<Entry>,
    /// False if a download has claimed its room. It can be read until that is needed.
    pub is_safe: bool,
    room: Arc<Room>,
}

/// Room for bytes that are being written. What is not kept is given back.
pub struct Booking<'a> {
    room: &'a Room,
    name: Name,
    bytes: u64,
}

impl Room {
    pub fn new(
        volume: Box<dyn Volume>,
        mut found: Vec<Found>,
        settings: &config::Downloads,
        clock: Clock,
    ) -> Arc<Self> {
        let mut index = Index::new(settings.cache_size);
        // Of two copies of a file, the later stays.
        found.sort_by_key(|found| found.used_at);
        for Found { name, manifest, used_at } in found {
            let bytes = manifest.held.bytes();
            index.insert(name, Entry::found(name, manifest, used_at), bytes, used_at);
        }
        let room = Arc::new(Self {
            volume,
            capacity: settings.cache_size,
            min_free: settings.min_free,
            index: Mutex::new(index),
            tidying: Arc::default(),
            clock,
        });
        tokio::spawn(keep_measuring(Arc::downgrade(&room)));
        room
    }

    pub fn current(&self, file: &FileId) -> Option<Arc<Entry>> {
        lock(&self.index).current(file).cloned()
    }

    pub fn is_current(&self, entry: &Entry) -> bool {
        self.current(&entry.name.file).is_some_and(|current| current.name == entry.name)
    }

    /// The entry for this version, in place of an older one's. `None` if a newer one has come.
    pub fn enter(self: &Arc<Self>, file: FileId, current: &Current) -> Option<InUse> {
        let mut index = lock(&self.index);
        let entry = match index.current(&file) {
            Some(entry) if entry.version == current.version => entry.clone(),
            Some(entry) if entry.is_newer_than(current) => return None,
            _ => {
                let entry = Entry::new(Name::new(file), current);
                index.insert(entry.name, entry.clone(), 0, self.clock.now());
                entry
            }
        };
        let is_safe = index.acquire(entry.name, self.clock.now());
        Some(InUse { entry, is_safe, room: self.clone() })
    }

    pub fn hold(self: &Arc<Self>, entry: &Arc<Entry>) -> InUse {
        let is_safe = lock(&self.index).acquire(entry.name, self.clock.now());
        InUse { entry: entry.clone(), is_safe, room: self.clone() }
    }

    /// Makes sure of room for the whole file, while it is in use.
    pub fn claim(&self, entry: &Entry) -> Result<(), NoRoom> {
        lock(&self.index).claim(entry.name, entry.version.size)
    }

    pub async fn book(self: &Arc<Self>, entry: &Entry, bytes: u64) -> Result<Booking<'_>, NoRoom> {
        let name = entry.name;
        let was_tidy = self.is_tidy();
        if lock(&self.index).book(name, bytes).is_err() {
            // The last measurement may be old, or have counted bytes that were not yet freed.
            self.measure().await;
            lock(&self.index).book(name, bytes)?;
        }
        let booking = Booking { room: self, name, bytes };
        if was_tidy && !self.is_tidy() {
            self.limit().await;
        }
        Ok(booking)
    }

    /// For a disk that is full in spite of the measurements. False if nothing can go.
    pub async fn evict(&self) -> bool {
        let has_freed = !self.is_tidy() || lock(&self.index).evict();
        self.measure().await;
        has_freed
    }

    /// Its readers finish, and new ones do not find it.
    pub async fn retire(self: &Arc<Self>, entry: &Entry) {
        lock(&self.index).retire(entry.name);
        self.limit().await;
    }

    pub async fn retire_all(&self) {
        lock(&self.index).retire_all();
        self.measure().await;
    }

    /// How many bytes all copies may take. It is measured anew, unless that takes long.
    pub async fn limit(self: &Arc<Self>) -> u64 {
        let measure = async {
            let tidying = self.tidying.clone().lock_owned().await;
            let room = self.clone();
            tokio::spawn(async move { room.measure_holding(tidying).await }).await
        };
        let _ = tokio::time::timeout(MAX_WAIT, measure).await;
        lock(&self.index).limit()
    }

    /// Removes the files of retired entries, and evicts what the disk has no room for.
    async fn measure(&self) {
        self.measure_holding(self.tidying.clone().lock_owned().await).await;
    }

    async fn measure_holding(&self, _tidying: OwnedMutexGuard<()>) {
        let bytes = self.remove_retired().await;
        let free = self.volume.free().await.unwrap_or(u64::MAX);
        let limit = self.capacity.min(bytes.saturating_add(free).saturating_sub(self.min_free));
        lock(&self.index).set_limit(limit);
        self.remove_retired().await;
    }

    /// Whether it is the disk that limits the cache, rather than its size.
    pub fn is_disk_short(&self) -> bool {
        lock(&self.index).limit() < self.capacity
    }

    pub fn entries(&self) -> Vec<Arc<Entry>> {
        lock(&self.index).values()
    }

    pub fn bytes(&self) -> u64 {
        lock(&self.index).bytes()
    }

    fn is_tidy(&self) -> bool {
        lock(&self.index).first_retired().is_none()
    }

    /// Returns how many bytes the copies take after that.
    async fn remove_retired(&self) -> u64 {
        loop {
            // An entry stays listed until its files are gone, as the caller may leave at any moment.
            let (entry, is_in_use) = {
                let index = lock(&self.index);
                let Some(entry) = index.first_retired() else { return index.bytes() };
                (entry.clone(), index.contains(entry.name))
            };
            if let Err(error) = entry.remove(&*self.volume).await {
                warn!(%error, "cannot delete a file in downloads.cache_dir");
            }
            if !is_in_use {
                entry.wipe().await;
            }
            lock(&self.index).pop_retired();
        }
    }
}

impl InUse {
    /// Makes it safe, if the claim on its room has been given up.
    pub fn secure(&mut self) {
        if !self.is_safe {
            *self = self.room.hold(&self.entry);
        }
    }
}

impl Booking<'_> {
    pub fn keep(mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_sub(bytes);
    }
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        if self.bytes > 0 {
            lock(&self.room.index).refund(self.name, self.bytes);
        }
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        lock(&self.room.index).release(self.entry.name, self.is_safe, self.room.clock.now());
    }
}

async fn keep_measuring(room: Weak<Room>) {
    while let Some(room) = room.upgrade() {
        room.measure().await;
        drop(room);
        tokio::time::sleep(MEASURE_EVERY).await;
    }
}
