//! One month's counters, as one replica knows them. No I/O and no clock.

use std::collections::BTreeMap;

use super::meter::name;
use crate::store::{Change, Counts, Tallies, Tally};

#[derive(Clone, Default)]
pub struct Counters(BTreeMap<String, Counter>);

#[derive(Clone, Copy, Default)]
struct Counter {
    /// The most that the store has shown.
    known: Tally,
    /// All that this process has counted, stored or not.
    share: u64,
    /// The store has since shown less than `known`.
    lost: bool,
}

/// Which changes to send.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope {
    Everything,
    /// Only what restores the store to what it had.
    Restorations,
}

impl Counters {
    pub fn value(&self, name: &str) -> u64 {
        self.0.get(name).map_or(0, Counter::value)
    }

    pub fn values(&self) -> Counts {
        self.0.iter().map(|(name, counter)| (name.clone(), counter.value())).collect()
    }

    pub fn add(&mut self, name: &str, amount: u64) {
        let counter = self.0.entry(name.to_owned()).or_default();
        counter.share = counter.share.saturating_add(amount);
    }

    /// What brings one counter in the store up to date.
    pub fn change(&self, name: &str) -> Change {
        let Counter { known, share, .. } = self.0.get(name).copied().unwrap_or_default();
        Change { name: name.to_owned(), known, share, is_budget: name::is_budget(name) }
    }

    pub fn changes(&self, scope: Scope) -> Vec<Change> {
        let due = self.0.iter().filter(|(_, counter)| {
            counter.lost || (scope == Scope::Everything && counter.share > counter.known.share)
        });
        let change = |(name, counter): (&String, &Counter)| match scope {
            Scope::Everything => self.change(name),
            Scope::Restorations => Change { share: counter.known.share, ..self.change(name) },
        };
        due.map(change).collect()
    }

    /// What is known now, of these counters or of all. A read that begins later must show as much.
    pub fn known(&self, names: Option<&[String]>) -> Counts {
        let entry = |name: &String| Some((name.clone(), self.0.get(name)?.known.total));
        match names {
            Some(names) => names.iter().filter_map(entry).collect(),
            None => self.0.keys().filter_map(entry).collect(),
        }
    }

    /// Takes in a read, and says whether it shows a new loss of what was `known` before it.
    pub fn compare(&mut self, known: &Counts, read: Tallies) -> bool {
        let mut is_news = false;
        for (name, total) in known {
            let Some(counter) = self.0.get_mut(name) else { continue };
            let lost = read.get(name).map_or(0, |tally| tally.total) < *total;
            is_news |= lost && !counter.lost;
            counter.lost = lost;
        }
        self.learn(read);
        is_news
    }

    /// Takes in the answer to changes, which restored whatever was lost of those counters.
    pub fn confirm(&mut self, tallies: Tallies) {
        for name in tallies.keys() {
            self.0.entry(name.clone()).and_modify(|counter| counter.lost = false);
        }
        self.learn(tallies);
    }

    pub fn learn(&mut self, tallies: Tallies) {
        for (name, tally) in tallies.into_iter().filter(|(_, tally)| tally.total > 0) {
            let counter = self.0.entry(name).or_default();
            counter.known = counter.known.max(tally);
        }
    }
}

impl Counter {
    fn value(&self) -> u64 {
        self.known.with_share(self.share).total
    }
}
