//! The cached files as a whole: which there are, how much room they take, and which must go.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tracing::warn;

use super::entry::Entry;
use crate::clock::Time;
use crate::proxy::download::link::FileId;
use crate::proxy::download::range::Version;
use crate::store::disk;
use crate::sync::{blocking, lock};

const MAX_FILES: usize = 20_000;

pub struct Shelf {
    pub capacity: u64,
    dir: PathBuf,
    index: Mutex<Index>,
    /// Keeps a second process out of the folder.
    _lock: File,
}

#[derive(Default)]
struct Index {
    /// Each entry with the bytes booked for it.
    entries: HashMap<FileId, (Arc<Entry>, u64)>,
    bytes: u64,
    /// Removed from `entries`; their files are deleted once the lock is released.
    doomed: Vec<Arc<Entry>>,
}

impl Shelf {
    pub fn open(dir: &Path, capacity: u64) -> io::Result<Self> {
        disk::create_folder(dir)?;
        let lock = disk::open(&dir.join("downloads.lock"))?;
        lock.try_lock()
            .map_err(|_| io::Error::other("another process uses it; give each its own folder"))?;
        let names: Vec<_> = fs::read_dir(dir)?
            .filter_map(|item| item.ok()?.file_name().into_string().ok())
            .collect();
        let mut index = Index::default();
        for (file, stem) in
            names.iter().filter_map(|name| Entry::owner(name)).collect::<BTreeSet<_>>()
        {
            if let Some(entry) = Entry::load(dir.join(stem))? {
                index.insert(file, Arc::new(entry));
            }
        }
        while index.bytes > capacity && index.evict() {}
        index.doomed.drain(..).try_for_each(|entry| entry.delete())?;
        Ok(Self { capacity, dir: dir.to_owned(), index: Mutex::new(index), _lock: lock })
    }

    /// The entry for this version, in place of any other version's.
    pub async fn entry(&self, file: FileId, version: &Version, now: Time) -> Option<Arc<Entry>> {
        self.with_index(|index| {
            if index.entries.get(&file).is_none_or(|(entry, _)| entry.version != *version) {
                if index.entries.len() >= MAX_FILES && !index.evict() {
                    return None;
                }
                index.insert(file, Arc::new(Entry::new(&self.dir, file, version.clone())));
            }
            let (entry, _) = index.entries.get(&file)?;
            lock(&entry.state).used_at = now;
            Some(entry.clone())
        })
        .await
    }

    /// Books room for more bytes of an entry, evicting what it must. False if there is none.
    pub async fn book(&self, file: FileId, entry: &Arc<Entry>, bytes: u64) -> bool {
        self.with_index(|index| {
            while index.bytes + bytes > self.capacity {
                if !index.evict() {
                    return false;
                }
            }
            let Some((_, booked)) =
                index.entries.get_mut(&file).filter(|(current, _)| Arc::ptr_eq(current, entry))
            else {
                return false;
            };
            *booked += bytes;
            index.bytes += bytes;
            true
        })
        .await
    }

    pub async fn remove(&self, unwanted: impl Fn(&Arc<Entry>) -> bool) {
        self.with_index(|index| {
            let files: Vec<_> = index
                .entries
                .iter()
                .filter(|(_, (entry, _))| unwanted(entry))
                .map(|(file, _)| *file)
                .collect();
            files.iter().for_each(|file| index.remove(file));
        })
        .await;
    }

    pub fn entries(&self) -> Vec<Arc<Entry>> {
        lock(&self.index).entries.values().map(|(entry, _)| entry.clone()).collect()
    }

    pub fn bytes(&self) -> u64 {
        lock(&self.index).bytes
    }

    async fn with_index<T>(&self, work: impl FnOnce(&mut Index) -> T) -> T {
        let (outcome, doomed) = {
            let mut index = lock(&self.index);
            (work(&mut index), std::mem::take(&mut index.doomed))
        };
        if !doomed.is_empty() {
            let delete =
                move || doomed.iter().map(|entry| entry.delete()).fold(Ok(()), io::Result::and);
            if let Err(error) = blocking(delete).await {
                warn!(%error, "cannot delete a file in downloads.cache_dir");
            }
        }
        outcome
    }
}

impl Index {
    fn insert(&mut self, file: FileId, entry: Arc<Entry>) {
        self.remove(&file);
        let bytes = entry.inspect(|state| state.progress.held.bytes());
        self.bytes += bytes;
        self.entries.insert(file, (entry, bytes));
    }

    fn remove(&mut self, file: &FileId) {
        if let Some((entry, bytes)) = self.entries.remove(file) {
            self.bytes -= bytes;
            entry.change(|state| state.removed = true);
            self.doomed.push(entry);
        }
    }

    /// Removes the least recently used entry that nobody is reading, if there is one.
    fn evict(&mut self) -> bool {
        let unread = self.entries.iter().filter_map(|(file, (entry, _))| {
            entry.inspect(|state| state.progress.asks.is_empty().then_some((state.used_at, *file)))
        });
        unread.min().map(|(_, file)| self.remove(&file)).is_some()
    }
}
