//! A lane's recent events, numbered in the order of their arrival.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use crate::stream::cursor::{Cursor, Place};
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

/// The entries from `first` up to `end`.
#[derive(Default)]
pub struct Log {
    pub first: u64,
    entries: VecDeque<Entry>,
    /// The bytes of all the entries that it ever had.
    total: u64,
    /// For each partition, the places of its entries and their numbers.
    index: BTreeMap<u8, VecDeque<(Place, u64)>>,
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
        if let Some(place) = place {
            let number = self.end();
            self.index.entry(place.partition).or_default().push_back((place, number));
        }
        let size = (event.size() + id.len()) as u64 + OVERHEAD;
        self.entries.push_back(Entry { event, id: IdLine::of(id), place, before: self.total });
        self.total += size;
    }

    pub fn pop(&mut self) -> Option<Entry> {
        let entry = self.entries.pop_front()?;
        self.first += 1;
        if let Some(places) = entry.place.and_then(|place| self.index.get_mut(&place.partition)) {
            places.pop_front();
        }
        Some(entry)
    }

    pub fn first_in(&self, partition: u8) -> Option<Place> {
        self.index.get(&partition)?.front().map(|(place, _)| *place)
    }

    /// The last of a partition's first entries for which this holds.
    pub fn last_in(&self, partition: u8, holds: impl Fn(&Place) -> bool) -> Option<Place> {
        let places = self.index.get(&partition)?;
        let count = places.partition_point(|(place, _)| holds(place));
        places.get(count.checked_sub(1)?).map(|(place, _)| *place)
    }

    /// The number of the first entry that this reader is not past.
    pub fn first_beyond(&self, reader: &Cursor) -> u64 {
        let firsts = self.index.values().filter_map(|places| {
            places.get(places.partition_point(|(place, _)| reader.is_past(*place)))
        });
        firsts.map(|(_, number)| *number).min().unwrap_or(self.end())
    }
}

impl IdLine {
    pub fn of(id: &str) -> Self {
        Self([ID_START, id, ID_END].concat().into())
    }

    pub fn id(&self) -> Bytes {
        self.0.slice(ID_START.len()..self.0.len() - ID_END.len())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.id()).into_owned()
    }
}
