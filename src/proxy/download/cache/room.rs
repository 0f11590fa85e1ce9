//! Keeps the copies within `downloads.cache_size` and `downloads.min_free`: the index, with the
//! volume that it describes.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::OwnedMutexGuard;
use tracing::warn;

use super::entry::Entry;
use super::index::{Index, NoRoom};
use super::volume::{Found, Name, Volume};
use crate::clock::{Clock, secs};
use crate::config;
use crate::proxy::download::link::FileId;
use crate::proxy::download::versions::Current;
use crate::sync::lock;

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
        index.acquire(entry.name).then(|| InUse { entry, room: self.clone() })
    }

    /// `None` if the entry is gone.
    pub fn hold(self: &Arc<Self>, entry: &Arc<Entry>) -> Option<InUse> {
        let is_held = lock(&self.index).acquire(entry.name);
        is_held.then(|| InUse { entry: entry.clone(), room: self.clone() })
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
        let has_evicted = lock(&self.index).evict();
        self.measure().await;
        has_evicted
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
        self.remove_retired().await;
        let bytes = self.bytes();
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

    /// An entry stays listed until its files are gone, as the caller may leave at any moment.
    async fn remove_retired(&self) {
        let next = || lock(&self.index).first_retired().cloned();
        while let Some(entry) = next() {
            if let Err(error) = entry.remove(&*self.volume).await {
                warn!(%error, "cannot delete a file in downloads.cache_dir");
            }
            lock(&self.index).pop_retired();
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
        lock(&self.room.index).release(self.entry.name, self.room.clock.now());
    }
}

async fn keep_measuring(room: Weak<Room>) {
    while let Some(room) = room.upgrade() {
        room.measure().await;
        drop(room);
        tokio::time::sleep(MEASURE_EVERY).await;
    }
}
