//! Finds out how long events take from their `date_published` to us, when there is no backlog.

use std::time::Duration;

use super::backlog::FRESH;
use crate::base::clock::{Time, secs};

/// An event that is later than this is taken to be a stray.
pub const MAX_DELAY: Duration = secs(10 * 60);
/// A steady age above this may as well be a backlog on a slow link.
const MAX_STEADY: Duration = secs(30);
const WINDOW: Duration = secs(5);
const FEWEST_EVENTS: u32 = 3;

/// The ages of a connection's events over a few seconds.
#[derive(Clone, Copy)]
pub struct Ages {
    began: Time,
    events: u32,
    first: Duration,
    last: Duration,
    greatest: Duration,
}

impl Ages {
    pub fn new(age: Duration, now: Time) -> Self {
        Self { began: now, events: 1, first: age, last: age, greatest: age }
    }

    pub fn add(&mut self, age: Duration) {
        self.events = self.events.saturating_add(1);
        self.last = age;
        self.greatest = self.greatest.max(age);
    }

    pub fn is_complete(&self, now: Time) -> bool {
        now - self.began >= WINDOW && self.events >= FEWEST_EVENTS
    }

    /// The delay in the light of these ages. A backlog would come at upstream's `throttle`, in events a
    /// second, or grow younger.
    pub fn revise(&self, delay: Duration, throttle: u32, now: Time) -> Duration {
        let rate = f64::from(self.events) / (now - self.began).as_secs_f64();
        let is_steady = rate < 0.9 * f64::from(throttle) && self.first.abs_diff(self.last) <= FRESH;
        if is_steady && self.greatest <= MAX_STEADY {
            self.greatest
        } else {
            delay.min(self.greatest)
        }
    }
}
