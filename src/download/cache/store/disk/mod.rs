//! The store in `downloads.cache_dir`, which belongs to one process.

mod copy;
mod files;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

pub use copy::OpenCopy;
use copy::{DiskCopy, Volume, explain};
use files::Found;
use http::StatusCode;
use tokio::sync::SetOnce;
use tracing::warn;

use super::capacity::Capacity;
use super::manifest::{CachedFile, Manifest};
use crate::base::clock::{Clock, Time, secs};
use crate::base::health::{Messages, Operation};
use crate::base::outage::{Heartbeat, Outages};
use crate::base::{ThreadShare, blocking, lock};
use crate::config::Config;
use crate::download::file::{FileId, FileIds};
use crate::download::storage::ContentHeaders;
use crate::download::versions::Current;

const MAX_COPIES: usize = 20_000;

pub struct DiskStore {
    pub capacity: Arc<Capacity>,
    volume: Arc<Volume>,
    cache_size: u64,
    min_free: u64,
    /// Names this proxy in the folder's lock.
    owner: String,
    /// Set once the folder is locked and read.
    lock: OnceLock<Option<File>>,
    /// Set when that has succeeded or failed for the first time.
    has_tried: SetOnce<()>,
    /// The copy that each file's new readers get.
    copies: Mutex<HashMap<FileId, Arc<DiskCopy>>>,
    /// Former ones, which take room for as long as they are open.
    replaced: Mutex<Vec<Arc<DiskCopy>>>,
}

impl DiskStore {
    pub fn new(dir: &Path, config: &Config, clock: Clock) -> Arc<Self> {
        let messages = Messages {
            failing: "cannot use downloads.cache_dir; downloads pass it by until it works",
            mended: "downloads.cache_dir works again",
        };
        let capacity = Arc::new(Capacity::new(config.downloads.cache_size));
        let volume = Volume {
            dir: dir.to_owned(),
            capacity: capacity.clone(),
            outages: Outages::new(messages, clock.clone()),
            threads: ThreadShare::default(),
            clock,
        };
        Arc::new(Self {
            capacity,
            volume: Arc::new(volume),
            cache_size: config.downloads.cache_size,
            min_free: config.downloads.min_free,
            owner: owner(config),
            lock: OnceLock::new(),
            has_tried: SetOnce::new(),
            copies: Mutex::default(),
            replaced: Mutex::default(),
        })
    }

    /// Never returns.
    pub async fn maintain(&self) {
        let sweep = async {
            self.ready().await;
            self.capacity.keep_sweeping(|| self.sweep()).await;
        };
        tokio::join!(self.volume.outages.keep_probing(|| self.probe()), sweep);
    }

    /// Waits until the folder has been read, or has failed.
    pub async fn ready(&self) {
        self.has_tried.wait().await;
    }

    pub fn error(&self) -> Option<String> {
        self.volume.outages.error()
    }

    /// Whether it is the disk that limits the cache, rather than `downloads.cache_size`.
    pub fn is_short(&self) -> bool {
        self.capacity.limit() < self.cache_size
    }

    /// The version that is wholly here, with when it was last seen.
    pub async fn complete(&self, file: FileIds) -> Option<Current> {
        self.ready().await;
        self.find(file).filter(|_| self.volume.outages.can_read()).find_map(|copy| {
            let state = copy.state();
            let current = Current::remembered(
                copy.key.1.clone(),
                state.manifest.modified,
                state.confirmed_at,
            );
            state.manifest.is_complete().then_some(current)
        })
    }

    pub fn headers(&self, file: FileIds) -> ContentHeaders {
        self.find(file).next().map(|copy| copy.state().manifest.headers.clone()).unwrap_or_default()
    }

    fn find(&self, file: FileIds) -> impl Iterator<Item = Arc<DiskCopy>> {
        let copies = lock(&self.copies);
        let found = file.all().filter_map(|id| copies.get(&id).cloned());
        let is_usable = |copy: &Arc<DiskCopy>| {
            !copy.is_unlinked() && copy.state().manifest.evicted_at >= file.evicted_at
        };
        Vec::from_iter(found.filter(is_usable)).into_iter()
    }

    /// Opens the fullest copy of this version, or with `may_create` a new one in place of an older version's.
    pub async fn open(
        &self,
        file: FileIds,
        current: &Current,
        may_create: bool,
    ) -> Option<OpenCopy> {
        let outages = &self.volume.outages;
        let of_the_version = self.find(file).filter(|copy| copy.key.1 == current.version);
        let copy = match of_the_version.max_by_key(|copy| copy.bytes()) {
            Some(copy) if outages.can_read() => copy,
            None if may_create && outages.can_write() => self.create(file, current).await?,
            _ => return None,
        };
        Some(copy.open(file.id).await)
    }

    /// Brings a file's copy in line with a HEAD's status, and with the version that is current after it.
    pub async fn follow(&self, file: FileIds, status: StatusCode, current: Option<&Current>) {
        self.ready().await;
        for copy in self.find(file) {
            match (status, current) {
                // The copy is kept in case upstream is mistaken, but no longer stands in for it.
                (StatusCode::NOT_FOUND, _) => copy.state().confirmed_at = Time::default(),
                (StatusCode::OK, Some(current)) if current.version == copy.key.1 => {
                    let mut state = copy.state();
                    state.confirmed_at = current.confirmed_at;
                    state.manifest.modified = current.modified;
                }
                (StatusCode::OK, Some(current)) if copy.since <= Some(current.since) => {
                    unlink(copy).await
                }
                _ => {}
            }
        }
    }

    /// Downloads in progress finish.
    pub async fn purge(&self, is_cleared: impl Fn(&FileId, &Manifest) -> bool) {
        self.ready().await;
        for copy in self.all() {
            if is_cleared(&copy.key.0, &copy.state().manifest) {
                copy.unlink().await;
            }
        }
    }

    /// The copies that hold the most, and how many others there are.
    pub fn list(&self, most: usize) -> (Vec<CachedFile>, usize) {
        let mut copies = self.all();
        copies.retain(|copy| !copy.is_unlinked() && copy.bytes() > 0);
        copies.sort_by_cached_key(|copy| Reverse(copy.bytes()));
        let describe = |copy: &Arc<DiskCopy>| {
            let state = copy.state();
            state.manifest.describe("disk", state.used_at)
        };
        (copies.iter().take(most).map(describe).collect(), copies.len().saturating_sub(most))
    }

    /// `None` if a newer version has come.
    async fn create(&self, ids: FileIds, current: &Current) -> Option<Arc<DiskCopy>> {
        let (file, stem) = (ids.id, files::new_stem(&self.volume.dir, &ids.id));
        let manifest = Manifest { evicted_at: ids.evicted_at, ..Manifest::empty(current) };
        let found = Found { file, stem, manifest, used_at: current.confirmed_at };
        let copy = DiskCopy::new(self.volume.clone(), found, Some(current.since));
        let is_newer = |other: &Arc<DiskCopy>| !other.is_unlinked() && other.since > copy.since;
        if lock(&self.copies).get(&file).is_some_and(is_newer) {
            return None;
        }
        self.insert(copy.clone()).await;
        Some(copy)
    }

    async fn insert(&self, copy: Arc<DiskCopy>) {
        let Some(old) = lock(&self.copies).insert(copy.key.0, copy) else { return };
        lock(&self.replaced).push(old.clone());
        unlink(old).await;
    }

    fn all(&self) -> Vec<Arc<DiskCopy>> {
        lock(&self.copies).values().chain(lock(&self.replaced).iter()).cloned().collect()
    }

    /// Reads the folder if that is still to do, tries a write, and so begins or ends an outage.
    async fn probe(&self) {
        let volume = &self.volume;
        let loaded = if self.lock.get().is_none() { self.load().await } else { Ok(()) };
        let dir = volume.dir.clone();
        match loaded {
            Ok(()) => {
                let probe = move || {
                    crate::store::disk::create_folder(&dir)?;
                    let written = files::probe(&dir);
                    dir.read_dir().map(|_| written)
                };
                match volume.run(probe).await {
                    Ok(written) => {
                        volume.outages.set(Operation::Write, written.err().map(explain));
                        volume.outages.set(Operation::Read, None);
                    }
                    Err(error) => volume.fail(Operation::Read, error),
                }
            }
            Err(cause) => volume.fail(Operation::Read, cause),
        }
        let _ = self.has_tried.set(());
    }

    async fn load(&self) -> Result<(), String> {
        let volume = &self.volume;
        let load = async |heartbeat: Heartbeat| {
            let (dir, owner) = (volume.dir.clone(), self.owner.clone());
            let load =
                move || Ok((files::lock(&dir, &owner)?, files::load(&dir, || heartbeat.beat())?));
            volume.threads.run(load).await.map_err(|error| error.to_string())
        };
        let (folder_lock, mut found) = volume.outages.retry(Duration::ZERO, load).await?;
        // Of two copies of a file, the later stays.
        found.sort_by_key(|found| found.used_at);
        for found in found {
            self.insert(DiskCopy::new(volume.clone(), found, None)).await;
        }
        let _ = self.lock.set(folder_lock);
        self.count().await;
        Ok(())
    }

    /// Counts the copies' bytes, and measures how many the disk has room for.
    async fn count(&self) {
        let is_gone = |copy: &Arc<DiskCopy>| copy.is_unlinked() && Arc::strong_count(copy) == 1;
        lock(&self.copies).retain(|_, copy| !is_gone(copy));
        lock(&self.replaced).retain(|copy| !is_gone(copy));
        let stored = || self.all().iter().map(|copy| copy.bytes()).sum::<u64>();
        let (before, dir) = (stored(), self.volume.dir.clone());
        let free = self.volume.run(move || Ok(files::free(&dir))).await.ok().flatten();
        let capacity =
            before.saturating_add(free.unwrap_or(u64::MAX)).saturating_sub(self.min_free);
        self.capacity.counted(stored(), self.cache_size.min(capacity));
    }

    /// Evicts the least recently used copies that have no reservation.
    async fn sweep(&self) {
        // Something else may fill the disk at any time.
        self.capacity.sweep_soon();
        self.count().await;
        if !self.volume.outages.can_write() {
            return;
        }
        let copies = self.all();
        let count = copies.len();
        let (reserved, mut others): (Vec<_>, Vec<_>) =
            copies.into_iter().partition(|copy| copy.is_reserved());
        others.sort_by_cached_key(|copy| copy.state().used_at);
        let candidates = others.into_iter().map(|copy| (copy.clone(), copy.bytes())).collect();
        for victim in self.capacity.victims(candidates, count, MAX_COPIES) {
            victim.evict().await;
        }
        // The state may be on the same disk, and needs the room more than a file that cannot be finished.
        for copy in reserved.iter().filter(|copy| !copy.state().manifest.is_complete()) {
            if self.is_short()
                && self.capacity.is_full()
                && self.capacity.excess() > 0
                && !copy.is_unlinked()
            {
                warn!(
                    "the disk is down to downloads.min_free; dropping a file that is being fetched"
                );
                copy.evict().await;
            }
        }
    }
}

/// Unlinks in a task: the request that led to it may end at any moment, and need not wait for a slow disk.
async fn unlink(copy: Arc<DiskCopy>) {
    let task = tokio::spawn(async move { copy.unlink().await });
    let _ = tokio::time::timeout(Duration::from_millis(300), task).await;
}

/// Tells a proxy from others that may be given the same folder.
fn owner(config: &Config) -> String {
    let Config { server, admin, state, .. } = config;
    format!("{} {} {}", server.listener.address, admin.listener.address, state.store_dir.display())
}

/// Tries `downloads.cache_dir`, if it is set, also beside the proxy that uses it. Leaves nothing there.
pub async fn check_cache_dir(config: &Config) -> Option<Result<&'static str, String>> {
    let (dir, owner) = (config.downloads.cache_dir.clone()?, owner(config));
    let check = move || {
        // A folder that root made would lock the proxy's own user out.
        files::probe(dir.ancestors().find(|folder| folder.exists()).unwrap_or(Path::new(".")))?;
        let is_in_use = files::is_held_by(&dir, &owner)?;
        Ok(if is_in_use { "works, and the running proxy uses it" } else { "works" })
    };
    Some(match tokio::time::timeout(secs(5), blocking(check)).await {
        Ok(outcome) => outcome.map_err(explain),
        Err(_) => Err(explain("it gives no answer")),
    })
}
