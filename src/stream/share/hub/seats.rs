//! The hub as its readers see it: how they come, take events and go.

use std::time::Duration;

use super::lane::{Lane, Order, State};
use super::log::{Entry, IdLine};
use super::proof::{self, Claim};
use super::{Hub, LaneId, ReaderId};
use crate::base::clock::{Time, secs};
use crate::stream::cursor::{Cursor, Place, Stand};
use crate::wme::realtime::Start;

/// How long a reader waits for a proof that is pending, before it gets a connection of its own.
pub(super) const HOLD: Duration = secs(2);

/// A reader's place in a lane, and what it has had.
pub struct Seat {
    pub ticket: Ticket,
    position: Position,
    /// What its request says, until it leaves a lane that has connected.
    start: Option<Start>,
}

/// Names a seat.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub lane: LaneId,
    reader: ReaderId,
}

enum Position {
    /// That of the lane after the last entry that the reader took.
    InStep(IdLine),
    /// The reader began elsewhere than its lane, and skips what it is past.
    Own(Box<Cursor>),
}

/// What a reader finds.
pub enum Take {
    Entry(Entry),
    Nothing,
    /// Its lane has ended, and it has had all of that.
    Ended,
    /// It must join anew from its position, as another lane would serve it better.
    Move,
    /// The same, as what it lacks is no longer held.
    FellBehind,
}

impl Hub {
    /// Seats a reader in a lane that covers it, or else in a new one. A reader that goes on from an earlier
    /// connection has no `start`.
    pub fn join(&mut self, mut cursor: Cursor, start: Option<Start>, now: Time) -> Seat {
        self.check_clock(&mut cursor, now);
        let claim = Claim { cursor: &cursor, is_unsent: start.is_some() };
        let found = self.ranking(now).into_iter().find_map(|(id, lane)| {
            let next = entrance(lane, &cursor, start.as_ref(), now)?;
            Some((id, next, Position::in_lane(lane, cursor.clone(), start.as_ref(), now)))
        });
        let (id, next, position) = found.unwrap_or_else(|| {
            let is_pending =
                |lane: &Lane| lane.is_near(&cursor, now) && proof::is_pending(lane, claim);
            let waits =
                start.is_none() && self.ranking(now).iter().any(|(_, lane)| is_pending(lane));
            let mut lane = Lane::new(State::Upstream, cursor.clone(), start.clone(), now);
            lane.held_until = if waits { now + HOLD } else { now };
            (self.open(lane), 0, Position::InStep(IdLine::of(&cursor.id())))
        });
        self.issued += 1;
        let ticket = Ticket { lane: id, reader: ReaderId(self.issued) };
        if let Some(lane) = self.lanes.get_mut(&id) {
            lane.seats.insert(ticket.reader, next);
        }
        self.steer(id, now);
        Seat { ticket, position, start }
    }

    /// Seats a reader anew at `cursor`. Once a connection has served it, its request would begin too late.
    pub fn rejoin(&mut self, seat: &mut Seat, cursor: Cursor, now: Time) {
        let is_unsent = self.lane(seat.ticket.lane).is_some_and(|lane| !lane.is_connected);
        self.leave(seat.ticket);
        *seat = self.join(cursor, seat.start.take().filter(|_| is_unsent), now);
    }

    pub fn leave(&mut self, ticket: Ticket) {
        if let Some(lane) = self.lanes.get_mut(&ticket.lane) {
            lane.seats.remove(&ticket.reader);
        }
        // The holder of the lease gives it up at once.
        if self.fleet == Some(ticket.lane) && !self.reads_from_the_fleet() {
            self.changed.insert(ticket.lane);
        }
        self.remove_if_empty(ticket.lane);
    }

    pub fn take(&mut self, seat: &mut Seat, now: impl Fn() -> Time) -> Take {
        let Ticket { lane: id, reader } = seat.ticket;
        let Some(lane) = self.lanes.get_mut(&id) else { return Take::FellBehind };
        let Some(next) = lane.seats.get_mut(&reader) else { return Take::FellBehind };
        let mut has_skipped = false;
        let found = loop {
            let Some(entry) = lane.log.get(*next) else { break None };
            *next += 1;
            if seat.position.takes(entry, &now) {
                break Some(entry.clone());
            }
            has_skipped = true;
        };
        let next = *next;
        let mut is_far_ahead = false;
        if let Position::Own(cursor) = &seat.position
            && next == lane.log.end()
        {
            is_far_ahead = has_skipped && !lane.is_near(cursor, now());
            if cursor.is_same_as(&lane.cursor) {
                seat.position = Position::InStep(IdLine::of(&lane.cursor.id()));
            }
        }
        let state = lane.state;
        if lane.order == Order::Wait && state == State::Upstream && lane.has_room_for(next) {
            self.steer(id, now());
        }
        match (found, state) {
            (Some(entry), _) => Take::Entry(entry),
            (None, State::Ended) => Take::Ended,
            (None, _) if state == State::Retired || is_far_ahead => Take::Move,
            (None, _) => Take::Nothing,
        }
    }

    /// False once the reader has fallen behind.
    pub fn is_seated(&self, ticket: Ticket) -> bool {
        self.lanes.get(&ticket.lane).is_some_and(|lane| lane.seats.contains_key(&ticket.reader))
    }

    /// The reader's position with the silence since its last event, if it has had all of its lane.
    pub fn position(&self, seat: &Seat, now: Time) -> Option<Cursor> {
        let lane = self.lanes.get(&seat.ticket.lane)?;
        lane.seats.get(&seat.ticket.reader).filter(|next| **next == lane.log.end())?;
        let Position::Own(cursor) = &seat.position else { return Some(lane.head(now)) };
        let mut cursor = (**cursor).clone();
        cursor.keep_up_with(&lane.head(now));
        Some(cursor)
    }
}

/// The entry at which a reader could be seated in this lane. `start` is what it has yet to ask for.
pub fn entrance(lane: &Lane, cursor: &Cursor, start: Option<&Start>, now: Time) -> Option<u64> {
    if start == Some(&Start::Live) {
        return lane.is_fit_for_all(now).then(|| lane.log.end());
    }
    // A lane that has yet to ask will begin later than it says.
    let is_fixed = lane.unsent_start().is_none_or(|other| Some(other) == start);
    let is_sound = is_fixed && cursor.is_comparable(now) && lane.cursor.is_comparable(now);
    let claim = Claim { cursor, is_unsent: start.is_some() };
    let is_covered =
        is_sound && lane.is_near(cursor, now) && proof::uncovered(lane, claim).is_empty();
    is_covered.then(|| lane.log.first_beyond(cursor))
}

impl Seat {
    pub fn is_in_step(&self) -> bool {
        matches!(self.position, Position::InStep(_))
    }

    /// Its position after the last entry that it took.
    pub fn id(&self) -> IdLine {
        match &self.position {
            Position::InStep(id) => id.clone(),
            Position::Own(cursor) => IdLine::of(&cursor.id()),
        }
    }

    /// Takes up what [`Hub::position`] has given.
    pub fn set(&mut self, cursor: Cursor) {
        self.position = match self.position {
            Position::InStep(_) => Position::InStep(IdLine::of(&cursor.id())),
            Position::Own(_) => Position::Own(Box::new(cursor)),
        };
    }
}

impl Position {
    /// Of a reader who enters another's lane.
    fn in_lane(lane: &Lane, mut cursor: Cursor, start: Option<&Start>, now: Time) -> Self {
        // A lane that began in the past may yet bring old events, which only their dates tell apart.
        let has_a_past = lane.start != Some(Start::Live) && cursor.is_clock_checked();
        if start == Some(&Start::Live) && !has_a_past {
            return Self::InStep(IdLine::of(&lane.head(now).id()));
        }
        // Where the lane has shown the reader's own offset to be real, the reader is past what came before.
        for (partition, stand) in cursor.clone().stands() {
            if let Stand::Offset { first, .. } = stand
                && let Some(before) = last_before(lane, partition, first)
            {
                cursor.advance(before, now);
            }
        }
        Self::Own(Box::new(cursor))
    }

    /// Notes an entry, unless the reader is past it.
    fn takes(&mut self, entry: &Entry, now: impl Fn() -> Time) -> bool {
        match (self, entry.place) {
            (Self::InStep(id), _) => *id = entry.id.clone(),
            (Self::Own(cursor), Some(place)) if cursor.is_past(place) => return false,
            (Self::Own(cursor), Some(place)) => cursor.advance(place, now()),
            (Self::Own(cursor), None) if entry.event.has_data() => drop(cursor.admit(None, now())),
            (Self::Own(_), None) => {}
        }
        true
    }
}

/// The lane's last event in a partition before this offset.
fn last_before(lane: &Lane, partition: u8, offset: i64) -> Option<Place> {
    let is_before = |place: &Place| i128::from(place.offset) < offset.into();
    let floor = lane.floors.get(&partition)?.event(partition).filter(is_before);
    lane.log.last_in(partition, is_before).or(floor)
}
