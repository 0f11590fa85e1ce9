//! The readers of one selection in the order in which they came, which says who pays for each lane.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::hub::{Hub, LaneId, Ticket};
use crate::clients::{Client, Ledger};

/// Each reader's client and seat, by a number that rises.
#[derive(Default)]
pub struct Payers {
    readers: BTreeMap<u64, (Arc<Client>, Ticket)>,
    last_number: u64,
}

impl Payers {
    /// Returns the reader's number.
    pub fn add(&mut self, client: Arc<Client>, ticket: Ticket) -> u64 {
        self.last_number += 1;
        self.readers.insert(self.last_number, (client, ticket));
        self.last_number
    }

    pub fn move_to(&mut self, reader: u64, ticket: Ticket) {
        self.readers.entry(reader).and_modify(|seat| seat.1 = ticket);
    }

    pub fn remove(&mut self, reader: u64) {
        self.readers.remove(&reader);
    }

    pub fn count(&self) -> usize {
        self.readers.len()
    }

    /// The earliest reader on the lane, or for one that only serves other replicas, the earliest of all.
    ///
    /// A reader whose caller takes nothing notices neither that it has lost its seat nor that its budget is
    /// spent. It pays only if no other can.
    pub fn payer_of(&self, lane: LaneId, hub: &Hub, ledger: &Ledger) -> Option<(u64, &Client)> {
        let on_it = || self.readers.iter().filter(|(_, (_, ticket))| ticket.lane == lane);
        let can_pay = |(_, (client, ticket)): &(&u64, &(Arc<Client>, Ticket))| {
            hub.is_seated(*ticket) && ledger.spent_bytes(client).is_none()
        };
        let payer = on_it().find(can_pay).or_else(|| on_it().next());
        let (number, (client, _)) = payer.or(self.readers.first_key_value())?;
        Some((*number, client))
    }
}
