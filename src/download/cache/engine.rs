//! The entries that are open, and what they all draw on.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use super::entry::Entry;
use super::store::copies::{Copies, Stores};
use crate::base::clock::{Clock, Time};
use crate::base::lock;
use crate::download::file::FileId;
use crate::download::link::Slot;
use crate::download::range::Version;
use crate::download::source::Source;
use crate::download::versions::Current;

const MAX_DESCRIPTORS: usize = 512;
/// A fetch for the bucket holds a block in memory, and delays the others' blocks if the bucket is the limit.
const MAX_DESCRIPTORS_FOR_A_BUCKET: usize = 64;

/// A file, its version, and the last purge or eviction.
type Key = (FileId, Version, Option<Time>);

pub struct Engine {
    pub source: Arc<Source>,
    pub stores: Stores,
    /// `downloads.connections`.
    pub connections: usize,
    /// True once the process is ending. Each driver has a receiver until it has stored what it must.
    pub closed: watch::Sender<bool>,
    /// Those that new readers get.
    entries: Mutex<HashMap<Key, Arc<Entry>>>,
    /// A token for each descriptor that the cache holds beside its readers' own: a fetch's or an entry's.
    descriptors: Arc<()>,
    max_descriptors: usize,
}

/// Keeps an entry open.
pub struct EntryGuard(Arc<Entry>);

impl Engine {
    pub fn new(
        source: Arc<Source>,
        stores: Stores,
        connections: usize,
        max_requests: u32,
    ) -> Arc<Self> {
        // The limit on open files leaves half a descriptor for each request to such uses.
        let max_descriptors =
            (max_requests as usize / 2).min(MAX_DESCRIPTORS).max(2 * (connections + 1));
        let (closed, entries, descriptors) = Default::default();
        Arc::new(Self {
            source,
            stores,
            connections,
            closed,
            entries,
            descriptors,
            max_descriptors,
        })
    }

    pub fn clock(&self) -> &Clock {
        &self.source.upstream.clock
    }

    /// Opens the entry for this version, and says whether it is new and so needs a driver.
    pub fn enter(&self, slot: Arc<Slot>, current: &Current) -> (EntryGuard, bool) {
        let purged_at = self.source.upstream.tokens.purged_at();
        let key = (
            slot.file.id,
            current.version.clone(),
            purged_at.map(|at| at.max(slot.file.evicted_at)),
        );
        let mut entries = lock(&self.entries);
        let is_new = !entries.contains_key(&key);
        let entry = entries.entry(key).or_insert_with(|| {
            let copies =
                Copies::new(self.stores.clone(), slot.file, slot.path.clone(), current.clone());
            Entry::new(current.version.clone(), copies, slot)
        });
        entry.state().guards += 1;
        (EntryGuard(entry.clone()), is_new)
    }

    /// Takes entries away from new readers. The readers that they have finish.
    pub fn retire(&self, is_retired: impl Fn(&Arc<Entry>) -> bool) {
        for (_, entry) in lock(&self.entries).extract_if(|_, entry| is_retired(entry)) {
            entry.state().is_retired = true;
            entry.replan.notify_one();
        }
    }

    /// Retires an entry unless it is guarded, and says whether it has ended.
    pub fn end(&self, entry: &Arc<Entry>) -> bool {
        self.retire(|listed| Arc::ptr_eq(listed, entry) && entry.state().guards == 0);
        let state = entry.state();
        state.is_retired && state.guards == 0
    }

    /// A reader always gets the fetch that it needs. The limit is on working ahead, and on lingering.
    pub fn descriptor_permit(&self) -> Arc<()> {
        self.descriptors.clone()
    }

    /// How many more fetches there may be that only make a download faster.
    pub fn spare_stripes(&self) -> usize {
        let most = MAX_DESCRIPTORS_FOR_A_BUCKET.max(self.connections + 1);
        let most = if self.stores.bucket.is_some() { most } else { usize::MAX };
        most.saturating_sub(Arc::strong_count(&self.descriptors) - 1)
    }

    /// Files that nobody is reading leave half of the descriptors to the others.
    pub fn spare_descriptors(&self, is_read: bool) -> usize {
        let most = if is_read { self.max_descriptors } else { self.max_descriptors / 2 };
        most.saturating_sub(Arc::strong_count(&self.descriptors) - 1)
    }
}

impl Deref for EntryGuard {
    type Target = Arc<Entry>;
    fn deref(&self) -> &Arc<Entry> {
        &self.0
    }
}

impl Drop for EntryGuard {
    fn drop(&mut self) {
        self.state().guards -= 1;
        self.replan.notify_one();
    }
}
