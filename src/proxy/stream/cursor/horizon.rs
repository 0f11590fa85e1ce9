//! How far in time a stream has got, to tell when what it still lacks has certainly expired.
//!
//! No one partition can tell: under a narrow filter, its last event may be days old with nothing
//! missing. So the measure is the newest event of any, or the last time that upstream had none.

use std::time::Duration;

use crate::clock::{Time, secs};
use crate::proxy::stream::reconnect::HEALTHY;
use crate::wme::realtime::RETENTION;

/// Upstream deletes in batches, so events last a little beyond retention. A reader that starts at
/// the oldest one has this long to come back.
const GRACE: Duration = secs(10 * 60);

/// The time up to which a reader may have every event.
#[derive(Debug)]
pub struct Horizon {
    /// Never before `caught_up`.
    pub reached: Time,
    /// When a connection had last been silent for long enough to have no backlog.
    pub caught_up: Time,
    /// The last event's arrival, or the start of the connection if that is later.
    waiting_since: Time,
}

impl Horizon {
    pub fn new(start: Time, now: Time) -> Self {
        let mut horizon = Self { reached: Time(0), caught_up: Time(0), waiting_since: now };
        horizon.event(start, now);
        horizon
    }

    pub fn has_expired(&self, now: Time) -> bool {
        now - self.reached > RETENTION
    }

    /// Whether a single partition could lag by more than retention.
    pub fn may_lag(&self, now: Time) -> bool {
        now - self.caught_up > RETENTION
    }

    /// Silence counts only within one connection.
    pub fn connect(&mut self, at: Time) {
        self.waiting_since = at;
    }

    /// Notes that the connection has brought nothing more until now.
    pub fn wait(&mut self, now: Time) {
        if now - self.waiting_since >= HEALTHY {
            self.reached = now;
            self.caught_up = now;
        }
    }

    /// An event from before a silence shows that upstream was busy, or the connection dead.
    pub fn doubt(&mut self, published: Time, now: Time) {
        if published + HEALTHY < self.caught_up {
            *self = Self::new(published, now);
        }
    }

    pub fn event(&mut self, time: Time, now: Time) {
        self.waiting_since = now;
        self.reached = self.reached.max(time.min(now)).max(now - RETENTION + GRACE);
    }
}
