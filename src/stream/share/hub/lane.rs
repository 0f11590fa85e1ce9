//! One source of events, what it has brought lately, and who reads that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::ReaderId;
use super::log::Log;
use super::pace::Pace;
use super::proof::Floor;
use crate::base::clock::{Time, secs};
use crate::stream::cursor::{Cursor, Place, Stand};
use crate::wme::realtime::Start;

/// A connection is read only this far ahead of its fastest reader.
const READ_AHEAD: u64 = 1 << 20;
/// A reader does not wait for a lane that is catching up, and is further behind it than this.
const FAR: Duration = secs(60);

/// An upstream connection, or a mirror of another replica's.
pub struct Lane {
    pub state: State,
    pub log: Log,
    /// The position after the last entry.
    pub cursor: Cursor,
    pub floors: BTreeMap<u8, Floor>,
    pub pace: Pace,
    /// The number of the entry that each reader is to look at next.
    pub seats: BTreeMap<ReaderId, u64>,
    /// What the request that opened it says. With none, it goes on from its position.
    pub start: Option<Start>,
    pub opened: Time,
    /// When it last had room to read, and when it was last live.
    pub read_at: Time,
    pub live_at: Time,
    /// The lane began as a mirror.
    pub is_inherited: bool,
    /// The lane has been told to read, or is a mirror.
    pub is_connected: bool,
    /// Upstream has answered 200.
    pub is_open: bool,
    /// The lane connects no earlier, as another may yet prove to cover it.
    pub held_until: Time,
    /// The partitions whose last event is to be asked for again: `None` until ordered, and empty once taken.
    pub reread: Option<BTreeSet<u8>>,
    pub order: Order,
    /// The memory that its log may take.
    pub allowance: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Upstream,
    /// Its events come from Redis.
    Mirror,
    /// Another lane covers it. After its last entry, its readers join anew.
    Retired,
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

impl Lane {
    pub fn new(state: State, cursor: Cursor, start: Option<Start>, now: Time) -> Self {
        let is_mirror = state == State::Mirror;
        let floor = |(partition, stand)| {
            let is_offset = matches!(stand, Stand::After { .. } | Stand::Offset { .. });
            (partition, Floor { stand, is_unconfirmed: is_offset && !is_mirror })
        };
        Self {
            state,
            log: Log::default(),
            floors: cursor.stands().map(floor).collect(),
            pace: match start {
                Some(Start::Live) => Pace::live(),
                _ => Pace::behind(now - cursor.reached(), now),
            },
            cursor,
            seats: BTreeMap::new(),
            start,
            opened: now,
            read_at: now,
            live_at: now,
            is_inherited: is_mirror,
            is_connected: is_mirror,
            is_open: false,
            held_until: Time(0),
            reread: None,
            order: Order::Wait,
            allowance: 0,
        }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.state, State::Upstream | State::Mirror)
    }

    /// Its start, while that has not been sent to upstream.
    pub fn unsent_start(&self) -> Option<&Start> {
        self.start.as_ref().filter(|_| !self.is_connected)
    }

    pub fn is_live(&self, now: Time) -> bool {
        self.is_running() && self.pace.is_live(now)
    }

    /// Whether a reader at this position would not have to wait long for it. That is a guess.
    pub fn is_near(&self, reader: &Cursor, now: Time) -> bool {
        let mut both = self.cursor.stands().zip(reader.stands());
        self.is_live(now) || both.all(|((_, own), (_, theirs))| theirs.time() - own.time() <= FAR)
    }

    /// The partitions in which its position rests on a caller's word alone.
    pub fn unconfirmed(&self) -> impl Iterator<Item = u8> {
        let named = self.floors.iter().filter(|(_, floor)| floor.is_unconfirmed);
        named.map(|(partition, _)| *partition).filter(|at| self.log.first_in(*at).is_none())
    }

    /// Whether it is fit for a reader of live events, or for other replicas, who take its position on trust.
    pub fn is_fit_for_all(&self, now: Time) -> bool {
        self.is_live(now) && self.cursor.is_comparable(now) && self.unconfirmed().next().is_none()
    }

    /// The position after its last entry, with the silence since.
    pub fn head(&self, now: Time) -> Cursor {
        let mut cursor = self.cursor.clone();
        if self.order == Order::Read {
            cursor.wait(now);
        }
        cursor
    }

    /// Takes up its source's position. Where it has had no event, the start may have been corrected.
    pub fn follow(&mut self, cursor: Cursor) {
        for ((_, stand), floor) in cursor.stands().zip(self.floors.values_mut()) {
            if !matches!(stand, Stand::After { .. }) {
                *floor = Floor { stand, is_unconfirmed: matches!(stand, Stand::Offset { .. }) };
            }
        }
        self.cursor = cursor;
    }

    /// Notes an event that upstream has sent again. If the lane began after it, its start is confirmed.
    pub fn confirm(&mut self, place: Place) {
        let real = Floor::after(place);
        if let Some(floor) = self.floors.get_mut(&place.partition)
            && floor.stand.is_same_as(real.stand)
        {
            *floor = real;
        }
    }

    /// Drops what exceeds the allowance, and with it the seats of those who have fallen behind. The
    /// newest entry stays, and in a lane that waits for its readers, all that the fastest lacks.
    pub fn trim(&mut self, is_paced: bool) {
        if self.log.bytes_from(self.log.first) <= self.allowance {
            return;
        }
        let newest = self.log.end().saturating_sub(1);
        let needed = self.fastest().filter(|_| is_paced).map_or(newest, |next| next.min(newest));
        while self.log.first < needed && self.log.bytes_from(self.log.first) > self.allowance {
            let place = self.log.pop().and_then(|entry| entry.place);
            self.floors.extend(place.map(|place| (place.partition, Floor::after(place))));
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
}
