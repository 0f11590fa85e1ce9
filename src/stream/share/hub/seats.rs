//! The hub as its readers see it: how they come, take events and go.

use super::lane::{Lane, Order, Seat, State};
use super::log::Entry;
use super::{Hub, LaneId, ReaderId};
use crate::base::clock::Time;
use crate::stream::cursor::Cursor;
use crate::wme::realtime::Start;

/// A reader's place. The hub changes it as the reader moves on.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub lane: LaneId,
    reader: ReaderId,
}

/// What a reader finds.
pub enum Take {
    Entry(Entry),
    Nothing,
    /// Its lane has ended, and it has had all of that.
    Ended,
    /// What it lacks is no longer held. It must join anew, from its own position.
    FellBehind,
}

impl Hub {
    /// Seats a reader in a lane that is made for it. That needs no connection if it merges at once.
    /// A reader that goes on from an earlier stream has no `start`.
    pub fn join(&mut self, cursor: Cursor, start: Option<&Start>, now: Time) -> Ticket {
        let id = self.open(State::Upstream, cursor, start == Some(&Start::Live), now);
        let reader = ReaderId(self.issue());
        if let Some(lane) = self.lanes.get_mut(&id) {
            lane.is_new_request = start.is_some();
            lane.seats.insert(Seat::Reader(reader), 0);
        }
        let targets = self.ranking(now);
        self.try_to_merge(id, &targets, now);
        self.steer(id, now);
        Ticket { lane: id, reader }
    }

    pub fn leave(&mut self, ticket: Ticket) {
        self.vacate(ticket.lane, Seat::Reader(ticket.reader));
    }

    pub fn take(&mut self, ticket: &mut Ticket, now: impl FnOnce() -> Time) -> Take {
        let seat = Seat::Reader(ticket.reader);
        loop {
            let Some(lane) = self.lanes.get_mut(&ticket.lane) else { return Take::FellBehind };
            let Some(next) = lane.seats.get_mut(&seat) else { return Take::FellBehind };
            if let Some(entry) = lane.log.get(*next).cloned() {
                *next += 1;
                let next = *next;
                if lane.order == Order::Wait
                    && lane.state == State::Upstream
                    && lane.has_room_for(next)
                {
                    self.steer(ticket.lane, now());
                }
                return Take::Entry(entry);
            }
            let State::Merged(into) = lane.state else {
                return if lane.state == State::Ended { Take::Ended } else { Take::Nothing };
            };
            if let Some(lane) = self.lanes.get_mut(&into)
                && let Some(next) = lane.seats.get(&Seat::Lane(ticket.lane)).copied()
            {
                lane.seats.insert(seat, next);
            }
            self.vacate(std::mem::replace(&mut ticket.lane, into), seat);
        }
    }

    /// False once the reader has fallen behind.
    pub fn is_seated(&self, ticket: Ticket) -> bool {
        let lane = self.lanes.get(&ticket.lane);
        lane.is_some_and(|lane| lane.seats.contains_key(&Seat::Reader(ticket.reader)))
    }

    /// The reader's position now, if it has had all of its lane. Otherwise it is its last entry's id.
    pub fn position(&self, ticket: Ticket, now: Time) -> Option<Cursor> {
        let lane = self.lanes.get(&ticket.lane)?;
        let next = lane.seats.get(&Seat::Reader(ticket.reader))?;
        (*next == lane.log.end()).then(|| self.head(ticket.lane, now))?
    }

    /// Whether upstream has answered the lane in which the reader will find its first event.
    pub fn is_open_for(&self, ticket: Ticket) -> bool {
        let mut id = ticket.lane;
        while let Some(Lane { state: State::Merged(into), is_open: false, .. }) =
            self.lanes.get(&id)
        {
            id = *into;
        }
        self.is_open(id)
    }

    fn vacate(&mut self, id: LaneId, seat: Seat) {
        if let Some(lane) = self.lanes.get_mut(&id) {
            lane.seats.remove(&seat);
        }
        // The holder of the lease gives it up at once.
        if self.fleet == Some(id) && !self.reads_from_the_fleet() {
            self.changed.insert(id);
        }
        self.remove_if_empty(id);
    }

    pub(super) fn remove_if_empty(&mut self, mut id: LaneId) {
        while self.fleet != Some(id)
            && self.lanes.get(&id).is_some_and(|lane| lane.seats.is_empty())
        {
            self.changed.insert(id);
            let Some(Lane { state: State::Merged(into), .. }) = self.lanes.remove(&id) else {
                return;
            };
            if let Some(lane) = self.lanes.get_mut(&into) {
                lane.seats.remove(&Seat::Lane(id));
            }
            id = into;
        }
    }
}
