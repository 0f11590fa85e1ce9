//! The stored document of clients: those that admins have made, and the pauses of any. It does no I/O.
//!
//! Any two copies merge, so running replicas restore a store that comes back stale or empty.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::config::{Definition, MAX_CLIENTS};
use crate::store::Stamped;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    /// An empty entry stands for a removal, so that an older copy cannot bring the client back.
    clients: BTreeMap<String, Stamped<Entry>>,
    /// Stays true when the last one is removed.
    pub has_had_clients: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// `None` for a client of the settings.
    pub definition: Option<Definition>,
    pub keys: Vec<Key>,
    pub pause: Option<Pause>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    #[serde(with = "hex")]
    pub sha256: [u8; 32],
    pub created_at: Time,
    pub expires_at: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pause {
    pub at: Time,
    /// The admin's name.
    pub by: String,
    pub reason: Option<String>,
}

impl Roster {
    pub fn get(&self, name: &str) -> Option<&Entry> {
        self.clients.get(name).map(|entry| &entry.value)
    }

    /// The clients that admins have made.
    pub fn defined(&self) -> impl Iterator<Item = (&String, &Definition, &Entry)> {
        self.clients.iter().filter_map(|(name, Stamped { value, .. })| {
            Some((name, value.definition.as_ref()?, value))
        })
    }

    pub fn paused(&self) -> impl Iterator<Item = &String> {
        self.clients.iter().filter(|(_, entry)| entry.value.pause.is_some()).map(|(name, _)| name)
    }

    pub fn set(&mut self, name: &str, entry: Entry, now: Time) {
        self.has_had_clients |= entry.definition.is_some();
        self.clients.entry(name.to_owned()).or_default().set(entry, now);
        self.forget_old_removals();
    }

    pub fn merge(&mut self, other: &Self) {
        for (name, theirs) in &other.clients {
            self.clients.entry(name.clone()).or_default().merge(theirs);
        }
        self.has_had_clients |= other.has_had_clients;
        self.forget_old_removals();
    }

    fn forget_old_removals(&mut self) {
        let is_empty = |Stamped { value, .. }: &Stamped<Entry>| {
            value.definition.is_none() && value.pause.is_none()
        };
        let mut stamps =
            Vec::from_iter(self.clients.values().filter(|it| is_empty(it)).map(|it| it.stamp));
        stamps.sort();
        if let Some(too_old) = stamps.iter().nth_back(MAX_CLIENTS) {
            self.clients.retain(|_, entry| !is_empty(entry) || entry.stamp > *too_old);
        }
    }
}

impl Key {
    /// The start of its hash, so that `sha256sum` tells the id of a key that has leaked.
    pub fn id(&self) -> String {
        hex::encode(&self.sha256[..6])
    }

    pub fn is_id(text: &str) -> bool {
        <[u8; 6] as hex::FromHex>::from_hex(text).is_ok()
    }

    pub fn is_valid(&self, now: Time) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn roster() -> impl Strategy<Value = Roster> {
        prop::collection::vec((0..5u8, any::<bool>(), 0..9u64), 0..12).prop_map(|changes| {
            let mut roster = Roster::default();
            for (name, is_defined, at) in changes {
                let entry =
                    Entry { definition: is_defined.then(Definition::new), ..Entry::default() };
                roster.set(&name.to_string(), entry, Time(at));
            }
            roster
        })
    }

    fn merged(a: &Roster, b: &Roster) -> Roster {
        let mut merged = a.clone();
        merged.merge(b);
        merged
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn copies_converge_in_any_order(a in roster(), b in roster(), c in roster()) {
            prop_assert_eq!(merged(&a, &b), merged(&b, &a));
            prop_assert_eq!(merged(&merged(&a, &b), &c), merged(&a, &merged(&b, &c)));
            prop_assert_eq!(merged(&a, &a), a);
        }

        #[test]
        fn an_older_copy_undoes_no_removal_whatever_the_clock(old in roster(), at in 0..9u64) {
            let mut new = old.clone();
            new.set("0", Entry::default(), Time(at));
            prop_assert_eq!(merged(&old, &new), new);
        }
    }

    #[test]
    fn only_the_latest_removals_are_kept() {
        let mut roster = Roster::default();
        roster.set(
            "kept",
            Entry { definition: Some(Definition::new()), ..Entry::default() },
            Time(1),
        );
        (0..MAX_CLIENTS as u64 + 5)
            .for_each(|at| roster.set(&at.to_string(), Entry::default(), Time(at + 1)));
        assert_eq!(roster.clients.len(), MAX_CLIENTS + 1);
        assert!(
            roster.get("kept").is_some() && roster.get("4").is_none() && roster.get("5").is_some()
        );
    }
}
