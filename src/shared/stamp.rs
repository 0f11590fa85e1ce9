//! Tells what `admin clear-cache` has cleared in a shared cache, whether or not it could be deleted.

use serde::{Deserialize, Serialize};

use crate::base::clock::{Time, secs};

/// Processes that share a cache but not their state never hear of each other's purges. What they
/// made this much later counts as new, even by a clock that is off.
const SURELY_LATER: std::time::Duration = secs(60);

/// When something was fetched, and the last purge that its maker knew of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub made_at: Time,
    pub purged_at: Time,
}

impl Stamp {
    pub fn is_cleared_by(&self, purge: Time) -> bool {
        self.purged_at < purge && self.made_at < purge + SURELY_LATER
    }
}
