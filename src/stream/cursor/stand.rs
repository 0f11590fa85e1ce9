//! Positions as they are compared between readers and connections.

use super::{Cursor, MARGIN, Place, WIDE_MARGIN};
use crate::base::clock::Time;

/// Where a position stands in one partition, without the rest of its cursor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stand {
    /// Before the first event from this time on.
    Since(Time),
    /// Before a caller's own offset. If upstream lacks that, the same as since `origin`.
    Offset { first: i64, origin: Time },
    /// After an event, which a seek to `time` finds again.
    After { offset: u64, time: Time },
}

impl Cursor {
    /// For each of the selection's partitions, in ascending order.
    pub fn stands(&self) -> impl Iterator<Item = (u8, Stand)> {
        self.places.iter().map(|(partition, place)| (*partition, self.stand_of(*place)))
    }

    pub fn stand(&self, partition: u8) -> Option<Stand> {
        self.places.get(&partition).map(|place| self.stand_of(*place))
    }

    /// Whether it tells all that its reader has had, and upstream may still have the rest.
    pub fn is_comparable(&self, now: Time) -> bool {
        !self.is_lost && !self.has_expired(now)
    }

    /// False while the current connection may have skipped events of this partition.
    pub fn is_proven(&self, partition: u8) -> bool {
        !self.unproven.contains(&partition)
    }

    /// Notes an event that another cursor has judged.
    pub fn advance(&mut self, partition: u8, offset: u64, time: Time, now: Time) {
        self.places.insert(partition, Place::After { offset, time });
        self.horizon.delivery(time, now);
    }

    /// The position from which neither reader misses anything. Both are of one selection.
    pub fn earliest(self, other: Self) -> Self {
        let (mut first, second) =
            if self.origin.time() <= other.origin.time() { (self, other) } else { (other, self) };
        let places = first.places.keys().filter_map(|partition| {
            let place = match earlier(first.settled(*partition)?, second.settled(*partition)?) {
                Stand::Since(time) if time == first.origin.time() => Place::Origin,
                Stand::Since(time) => Place::Since(time),
                Stand::Offset { first, .. } => Place::Offset(first),
                Stand::After { offset, time } => Place::After { offset, time },
            };
            Some((*partition, place))
        });
        first.places = places.collect();
        first.is_lost |= second.is_lost;
        let caught_up = first.horizon.caught_up.min(second.horizon.caught_up);
        if second.reached() < first.reached() {
            first.horizon = second.horizon;
        }
        first.horizon.caught_up = caught_up;
        first
    }

    /// An own offset whose backlog has been read says no more than the origin.
    fn settled(&self, partition: u8) -> Option<Stand> {
        self.stand(partition).map(|stand| match stand {
            Stand::Offset { origin, .. } if !self.has_unread_offsets() => Stand::Since(origin),
            stand => stand,
        })
    }

    fn stand_of(&self, place: Place) -> Stand {
        match place {
            Place::Origin => Stand::Since(self.origin.time()),
            Place::Since(time) => Stand::Since(time),
            Place::Offset(first) => Stand::Offset { first, origin: self.origin.time() },
            Place::After { offset, time } => Stand::After { offset, time },
        }
    }
}

/// Where the two cannot be compared, the oldest event kept: a repeat is better than a gap.
fn earlier(one: Stand, other: Stand) -> Stand {
    use Stand::{After, Offset, Since};
    match (one, other) {
        (Since(a), Since(b)) => Since(a.min(b)),
        (After { offset: a, .. }, After { offset: b, .. }) if a <= b => one,
        (Offset { first: a, .. }, Offset { first: b, .. }) if a <= b => one,
        (After { .. }, After { .. }) | (Offset { .. }, Offset { .. }) => other,
        (Since(since), After { time, .. }) if since <= time => one,
        // An event's time is rounded down in an id, and may be before it entered the log.
        (Since(since), After { time, .. }) if since <= time + WIDE_MARGIN => Since(time - MARGIN),
        (Since(_), After { .. }) => other,
        (Offset { first, .. }, After { offset, .. }) if i128::from(first) <= offset.into() => one,
        (Offset { origin, .. }, After { .. }) => earlier(Since(origin), other),
        (Offset { .. }, Since(_)) => Since(Time(0)),
        (After { .. }, Since(_) | Offset { .. }) | (Since(_), Offset { .. }) => earlier(other, one),
    }
}
