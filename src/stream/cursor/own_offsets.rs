//! Decides whether the offsets that a caller started from can be asked for again.
//!
//! Where upstream lacked one, the caller's stream started at the live end, so the right start for
//! that partition is the origin. That is also right for an offset that had no backlog, but only as an
//! exact time: a live start may bring earlier events, which the caller has had. It is wrong for an
//! offset that has expired since with its backlog unread, which is a gap.

use std::collections::BTreeMap;

use super::horizon::GRACE;
use super::{Cursor, Progress, RECENT};
use crate::base::clock::Time;
use crate::stream::gap::Gap;
use crate::wme::realtime::Feed;
use crate::wme::realtime::position::Position;

/// What a probe is to look for: each partition's first event from a time on.
pub struct Doubts {
    pub origin: Time,
    /// Where the log begins, in the partitions that stand at the caller's own offset.
    pub oldest: BTreeMap<u8, Time>,
    /// In the same partitions from the origin, and in those of blind seeks.
    pub recent: BTreeMap<u8, Time>,
}

/// What a probe saw. A partition that it did not hear from is in neither map.
pub struct Findings {
    /// The origin that it was given.
    pub origin: Time,
    /// A `Date` of upstream's, and our own time then.
    pub clocks: Option<(Time, Time)>,
    pub oldest: BTreeMap<u8, Position>,
    pub recent: BTreeMap<u8, Position>,
}

// Below zero, Kafka has offsets of special meaning.
impl Findings {
    fn is_gone(&self, partition: u8, own: i64) -> bool {
        let oldest = self.oldest.get(&partition);
        u64::try_from(own).is_ok_and(|own| oldest.is_some_and(|oldest| own < oldest.offset))
    }

    fn was_to_come(&self, partition: u8, own: i64) -> bool {
        let end = self.recent.get(&partition);
        u64::try_from(own).is_ok_and(|own| end.is_some_and(|end| own >= end.offset))
    }
}

impl Cursor {
    pub fn doubts(&self) -> Option<Doubts> {
        let origin = self.origin.time();
        // Those at risk go alone, or the others' backlog could keep a probe from reaching them.
        let mut own = self.at_risk.clone();
        let mut recent = BTreeMap::new();
        if own.is_empty() {
            let all = self.at_own_offsets().map(|(partition, _)| partition);
            own.extend(all.filter(|at| !self.vouched.contains(at)));
            recent.extend(self.time_seeks.to_probe());
        }
        recent.extend(own.iter().map(|partition| (*partition, origin)));
        let oldest = own.into_iter().map(|partition| (partition, Time(0))).collect();
        (!recent.is_empty()).then_some(Doubts { origin, oldest, recent })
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
            self.check_clock(date, now);
        }
        if self.origin.time() != findings.origin {
            return Ok(true);
        }
        let heard = findings.oldest.keys().filter(|at| findings.recent.contains_key(at));
        self.vouched.extend(heard);
        // Wikidata's stream may have ignored an offset that upstream has.
        if self.feed == Feed::Articles {
            self.unproven.retain(|partition| !self.vouched.contains(partition));
        }
        for (partition, first) in &findings.recent {
            self.time_seeks.witness(*partition, first.published.unwrap_or(now));
        }
        let since = Progress::Since(findings.origin);
        let had_void_offsets = self
            .drop_own_offsets(since, |at, own| findings.was_to_come(at, own))
            | self.drop_own_offsets(Progress::Origin, |at, own| findings.is_gone(at, own));
        Ok(had_void_offsets || self.time_seeks.should_be_repeated())
    }

    /// Notes the end of a connection. After a day, any backlog has come, and the offsets will expire.
    pub fn disconnect(&mut self, connected: Time, now: Time) {
        self.wait(now);
        let is_read = now - connected >= RECENT && self.at_risk.is_empty();
        self.drop_own_offsets(Progress::Origin, |_, _| is_read);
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
        self.progress.iter().filter_map(|(partition, place)| match place {
            Progress::Offset(own) => Some((*partition, *own)),
            _ => None,
        })
    }

    /// True if `is_void` picked any.
    fn drop_own_offsets(&mut self, instead: Progress, is_void: impl Fn(u8, i64) -> bool) -> bool {
        let mut dropped = false;
        for (partition, place) in &mut self.progress {
            if matches!(*place, Progress::Offset(own) if is_void(*partition, own)) {
                *place = instead;
                dropped = true;
            }
        }
        dropped
    }
}
