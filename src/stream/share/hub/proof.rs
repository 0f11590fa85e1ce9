//! Whether a lane has, or will bring, every event that a reader lacks.
//!
//! It has if, in each partition, it began no later than the reader stands and still holds what it has
//! brought since. One partition says nothing about another, and silence says nothing at all.

use super::lane::Lane;
use crate::stream::cursor::{Cursor, Place, Stand};

/// Where a lane stood in one partition before the first event that it holds.
#[derive(Clone, Copy)]
pub struct Floor {
    pub stand: Stand,
    /// It is an offset that a caller has named, which upstream may never have had.
    pub is_unconfirmed: bool,
}

/// A reader's position, as a lane is to cover it.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    pub cursor: &'a Cursor,
    /// The reader's request has not been sent, so a lane that holds its offsets may answer it.
    pub is_unsent: bool,
}

impl Floor {
    /// After an event that upstream has sent.
    pub fn after(Place { offset, time, .. }: Place) -> Self {
        Self { stand: Stand::After { offset, time }, is_unconfirmed: false }
    }

    /// The event that it is after, if upstream has sent that.
    pub fn event(self, partition: u8) -> Option<Place> {
        let Stand::After { offset, time } = self.stand else { return None };
        (!self.is_unconfirmed).then_some(Place { partition, offset, time })
    }
}

/// The partitions in which nothing proves that the lane covers the reader.
pub fn uncovered(lane: &Lane, reader: Claim<'_>) -> Vec<u8> {
    let both = reader.cursor.stands().zip(lane.floors.values());
    let open = both.filter(|((at, stand), floor)| !covers(lane, **floor, reader, *at, *stand));
    open.map(|((partition, _), _)| partition).collect()
}

/// Whether the proof only waits for upstream to confirm the offsets from which the lane began.
pub fn is_pending(lane: &Lane, reader: Claim<'_>) -> bool {
    reader.cursor.stands().zip(lane.floors.values()).all(|((partition, stand), floor)| {
        covers(lane, Floor { is_unconfirmed: false, ..*floor }, reader, partition, stand)
    })
}

fn covers(lane: &Lane, floor: Floor, reader: Claim<'_>, partition: u8, stand: Stand) -> bool {
    use Stand::{After, Live, Offset, Since};
    let Claim { cursor, is_unsent } = reader;
    let first = lane.log.first_in(partition);
    let before = floor.event(partition);
    // The lane has all that follows an event that the reader is past.
    if before.or(first).is_some_and(|place| cursor.is_past(place)) {
        return true;
    }
    let first = first.map(|place| i128::from(place.offset));
    match (stand, floor.stand) {
        // The lane began at the same event, or its first is the reader's very next.
        (After { offset, .. }, _) => {
            stand.is_same_as(floor.stand) || first == Some(i128::from(offset) + 1)
        }
        // The lane began no later, by the same clock.
        (Live(start), Live(began)) => {
            began == start
                || (began < start && cursor.is_clock_checked() == lane.cursor.is_clock_checked())
        }
        (Live(start), Since(began)) => began <= start && cursor.is_clock_checked(),
        // From an earlier time, only dates could tell which events are the reader's.
        (Since(start), Since(began)) => began == start,
        // An offset beyond the end means the live end, so only a request that is as old means the same.
        (Offset { first: own, origin }, Offset { first: same, origin: earlier }) if own == same => {
            earlier <= origin && first.is_none_or(|first| first == own.into())
        }
        // The lane holds that offset, or will bring it next.
        (Offset { first: own, .. }, _) if is_unsent => {
            let next = |place: Place| i128::from(place.offset) + 1;
            let held = before.map(next).or(first).zip(lane.cursor.last_in(partition).map(next));
            held.is_some_and(|(oldest, end)| (oldest..=end).contains(&own.into()))
        }
        _ => false,
    }
}
