//! The wall clock, and the steady one that waits and lifetimes go by.

use std::fmt;
use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// Unlike `Instant`, it runs on while the machine sleeps.
#[cfg(target_os = "linux")]
const UPTIME: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const UPTIME: ClockId = ClockId::Monotonic;

/// The system's clock, which tests can move.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    offsets: Arc<Offsets>,
    /// In a simulation: a time, and when the runtime's clock showed it.
    #[cfg(test)]
    origin: Option<(Time, tokio::time::Instant)>,
}

/// In milliseconds.
#[derive(Debug, Default)]
struct Offsets {
    /// The most that the wall clock has been ahead of the uptime.
    boot: AtomicU64,
    advanced: AtomicU64,
    set_back: AtomicU64,
}

impl Clock {
    /// One that follows the runtime's paused clock from this RFC 3339 time.
    #[cfg(test)]
    pub fn simulated(start: &str) -> Self {
        let start = start.parse::<jiff::Timestamp>().unwrap().into();
        Self { origin: Some((start, tokio::time::Instant::now())), ..Self::default() }
    }

    /// For dates, and for times that are stored or held against another machine's.
    pub fn now(&self) -> Time {
        #[cfg(test)]
        if let Some((start, at)) = self.origin {
            return start + at.elapsed();
        }
        Time(self.wall().saturating_add(self.offsets.advanced.load(Relaxed)))
    }

    /// For waits and lifetimes within this process: [`Self::now`] without its steps back. A step forward
    /// counts, since a paused virtual machine learns no other way that time has passed.
    pub fn steady(&self) -> Time {
        #[cfg(test)]
        if self.origin.is_some() {
            return self.now();
        }
        let Offsets { boot, advanced, .. } = &*self.offsets;
        // The wall clock first, so that a delay between the two readings looks like no step forward.
        let wall = self.wall();
        let uptime = Duration::try_from(clock_gettime(UPTIME)).map_or(0, millis);
        if wall > uptime + boot.load(Relaxed) {
            boot.fetch_max(wall - uptime, Relaxed);
        }
        Time((uptime + boot.load(Relaxed)).saturating_add(advanced.load(Relaxed)))
    }

    fn wall(&self) -> u64 {
        Time::from(SystemTime::now()).0.saturating_sub(self.offsets.set_back.load(Relaxed))
    }

    /// Waits until [`Self::steady`] shows `deadline`, noticing a jump within a quarter second.
    pub async fn sleep_until(&self, deadline: Time) {
        loop {
            let left = deadline - self.steady();
            if left.is_zero() {
                return;
            }
            tokio::time::sleep(left.min(Duration::from_millis(250))).await;
        }
    }

    /// Waits until [`Self::steady`] is later by `span` than at this call. Unlike for [`Self::sleep`], a jump
    /// forward counts.
    pub fn pause(&self, span: Duration) -> impl Future<Output = ()> {
        self.sleep_until(self.steady() + span)
    }

    /// Waits until `span` has [`passed`].
    pub async fn sleep(&self, mut span: Duration) {
        while !span.is_zero() {
            let before = self.now();
            tokio::time::sleep(span.min(Duration::from_millis(100))).await;
            span = span.saturating_sub(passed(before, self.now()));
        }
    }

    /// `None` if `work` has not ended when `span` has [`passed`].
    pub async fn timeout<T>(&self, span: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = self.sleep(span) => None,
        }
    }

    #[cfg(feature = "internals")]
    pub fn advance(&self, by: Duration) {
        self.offsets.advanced.fetch_add(millis(by), Relaxed);
    }

    #[cfg(feature = "internals")]
    pub fn set_back(&self, by: Duration) {
        self.offsets.set_back.fetch_add(millis(by), Relaxed);
    }
}

/// Milliseconds since 1970. Arithmetic saturates, so no stored or received value can overflow it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time(pub u64);

impl Time {
    /// The day in UTC.
    pub fn date(self) -> jiff::civil::Date {
        jiff::tz::Offset::UTC.to_datetime(self.timestamp()).date()
    }

    /// For the age of a time from [`Clock::now`], which lies in the future if the clock was set back since.
    pub fn abs_diff(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    pub fn timestamp(self) -> jiff::Timestamp {
        let millis = i64::try_from(self.0).unwrap_or(i64::MAX);
        jiff::Timestamp::from_millisecond(millis).unwrap_or(jiff::Timestamp::MAX)
    }
}

/// The time between two close readings of the clock. A jump counts as none: the clock was set, or the
/// process was stopped, and neither says that what it waits for is slow.
pub fn passed(before: Time, now: Time) -> Duration {
    Some(now - before).filter(|span| *span <= secs(2)).unwrap_or_default()
}

pub const fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

pub const fn days(n: u64) -> Duration {
    secs(n * 86_400)
}

/// A span for people: "40 s", "21 h", "63 days".
pub fn roughly(span: Duration) -> String {
    match span.as_secs() {
        s @ 0..120 => format!("{s} s"),
        s @ 120..7200 => format!("{} min", s / 60),
        s @ 7200..172_800 => format!("{} h", s / 3600),
        s => format!("{} days", s / 86_400),
    }
}

fn millis(span: Duration) -> u64 {
    u64::try_from(span.as_millis()).unwrap_or(u64::MAX)
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).map_or(0, millis))
    }
}

/// A time before 1970 becomes 1970.
impl From<jiff::Timestamp> for Time {
    fn from(time: jiff::Timestamp) -> Self {
        Self(u64::try_from(time.as_millisecond()).unwrap_or(0))
    }
}

impl Add<Duration> for Time {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;
    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }
}

impl Sub for Time {
    type Output = Duration;
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

/// RFC 3339, rounded down to the second.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}", self.timestamp())
    }
}
