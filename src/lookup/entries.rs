//! The replies in memory: what goes in, and what must leave.

use std::sync::Arc;

use http::StatusCode;
use moka::policy::EvictionPolicy;

use super::entry::{Entry, Key};
use super::flight::{FetchResult, Level};
use super::memory::{Buffer, Memory, Shortage};
use crate::config;

pub struct Entries {
    pub cache: moka::sync::Cache<Key, Arc<Entry>>,
    pub memory: Memory,
}

impl Entries {
    pub fn new(settings: &config::Cache) -> Self {
        let life = settings.metadata_ttl.max(settings.on_demand_ttl) + settings.stale_if_error;
        let cache = moka::sync::Cache::builder()
            .max_capacity(settings.max_size)
            .weigher(|_, entry: &Arc<Entry>| entry.weight())
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(life)
            .build();
        Self { cache, memory: Memory::new(settings.max_size) }
    }

    /// Keeps a 200 if it `may_store`, and drops an entry that the outcome shows to be obsolete.
    pub fn store(&self, key: &Key, outcome: &FetchResult, may_store: bool) {
        match outcome {
            FetchResult::Whole(entry, _) if entry.status == StatusCode::NOT_FOUND => {
                self.cache.invalidate(key);
            }
            FetchResult::Whole(_, Level::Transient) => {}
            FetchResult::Whole(entry, level) if entry.status == StatusCode::OK && may_store => {
                let held = self.cache.get(key).filter(|_| *level != Level::Upstream);
                if held.is_none_or(|held| held.fetched_at <= entry.fetched_at) {
                    self.cache.insert(*key, entry.clone());
                }
            }
            // The entry is older than what a caller has now seen.
            FetchResult::TooLarge(StatusCode::OK) => self.cache.invalidate(key),
            _ => {}
        }
    }

    /// Evicts entries if slow readers leave no other way to make room.
    pub fn reserve(&self, buffer: &mut Buffer, more: usize, may_evict: bool) -> bool {
        let mut attempt = || self.memory.reserve(buffer, more);
        let mut outcome = attempt();
        // Entries that are evicted already may still hold the memory.
        if matches!(outcome, Err(Shortage::Burst | Shortage::Lacks(_))) {
            self.free_evicted();
            outcome = attempt();
        }
        // Twice, as an evicted entry may have a slow reader of its own.
        for _ in 0..2 {
            match outcome {
                Err(Shortage::Lacks(bytes)) if may_evict => self.evict(bytes),
                _ => break,
            }
            self.free_evicted();
            outcome = attempt();
        }
        outcome.is_ok()
    }

    /// In no particular order, as the cache does not tell which entries it would evict first.
    fn evict(&self, mut bytes: u64) {
        if bytes > self.cache.weighted_size() {
            return;
        }
        for (key, entry) in &self.cache {
            self.cache.invalidate(&*key);
            bytes = bytes.saturating_sub(entry.body.len() as u64);
            if bytes == 0 {
                break;
            }
        }
    }

    /// The cache lets go of an evicted entry only two rounds of its pending tasks after the one that evicts it.
    fn free_evicted(&self) {
        for _ in 0..3 {
            self.cache.run_pending_tasks();
        }
    }
}
