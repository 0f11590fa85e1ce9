//! One source of events, what it has brought lately, and who reads that.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::backlog::Backlog;
use super::log::{Log, Place};
use super::{LaneId, ReaderId};
use crate::base::clock::Time;
use crate::stream::cursor::{Cursor, Stand};
use crate::stream::share::event::SharedEvent;

/// A connection is read only this far ahead of its fastest reader.
pub const READ_AHEAD: u64 = 1 << 20;
/// A mirror is live for this long after the replica that feeds it has said so.
const HEARD: Duration = Duration::from_millis(1500);

/// An upstream connection, or a mirror of another replica's.
pub struct Lane {
    pub state: State,
    pub log: Log,
    /// The position after the last entry.
    pub cursor: Cursor,
    pub partitions: BTreeMap<u8, Partition>,
    pub backlog: Backlog,
    /// The number of the entry that each is to get next.
    pub seats: BTreeMap<Seat, u64>,
    pub opened: Time,
    /// It began as a mirror.
    pub is_inherited: bool,
    /// It was opened for the live end.
    pub began_live: bool,
    /// It was opened for a request that has had no connection before, here or elsewhere.
    pub is_new_request: bool,
    /// It has been told to read, or is a mirror.
    pub is_connected: bool,
    /// Upstream has answered 200.
    pub is_open: bool,
    /// Until then it is not read, so that another lane can catch up with it.
    pub held_until: Time,
    pub order: Order,
    /// The memory that its log may take.
    pub allowance: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Upstream,
    /// Its events come from Redis.
    Mirror,
    /// After its last entry, its readers go on in that lane.
    Merged(LaneId),
    /// It cannot go on.
    Ended,
}

/// What a lane's connection is to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    Read,
    Wait,
    Close,
}

/// Who has a place in a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seat {
    Reader(ReaderId),
    /// The readers of a merged lane who have yet to reach its end.
    Lane(LaneId),
}

/// What a lane knows of one partition.
pub struct Partition {
    /// The position before its first entry in the log.
    pub floor: Stand,
    /// It stands at an offset that a caller has named. Nobody else may rely on that.
    pub is_hearsay: bool,
    /// When its last event had come, by upstream's clock.
    pub arrived: Time,
}

impl Lane {
    pub fn new(state: State, cursor: Cursor, backlog: Backlog, now: Time) -> Self {
        let is_mirror = state == State::Mirror;
        let partition = |(partition, floor)| {
            let is_hearsay = !is_mirror && !matches!(floor, Stand::Since(_));
            (partition, Partition { floor, is_hearsay, arrived: now })
        };
        Self {
            state,
            log: Log::default(),
            partitions: cursor.stands().map(partition).collect(),
            cursor,
            backlog,
            seats: BTreeMap::new(),
            opened: now,
            is_inherited: is_mirror,
            began_live: false,
            is_new_request: false,
            is_connected: is_mirror,
            is_open: false,
            held_until: Time(0),
            order: Order::Wait,
            allowance: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Upstream | State::Mirror)
    }

    /// Whether its readers are owed only what their request would bring if it were sent now.
    pub fn has_yet_to_ask(&self) -> bool {
        self.is_new_request && !self.is_connected
    }

    pub fn is_live(&self, now: Time) -> bool {
        match self.state {
            State::Upstream => self.backlog.is_live(now),
            State::Mirror => self.backlog.was_live_within(HEARD, now),
            State::Merged(_) | State::Ended => false,
        }
    }

    /// Whether its position rests on upstream's events alone.
    pub fn is_trusted(&self, now: Time) -> bool {
        self.cursor.is_comparable(now) && self.partitions.values().all(|known| !known.is_hearsay)
    }

    /// Takes up a position that has changed without an event.
    pub fn follow(&mut self, cursor: Cursor) {
        for ((_, stand), known) in cursor.stands().zip(self.partitions.values_mut()) {
            if !matches!(stand, Stand::After { .. }) {
                known.floor = stand;
                known.is_hearsay &= matches!(stand, Stand::Offset { .. });
            }
        }
        self.cursor = cursor;
    }

    /// Adds the event that the cursor has had last.
    pub fn push(
        &mut self,
        event: Arc<SharedEvent>,
        partition: Option<u8>,
        now: Time,
    ) -> Option<Place> {
        let place = partition.and_then(|partition| Place::of(&self.cursor, partition));
        if let Some(place) = place
            && let Some(known) = self.partitions.get_mut(&place.partition)
        {
            known.is_hearsay = false;
            known.arrived = self.backlog.upstream_time(now);
        }
        self.log.push(event, place, &self.cursor.id());
        place
    }

    /// Drops what exceeds the allowance, and with it the seats of those who have fallen behind. The
    /// newest entry stays, and in a lane that waits for its readers, all that the fastest lacks.
    pub fn trim(&mut self, is_paced: bool) {
        let first = self.log.first;
        if self.log.bytes_from(first) <= self.allowance {
            return;
        }
        let newest = self.log.end().saturating_sub(1);
        let needed = self.fastest().filter(|_| is_paced).map_or(newest, |next| next.min(newest));
        while self.log.first < needed && self.log.bytes_from(self.log.first) > self.allowance {
            if let Some(place) = self.log.pop().and_then(|entry| entry.place)
                && let Some(known) = self.partitions.get_mut(&place.partition)
            {
                known.floor = Stand::After { offset: place.offset, time: place.time };
            }
        }
        self.seats.retain(|_, next| *next >= self.log.first);
    }

    /// Whether a reader who is to get this entry next leaves room to read on.
    pub fn has_room_for(&self, next: u64) -> bool {
        self.log.bytes_from(next) <= READ_AHEAD.min(self.allowance / 2)
    }

    pub fn fastest(&self) -> Option<u64> {
        self.seats.values().max().copied()
    }

    pub fn readers(&self) -> usize {
        self.seats.keys().filter(|seat| matches!(seat, Seat::Reader(_))).count()
    }
}
