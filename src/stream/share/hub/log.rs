//! A lane's recent events, numbered in the order of their arrival.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use crate::base::clock::Time;
use crate::stream::cursor::{Cursor, Stand};
use crate::stream::share::event::SharedEvent;

/// What an entry takes besides its text: its structures, its index, and the allocator's rounding.
const OVERHEAD: u64 = 300;
const ID_START: &str = "id: ";
const ID_END: &str = "\n\n";

/// An event in its lane.
#[derive(Clone)]
pub struct Entry {
    pub event: Arc<SharedEvent>,
    pub id: IdLine,
    pub place: Option<Place>,
    /// The bytes of all the entries that came before it.
    before: u64,
}

/// The end of an SSE event. It holds the lane's whole position after that event.
#[derive(Clone)]
pub struct IdLine(pub Bytes);

/// Where an event stands, as its lane's cursor has judged it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub partition: u8,
    pub offset: u64,
    pub time: Time,
}

/// The entries from `first` up to `end`.
#[derive(Default)]
pub struct Log {
    pub first: u64,
    entries: VecDeque<Entry>,
    /// The bytes of all the entries that it ever had.
    total: u64,
    /// For each partition, the offsets of its entries and their numbers.
    index: BTreeMap<u8, VecDeque<(u64, u64)>>,
}

impl Log {
    /// The number that the next entry gets.
    pub fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    pub fn get(&self, number: u64) -> Option<&Entry> {
        self.entries.get(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }

    /// The memory of the entries from this one on.
    pub fn bytes_from(&self, number: u64) -> u64 {
        self.get(number.max(self.first)).map_or(0, |entry| self.total - entry.before)
    }

    pub fn push(&mut self, event: Arc<SharedEvent>, place: Option<Place>, id: &str) {
        if let Some(Place { partition, offset, .. }) = place {
            let number = self.end();
            self.index.entry(partition).or_default().push_back((offset, number));
        }
        let size = (event.size() + id.len()) as u64 + OVERHEAD;
        self.entries.push_back(Entry { event, id: IdLine::of(id), place, before: self.total });
        self.total += size;
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        self.first += 1;
        if let Some(offsets) = entry.place.and_then(|place| self.index.get_mut(&place.partition)) {
            offsets.pop_front();
        }
        Some(entry)
    }

    pub fn first_offset(&self, partition: u8) -> Option<u64> {
        self.index.get(&partition)?.front().map(|(offset, _)| *offset)
    }

    /// The number of a partition's last entry that is not beyond `offset`.
    pub fn last_up_to(&self, partition: u8, offset: u64) -> Option<u64> {
        let offsets = self.index.get(&partition)?;
        let count = offsets.partition_point(|(known, _)| *known <= offset);
        offsets.get(count.checked_sub(1)?).map(|(_, number)| *number)
    }

    /// The number of a partition's first entry that is beyond `offset`, or of its very first.
    pub fn first_beyond(&self, partition: u8, offset: Option<u64>) -> Option<u64> {
        let offsets = self.index.get(&partition)?;
        let count = offsets.partition_point(|(known, _)| Some(*known) <= offset);
        offsets.get(count).map(|(_, number)| *number)
    }
}

impl IdLine {
    pub fn of(id: &str) -> Self {
        Self([ID_START, id, ID_END].concat().into())
    }

    pub fn id(&self) -> &str {
        let line = str::from_utf8(&self.0).unwrap_or_default();
        line.strip_prefix(ID_START).and_then(|rest| rest.strip_suffix(ID_END)).unwrap_or_default()
    }
}

impl Place {
    /// The last event that the cursor has had in this partition.
    pub fn of(cursor: &Cursor, partition: u8) -> Option<Self> {
        match cursor.stand(partition)? {
            Stand::After { offset, time } => Some(Self { partition, offset, time }),
            _ => None,
        }
    }
}
