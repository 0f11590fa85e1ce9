//! The replies in memory: what goes in, and what must leave.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use http::StatusCode;
use moka::policy::EvictionPolicy;

use super::entry::Entry;
use super::flight::{FetchResult, Level};
use super::key::Key;
use super::memory::{Buffer, Memory, Shortage};
use super::policy::Policy;
use crate::config;
use crate::shared::Ending;
use crate::wme::Api;

pub struct Entries {
    pub cache: moka::sync::Cache<Key, Slot>,
    pub memory: Memory,
}

/// Is emptied as its entry leaves. The cache drops a value only some time later, the later the
/// busier it is, and until then the body would count against the memory.
type Slot = Arc<ArcSwapOption<Entry>>;

impl Entries {
    pub fn new(settings: &config::Cache) -> Self {
        let lives = Api::ALL.map(|api| Policy::new(settings, api).longest_life());
        let cache = moka::sync::Cache::builder()
            .max_capacity(settings.max_size)
            .weigher(|_, slot: &Slot| slot.load().as_deref().map_or(0, Entry::weight))
            .eviction_listener(|_, slot, _| slot.store(None))
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(lives.into_iter().max().unwrap_or_default())
            .build();
        Self { cache, memory: Memory::new(settings.max_size) }
    }

    pub fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        // An empty slot may have just been replaced by a newer one.
        self.cache.get(key)?.load_full().or_else(|| self.cache.get(key)?.load_full())
    }

    /// Keeps what the policy keeps, and drops an entry that the outcome shows to be obsolete.
    pub fn store(&self, key: &Key, outcome: &FetchResult, policy: &Policy) {
        match outcome {
            FetchResult::Whole(entry, level) => match policy.ending(entry.status) {
                Ending::Value(_) if *level != Level::Transient => {
                    let held = self.get(key).filter(|_| *level != Level::Upstream);
                    if held.is_none_or(|held| held.fetched_at <= entry.fetched_at) {
                        self.cache.insert(*key, Arc::new(Some(entry.clone()).into()));
                    }
                }
                ending if ending == Ending::Obsolete || entry.status == StatusCode::NOT_FOUND => {
                    self.cache.invalidate(key);
                }
                _ => {}
            },
            // The entry is older than what a caller has now seen.
            FetchResult::TooLarge(StatusCode::OK) => self.cache.invalidate(key),
            _ => {}
        }
    }

    /// Evicts entries if slow readers leave no other way to make room.
    pub fn reserve(&self, buffer: &mut Buffer, more: usize, may_evict: bool) -> bool {
        let mut attempt = || self.memory.reserve(buffer, more);
        let mut outcome = attempt();
        // The cache may be over its size, with evictions still to do.
        if matches!(outcome, Err(Shortage::Burst | Shortage::Lacks(_))) {
            self.cache.run_pending_tasks();
            outcome = attempt();
        }
        // Twice, as an evicted entry may have a slow reader of its own.
        for _ in 0..2 {
            match outcome {
                Err(Shortage::Lacks(bytes)) if may_evict => self.evict(bytes),
                _ => break,
            }
            self.cache.run_pending_tasks();
            outcome = attempt();
        }
        outcome.is_ok()
    }

    /// In no particular order, as the cache does not tell which entries it would evict first.
    fn evict(&self, mut bytes: u64) {
        if bytes > self.cache.weighted_size() {
            return;
        }
        for (key, slot) in &self.cache {
            let length = slot.load().as_ref().map_or(0, |entry| entry.body.len());
            self.cache.invalidate(&*key);
            bytes = bytes.saturating_sub(length as u64);
            if bytes == 0 {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;

    use super::*;
    use crate::base::clock::Time;
    use crate::net::UpstreamRequest;

    #[test]
    fn an_evicted_entry_makes_room_while_a_thread_is_busy_in_the_cache() {
        let settings = config::Cache { max_size: 16 << 20, ..Default::default() };
        let entries = Entries::new(&settings);
        let _busy = crossbeam_epoch::pin();
        let body = vec![0; 1 << 20];
        for number in 0..40 {
            let mut buffer = Buffer::default();
            assert!(entries.reserve(&mut buffer, body.len(), true), "no room for {number}");
            buffer.push(&body);
            let entry = Entry::new(
                Default::default(),
                StatusCode::OK,
                &HeaderMap::new(),
                buffer.freeze(),
                Time(0),
            );
            let target = format!("/{number}").parse().unwrap();
            let request = UpstreamRequest::new(http::Method::GET, target);
            let outcome = FetchResult::Whole(Arc::new(entry), Level::Upstream);
            entries.store(&Key::of(&request), &outcome, &Policy::new(&settings, Api::Metadata));
        }
    }
}
