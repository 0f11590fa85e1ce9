//! Counts the descriptors that the cache holds beside its readers' own: one for each fill, and one
//! for each file that is being fetched.

use std::sync::Arc;

const MAX_PLACES: usize = 512;

/// A reader always gets the fill that it needs. The limit is on those that work ahead.
pub struct Places {
    limit: usize,
    taken: Arc<()>,
}

/// Free again when dropped.
pub struct Place {
    _taken: Arc<()>,
}

impl Places {
    /// The limit on open files leaves half a descriptor for each request to such uses.
    pub fn new(max_requests: u32, connections: usize) -> Self {
        let limit = (max_requests as usize / 2).min(MAX_PLACES).max(2 * (connections + 1));
        Self { limit, taken: Arc::default() }
    }

    pub fn take(&self) -> Place {
        Place { _taken: self.taken.clone() }
    }

    pub fn spare(&self) -> usize {
        self.limit.saturating_sub(Arc::strong_count(&self.taken) - 1)
    }

    /// Files that nobody is reading leave half of the places to the others.
    pub fn spare_for_lingering(&self) -> usize {
        self.spare().saturating_sub(self.limit / 2)
    }
}
