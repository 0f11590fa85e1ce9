//! Judges whether a connection still has a backlog. Upstream never says so.
//!
//! There are two standards. Taking a lane for live too early gives a newcomer some extra events. Taking
//! its past for read too early would lose some, so that needs more evidence: a pause alone is none.

use std::collections::BTreeMap;
use std::time::Duration;

use super::delay::{Ages, MAX_DELAY};
use crate::base::clock::{Time, secs};
use crate::stream::cursor::{Cursor, Stand};
use crate::wme::realtime::RETENTION;
pub use crate::wme::realtime::pace::FRESH;
use crate::wme::realtime::pace::{COUNTED_PAUSE, FLOW, SCAN_SPEED};

/// The time in which a small backlog would show.
pub const SETTLE: Duration = secs(2);
/// A lane that was live this recently cannot have much of a backlog.
pub const NEAR: Duration = secs(10);
/// In a live lane, fewer old events in a row are only late.
const OLD_IN_A_ROW: u32 = 3;
/// A silence this long is no dead connection: keep-alive would have found that.
const CERTAIN: Duration = secs(90);

/// What the lanes of a hub have found out about the dates of events.
#[derive(Clone, Copy, Default)]
pub struct Dates {
    /// How long after its date a live event comes.
    pub delay: Duration,
    /// The date of the last live event.
    pub last: Time,
}

/// What a lane's connection has shown.
#[derive(Default)]
pub struct Backlog {
    is_filtered: bool,
    connected: Time,
    began_live: bool,
    /// The lane was live when its last connection ended.
    was_live: bool,
    /// Events were dated so when it connected, whatever the clocks say.
    known_date: Time,
    /// Upstream's clock and ours at one moment, if they differ.
    clocks: Option<(Time, Time)>,
    /// The last sign of a backlog. A connection that began at the live end has none.
    doubted: Option<Time>,
    old_in_a_row: u32,
    ages: Option<Ages>,
    last_live: Option<Time>,
    flow: Option<Flow>,
    /// For each partition that has had no live event.
    scans: BTreeMap<u8, Scan>,
    /// The earliest seek that has led to a live event, and how long that took.
    scanned: Option<(Time, Duration)>,
    paused_since: Option<Time>,
}

/// The last events in a row that cannot be of a backlog.
#[derive(Clone, Copy)]
struct Flow {
    lasted: Duration,
    /// When the last one came.
    came: Time,
    /// Every partition has been read up to here, if there is no backlog.
    reached: Time,
}

/// Upstream's way through one partition.
#[derive(Clone, Copy)]
struct Scan {
    /// The time at which the connection began there.
    seek: Time,
    /// How far it is known to have got, and since when.
    from: Time,
    began: Time,
}

impl Backlog {
    /// Of a connection that begins at the live end.
    pub fn none(is_filtered: bool, now: Time) -> Self {
        Self {
            is_filtered,
            connected: now,
            began_live: true,
            last_live: Some(now),
            ..Self::default()
        }
    }

    pub fn unknown(is_filtered: bool, now: Time) -> Self {
        Self { is_filtered, connected: now, doubted: Some(now), ..Self::default() }
    }

    /// Notes a connection that is made at `at`, from the cursor's position.
    pub fn connect(&mut self, cursor: &Cursor, dates: Dates, at: Time) {
        let scan = |(partition, stand)| {
            let seek = match stand {
                Stand::Since(time) | Stand::After { time, .. } => time,
                Stand::Offset { .. } => Time(0),
            };
            (partition, Scan { seek, from: seek, began: at })
        };
        *self = Self {
            was_live: self.was_live_lately(at),
            known_date: dates.last,
            clocks: self.clocks,
            last_live: self.last_live,
            scans: cursor.stands().map(scan).collect(),
            ..Self::unknown(self.is_filtered, at)
        };
    }

    /// Notes a 200, and its `Date`.
    pub fn answer(&mut self, date: Option<Time>, now: Time) {
        self.clocks = date.filter(|date| !(*date..*date + FRESH).contains(&now)).zip(Some(now));
    }

    /// Learns from an event's own date. Upstream sends one event a second for each of the `partitions`.
    pub fn learn(&mut self, dates: &mut Dates, published: Time, partitions: u32, now: Time) {
        let age = self.upstream_time(now) - published;
        // A connection that began at the live end brings nothing that was in the log before.
        let proven = age.saturating_sub(now - self.connected);
        if self.began_live && proven <= MAX_DELAY {
            dates.delay = dates.delay.max(proven);
        }
        match &mut self.ages {
            Some(ages) => ages.add(age),
            None => self.ages = Some(Ages::new(age, now)),
        }
        if let Some(ages) = self.ages.take_if(|ages| ages.is_complete(now)) {
            dates.delay = ages.revise(dates.delay, partitions, now);
        }
    }

    pub fn arrival(&mut self, dates: &mut Dates, partition: u8, time: Time, now: Time) {
        let is_old = self.upstream_time(now) - time > FRESH + dates.delay;
        if is_old {
            self.old_in_a_row = self.old_in_a_row.saturating_add(1);
            if self.old_in_a_row >= OLD_IN_A_ROW || !self.is_live(now) {
                self.doubted = Some(now);
            }
        } else {
            self.old_in_a_row = 0;
        }
        let is_from_before = time < self.known_date.max(self.upstream_time(self.connected));
        if is_old || (is_from_before && !self.began_live) {
            self.flow = None;
            self.scans
                .entry(partition)
                .and_modify(|scan| *scan = Scan { from: time, began: now, ..*scan });
            return;
        }
        let lasted = self.flow.map(|flow| flow.lasted + COUNTED_PAUSE.min(now - flow.came));
        let reached = time - FRESH - dates.delay;
        self.flow = Some(Flow { lasted: lasted.unwrap_or_default(), came: now, reached });
        dates.last = time;
        if let Some(Scan { seek, .. }) = self.scans.remove(&partition)
            && self.scanned.is_none_or(|(earliest, _)| seek < earliest)
        {
            self.scanned = Some((seek, now - self.connected));
        }
    }

    /// Notes whether the connection is being read.
    pub fn observe(&mut self, is_paused: bool, now: Time) {
        if !is_paused {
            self.paused_since = None;
        } else if now - *self.paused_since.get_or_insert(now) > FRESH {
            self.doubted = Some(now);
            self.flow = None;
            self.ages = None;
        }
        if self.is_live(now) {
            self.last_live = Some(now);
        }
    }

    /// Notes what another replica has found of the connection that feeds this lane.
    pub fn hear_live(&mut self, now: Time) {
        self.last_live = Some(now);
    }

    pub fn was_live_within(&self, span: Duration, now: Time) -> bool {
        self.last_live.is_some_and(|last| now - last <= span)
    }

    pub fn was_live_lately(&self, now: Time) -> bool {
        self.was_live_within(NEAR, now)
    }

    /// Whether what comes next is what a new connection would bring.
    pub fn is_live(&self, now: Time) -> bool {
        let Some(doubted) = self.doubted else { return true };
        let quiet = now - doubted;
        let is_settled = (quiet >= SETTLE && self.was_live_lately(doubted))
            || self.flow.is_some_and(|flow| flow.lasted >= SETTLE || now - flow.came >= NEAR)
            || quiet >= CERTAIN;
        is_settled
            && (self.was_live || self.scans.values().all(|scan| self.has_scanned(*scan, now)))
    }

    /// Whether it has brought all of this partition that is from before `until`.
    pub fn has_read(&self, partition: u8, until: Time, now: Time) -> bool {
        let has_flowed = self.flow.is_some_and(|flow| flow.lasted >= FLOW && flow.reached >= until);
        let never_doubted = self.doubted.is_none().then_some(self.connected);
        let live_at = self.flow.map(|flow| flow.came).or(never_doubted);
        let is_silent = live_at.is_some_and(|at| now - at >= CERTAIN)
            && self.upstream_time(now) - until >= CERTAIN;
        (has_flowed || is_silent)
            && self.scans.get(&partition).is_none_or(|scan| self.has_scanned(*scan, now))
    }

    pub fn upstream_time(&self, now: Time) -> Time {
        match self.clocks {
            Some((theirs, ours)) => theirs + (now - ours) - (ours - now),
            None => now,
        }
    }

    /// One partition that has been read through tells how long the others take.
    fn has_scanned(&self, Scan { from, began, .. }: Scan, now: Time) -> bool {
        let depth = (self.upstream_time(began) - from).min(RETENTION);
        let is_like =
            |(seek, took): (Time, Duration)| seek <= from && now - self.connected >= took * 2;
        !self.is_filtered || now - began >= depth / SCAN_SPEED || self.scanned.is_some_and(is_like)
    }
}
