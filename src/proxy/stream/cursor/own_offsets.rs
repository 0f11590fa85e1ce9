//! Decides whether the offsets that a caller started from can be asked for again.
//!
//! Where upstream lacked one, the caller's stream started at the live end, so the right start for
//! that partition is the origin. That is also right for an offset that had no backlog.

use std::collections::{BTreeMap, BTreeSet};

use super::{Cursor, Place, RECENT};
use crate::clock::Time;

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

impl Cursor {
    pub fn own_offsets(&self) -> Option<OwnOffsets> {
        let own = self.places.iter().filter(|(_, place)| matches!(place, Place::Offset(_)));
        let partitions: BTreeSet<_> =
            own.map(|(partition, _)| *partition).filter(|at| !self.vouched.contains(at)).collect();
        (!partitions.is_empty()).then(|| OwnOffsets { partitions, origin: self.origin.time() })
    }

    /// True if the current connection was asked for from a wrong place.
    pub fn learn(&mut self, findings: &Findings) -> bool {
        if let Some((date, now)) = findings.clocks {
            self.origin.check(date, now);
        }
        if self.origin.time() != findings.origin {
            return true;
        }
        let heard = findings.oldest.keys().filter(|at| findings.at_origin.contains_key(at));
        self.vouched.extend(heard);
        self.drop_own_offsets(|partition, own| {
            // Below zero, Kafka has offsets of special meaning.
            let Ok(own) = u64::try_from(own) else { return false };
            findings.oldest.get(&partition).is_some_and(|oldest| own < *oldest)
                || findings.at_origin.get(&partition).is_some_and(|end| own > *end)
        })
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
