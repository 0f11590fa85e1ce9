//! The paths that admins have evicted, and when. What was cached before that time counts as cleared.

use std::collections::BTreeMap;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::sha256;
use crate::wme::chunk_paths;

/// Every replica reads them twice a second, with the account's record.
pub const MAX_EVICTIONS: usize = 500;

/// A decoded path, as the start of the id that its download has without a query.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathId(#[serde(with = "hex")] [u8; 8]);

/// Any two copies merge.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Evictions(BTreeMap<PathId, Time>);

impl PathId {
    pub fn of(raw: &str) -> Self {
        // A title may be written with either.
        let decoded = percent_decode_str(raw).map(|byte| if byte == b' ' { b'_' } else { byte });
        Self::of_file(&sha256(&sha256(&Vec::from_iter(decoded))))
    }

    pub fn of_file(id: &[u8; 32]) -> Self {
        Self(id.first_chunk().copied().unwrap_or_default())
    }

    /// A chunk has two paths.
    pub fn with_aliases(raw: &str) -> Vec<Self> {
        match chunk_paths(&percent_decode_str(raw).decode_utf8_lossy()) {
            Some(paths) => paths.iter().map(|path| Self::of(path)).collect(),
            None => vec![Self::of(raw)],
        }
    }
}

impl Evictions {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Zero if the path was never evicted.
    pub fn of(&self, path: PathId) -> Time {
        self.0.get(&path).copied().unwrap_or_default()
    }

    pub fn latest(&self) -> Time {
        self.0.values().copied().max().unwrap_or_default()
    }

    /// Fails if that would push out an eviction that is younger than `keep`, and so bring its entries back.
    pub fn add(&mut self, paths: &[PathId], now: Time, keep: Duration) -> Result<(), ()> {
        let is_needed = |(path, at): &(&PathId, &Time)| now - **at < keep && !paths.contains(path);
        if self.0.iter().filter(is_needed).count() + paths.len() > MAX_EVICTIONS {
            return Err(());
        }
        let at = now.max(self.latest() + Duration::from_millis(1));
        self.merge(&Self(paths.iter().map(|path| (*path, at)).collect()), Time::default());
        Ok(())
    }

    /// Keeps the latest, and none that the purge of all at `purged_at` covers.
    pub fn merge(&mut self, other: &Self, purged_at: Time) {
        for (path, at) in &other.0 {
            self.0.insert(*path, self.of(*path).max(*at));
        }
        let mut latest = Vec::from_iter(self.0.iter().map(|(path, at)| (*at, *path)));
        latest.sort();
        let too_old = latest.iter().nth_back(MAX_EVICTIONS).copied().unwrap_or_default();
        self.0.retain(|path, at| *at > purged_at && (*at, *path) > too_old);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::secs;

    #[test]
    fn an_eviction_is_not_pushed_out_while_it_is_needed() {
        let (mut evictions, path) =
            (Evictions::default(), |number: usize| PathId::of(&number.to_string()));
        for number in 0..MAX_EVICTIONS {
            evictions.add(&[path(number)], Time(1000), secs(60)).unwrap();
        }
        assert!(evictions.add(&[path(MAX_EVICTIONS)], Time(60_999), secs(60)).is_err());
        evictions.add(&[path(0)], Time(60_999), secs(60)).unwrap();
        evictions.add(&[path(MAX_EVICTIONS)], Time(61_001), secs(60)).unwrap();
        assert_eq!([0, 1, 2].map(|number| evictions.of(path(number))), [60_999, 0, 1002].map(Time));
    }
}
