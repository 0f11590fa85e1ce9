//! Decides whether the offsets that a caller started from can be asked for again.
//!
//! Where upstream lacked one, the caller's stream started at the live end, so the right start for
//! that partition is the origin. That is also right for an offset that had no backlog. It is wrong
//! for one that has expired since with its backlog unread, which is a gap.

use std::collections::{BTreeMap, BTreeSet};

use super::horizon::GRACE;
use super::{Cursor, Place, RECENT};
use crate::base::clock::Time;
use crate::stream::gap::Gap;
use crate::wme::realtime::Feed;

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
        u64::try_from(own).is_ok_and(|own| end.is_some_and(|end| own >= *end))
    }
}

impl Cursor {
    pub fn own_offsets(&self) -> Option<OwnOffsets> {
        // Those at risk go alone, or the others' backlog could keep a probe from reaching them.
        let mut partitions = self.at_risk.clone();
        if partitions.is_empty() {
            let own = self.at_own_offsets().map(|(partition, _)| partition);
            partitions.extend(own.filter(|at| !self.vouched.contains(at)));
        }
        (!partitions.is_empty()).then(|| OwnOffsets { partitions, origin: self.origin.time() })
    }

    /// In how many partitions only a probe can rule out a gap.
    pub fn offsets_at_risk(&self) -> usize {
        self.at_risk.len()
    }

    /// Whether a backlog may still be waiting at one of the caller's own offsets.
    pub fn has_unread_offsets(&self) -> bool {
        self.horizon.caught_up < self.origin.time() && self.at_own_offsets().next().is_some()
    }

    /// True if the current connection was asked for from a wrong place.
    pub fn learn(&mut self, findings: &Findings, now: Time) -> Result<bool, Gap> {
        let has_lapsed = |(partition, own): (u8, i64)| {
            self.at_risk.contains(&partition) && findings.is_gone(partition, own)
        };
        if self.at_own_offsets().any(has_lapsed) {
            return self.expire();
        }
        self.wait(now);
        self.at_risk.retain(|partition| !findings.oldest.contains_key(partition));
        self.horizon.may_have_skipped = !self.at_risk.is_empty();
        if let Some((date, now)) = findings.clocks {
            self.origin.check(date, now);
        }
        if self.origin.time() != findings.origin {
            return Ok(true);
        }
        let heard = findings.oldest.keys().filter(|at| findings.at_origin.contains_key(at));
        self.vouched.extend(heard);
        // Wikidata's stream may have ignored an offset that upstream has.
        if self.feed == Feed::Articles {
            self.unproven.retain(|partition| !self.vouched.contains(partition));
        }
        Ok(self.drop_own_offsets(|partition, own| {
            findings.is_gone(partition, own) || findings.was_to_come(partition, own)
        }))
    }

    /// Notes the end of a connection. After a day, any backlog has come, and the offsets will expire.
    pub fn disconnect(&mut self, connected: Time, now: Time) {
        self.wait(now);
        let is_read = now - connected >= RECENT && self.at_risk.is_empty();
        self.drop_own_offsets(|_, _| is_read);
    }

    /// Whether an event from before the stream began shows that upstream went back to `own`.
    pub(super) fn is_backlog(&self, own: i64, offset: u64, published: Option<Time>) -> bool {
        i128::from(offset) >= i128::from(own) && published < Some(self.origin.time())
    }

    /// Within the grace, an offset that upstream lacks is taken to have been lacking from the start.
    pub(super) fn weigh_own_offsets(&mut self, now: Time) {
        let is_risky = self.has_unread_offsets() && now - self.origin.time() > GRACE;
        let own = self.at_own_offsets().map(|(partition, _)| partition);
        self.at_risk = own.filter(|_| is_risky).collect();
        self.horizon.may_have_skipped = is_risky;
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
