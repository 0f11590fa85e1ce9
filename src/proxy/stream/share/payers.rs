//! The readers of one selection in the order in which they came, which says who pays for each lane.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::hub::LaneId;
use crate::clients::Meter;

/// Each reader's client and lane, by a number that rises.
#[derive(Default)]
pub struct Payers {
    readers: BTreeMap<u64, (Arc<Meter>, LaneId)>,
    last_number: u64,
}

impl Payers {
    /// Returns the reader's number.
    pub fn add(&mut self, meter: Arc<Meter>, lane: LaneId) -> u64 {
        self.last_number += 1;
        self.readers.insert(self.last_number, (meter, lane));
        self.last_number
    }

    pub fn move_to(&mut self, reader: u64, lane: LaneId) {
        self.readers.entry(reader).and_modify(|seat| seat.1 = lane);
    }

    pub fn remove(&mut self, reader: u64) {
        self.readers.remove(&reader);
    }

    pub fn count(&self) -> usize {
        self.readers.len()
    }

    /// The earliest reader on the lane. For one that only serves other replicas, the earliest of all.
    pub fn payer_of(&self, lane: LaneId) -> Option<(u64, &Meter)> {
        let on_it = self.readers.iter().find(|(_, (_, own))| *own == lane);
        on_it.or(self.readers.first_key_value()).map(|(number, (meter, _))| (*number, &**meter))
    }
}
