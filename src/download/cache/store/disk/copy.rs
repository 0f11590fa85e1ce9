//! One copy in `downloads.cache_dir`, and what becomes of it when the disk fails.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use tracing::warn;

use super::files::{self, Found};
use crate::base::clock::{Clock, Time};
use crate::base::health::Operation;
use crate::base::outage::{Outages, RETRY_BUDGET};
use crate::base::{ThreadShare, lock};
use crate::download::cache::spans::length;
use crate::download::cache::store::capacity::{Capacity, CopyKey};
use crate::download::cache::store::manifest::Manifest;
use crate::download::file::FileId;

/// Smaller reads cost more CPU, and larger ones only more memory.
const CHUNK: u64 = 512 << 10;

/// What the copies of one folder share.
pub struct Volume {
    pub dir: PathBuf,
    pub capacity: Arc<Capacity>,
    pub outages: Outages,
    pub threads: ThreadShare,
    pub clock: Clock,
}

pub struct DiskCopy {
    pub key: CopyKey,
    /// When a HEAD first showed this version, if that was in this process.
    pub since: Option<Instant>,
    stem: PathBuf,
    volume: Arc<Volume>,
    state: Mutex<State>,
    /// How many bytes the saved manifest lists. Locked while the files are opened, saved or removed.
    saved: tokio::sync::Mutex<u64>,
}

pub struct State {
    pub manifest: Manifest,
    /// When a HEAD last showed this version.
    pub confirmed_at: Time,
    pub used_at: Time,
    /// The id that its readers reserve room under. A chunk may have been cached under its other one.
    opened_as: FileId,
    /// How many [`OpenCopy`]s there are.
    users: usize,
    file: Option<Arc<File>>,
    /// Its files have no names any more. Those who have it open can still read and write it.
    is_unlinked: bool,
    /// A save is waiting for the one before it.
    is_save_queued: bool,
}

/// Keeps a copy's file open.
pub struct OpenCopy(Arc<DiskCopy>);

impl Volume {
    pub fn fail(&self, operation: Operation, cause: impl std::fmt::Display) {
        self.outages.set(operation, Some(explain(cause)));
    }

    /// A full disk is no outage: it is only smaller than was measured, and the next write waits for a sweep.
    fn fail_a_write(&self, error: io::Error) {
        if files::is_full(&error) {
            self.capacity.ran_out()
        } else {
            self.fail(Operation::Write, error)
        }
    }

    /// Runs work that is not tried again. It fails if the disk hangs.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let outcome = self.clock.timeout(RETRY_BUDGET, self.threads.run(work)).await;
        outcome.unwrap_or_else(|| Err(io::Error::other("it gives no answer")))
    }

    /// Runs a read until it succeeds or is given up. `Ok(None)` if the copy is damaged.
    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> io::Result<T> + Clone + Send + 'static,
    ) -> Result<Option<T>, ()> {
        let try_once = |_| {
            let outcome = self.threads.run(read.clone());
            async {
                match outcome.await {
                    Err(error) if files::is_damage(&error) => Ok(None),
                    outcome => outcome.map(Some).map_err(|error| error.to_string()),
                }
            }
        };
        let outcome = self.outages.retry(RETRY_BUDGET, try_once).await;
        outcome.map_err(|cause| self.fail(Operation::Read, cause))
    }
}

pub fn explain(cause: impl std::fmt::Display) -> String {
    format!(
        "cannot use downloads.cache_dir: {cause}; check that it is a folder that this proxy may read and write"
    )
}

impl DiskCopy {
    pub fn new(volume: Arc<Volume>, found: Found, since: Option<Instant>) -> Arc<Self> {
        let Found { file, stem, manifest, used_at } = found;
        let key = (file, manifest.version.clone());
        let saved = manifest.held.bytes().into();
        let state = State {
            manifest,
            confirmed_at: used_at,
            used_at,
            opened_as: file,
            users: 0,
            file: None,
            is_unlinked: false,
            is_save_queued: false,
        };
        Arc::new(Self { key, since, stem, volume, state: state.into(), saved })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn bytes(&self) -> u64 {
        self.state().manifest.held.bytes()
    }

    pub fn is_unlinked(&self) -> bool {
        self.state().is_unlinked
    }

    pub fn is_reserved(&self) -> bool {
        let file = self.state().opened_as;
        self.volume.capacity.is_reserved(&(file, self.key.1.clone()))
    }

    pub fn can_read(&self) -> bool {
        self.state().file.is_some() && self.volume.outages.can_read()
    }

    pub fn can_write(&self) -> bool {
        let Volume { capacity, outages, .. } = &*self.volume;
        self.can_read() && outages.can_write() && !capacity.is_full() && self.is_reserved()
    }

    /// If that fails, `can_read` is false afterwards.
    pub async fn open(self: Arc<Self>, file: FileId) -> OpenCopy {
        self.state().opened_as = file;
        self.state().users += 1;
        self.state().used_at = self.volume.clock.now();
        let open = OpenCopy(self);
        open.open_file().await;
        open
    }

    async fn open_file(&self) {
        // Before the lock, which a save may hold for seconds.
        if self.file().is_some() {
            return;
        }
        let Some(saved) = self.volume.clock.timeout(RETRY_BUDGET, self.saved.lock()).await else {
            return;
        };
        if self.file().is_some() || self.is_unlinked() {
            return;
        }
        let (stem, length, used_at) = (self.stem.clone(), self.length(), self.state().confirmed_at);
        let open = move || files::open(&stem, length, used_at);
        let opened = match length {
            0 => self
                .volume
                .run(open)
                .await
                .map(Some)
                .map_err(|error| self.volume.fail(Operation::Write, error)),
            _ => self.volume.read(open).await,
        };
        match opened {
            Ok(Some(file)) => self.state().file = Some(Arc::new(file)),
            Ok(None) => {
                drop(saved);
                self.drop_damaged().await;
            }
            Err(()) => {}
        }
    }

    /// The work that frees its descriptor, and its room if it is unlinked. The last close of a large unlinked
    /// file takes seconds, so that is for a blocking thread.
    fn closing(&self, state: &mut State) -> impl FnOnce() -> io::Result<()> + use<> {
        let freed =
            if state.is_unlinked { std::mem::take(&mut state.manifest.held).bytes() } else { 0 };
        let (file, used_at, capacity) =
            (state.file.take(), state.confirmed_at, self.volume.capacity.clone());
        move || {
            file.into_iter().for_each(|file| files::set_date(&file, used_at));
            capacity.freed(freed);
            Ok(())
        }
    }

    /// The first bytes of a range that is held. `recycled` is an earlier result, whose memory is used again.
    pub async fn read(&self, range: Range<u64>, recycled: Bytes) -> Option<Bytes> {
        let file = self.file()?;
        let length = length(&range).min(CHUNK) as usize;
        let mut buffer = recycled.try_into_mut().unwrap_or_default();
        if buffer.capacity() < length {
            buffer = BytesMut::zeroed(length);
        }
        buffer.resize(length, 0);
        if files::read_from_memory(&file, &mut buffer, range.start) == length {
            return Some(buffer.freeze());
        }
        // The buffer is from this thread, as mimalloc is slow to take memory back to a blocking one.
        let buffer = Arc::new(Mutex::new(Some(buffer)));
        let read = move || {
            let mut buffer = lock(&buffer).take().unwrap_or_else(|| BytesMut::zeroed(length));
            file.read_exact_at(&mut buffer, range.start).map(|()| buffer.freeze())
        };
        let bytes = self.volume.read(read).await.ok()?;
        if bytes.is_none() {
            self.drop_damaged().await;
        }
        bytes
    }

    /// If the bytes cannot be kept, `can_write` is false afterwards.
    pub async fn write(&self, at: u64, bytes: Bytes) {
        let range = at..at + bytes.len() as u64;
        let capacity = &self.volume.capacity;
        while self.can_write() && !self.state().manifest.held.holds(&range) {
            let Some((space, file)) = capacity.take(length(&range)).await.zip(self.file()) else {
                return;
            };
            let (length, bytes) = (self.length(), bytes.clone());
            match self.volume.run(move || files::write(&file, length, at, &bytes)).await {
                Ok(()) => {
                    let mut state = self.state();
                    let before = state.manifest.held.bytes();
                    state.manifest.held.insert(range);
                    return space.fill(state.manifest.held.bytes() - before);
                }
                Err(error) if files::is_damage(&error) => self.drop_damaged().await,
                Err(error) => self.volume.fail_a_write(error),
            }
        }
    }

    /// Makes what has been written so far survive a crash. Syncing gigabytes may take minutes, so this has
    /// no deadline.
    pub async fn save(&self) {
        if std::mem::replace(&mut self.state().is_save_queued, true) {
            return;
        }
        let mut saved = self.saved.lock().await;
        self.state().is_save_queued = false;
        let manifest = self.state().manifest.clone();
        let bytes = manifest.held.bytes();
        let Some(file) = self.file().filter(|_| bytes != *saved && !self.is_unlinked()) else {
            return;
        };
        let (threads, stem) = (&self.volume.threads, self.stem.clone());
        if let Err(error) = threads.run(move || files::sync(&file)).await {
            // The kernel reports a lost write only once, and its bytes would later read as zeros.
            drop(saved);
            self.volume.fail_a_write(error);
            return self.evict().await;
        }
        match threads.run(move || files::save(&stem, &manifest.render())).await {
            Ok(()) => *saved = bytes,
            Err(error) => self.volume.fail_a_write(error),
        }
    }

    /// Hides the copy from new readers and later processes. Its room is free once it is closed.
    pub async fn unlink(&self) {
        if std::mem::replace(&mut self.state().is_unlinked, true) {
            return;
        }
        let _saved = self.saved.lock().await;
        let stem = self.stem.clone();
        if let Err(error) = self.volume.run(move || files::remove(&stem)).await {
            self.volume.fail(Operation::Write, error);
        }
        if self.file().is_none() {
            self.close().await;
        }
    }

    /// Frees its room at once. Its readers go on without it.
    pub async fn evict(&self) {
        self.unlink().await;
        self.close().await;
    }

    async fn close(&self) {
        let close = self.closing(&mut self.state());
        let _ = self.volume.run(close).await;
    }

    async fn drop_damaged(&self) {
        warn!("a file in downloads.cache_dir was shortened or deleted; fetching it again");
        self.evict().await;
    }

    fn file(&self) -> Option<Arc<File>> {
        self.state().file.clone()
    }

    /// How far its bytes reach.
    fn length(&self) -> u64 {
        self.state().manifest.held.end().unwrap_or(0)
    }
}

impl std::ops::Deref for OpenCopy {
    type Target = DiskCopy;
    fn deref(&self) -> &DiskCopy {
        &self.0
    }
}

impl Drop for OpenCopy {
    fn drop(&mut self) {
        let mut state = self.state();
        state.users -= 1;
        let close = (state.users == 0).then(|| self.closing(&mut state));
        if let Some((close, runtime)) = close.zip(tokio::runtime::Handle::try_current().ok()) {
            let volume = self.volume.clone();
            runtime.spawn(async move { volume.threads.run(close).await });
        }
    }
}
