//! What a reader has had, and the start that continues from there. It is pure.

mod horizon;
mod id;
mod origin;
mod own_offsets;
mod stand;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use horizon::{Horizon, is_kept};
pub use id::BadId;
use origin::Origin;
pub use own_offsets::{Findings, OwnOffsets};
pub use stand::Stand;

use super::gap::Gap;
use crate::base::clock::{Time, days, secs};
use crate::wme::realtime::position::Position;
use crate::wme::realtime::{Feed, Seek, Selection, Start};

/// An offset that has expired silently means the live end, so one is trusted for only half of the
/// retention. So is an event's coming again under a filter.
const RECENT: Duration = days(1);
/// A seek by time starts this long before the last event's `date_published`, which need not be the
/// time that upstream seeks by. The repeats are paid for, so the first is small.
const MARGIN: Duration = secs(1);
/// For an event that is not recent, whose absence does not always call for a wider one.
const OLD_MARGIN: Duration = secs(10);
/// Once a seek has not gone back far enough.
const WIDE_MARGIN: Duration = secs(60);

/// Kafka's name for the live end.
const END_OFFSET: i64 = -1;

/// A reader's whole position.
#[derive(Clone, Debug)]
pub struct Cursor {
    feed: Feed,
    is_filtered: bool,
    /// A hash of the selection's identity.
    stream: [u8; 4],
    origin: Origin,
    places: BTreeMap<u8, Place>,
    horizon: Horizon,
    /// An event was delivered that has no place here.
    is_lost: bool,
    /// Whether the current connection is a resume, rather than the caller's own request.
    is_resumed: bool,
    /// The partitions whose first event on this connection must show that the seek went right.
    unproven: BTreeSet<u8>,
    /// The partitions whose own offset a probe has found upstream, since this connection began.
    vouched: BTreeSet<u8>,
    /// The partitions whose own offset may have expired unread, until a probe finds it upstream.
    at_risk: BTreeSet<u8>,
    margin: Duration,
}

/// Where a reader stands in one partition.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Place {
    /// No event yet, and no start of its own.
    Origin,
    /// No event yet, from the caller's own time.
    Since(Time),
    /// No event yet, from the caller's own offset, which upstream may not have kept.
    Offset(i64),
    /// The last event, and a time from which a seek finds it again.
    After { offset: u64, time: Time },
}

/// What to do with an event.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// With its partition, if it has a place.
    Deliver(Option<u8>),
    Repeat,
    /// The connection may have skipped events before this one: resume again.
    Rewind,
}

impl Cursor {
    pub fn new(selection: &Selection, start: &Start, now: Time) -> Self {
        let place = |partition| match start {
            Start::Each(seeks) => match seeks.get(&partition) {
                None | Some(Seek::Offset(END_OFFSET)) => Place::Origin,
                Some(Seek::Offset(offset)) => Place::Offset(*offset),
                Some(Seek::Time(time)) => Place::Since(*time),
            },
            _ => Place::Origin,
        };
        Self {
            feed: selection.feed,
            is_filtered: selection.is_filtered(),
            stream: id::digest(selection.identity().as_bytes()),
            origin: match start {
                Start::Since(time) => Origin::Since(*time),
                _ => Origin::Unchecked(now),
            },
            places: selection.partitions().map(|partition| (partition, place(partition))).collect(),
            horizon: Horizon::new(start.earliest().unwrap_or(now), now),
            is_lost: false,
            is_resumed: false,
            unproven: BTreeSet::new(),
            vouched: BTreeSet::new(),
            at_risk: BTreeSet::new(),
            margin: MARGIN,
        }
    }

    /// Judges an event, and notes it if the reader is to get it.
    pub fn admit(&mut self, position: Option<Position>, now: Time) -> Result<Verdict, Gap> {
        let placed = position.and_then(|position| {
            let partition = u8::try_from(position.partition).ok()?;
            Some((position, partition, *self.places.get(&partition)?))
        });
        let Some((position, partition, place)) = placed else {
            self.is_lost = true;
            return Ok(Verdict::Deliver(None));
        };
        let offset = position.offset;
        // A date far in the future would make every resume fail.
        let published = position.published.filter(|time| *time < now + RECENT);
        let is_unproven = self.unproven.remove(&partition);
        if matches!(place, Place::After { offset: last, .. } if offset <= last) {
            return Ok(Verdict::Repeat);
        }
        self.horizon.arrival(published.unwrap_or(now), now);
        let earliest = match place {
            Place::After { offset: last, time } if is_unproven && offset - last > 1 => {
                // The seek brought neither the last event again nor the very next.
                if is_kept(time, now) {
                    return self.widen_margin(partition);
                }
                if self.horizon.may_lag(now) {
                    return self.expire();
                }
                time
            }
            // This connection may have started at the live end.
            Place::Offset(first) if is_unproven && !self.is_backlog(first, offset, published) => {
                if self.at_risk.contains(&partition) && i128::from(offset) > i128::from(first) {
                    return Err(Gap::Overshot(partition));
                }
                self.places.insert(partition, Place::Origin);
                return Ok(Verdict::Rewind);
            }
            Place::Offset(_) => Time(0),
            Place::After { time, .. } | Place::Since(time) => time,
            Place::Origin => {
                if let Some(published) = published.filter(|_| !self.is_resumed) {
                    self.origin.include(published);
                }
                self.origin.time()
            }
        };
        let time = published.unwrap_or(earliest).max(earliest);
        self.places.insert(partition, Place::After { offset, time });
        self.horizon.delivery(if published.is_some() { time } else { now }, now);
        Ok(Verdict::Deliver(Some(partition)))
    }

    fn widen_margin(&mut self, partition: u8) -> Result<Verdict, Gap> {
        if self.margin == WIDE_MARGIN {
            return Err(Gap::Overshot(partition));
        }
        self.margin = WIDE_MARGIN;
        Ok(Verdict::Rewind)
    }

    fn expire<T>(&mut self) -> Result<T, Gap> {
        self.horizon.expire();
        Err(Gap::Expired)
    }

    pub fn has_expired(&self, now: Time) -> bool {
        self.horizon.has_expired(now)
    }

    /// The start of a connection that is made at `at`. Every partition is named, or it would start
    /// at the live end.
    pub fn resume(&mut self, at: Time) -> Result<Start, Gap> {
        if self.is_lost {
            return Err(Gap::Lost);
        }
        if self.has_expired(at) {
            return Err(Gap::Expired);
        }
        self.horizon.connect(at);
        self.is_resumed = true;
        self.unproven.clear();
        self.vouched.clear();
        self.weigh_own_offsets(at);
        let mut seeks = BTreeMap::new();
        for (&partition, &place) in &self.places {
            let seek = match place {
                Place::Origin => Seek::Time(self.origin.time()),
                Place::Since(time) => Seek::Time(time),
                Place::Offset(offset) => {
                    self.unproven.insert(partition);
                    Seek::Offset(offset)
                }
                Place::After { time, .. } if at - time >= RECENT => {
                    // The last event may be gone. Then only a stream with no filter can show a gap.
                    if !self.is_filtered {
                        self.unproven.insert(partition);
                    }
                    Seek::Time(time - self.margin.max(OLD_MARGIN))
                }
                Place::After { offset, .. } if self.feed == Feed::Articles => {
                    Seek::Offset(i64::try_from(offset).unwrap_or(i64::MAX).saturating_add(1))
                }
                Place::After { time, .. } => {
                    self.unproven.insert(partition);
                    Seek::Time(time - self.margin)
                }
            };
            seeks.insert(partition, seek);
        }
        Ok(Start::Each(seeks))
    }

    /// Notes that a connection is made later than [`Self::resume`] was told.
    pub fn connect(&mut self, now: Time) {
        self.horizon.connect(now);
    }

    /// Notes that the connection has brought nothing more until now.
    pub fn wait(&mut self, now: Time) {
        self.horizon.wait(now);
    }

    /// Takes in a reply's `Date`. True if this connection was asked for from a wrong time.
    pub fn check_clock(&mut self, date: Time, now: Time) -> bool {
        let asked = self.origin.time();
        self.origin.check(date, now);
        self.is_resumed && self.origin.time() != asked
    }

    /// After a 422, moves our own times out of upstream's future. True if any was in it.
    pub fn pull_back(&mut self, date: Time) -> bool {
        let asked = self.origin;
        self.origin.pull_back(date);
        let mut moved = self.origin != asked;
        for place in self.places.values_mut() {
            if let Place::After { time, .. } = place {
                moved |= *time > date;
                *time = date.min(*time);
            }
        }
        self.is_resumed && moved
    }

    pub fn reached(&self) -> Time {
        self.horizon.reached
    }
}
