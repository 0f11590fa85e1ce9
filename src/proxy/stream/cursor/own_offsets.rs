//! Decides whether the offsets that a caller started from can be asked for again.
//!
//! Where upstream lacked one, the caller's stream started at the live end, so the right start for
//! that partition is the origin. That is also right for an offset that had no backlog. It is wrong
//! for one that has expired since with its backlog unread, which is a gap.

use std::collections::{BTreeMap, BTreeSet};

use super::horizon::GRACE;
use super::{Cursor, Place, RECENT};
use crate::clock::Time;
use crate::proxy::stream::gap::Gap;

/// The partitions that still stand at the caller's own offset, and that no probe has vouched for.
pub struct OwnOffsets {
    pub partitions: BTreeSet<u8>,
    pub origin: Time,
}

/// What a probe saw. A partition that it did not hear from is in neither map.
pub struct Findings {
    /// The origin that it was given.
    pub origin: Time,
    /// A `Date` of upstream's, and our own time then.
    pub clocks: Option<(Time, Time)>,
    /// The oldest offset that each partition keeps.
    pub oldest: BTreeMap<u8, u64>,
    /// Each partition's first offset after the origin.
    pub at_origin: BTreeMap<u8, u64>,
}

// Below zero, Kafka has offsets of special meaning.
impl Findings {
    fn is_gone(&self, partition: u8, own: i64) -> bool {
        let oldest = self.oldest.get(&partition);
        u64::try_from(own).is_ok_and(|own| oldest.is_some_and(|oldest| own < *oldest))
    }

    fn was_to_come(&self, partition: u8, own: i64) -> bool {
        let end = self.at_origin.get(&partition);
        u64::try_from(own).is_ok_and(|own| end.is_some_and(|end| own > *end))
    }
}

impl Cursor {
    pub fn own_offsets(&self) -> Option<OwnOffsets> {
        let own = self.at_own_offsets().map(|(partition, _)| partition);
        let partitions: BTreeSet<_> = own.filter(|at| !self.vouched.contains(at)).collect();
        (!partitions.is_empty()).then(|| OwnOffsets { partitions, origin: self.origin.time() })
    }

    /// Whether only a probe can rule out a gap, so that no event should go out before it.
    pub fn needs_probe_first(&self) -> bool {
        !self.at_risk.is_empty()
    }

    /// True if the current connection was asked for from a wrong place.
    pub fn learn(&mut self, findings: &Findings, now: Time) -> Result<bool, Gap> {
        let has_lapsed = |(partition, own): (u8, i64)| {
            self.at_risk.contains(&partition) && findings.is_gone(partition, own)
        };
        if self.at_own_offsets().any(has_lapsed) {
            return self.expire();
        }
        self.at_risk.retain(|partition| !findings.oldest.contains_key(partition));
        self.wait(now);
        if let Some((date, now)) = findings.clocks {
            self.origin.check(date, now);
        }
        if self.origin.time() != findings.origin {
            return Ok(true);
        }
        let heard = findings.oldest.keys().filter(|at| findings.at_origin.contains_key(at));
        self.vouched.extend(heard);
        Ok(self.drop_own_offsets(|partition, own| {
            findings.is_gone(partition, own) || findings.was_to_come(partition, own)
        }))
    }

    /// Notes the end of a connection. After a day, any backlog has come, and the offsets will expire.
    pub fn disconnect(&mut self, connected: Time, now: Time) {
        self.wait(now);
        self.drop_own_offsets(|_, _| now - connected >= RECENT);
    }

    /// Whether an event from before the stream began shows that upstream went back to `own`.
    pub(super) fn is_backlog(&self, own: i64, offset: u64, published: Option<Time>) -> bool {
        i128::from(offset) >= i128::from(own) && published < Some(self.origin.time())
    }

    /// Within the grace, an offset that upstream lacks is taken to have been lacking from the start.
    pub(super) fn offsets_at_risk(&self, now: Time) -> BTreeSet<u8> {
        let began = self.origin.time();
        if self.horizon.caught_up >= began || now - began <= GRACE {
            return BTreeSet::new();
        }
        self.at_own_offsets().map(|(partition, _)| partition).collect()
    }

    fn at_own_offsets(&self) -> impl Iterator<Item = (u8, i64)> {
        self.places.iter().filter_map(|(partition, place)| match place {
            Place::Offset(own) => Some((*partition, *own)),
            _ => None,
        })
    }

    /// True if `is_void` picked any.
    fn drop_own_offsets(&mut self, is_void: impl Fn(u8, i64) -> bool) -> bool {
        let mut dropped = false;
        for (partition, place) in &mut self.places {
            if matches!(*place, Place::Offset(own) if is_void(*partition, own)) {
                *place = Place::Origin;
                dropped = true;
            }
        }
        dropped
    }
}
