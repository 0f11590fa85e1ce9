//! Whether one lane's readers can go on in another, with no event lost or repeated.
//!
//! Offsets prove that for a partition in which both have had events. For a quiet one there are only times,
//! and the judgement of [`Backlog`](super::backlog::Backlog).

use std::collections::BTreeMap;

use super::backlog::{FRESH, SETTLE};
use super::delay::MAX_DELAY;
use super::lane::{Lane, Partition};
use crate::base::clock::Time;
use crate::stream::cursor::Stand;

/// How one lane stands to another.
pub enum Fit {
    /// The other has all that follows. Of its entries, the readers have had those up to these offsets.
    Covered(BTreeMap<u8, u64>),
    /// The same, once the other has caught up.
    Ahead,
    Apart,
}

/// The same for one partition.
enum Verdict {
    Covered { had: Option<u64> },
    Ahead,
    Apart,
}

/// One partition of the two lanes.
struct Pair<'a> {
    from: &'a Lane,
    to: &'a Lane,
    partition: u8,
    /// What `to` knows of the partition.
    known: &'a Partition,
    now: Time,
}

pub fn fit(from: &Lane, to: &Lane, now: Time) -> Fit {
    if !from.cursor.is_comparable(now) || !to.cursor.is_comparable(now) {
        return Fit::Apart;
    }
    let mut offsets = BTreeMap::new();
    let mut is_ahead = false;
    for ((partition, mine), (_, theirs)) in from.cursor.stands().zip(to.cursor.stands()) {
        let Some(known) = to.partitions.get(&partition) else { return Fit::Apart };
        // A start may have been moved back to be safe, and is then not what was read. Readers who began
        // at the live end have no backlog that this could cost.
        let theirs = match theirs {
            Stand::Since(start) if !from.began_live => Stand::Since(start.max(to.opened)),
            theirs => theirs,
        };
        let pair = Pair { from, to, partition, known, now };
        let verdict = match mine {
            Stand::After { offset, time } => pair.after(offset, time, theirs),
            Stand::Since(time) => pair.since(time, theirs),
            Stand::Offset { first, origin } => pair.at_offset(first, origin, theirs),
        };
        match verdict {
            Verdict::Covered { had } => offsets.extend(had.map(|had| (partition, had))),
            Verdict::Ahead => is_ahead = true,
            Verdict::Apart => return Fit::Apart,
        }
    }
    if is_ahead { Fit::Ahead } else { Fit::Covered(offsets) }
}

impl Pair<'_> {
    fn after(&self, had: u64, time: Time, theirs: Stand) -> Verdict {
        let is_floor = matches!(self.known.floor, Stand::After { offset, .. } if offset == had);
        let first = self.to.log.first_offset(self.partition);
        match theirs {
            Stand::After { offset, .. } if offset < had => Verdict::Ahead,
            Stand::After { .. } => {
                let follows = first.is_some_and(|first| first.saturating_sub(1) <= had);
                covered_if(is_floor || follows, Some(had))
            }
            Stand::Since(start) if time >= start + FRESH => Verdict::Ahead,
            Stand::Since(start) => covered_if(self.has_read(start) && self.is_past(time), None),
            Stand::Offset { .. } => Verdict::Apart,
        }
    }

    fn since(&self, since: Time, theirs: Stand) -> Verdict {
        match theirs {
            _ if self.known.floor == Stand::Since(since) => Verdict::Covered { had: None },
            _ if self.known.is_hearsay => Verdict::Apart,
            Stand::Since(start) if start < since => covered_if(self.is_past_start(since), None),
            Stand::Since(start) => covered_if(self.has_read(start), None),
            Stand::After { offset, time } if time < since && self.is_not_coming(since) => {
                covered_if(self.is_past_start(since), Some(offset))
            }
            Stand::After { offset, time } => self.unless_to_come(offset, time, since),
            Stand::Offset { .. } => Verdict::Apart,
        }
    }

    /// If the offset was beyond the end, upstream began at the live end, and began there again after a
    /// break. The readers are then owed all since their origin, whatever its offset.
    fn at_offset(&self, own: i64, origin: Time, theirs: Stand) -> Verdict {
        let is_proven = self.from.cursor.is_proven(self.partition);
        let logged = self.to.log.first_offset(self.partition).map(i128::from);
        let is_same_start = matches!(self.known.floor,
            Stand::Offset { first, origin: earlier } if first == own && earlier <= origin);
        match theirs {
            _ if is_same_start && logged.is_none_or(|first| first == own.into()) => {
                Verdict::Covered { had: None }
            }
            _ if self.known.is_hearsay => Verdict::Apart,
            Stand::After { offset, time } => {
                let next = i128::from(offset) + 1;
                let is_held = (logged.unwrap_or(next)..=next).contains(&own.into());
                let is_older = self.came_before(time, origin);
                if is_held && (is_older || self.from.has_yet_to_ask()) {
                    let had = u64::try_from(own).ok().and_then(|own| own.checked_sub(1));
                    Verdict::Covered { had }
                } else if is_older || is_proven {
                    self.unless_to_come(offset, time, origin)
                } else {
                    Verdict::Apart
                }
            }
            Stand::Since(start) => {
                let has_no_hole = is_proven || start + FRESH <= self.earliest_reading(origin);
                let is_past = self.has_read(start.max(origin)) && self.is_past(origin);
                covered_if(has_no_hole && is_past, None)
            }
            Stand::Offset { .. } => Verdict::Apart,
        }
    }

    /// Whether the other's last event, which is dated `time`, was in upstream's log before `origin`.
    fn came_before(&self, time: Time, origin: Time) -> bool {
        let origin = self.earliest_reading(origin);
        self.known.arrived + FRESH <= origin || time + MAX_DELAY <= origin
    }

    /// An origin is by our clock until upstream has answered, and then by upstream's.
    fn earliest_reading(&self, origin: Time) -> Time {
        origin.min(self.to.backlog.upstream_time(origin))
    }

    /// The other's last event may be from just before the readers' start, or still on its way to them.
    fn unless_to_come(&self, offset: u64, time: Time, start: Time) -> Verdict {
        let until = self.known.arrived.max(start);
        covered_if(
            time <= start + FRESH && self.has_read(until) && self.is_past_start(start),
            Some(offset),
        )
    }

    /// An event may enter upstream's log long after its date, so that alone does not tell.
    fn is_not_coming(&self, since: Time) -> bool {
        let waited = self.to.backlog.upstream_time(self.now) - self.known.arrived;
        self.known.arrived + FRESH < since
            || (self.from.is_connected && self.from.is_live(self.now) && waited >= SETTLE)
    }

    /// Whether the other has nothing more to bring from before `time`.
    fn is_past(&self, time: Time) -> bool {
        self.to.is_live(self.now) && self.to.backlog.has_read(self.partition, time, self.now)
    }

    /// The live end is no exact time, so for readers who began there less evidence will do.
    fn is_past_start(&self, start: Time) -> bool {
        if self.from.began_live { self.to.is_live(self.now) } else { self.is_past(start) }
    }

    /// Whether the readers have had all from before `until`, and the other would not hold them up.
    fn has_read(&self, until: Time) -> bool {
        self.from.is_connected
            && self.from.backlog.has_read(self.partition, until, self.now)
            && self.to.is_live(self.now)
    }
}

fn covered_if(holds: bool, had: Option<u64>) -> Verdict {
    if holds { Verdict::Covered { had } } else { Verdict::Apart }
}
