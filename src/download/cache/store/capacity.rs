//! Keeps a store within its size. Writers count their bytes here, and wait if the store is full. One
//! task, the sweep, evicts for them all.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::base::clock::secs;
use crate::base::lock;
use crate::base::outage::RETRY_BUDGET;
use crate::download::file::FileId;
use crate::download::range::Version;

/// A sweep that must evict frees this fraction of the store more, so that most new files need none.
const SLACK: u64 = 32;
/// A full store takes writes again when one of this size would fit.
const LARGEST_WRITE: u64 = 1 << 20;
/// A copy whose last reader has just left stays open for a moment, so writers wait this long for room.
const FULL_AFTER: Duration = secs(3);
const SWEEP_FOR_WRITERS: Duration = Duration::from_millis(300);
const SWEEP_SOON: Duration = secs(2);
const SWEEP_EVERY: Duration = secs(60);

/// One version of one file.
pub type CopyKey = (FileId, Version);

pub struct Capacity {
    usage: watch::Sender<Usage>,
    /// How many readers have reserved each copy's room.
    reserved: Arc<Mutex<HashMap<CopyKey, usize>>>,
    sweep_soon: Notify,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    limit: u64,
    stored: u64,
    being_written: u64,
    /// What this process has stored since the last count. Other replicas may have stored as much.
    added: u64,
    /// Writers have waited for room in vain.
    is_full: bool,
    /// When the store last refused a write as it was full, and what it held then.
    ran_out: Option<(Instant, u64)>,
}

/// Room for all of a file, beside the others that are being read.
pub struct Reservation {
    key: CopyKey,
    reserved: Arc<Mutex<HashMap<CopyKey, usize>>>,
}

/// Room for bytes that are being written.
pub struct Space<'a> {
    capacity: &'a Capacity,
    bytes: u64,
}

impl Usage {
    fn excess(&self) -> u64 {
        let wanted = if self.is_full { LARGEST_WRITE.min(self.limit) } else { self.being_written };
        self.stored.saturating_add(wanted).saturating_sub(self.limit)
    }
}

impl Capacity {
    pub fn new(limit: u64) -> Self {
        let usage = watch::Sender::new(Usage { limit, ..Usage::default() });
        Self { usage, reserved: Arc::default(), sweep_soon: Notify::new() }
    }

    pub fn limit(&self) -> u64 {
        self.usage.borrow().limit
    }

    pub fn stored(&self) -> u64 {
        self.usage.borrow().stored
    }

    pub fn is_full(&self) -> bool {
        self.usage.borrow().is_full
    }

    /// By how many bytes the store is too small.
    pub fn excess(&self) -> u64 {
        self.usage.borrow().excess()
    }

    /// `None` if the file does not fit beside those that are being read. Nothing is evicted for it yet.
    pub fn reserve(&self, key: &CopyKey) -> Option<Reservation> {
        let mut reserved = lock(&self.reserved);
        let needed =
            reserved.keys().fold(key.1.size, |sum, (_, other)| sum.saturating_add(other.size));
        if !reserved.contains_key(key) && needed > self.limit() {
            return None;
        }
        *reserved.entry(key.clone()).or_default() += 1;
        Some(Reservation { key: key.clone(), reserved: self.reserved.clone() })
    }

    pub fn is_reserved(&self, key: &CopyKey) -> bool {
        lock(&self.reserved).contains_key(key)
    }

    /// Waits until the sweep has made room. `None` if it cannot.
    pub async fn take(&self, bytes: u64) -> Option<Space<'_>> {
        self.change(|usage| usage.being_written += bytes);
        let space = Space { capacity: self, bytes };
        let mut usage = self.usage.subscribe();
        let has_room = async {
            usage
                .wait_for(|usage| usage.is_full || usage.excess() == 0)
                .await
                .is_ok_and(|usage| !usage.is_full)
        };
        let outcome = timeout(RETRY_BUDGET, has_room).await;
        self.change(|usage| usage.is_full |= outcome.is_err());
        (outcome == Ok(true)).then_some(space)
    }

    /// Takes in what a sweep has counted.
    pub fn counted(&self, stored: u64, limit: u64) {
        self.change(|usage| {
            let ran_out = usage.ran_out.filter(|(at, _)| at.elapsed() < SWEEP_EVERY);
            let limit = ran_out.map_or(limit, |(_, stored)| limit.min(stored));
            *usage = Usage { stored, limit, added: 0, ..*usage };
        });
    }

    /// Takes the store for no larger than what it holds now, for a minute. A quota shows in no other way.
    pub fn ran_out(&self) {
        self.change(|usage| {
            usage.limit = usage.stored;
            usage.ran_out = Some((Instant::now(), usage.stored));
        });
    }

    pub fn freed(&self, bytes: u64) {
        self.change(|usage| usage.stored = usage.stored.saturating_sub(bytes));
    }

    /// The copies to evict from a store that has `count` and may have `most`. The `candidates` come with
    /// their sizes, the least valuable first.
    pub fn victims<T>(&self, candidates: Vec<(T, u64)>, count: usize, most: usize) -> Vec<T> {
        let mut excess = self.excess();
        let mut slack = if excess > 0 { excess.saturating_add(self.limit() / SLACK) } else { 0 };
        let mut too_many = if count > most { count - most + most / SLACK as usize } else { 0 };
        let must_go = |(_, bytes): &(T, u64)| {
            let must_go = excess > 0 || too_many > 0 || *bytes < slack;
            excess = excess.saturating_sub(*bytes);
            slack = slack.saturating_sub(*bytes);
            too_many = too_many.saturating_sub(1);
            must_go
        };
        candidates.into_iter().take_while(must_go).map(|(victim, _)| victim).collect()
    }

    /// Has a sweep follow within a few seconds.
    pub fn sweep_soon(&self) {
        self.sweep_soon.notify_one();
    }

    /// Never returns.
    pub async fn keep_sweeping<F: Future>(&self, sweep: impl Fn() -> F) {
        let mut usage = self.usage.subscribe();
        let mut short_since = None;
        loop {
            let began = Instant::now();
            sweep().await;
            short_since = short_since.or(Some(began)).filter(|_| self.excess() > 0);
            let is_full = short_since.is_some_and(|since| since.elapsed() >= FULL_AFTER);
            self.change(|usage| usage.is_full = is_full);
            if short_since.is_some() {
                sleep(if is_full { SWEEP_SOON } else { SWEEP_FOR_WRITERS }).await;
                continue;
            }
            let is_due = async {
                sleep(SWEEP_SOON).await;
                timeout(SWEEP_EVERY, self.sweep_soon.notified()).await
            };
            tokio::select! {
                _ = is_due => {}
                _ = usage.wait_for(|usage| usage.excess() > 0) => {}
            }
        }
    }

    /// Wakes those who wait only if the change matters to them.
    fn change(&self, change: impl FnOnce(&mut Usage)) {
        self.usage.send_if_modified(|usage| {
            let before = (usage.excess() > 0, usage.is_full);
            change(usage);
            before != (usage.excess() > 0, usage.is_full)
        });
    }
}

impl Space<'_> {
    /// Notes that the write has added this many bytes to the store.
    pub fn fill(mut self, bytes: u64) {
        let taken = std::mem::take(&mut self.bytes);
        self.capacity.change(|usage| {
            usage.being_written -= taken;
            usage.stored = usage.stored.saturating_add(bytes);
            usage.added += bytes;
            if usage.added > usage.limit / SLACK {
                self.capacity.sweep_soon();
            }
        });
    }
}

impl Drop for Space<'_> {
    fn drop(&mut self) {
        self.capacity.change(|usage| usage.being_written -= self.bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut reserved = lock(&self.reserved);
        match reserved.get_mut(&self.key) {
            Some(readers @ 2..) => *readers -= 1,
            _ => drop(reserved.remove(&self.key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_first_candidates_go_until_the_rest_fit_and_no_large_one_goes_for_the_slack(
            sizes in prop::collection::vec(prop_oneof![1..20u64, 1..900u64], 0..80),
            limit in 100..9000u64,
        ) {
            let capacity = Capacity::new(limit);
            capacity.counted(sizes.iter().sum(), limit);
            let victims = capacity.victims(sizes.iter().copied().enumerate().collect(), sizes.len(), 99);
            prop_assert_eq!(&victims, &Vec::from_iter(0..victims.len()));
            let left = |gone: usize| sizes[gone..].iter().sum::<u64>();
            prop_assert!(left(victims.len()) <= limit);
            prop_assert!(victims.is_empty() || left(0) > limit);
            if let Some(last) = victims.last() {
                prop_assert!(left(*last) > limit || left(last + 1) > limit - limit / SLACK);
            }
        }
    }
}
