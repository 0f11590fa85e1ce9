//! Positions as they are compared between readers and connections.

use super::{Cursor, MARGIN, Origin, Progress, WIDE_MARGIN};
use crate::base::clock::Time;
use crate::wme::realtime::DATE_ERROR;
use crate::wme::realtime::position::Position;

/// Where a position stands in one partition, without the rest of its cursor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stand {
    /// At the live end as of this time, with no event since.
    Live(Time),
    /// Before the first event from this time on.
    Since(Time),
    /// Before a caller's own offset. If upstream lacks that, the same as since `origin`.
    Offset { first: i64, origin: Time },
    /// After an event, which a seek to `time` finds again.
    After { offset: u64, time: Time },
}

/// An event's place in upstream's log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub partition: u8,
    pub offset: u64,
    pub time: Time,
}

impl Place {
    /// An event with no date counts as new.
    pub fn of(Position { partition, offset, published }: Position, now: Time) -> Option<Self> {
        Some(Self { partition: partition.try_into().ok()?, offset, time: published.unwrap_or(now) })
    }
}

impl Stand {
    /// Whether the same events follow both.
    pub fn is_same_as(self, other: Self) -> bool {
        match (self, other) {
            (Self::After { offset: a, .. }, Self::After { offset: b, .. }) => a == b,
            _ => self == other,
        }
    }

    /// What follows it is no older than about this.
    pub fn time(self) -> Time {
        match self {
            Self::Live(time) | Self::Since(time) | Self::After { time, .. } => time,
            Self::Offset { .. } => Time(0),
        }
    }
}

impl Cursor {
    /// For each of the selection's partitions, in ascending order.
    pub fn stands(&self) -> impl Iterator<Item = (u8, Stand)> {
        self.progress.iter().map(|(partition, place)| (*partition, self.stand_of(*place)))
    }

    pub fn stand(&self, partition: u8) -> Option<Stand> {
        self.progress.get(&partition).map(|place| self.stand_of(*place))
    }

    /// Whether it tells all that its reader has had, and upstream may still have the rest.
    pub fn is_comparable(&self, now: Time) -> bool {
        !self.is_lost && !self.has_expired(now)
    }

    /// The last event of a partition.
    pub fn last_in(&self, partition: u8) -> Option<Place> {
        let Stand::After { offset, time } = self.stand(partition)? else { return None };
        Some(Place { partition, offset, time })
    }

    /// Whether the same events follow both. They are of one selection.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.stands().zip(other.stands()).all(|((_, one), (_, other))| one.is_same_as(other))
    }

    /// Whether its live start is by upstream's clock, and so can be compared with dates.
    pub fn is_clock_checked(&self) -> bool {
        !matches!(self.origin, Origin::Unchecked(_))
    }

    /// Whether its reader has had this event, or began live after it.
    pub fn is_past(&self, place: Place) -> bool {
        match self.stand(place.partition) {
            Some(Stand::After { offset, .. }) => place.offset <= offset,
            Some(Stand::Live(start)) => self.is_clock_checked() && place.time + DATE_ERROR < start,
            _ => false,
        }
    }

    /// Notes an event that another cursor has judged.
    pub fn advance(&mut self, Place { partition, offset, time }: Place, now: Time) {
        self.progress.insert(partition, Progress::After { offset, time });
        self.horizon.delivery(time, now);
    }

    /// Notes that its reader has had all that `connection` has brought, and has waited as long.
    pub fn keep_up_with(&mut self, connection: &Self) {
        self.is_lost |= connection.is_lost;
        if connection.reached() > self.reached() {
            self.horizon = connection.horizon.clone();
        }
    }

    /// The position from which neither reader misses anything. Both are of one selection.
    pub fn earliest(self, other: Self) -> Self {
        let (mut first, second) =
            if self.origin.time() <= other.origin.time() { (self, other) } else { (other, self) };
        let progress = first.progress.keys().filter_map(|partition| {
            let place = match earlier(first.settled(*partition)?, second.settled(*partition)?) {
                Stand::Since(time) if time == first.origin.time() => Progress::Origin,
                Stand::Since(time) | Stand::Live(time) => Progress::Since(time),
                Stand::Offset { first, .. } => Progress::Offset(first),
                Stand::After { offset, time } => Progress::After { offset, time },
            };
            Some((*partition, place))
        });
        first.progress = progress.collect();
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

    fn stand_of(&self, place: Progress) -> Stand {
        match place {
            Progress::Origin => match self.origin {
                Origin::Since(time) => Stand::Since(time),
                Origin::Unchecked(time) | Origin::Live(time) => Stand::Live(time),
            },
            Progress::Since(time) => Stand::Since(time),
            Progress::Offset(first) => Stand::Offset { first, origin: self.origin.time() },
            Progress::After { offset, time } => Stand::After { offset, time },
        }
    }
}

/// Where the two cannot be compared, the oldest event kept: a repeat is better than a gap.
fn earlier(one: Stand, other: Stand) -> Stand {
    use Stand::{After, Live, Offset, Since};
    match (one, other) {
        (Live(time), other) | (other, Live(time)) => earlier(Since(time), other),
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
