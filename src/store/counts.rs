//! How counters are written, so that a change can be repeated and a store that forgot is restored.
//!
//! Beside each counter's total, the store keeps how much of it each process has added. A process
//! states its whole share rather than an increment, so a write whose answer was lost does no harm
//! when it is sent again. Redis has the same rules as a script.

use std::collections::BTreeMap;

/// Counters by name. They only ever rise.
pub type Counts = BTreeMap<String, u64>;
pub type Tallies = BTreeMap<String, Tally>;

/// A counter as one process sees it in the store.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub total: u64,
    /// The part of the total that this process added.
    pub share: u64,
}

/// Raises a counter to at least what is `known` of it, and then this process's part to `share`.
#[derive(Clone, Debug)]
pub struct Change {
    pub name: String,
    pub known: Tally,
    pub share: u64,
    /// Whether a [`Spend`] may name this counter.
    pub is_budget: bool,
}

/// Applies both changes, and then adds one to `spent` unless `spent - refunded` has reached `limit`.
#[derive(Clone, Debug)]
pub struct Spend {
    pub spent: Change,
    pub refunded: Change,
    pub limit: u64,
}

/// A month's totals, with one process's shares of them.
pub struct GCounter<'a> {
    pub totals: &'a mut Counts,
    pub shares: &'a mut Counts,
}

impl Change {
    pub fn applied_to(&self, stored: Tally) -> Tally {
        stored.max(self.known).with_share(self.share)
    }
}

impl Tally {
    /// Answers may arrive out of order, or come from a store that has forgotten.
    pub fn max(self, other: Self) -> Self {
        Self { total: self.total.max(other.total), share: self.share.max(other.share) }
    }

    /// With this process's part raised to `share`.
    pub fn with_share(self, share: u64) -> Self {
        let added = share.saturating_sub(self.share);
        Self { total: self.total.saturating_add(added), share: self.share.max(share) }
    }
}

impl GCounter<'_> {
    pub fn read(&self, names: &[String]) -> Tallies {
        names.iter().map(|name| (name.clone(), self.get(name))).collect()
    }

    pub fn add(&mut self, changes: &[Change]) -> Tallies {
        changes.iter().map(|change| (change.name.clone(), self.apply(change))).collect()
    }

    pub fn spend(&mut self, spend: &Spend) -> (bool, Tallies) {
        let mut spent = self.apply(&spend.spent);
        let refunded = self.apply(&spend.refunded);
        let granted = spent.total.saturating_sub(refunded.total) < spend.limit;
        if granted {
            spent = spent.with_share(spent.share.saturating_add(1));
            self.set(&spend.spent.name, spent);
        }
        let tallies = [(spend.spent.name.clone(), spent), (spend.refunded.name.clone(), refunded)];
        (granted, tallies.into())
    }

    fn apply(&mut self, change: &Change) -> Tally {
        let tally = change.applied_to(self.get(&change.name));
        self.set(&change.name, tally);
        tally
    }

    fn get(&self, name: &str) -> Tally {
        Tally {
            total: self.totals.get(name).copied().unwrap_or(0),
            share: self.shares.get(name).copied().unwrap_or(0),
        }
    }

    fn set(&mut self, name: &str, tally: Tally) {
        if tally != self.get(name) {
            self.totals.insert(name.to_owned(), tally.total);
            self.shares.insert(name.to_owned(), tally.share);
        }
    }
}
