//! Judges whether a connection still has a backlog. Upstream never says so.
//!
//! There are two standards. Taking a lane for live too early gives a newcomer some extra events. Taking
//! its past for read too early would lose some, so that needs more evidence.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::clock::{Time, secs};
use crate::proxy::stream::cursor::{Cursor, Stand};
use crate::wme::realtime::RETENTION;

/// An event that is no older than this came live. It is also how far two clocks may differ unnoticed.
pub const FRESH: Duration = Duration::from_millis(1250);
/// Events may enter upstream's log this long after their date, and still count as live.
pub const MAX_DELAY: Duration = secs(30);
/// In a live lane, fewer old events in a row are only late.
const OLD_IN_A_ROW: u32 = 3;
/// A backlog comes without a pause this long.
pub const SETTLE: Duration = secs(2);
/// A lane that was live this recently cannot have much of a backlog.
const NEAR: Duration = secs(10);
/// The silence after which a connection that has answered counts as live.
const QUIET: Duration = secs(5);
/// A silence this long is no dead connection: keep-alive would have found that.
const CERTAIN: Duration = secs(90);
/// Under a filter, upstream reads in silence through what does not match. It is taken to do that at
/// least this many times as fast as events are written.
const SCAN_SPEED: u32 = 10;

/// What a lane's connection has shown.
#[derive(Default)]
pub struct Backlog {
    is_filtered: bool,
    connected: Time,
    began_live: bool,
    has_answered: bool,
    /// Upstream's clock and ours at one moment, if they differ.
    clocks: Option<(Time, Time)>,
    /// The last sign of a backlog. A connection that began at the live end has none.
    doubted: Option<Time>,
    /// The last old event, even if that was taken to be only late.
    last_old: Option<Time>,
    old_in_a_row: u32,
    /// How long after their date events are known to reach upstream's log.
    pub delay: Duration,
    last_live: Option<Time>,
    last_event: Time,
    /// When the last fresh event came, and its time.
    fresh: Option<(Time, Time)>,
    /// For each partition that has had no fresh event.
    scans: BTreeMap<u8, Scan>,
    /// The earliest seek that has led to a fresh event, and how long that took.
    scanned: Option<(Time, Duration)>,
    paused_since: Option<Time>,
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
    pub fn connect(&mut self, cursor: &Cursor, at: Time) {
        let scan = |(partition, stand)| {
            let seek = match stand {
                Stand::Since(time) | Stand::After { time, .. } => time,
                Stand::Offset { .. } => Time(0),
            };
            (partition, Scan { seek, from: seek, began: at })
        };
        *self = Self {
            clocks: self.clocks,
            delay: self.delay,
            last_live: self.last_live,
            scans: cursor.stands().map(scan).collect(),
            ..Self::unknown(self.is_filtered, at)
        };
    }

    /// Notes a 200, and its `Date`.
    pub fn answer(&mut self, date: Option<Time>, now: Time) {
        self.has_answered = true;
        self.last_event = now;
        self.clocks = date.filter(|date| !(*date..*date + FRESH).contains(&now)).zip(Some(now));
    }

    /// A connection that began at the live end brings nothing that was in the log before. So an event that
    /// is dated earlier shows how late events are.
    pub fn delay_shown_by(&self, published: Time, now: Time) -> Duration {
        let delay = self.upstream_time(now) - (now - self.connected) - published;
        if self.began_live && delay <= MAX_DELAY { delay } else { Duration::ZERO }
    }

    pub fn arrival(&mut self, partition: u8, time: Time, now: Time) {
        self.last_event = now;
        let age = self.upstream_time(now) - time;
        if age > FRESH + self.delay {
            self.old_in_a_row = self.old_in_a_row.saturating_add(1);
            if self.old_in_a_row >= OLD_IN_A_ROW || !self.is_live(now) {
                self.doubted = Some(now);
            }
            self.last_old = Some(now);
            self.scans
                .entry(partition)
                .and_modify(|scan| *scan = Scan { from: time, began: now, ..*scan });
            return;
        }
        self.old_in_a_row = 0;
        self.fresh = Some((now, time));
        if let Some(Scan { seek, .. }) = self.scans.remove(&partition)
            && self.scanned.is_none_or(|(earliest, _)| seek < earliest)
        {
            self.scanned = Some((seek, now - self.connected));
        }
    }

    /// Notes whether the connection is being read.
    pub fn observe(&mut self, is_paused: bool, now: Time) {
        if is_paused && now - *self.paused_since.get_or_insert(now) > FRESH {
            self.doubted = Some(now);
        }
        if !is_paused {
            self.paused_since = None;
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
            || (quiet >= QUIET && self.has_answered)
            || quiet >= CERTAIN
            || self.fresh_after_settling().is_some();
        is_settled && self.scans.values().all(|scan| self.has_scanned(*scan, now))
    }

    /// Whether it has brought all of this partition that is from before `until`.
    pub fn has_read(&self, partition: u8, until: Time, now: Time) -> bool {
        let has_passed = self.fresh_after_settling().is_some_and(|time| time >= until + FRESH);
        let busy = self.last_event.max(self.connected).max(self.doubted.unwrap_or_default());
        let is_silent = now - busy >= CERTAIN && self.upstream_time(now) - until >= CERTAIN;
        (has_passed || is_silent)
            && self.scans.get(&partition).is_none_or(|scan| self.has_scanned(*scan, now))
    }

    pub fn upstream_time(&self, now: Time) -> Time {
        self.clocks.map_or(now, |(theirs, ours)| theirs + (now - ours))
    }

    /// The time of a fresh event which shows that the connection worked, and had nothing old to send.
    fn fresh_after_settling(&self) -> Option<Time> {
        let (came, time) = self.fresh?;
        self.doubted
            .max(self.last_old)
            .is_none_or(|doubted| came - doubted >= SETTLE)
            .then_some(time)
    }

    /// One partition that has been read through tells how long the others take.
    fn has_scanned(&self, Scan { from, began, .. }: Scan, now: Time) -> bool {
        let age = now - began;
        let depth = (self.upstream_time(now) - age - from).min(RETENTION);
        !self.is_filtered
            || age >= depth / SCAN_SPEED
            || self.scanned.is_some_and(|(earliest, took)| {
                earliest <= from && now - self.connected >= took * 2
            })
    }
}
