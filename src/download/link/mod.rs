//! Presigned links. Each one costs a counted request, so it is fetched once and used while it lasts.

mod shared;
mod slot;

use std::sync::Arc;

use moka::policy::EvictionPolicy;
pub use shared::SharedLinks;
pub use slot::{Lead, Link, Slot};

use super::file::{FileId, FileIds};
use crate::base::clock::{Time, secs};
use crate::token::Tokens;
use crate::upstream::Call;

const MAX_FILES: u64 = 4096;

pub struct Links {
    /// By the file and its last eviction.
    slots: moka::sync::Cache<(FileId, Time), Arc<Slot>>,
    tokens: Arc<Tokens>,
    pub shared: Option<Arc<SharedLinks>>,
}

impl Links {
    pub fn new(shared: Option<Arc<SharedLinks>>, tokens: Arc<Tokens>) -> Self {
        let slots = moka::sync::Cache::builder()
            .max_capacity(MAX_FILES)
            .eviction_policy(EvictionPolicy::lru());
        Self { slots: slots.time_to_idle(secs(600)).build(), tokens, shared }
    }

    pub fn slot(&self, call: &Call) -> Arc<Slot> {
        let file = FileIds::of(call, self.tokens.evicted_at(call.path_id()));
        let new = || Arc::new(Slot::new(file, call, self.shared.clone()));
        self.slots.get_with((file.id, file.evicted_at), new)
    }

    pub fn purge(&self) {
        self.slots.invalidate_all();
    }
}
