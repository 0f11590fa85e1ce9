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

const MAX_PLACES: usize = 512;

/// A file, its version, and the last purge.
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
    places: Arc<()>,
    max_places: usize,
}

/// Keeps an entry open.
pub struct Visit(Arc<Entry>);

impl Engine {
    pub fn new(
        source: Arc<Source>,
        stores: Stores,
        connections: usize,
        max_requests: u32,
    ) -> Arc<Self> {
        // The limit on open files leaves half a descriptor for each request to such uses.
        let max_places = (max_requests as usize / 2).min(MAX_PLACES).max(2 * (connections + 1));
        let (closed, entries, places) = Default::default();
        Arc::new(Self { source, stores, connections, closed, entries, places, max_places })
    }

    pub fn clock(&self) -> &Clock {
        &self.source.upstream.clock
    }

    /// Also says whether the entry is new, and so needs a driver.
    pub fn visit(&self, slot: Arc<Slot>, current: &Current) -> (Visit, bool) {
        let key = (slot.file.id, current.version.clone(), self.source.upstream.tokens.purged_at());
        let mut entries = lock(&self.entries);
        let is_new = !entries.contains_key(&key);
        let entry = entries.entry(key).or_insert_with(|| {
            let copies = Copies::new(self.stores.clone(), slot.file, current.clone());
            Entry::new(current.version.clone(), copies, slot)
        });
        entry.state().visits += 1;
        (Visit(entry.clone()), is_new)
    }

    /// Takes entries away from new readers. The readers that they have finish.
    pub fn retire(&self, is_retired: impl Fn(&Arc<Entry>) -> bool) {
        for (_, entry) in lock(&self.entries).extract_if(|_, entry| is_retired(entry)) {
            entry.state().is_retired = true;
            entry.replan.notify_one();
        }
    }

    /// Retires an entry unless it has a visitor, and says whether it has none.
    pub fn end(&self, entry: &Arc<Entry>) -> bool {
        self.retire(|listed| Arc::ptr_eq(listed, entry) && entry.state().visits == 0);
        let state = entry.state();
        state.is_retired && state.visits == 0
    }

    /// A reader always gets the fetch that it needs. The limit is on working ahead, and on lingering.
    pub fn take_a_place(&self) -> Arc<()> {
        self.places.clone()
    }

    /// Files that nobody is reading leave half of the places to the others.
    pub fn spare_places(&self, is_read: bool) -> usize {
        let most = if is_read { self.max_places } else { self.max_places / 2 };
        most.saturating_sub(Arc::strong_count(&self.places) - 1)
    }
}

impl Deref for Visit {
    type Target = Arc<Entry>;
    fn deref(&self) -> &Arc<Entry> {
        &self.0
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.state().visits -= 1;
        self.replan.notify_one();
    }
}
