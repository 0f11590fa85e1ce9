//! The account of the cache's room: which copies there are, and which must go. It does no I/O, and
//! no step of it looks at more copies than it evicts.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use super::volume::Name;
use crate::base::clock::Time;
use crate::download::file::FileId;

const MAX_COPIES: usize = 20_000;

/// Copies of type `T`.
pub struct Index<T> {
    /// How many bytes they may take.
    limit: u64,
    bytes: u64,
    /// What the copies in use take or have claimed.
    pinned: u64,
    records: BTreeMap<Name, Record<T>>,
    /// The copy that each file's new readers get. Others stay only while they are in use.
    current: HashMap<FileId, Name>,
    /// The copies that are not in use, least recently used first.
    idle: BTreeSet<(Time, Name)>,
    /// Those whose files are still to be removed. One that was in use comes again when it is not.
    retired: VecDeque<T>,
}

struct Record<T> {
    value: T,
    booked: u64,
    /// The room that it is sure of while it is in use.
    claim: u64,
    users: usize,
    /// Readers that came after its room was claimed. They do not keep it from eviction.
    guests: usize,
    used_at: Time,
}

/// The copies in use leave too little room.
#[derive(Debug, PartialEq)]
pub struct NoRoom;

impl<T: Clone> Index<T> {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            bytes: 0,
            pinned: 0,
            records: BTreeMap::new(),
            current: HashMap::new(),
            idle: BTreeSet::new(),
            retired: VecDeque::new(),
        }
    }

    /// Adds a copy, in place of the file's current one.
    pub fn insert(&mut self, name: Name, value: T, booked: u64, used_at: Time) {
        if let Some(old) = self.current.get(&name.file) {
            self.retire(*old);
        }
        // Those in use are bounded by the requests in progress.
        while self.records.len() >= MAX_COPIES && self.evict() {}
        self.current.insert(name.file, name);
        self.put(name, Record { value, booked, claim: 0, users: 0, guests: 0, used_at });
    }

    pub fn current(&self, file: &FileId) -> Option<&T> {
        Some(&self.records.get(self.current.get(file)?)?.value)
    }

    /// Keeps a copy from eviction until it is released. False if it is gone, or if its room has been
    /// claimed: then it is only kept until that is needed, and is the last to go.
    pub fn acquire(&mut self, name: Name, now: Time) -> bool {
        let Some(record) = self.records.get(&name) else { return false };
        let needs = record.booked.saturating_sub(record.pinned());
        let fits = needs == 0 || self.pinned + needs <= self.limit;
        self.change(name, |record| {
            record.users += usize::from(fits);
            record.guests += usize::from(!fits);
            record.used_at = now;
        });
        fits
    }

    /// `was_safe` is what [`Self::acquire`] said.
    pub fn release(&mut self, name: Name, was_safe: bool, now: Time) {
        self.change(name, |record| {
            record.users -= usize::from(was_safe);
            record.guests -= usize::from(!was_safe);
            record.used_at = now;
        });
    }

    /// Makes sure that a copy in use can grow to `size`. Nothing is evicted until it does.
    pub fn claim(&mut self, name: Name, size: u64) -> Result<(), NoRoom> {
        let pinned = self.records.get(&name).ok_or(NoRoom)?.pinned();
        if size > pinned && self.pinned - pinned + size > self.limit {
            return Err(NoRoom);
        }
        self.change(name, |record| record.claim = size);
        Ok(())
    }

    /// Takes room for more bytes of a copy, evicting what it must.
    pub fn book(&mut self, name: Name, bytes: u64) -> Result<(), NoRoom> {
        let record = self.records.get(&name).ok_or(NoRoom)?;
        let unclaimed = (record.booked + bytes).saturating_sub(record.pinned());
        if unclaimed > 0 && self.pinned + unclaimed > self.limit {
            return Err(NoRoom);
        }
        while self.bytes + bytes > self.limit {
            if !self.evict() {
                return Err(NoRoom);
            }
        }
        self.change(name, |record| record.booked += bytes).then_some(()).ok_or(NoRoom)
    }

    pub fn refund(&mut self, name: Name, bytes: u64) {
        self.change(name, |record| record.booked = record.booked.saturating_sub(bytes));
    }

    /// Takes a copy away from new readers. Its room is free once its users have left.
    pub fn retire(&mut self, name: Name) {
        if self.is_current(name) {
            self.current.remove(&name.file);
            let in_use = self.records.get(&name).filter(|record| record.is_read());
            self.retired.extend(in_use.map(|record| record.value.clone()));
            self.change(name, |_| {});
        }
    }

    pub fn retire_all(&mut self) {
        let names: Vec<_> = self.current.values().copied().collect();
        names.into_iter().for_each(|name| self.retire(name));
    }

    /// Retires the least recently used copy that is not in use, if there is one.
    pub fn evict(&mut self) -> bool {
        let Some(&(_, oldest)) = self.idle.first() else { return false };
        self.change(oldest, |record| record.guests = 0);
        self.retire(oldest);
        true
    }

    pub fn set_limit(&mut self, limit: u64) {
        self.limit = limit;
        while self.bytes > limit && self.evict() {}
    }

    /// Whether a copy's bytes are still counted.
    pub fn contains(&self, name: Name) -> bool {
        self.records.contains_key(&name)
    }

    pub fn first_retired(&self) -> Option<&T> {
        self.retired.front()
    }

    pub fn pop_retired(&mut self) {
        self.retired.pop_front();
    }

    pub fn values(&self) -> Vec<T> {
        self.records.values().map(|record| record.value.clone()).collect()
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    fn is_current(&self, name: Name) -> bool {
        self.current.get(&name.file) == Some(&name)
    }

    /// Every change goes through here, which keeps the sums right.
    fn change(&mut self, name: Name, change: impl FnOnce(&mut Record<T>)) -> bool {
        let Some(mut record) = self.records.remove(&name) else { return false };
        self.bytes -= record.booked;
        self.pinned -= record.pinned();
        self.idle.remove(&(record.used_at, name));
        change(&mut record);
        if record.is_read() || self.is_current(name) {
            self.put(name, record);
        } else {
            self.retired.push_back(record.value);
        }
        true
    }

    fn put(&mut self, name: Name, mut record: Record<T>) {
        if record.users == 0 {
            record.claim = 0;
            self.idle.insert((record.used_at, name));
        }
        self.bytes += record.booked;
        self.pinned += record.pinned();
        self.records.insert(name, record);
    }
}

impl<T> Record<T> {
    fn is_read(&self) -> bool {
        self.users + self.guests > 0
    }

    fn pinned(&self) -> u64 {
        if self.users > 0 { self.booked.max(self.claim) } else { 0 }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LIMIT: u64 = 100;
    const SIZE: u64 = 40;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_claim_is_honoured_and_only_the_oldest_idle_copies_go(
            steps in prop::collection::vec((0..7u8, 0..5u8, 1..30u64), 1..200),
        ) {
            let mut index = Index::new(LIMIT);
            let mut in_use = Vec::new();
            let mut guests = Vec::new();
            for (time, (action, file, bytes)) in (0..).map(Time).zip(steps) {
                let file = [file; 32];
                if index.current(&file).is_none() {
                    let name = Name { file, random: time.0.to_be_bytes() };
                    index.insert(name, name, 0, time);
                }
                let name = *index.current(&file).unwrap();
                let idle: Vec<_> = index.idle.iter().map(|(_, name)| *name).collect();
                match action {
                    0 if index.acquire(name, time) => in_use.push(name),
                    0 => guests.push(name),
                    1 if !in_use.is_empty() => index.release(in_use.remove(0), true, time),
                    4 if !guests.is_empty() => index.release(guests.remove(0), false, time),
                    2 if in_use.contains(&name) => drop(index.claim(name, SIZE)),
                    3 => index.retire(name),
                    _ if in_use.contains(&name) => {
                        let record = &index.records[&name];
                        let is_claimed = record.claim == SIZE;
                        let outcome = index.book(name, bytes.min(SIZE - record.booked));
                        prop_assert!(outcome.is_ok() || !is_claimed);
                        prop_assert!(idle.starts_with(index.retired.make_contiguous()));
                    }
                    _ => {}
                }
                index.retired.clear();
                let booked: u64 = index.records.values().map(|record| record.booked).sum();
                prop_assert!(index.bytes() == booked && booked <= LIMIT);
                prop_assert!(in_use.iter().all(|name| index.records.contains_key(name)));
            }
        }
    }
}
