//! One month's counters, as one replica knows them. No I/O and no clock, and no method goes through all of
//! them: a month may have half a million.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use super::meter::name;
use crate::store::{Change, PAGE, Tallies, Tally};

#[derive(Clone, Default)]
pub struct Counters {
    all: BTreeMap<String, Counter>,
    /// Those that this process has counted more of than the store has confirmed.
    unstored: BTreeSet<String>,
    /// The one that was last stored, or else read. A store that has lost anything is likely to have lost this.
    pub latest: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub struct Counter {
    /// The most that the store has shown.
    pub known: Tally,
    /// All that this process has counted, stored or not.
    share: u64,
}

impl Counters {
    pub fn get(&self, name: &str) -> Counter {
        self.all.get(name).copied().unwrap_or_default()
    }

    pub fn value(&self, name: &str) -> u64 {
        self.get(name).value()
    }

    /// The counters whose names follow this one. It is empty at the end.
    pub fn page_after(&self, name: &str) -> Vec<(String, Counter)> {
        let rest = self.all.range::<str, _>((Excluded(name), Unbounded));
        rest.take(PAGE).map(|(name, counter)| (name.clone(), *counter)).collect()
    }

    pub fn add(&mut self, name: &str, amount: u64) {
        let counter = self.all.entry(name.to_owned()).or_default();
        counter.share = counter.share.saturating_add(amount);
        self.unstored.insert(name.to_owned());
    }

    /// What brings one counter in the store up to date.
    pub fn change(&self, name: &str) -> Change {
        let counter = self.get(name);
        Change { share: counter.share, ..counter.restoration(name) }
    }

    /// What brings the store up to date with this process's counting.
    pub fn changes(&mut self) -> Vec<Change> {
        let all = &self.all;
        self.unstored.retain(|name| all.get(name).is_some_and(|it| it.share > it.known.share));
        self.unstored.iter().map(|name| self.change(name)).collect()
    }

    pub fn learn(&mut self, tallies: Tallies) {
        for (name, tally) in tallies.into_iter().filter(|(_, tally)| tally.total > 0) {
            let counter = self.all.entry(name).or_default();
            counter.known = counter.known.max(tally);
        }
        if self.latest.is_none() {
            self.latest = self.all.keys().next_back().cloned();
        }
    }
}

impl Counter {
    pub fn value(&self) -> u64 {
        self.known.with_share(self.share).total
    }

    /// What brings the store back to what it had, and adds nothing.
    pub fn restoration(&self, name: &str) -> Change {
        let (known, is_budget) = (self.known, name::is_budget(name));
        Change { name: name.to_owned(), known, share: known.share, is_budget }
    }
}
