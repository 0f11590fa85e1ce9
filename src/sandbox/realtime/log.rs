//! A partitioned log of messages that expire, as Kafka keeps it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::sandbox::content;
use crate::sandbox::story::Change;
use crate::sandbox::world::MAX_KEPT;

/// Four hours of the story, which bridges the time since the last batch. A change is small.
const MAX_CHANGES: usize = 50_000;

/// What can be put into a partition.
#[derive(Clone)]
#[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "only tests add the others"))]
pub enum Message {
    /// An event of the story, which is written out when it is read.
    Change(Change),
    Event(Value),
    /// Takes an offset, and is never sent.
    Internal,
    /// Ends every connection that reaches it.
    Undecodable,
}

/// A message in its place.
pub struct Entry {
    pub message: Message,
    /// Counts across the partitions.
    pub number: u64,
    pub time: SystemTime,
    partition: u64,
    offset: u64,
}

/// The messages of one stream.
pub struct Log {
    pub retention: Duration,
    pub appended: u64,
    partitions: BTreeMap<u64, Partition>,
}

#[derive(Default)]
struct Partition {
    /// The offset of the oldest entry that is kept.
    first: u64,
    entries: VecDeque<Arc<Entry>>,
}

impl Entry {
    /// The event with its position, if the message is one.
    pub fn record(&self) -> Option<Value> {
        let mut record = match &self.message {
            Message::Change(change) => change.record(content::article_in),
            Message::Event(record) => record.clone(),
            Message::Internal | Message::Undecodable => return None,
        };
        record["event"]["partition"] = self.partition.into();
        record["event"]["offset"] = self.offset.into();
        Some(record)
    }
}

impl Log {
    pub fn append(&mut self, partition: u64, message: Message, time: SystemTime) -> Arc<Entry> {
        let kept = if matches!(message, Message::Change(_)) { MAX_CHANGES } else { MAX_KEPT };
        let (number, offset) = (self.appended, self.end(partition));
        let entry = Arc::new(Entry { message, number, time, partition, offset });
        self.appended += 1;
        self.partitions.entry(partition).or_default().entries.push_back(entry.clone());
        let oldest = self.appended.saturating_sub(kept as u64);
        self.forget(|entry| entry.number < oldest);
        entry
    }

    pub fn expire(&mut self, now: SystemTime) {
        let retention = self.retention;
        self.forget(|entry| entry.time + retention < now);
    }

    pub fn partitions(&self) -> impl Iterator<Item = u64> {
        self.partitions.keys().copied()
    }

    /// The offset that the partition's next message will get.
    pub fn end(&self, partition: u64) -> u64 {
        self.partitions.get(&partition).map_or(0, |kept| kept.first + kept.entries.len() as u64)
    }

    /// An offset that is not kept means the live end.
    pub fn seek_offset(&self, partition: u64, offset: u64) -> u64 {
        if self.get(partition, offset).is_some() { offset } else { self.end(partition) }
    }

    pub fn seek_time(&self, partition: u64, time: SystemTime) -> u64 {
        let Some(kept) = self.partitions.get(&partition) else { return 0 };
        kept.first + kept.entries.iter().take_while(|entry| entry.time < time).count() as u64
    }

    pub fn get(&self, partition: u64, offset: u64) -> Option<&Arc<Entry>> {
        let kept = self.partitions.get(&partition)?;
        kept.entries.get(usize::try_from(offset.checked_sub(kept.first)?).ok()?)
    }

    fn forget(&mut self, is_old: impl Fn(&Entry) -> bool) {
        for kept in self.partitions.values_mut() {
            while kept.entries.pop_front_if(|entry| is_old(entry)).is_some() {
                kept.first += 1;
            }
        }
    }
}

impl Default for Log {
    fn default() -> Self {
        Self { retention: Duration::from_hours(48), appended: 0, partitions: BTreeMap::new() }
    }
}
