//! One cached version of a file, and its copy on the volume.

use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Instant;

use tokio::sync::Notify;

use super::state::State;
use super::volume::{Blob, Error, Manifest, Name, Volume};
use crate::base::clock::Time;
use crate::base::lock;
use crate::download::range::Version;
use crate::download::versions::Current;

pub struct Entry {
    pub name: Name,
    pub version: Version,
    /// Asks the driver for a new plan.
    pub replan: Notify,
    /// When a HEAD first showed this version, if that was in this process.
    since: Option<Instant>,
    state: Mutex<State>,
    copy: tokio::sync::Mutex<Copy>,
    /// Shared by all who use the copy, so that they agree on it even if its file is replaced.
    blob: Mutex<Option<Weak<dyn Blob>>>,
}

/// Locked while the copy is opened, saved or removed.
struct Copy {
    /// The bytes that were held at the last save.
    saved: u64,
    is_removed: bool,
    /// Keeps a removed copy open until it is wiped, so that it is known when its room is free.
    kept_open: Option<Arc<dyn Blob>>,
}

impl Entry {
    pub fn new(name: Name, current: &Current) -> Arc<Self> {
        let manifest = Manifest {
            version: current.version.clone(),
            modified: current.modified,
            headers: Vec::new(),
            held: Default::default(),
        };
        Arc::new(Self {
            since: Some(current.since),
            ..Self::of(name, manifest, current.confirmed_at)
        })
    }

    pub fn found(name: Name, manifest: Manifest, confirmed_at: Time) -> Arc<Self> {
        Arc::new(Self::of(name, manifest, confirmed_at))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn is_newer_than(&self, current: &Current) -> bool {
        self.since.is_some_and(|since| since > current.since)
    }

    /// `None` if the copy was removed.
    pub async fn open(&self, volume: &dyn Volume) -> Result<Option<Arc<dyn Blob>>, Error> {
        // Without the lock, which a save may hold for seconds.
        if let Some(blob) = self.blob() {
            return Ok(Some(blob));
        }
        let copy = self.copy.lock().await;
        if let Some(blob) = self.blob() {
            return Ok(Some(blob));
        }
        if copy.is_removed {
            return Ok(None);
        }
        let length = self.state().progress.held.end().unwrap_or(0);
        let confirmed_at = self.state().confirmed_at;
        let blob = volume.open(self.name, length, confirmed_at).await?;
        *lock(&self.blob) = Some(Arc::downgrade(&blob));
        Ok(Some(blob))
    }

    /// Makes what has been written so far survive a crash.
    pub async fn save(&self) -> Result<(), Error> {
        let mut copy = self.copy.lock().await;
        let Some(blob) = self.blob().filter(|_| !copy.is_removed) else { return Ok(()) };
        let manifest = self.manifest();
        let bytes = manifest.held.bytes();
        if bytes != copy.saved {
            blob.save(manifest).await?;
            copy.saved = bytes;
        }
        Ok(())
    }

    pub async fn remove(&self, volume: &dyn Volume) -> Result<(), Error> {
        self.state().is_removed = true;
        self.replan.notify_one();
        let mut copy = self.copy.lock().await;
        if std::mem::replace(&mut copy.is_removed, true) {
            return Ok(());
        }
        copy.kept_open = self.blob();
        volume.remove(self.name).await
    }

    /// Frees its room, even if it is still open. Its readers go on from storage.
    pub async fn wipe(&self) {
        self.state().lose();
        if let Some(blob) = self.blob() {
            blob.wipe().await;
        }
    }

    fn blob(&self) -> Option<Arc<dyn Blob>> {
        lock(&self.blob).as_ref()?.upgrade()
    }

    pub fn manifest(&self) -> Manifest {
        let state = self.state();
        Manifest {
            version: self.version.clone(),
            modified: state.modified,
            headers: state.headers.clone(),
            held: state.progress.held.clone(),
        }
    }

    fn of(name: Name, manifest: Manifest, confirmed_at: Time) -> Self {
        let copy = Copy { saved: manifest.held.bytes(), is_removed: false, kept_open: None };
        Self {
            name,
            version: manifest.version.clone(),
            replan: Notify::new(),
            since: None,
            state: Mutex::new(State::new(manifest, confirmed_at)),
            copy: tokio::sync::Mutex::new(copy),
            blob: Mutex::default(),
        }
    }
}
