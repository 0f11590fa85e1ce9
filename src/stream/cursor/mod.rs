//! What a reader has had, and the start that continues from there. It is pure.

mod horizon;
mod id;
mod origin;
mod own_offsets;
mod stand;
#[cfg(test)]
mod tests;
mod time_seeks;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use horizon::{Horizon, is_kept};
pub use id::BadId;
use origin::Origin;
pub use own_offsets::{Doubts, Findings};
pub use stand::{Place, Stand};
use time_seeks::TimeSeeks;

use super::gap::Gap;
use crate::base::clock::{Time, days, secs};
use crate::wme::realtime::position::Position;
use crate::wme::realtime::{DATE_ERROR, Feed, Seek, Selection, Start};

/// An offset that has expired silently means the live end, so one is trusted for only half of the
/// retention. So is an event's coming again under a filter.
const RECENT: Duration = days(1);
/// A seek by time starts this long before the last event's `date_published`, which need not be the
/// time that upstream seeks by. The repeats are paid for, so the first is small.
const MARGIN: Duration = secs(1);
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
    progress: BTreeMap<u8, Progress>,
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
    /// The partitions whose last event is to be asked for again.
    reread: BTreeSet<u8>,
    pub time_seeks: TimeSeeks,
    margin: Duration,
}

/// Where a reader stands in one partition.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Progress {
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
    /// The same, but the connection's other partitions may be read until then.
    Withhold,
}

impl Cursor {
    pub fn new(selection: &Selection, start: &Start, now: Time) -> Self {
        let place = |partition| match start {
            Start::Each(seeks) => match seeks.get(&partition) {
                None | Some(Seek::Offset(END_OFFSET)) => Progress::Origin,
                Some(Seek::Offset(offset)) => Progress::Offset(*offset),
                Some(Seek::Time(time)) => Progress::Since(*time),
            },
            _ => Progress::Origin,
        };
        let mut this = Self {
            feed: selection.feed,
            is_filtered: selection.is_filtered(),
            stream: id::digest(selection.identity().as_bytes()),
            origin: match start {
                Start::Since(time) => Origin::Since(*time),
                _ => Origin::Unchecked(now),
            },
            progress: selection
                .partitions()
                .map(|partition| (partition, place(partition)))
                .collect(),
            horizon: Horizon::new(start.earliest().unwrap_or(now), now),
            is_lost: false,
            is_resumed: false,
            unproven: BTreeSet::new(),
            vouched: BTreeSet::new(),
            at_risk: BTreeSet::new(),
            reread: BTreeSet::new(),
            time_seeks: TimeSeeks::default(),
            margin: MARGIN,
        };
        let seeks = this.stands().filter_map(|(partition, stand)| match stand {
            Stand::Since(time) => Some((partition, time)),
            _ => None,
        });
        this.time_seeks.connect(seeks.collect(), now);
        this
    }

    /// Judges an event, and notes it if the reader is to get it.
    pub fn admit(&mut self, position: Option<Position>, now: Time) -> Result<Verdict, Gap> {
        let placed = position.and_then(|position| {
            let partition = u8::try_from(position.partition).ok()?;
            Some((position, partition, *self.progress.get(&partition)?))
        });
        let Some((position, partition, place)) = placed else {
            self.is_lost = true;
            return Ok(Verdict::Deliver(None));
        };
        let offset = position.offset;
        // A date far in the future would make every resume fail.
        let published = position.published.filter(|time| *time < now + RECENT);
        let is_unproven = self.unproven.remove(&partition);
        self.reread.remove(&partition);
        let last = if let Progress::After { offset, .. } = place { Some(offset) } else { None };
        // Nothing was skipped before a repeat, the very next event, or a partition's first.
        if offset.checked_sub(1) <= last {
            self.time_seeks.prove(partition);
        }
        if Some(offset) <= last {
            return Ok(Verdict::Repeat);
        }
        self.horizon.arrival(published.unwrap_or(now), now);
        let earliest = match place {
            Progress::After { offset: last, time } if is_unproven && offset - last > 1 => {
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
            Progress::Offset(first)
                if is_unproven && !self.is_backlog(first, offset, published) =>
            {
                if self.at_risk.contains(&partition) && i128::from(offset) > i128::from(first) {
                    return Err(Gap::Overshot(partition));
                }
                self.progress.insert(partition, Progress::Since(self.origin.time()));
                return Ok(Verdict::Rewind);
            }
            Progress::Offset(_) => Time(0),
            Progress::After { time, .. } | Progress::Since(time) => time,
            Progress::Origin => {
                if let Some(published) = published.filter(|_| !self.is_resumed) {
                    self.origin.include(published);
                }
                self.origin.time()
            }
        };
        if !self.time_seeks.witness(partition, published.unwrap_or(now)) {
            return Ok(Verdict::Withhold);
        }
        let time = published.unwrap_or(earliest).max(earliest);
        self.progress.insert(partition, Progress::After { offset, time });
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
        let mut blind = BTreeMap::new();
        for (&partition, &place) in &self.progress {
            let seek = match place {
                Progress::Origin => Seek::Time(self.origin.time()),
                Progress::Since(time) => Seek::Time(time),
                Progress::Offset(offset) => {
                    self.unproven.insert(partition);
                    Seek::Offset(offset)
                }
                Progress::After { time, .. } if at - time >= RECENT => {
                    // The last event may be gone. Then only a stream with no filter can show a gap.
                    if !self.is_filtered {
                        self.unproven.insert(partition);
                    }
                    Seek::Time(time - self.margin.max(DATE_ERROR))
                }
                Progress::After { offset, .. } if self.feed == Feed::Articles => {
                    let step = i64::from(!self.reread.contains(&partition));
                    Seek::Offset(i64::try_from(offset).unwrap_or(i64::MAX).saturating_add(step))
                }
                Progress::After { time, .. } => {
                    self.unproven.insert(partition);
                    Seek::Time(time - self.margin)
                }
            };
            let has_a_kept_event =
                matches!(place, Progress::After { time, .. } if is_kept(time, at));
            if let (Seek::Time(time), false) = (seek, has_a_kept_event) {
                blind.insert(partition, time);
            }
            seeks.insert(partition, seek);
        }
        self.time_seeks.connect(blind, at);
        Ok(Start::Each(seeks))
    }

    /// Has the next connection bring these partitions' last events again. False if a resume does so anyway,
    /// or if they have had none.
    pub fn reread(&mut self, mut partitions: BTreeSet<u8>, now: Time) -> bool {
        partitions.retain(|partition| {
            matches!(self.progress.get(partition), Some(Progress::After { time, .. }) if now - *time < RECENT)
        });
        self.reread = partitions;
        self.feed == Feed::Articles && !self.reread.is_empty()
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
        self.time_seeks.check_clock(date, now);
        self.is_resumed && self.origin.time() != asked
    }

    /// After a 422, moves our own times out of upstream's future. True if any was in it.
    pub fn pull_back(&mut self, date: Time) -> bool {
        let asked = self.origin;
        self.origin.pull_back(date);
        let mut moved = self.origin != asked;
        for place in self.progress.values_mut() {
            if let Progress::After { time, .. } = place {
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
