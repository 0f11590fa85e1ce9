//! What one client has asked of one file, and whether a further range is part of that. It does no I/O.
//!
//! Requests do not say which download they belong to. But a download asks once for the first byte and once for
//! each other range, so the former tell how often it may have the latter.

use crate::store::Counts;

/// Later ranges are not told apart from their repeats.
const MAX_COUNTERS: usize = 2048;
/// The unit in which bytes are counted, so that no history needs the file's size.
const FILE: u64 = 1 << 32;
/// For each download: what its ranges may overlap, and again what it may repeat.
const SLACK: u64 = FILE / 8;
/// Or a client that often reads a file's first bytes would save up without end.
const MOST_AT_ONCE: u64 = 16;
const STARTS: &str = "0";

/// How many replies began at each position, and the bytes sent in each [`Pool`]. The names are Redis's too.
#[derive(Default)]
pub struct History(Counts);

/// What a range's bytes count towards. Repeats have their own, so that a download which begins too late cannot
/// use up one that is running.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pool {
    New,
    Repeats,
}

impl Pool {
    pub fn name(self) -> &'static str {
        ["new", "repeats"][self as usize]
    }
}

impl History {
    /// The counters by which a range from `start` is judged.
    pub fn names_for(start: u64) -> [String; 4] {
        [STARTS, &start.to_string(), Pool::New.name(), Pool::Repeats.name()].map(str::to_owned)
    }

    /// A counter is not begun in a history that has this many.
    pub fn bound_for(name: &str) -> usize {
        let is_a_position = name != STARTS && name.parse::<u64>().is_ok();
        if is_a_position { MAX_COUNTERS } else { 2 * MAX_COUNTERS }
    }

    pub fn share_of(bytes: u64, size: u64) -> u64 {
        (bytes as f64 / size.max(1) as f64 * FILE as f64).ceil() as u64
    }

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub fn add(&mut self, name: &str, amount: u64) {
        self.raise(name, self.get(name).saturating_add(amount));
    }

    pub fn raise(&mut self, name: &str, floor: u64) {
        if self.0.len() < Self::bound_for(name) || self.0.contains_key(name) {
            self.0.insert(name.to_owned(), floor.max(self.get(name)));
        }
    }

    /// For a client whose budget is spent. `None` if the range is no part of a download that has begun.
    pub fn judge(&self, start: u64) -> Option<Pool> {
        let new = self.get(Pool::New.name());
        // A download that resumes has no start.
        let downloads = self.get(STARTS).clamp(1, MOST_AT_ONCE + new / FILE);
        let (pool, allowed) = match self.get(&start.to_string()) < downloads {
            true => (Pool::New, FILE + SLACK),
            false => (Pool::Repeats, SLACK),
        };
        (start > 0 && self.get(pool.name()) < downloads.saturating_mul(allowed)).then_some(pool)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn ask(history: &mut History, number: u64, ranges: u64) -> bool {
        let Some(pool) = history.judge(number) else { return false };
        history.add(&number.to_string(), 1);
        history.add(pool.name(), History::share_of(1, ranges));
        true
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn downloads_that_began_finish_whatever_is_repeated_behind_them(
            downloads in 1..20u64,
            ranges in 20..200u64,
            repeats in prop::collection::vec(any::<u64>(), 0..5),
        ) {
            let mut history = History::default();
            history.add(STARTS, downloads);
            let mut granted = 0;
            for number in 1..ranges {
                for _ in 0..downloads {
                    prop_assert!(ask(&mut history, number, ranges));
                }
                for repeat in &repeats {
                    granted += u64::from(ask(&mut history, repeat % (number + 1), ranges));
                }
            }
            prop_assert!(granted <= downloads * ranges / 8 + 1);
        }
    }
}
