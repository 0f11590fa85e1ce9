//! How far in time a stream has got, to tell when what it still lacks has expired.
//!
//! A partition's last event cannot tell: under a narrow filter, it may be days old with nothing
//! missing. So the measure is the oldest of the events that came lately, or the present if none did.

use std::time::Duration;

use crate::clock::{Time, secs};
use crate::wme::realtime::RETENTION;

/// "Lately" is one or two of these. Partitions that lag are all heard from within one.
const WINDOW: Duration = secs(60);
/// An event that comes although it is past retention shows that upstream keeps more, but not how
/// much. Its position is good for this long.
const GRACE: Duration = secs(10 * 60);

/// The time up to which a reader is thought to have every event.
#[derive(Debug)]
pub struct Horizon {
    /// The oldest event's time in the last window, and in this one.
    previous: Option<Time>,
    current: Option<Time>,
    window_began: Time,
    /// The horizon while there is no such event.
    caught_up: Time,
    /// The last event's arrival, or the start of the connection if that is later.
    waiting_since: Time,
}

impl Horizon {
    /// `reached` is that of an earlier stream which this one continues.
    pub fn new(reached: Option<Time>, now: Time) -> Self {
        Self {
            previous: None,
            current: reached,
            window_began: now,
            caught_up: now,
            waiting_since: now,
        }
    }

    pub fn reached(&self) -> Time {
        self.previous.into_iter().chain(self.current).min().unwrap_or(self.caught_up)
    }

    pub fn has_expired(&self, now: Time) -> bool {
        now - self.reached() > RETENTION
    }

    /// Silence counts only within one connection.
    pub fn connect(&mut self, at: Time) {
        self.waiting_since = at;
    }

    /// Notes that the connection has brought nothing more until now.
    pub fn wait(&mut self, now: Time) {
        if now - self.waiting_since >= WINDOW {
            self.previous = None;
            self.current = None;
            self.caught_up = now;
        }
    }

    pub fn event(&mut self, time: Time, now: Time) {
        self.wait(now);
        self.waiting_since = now;
        if now - self.window_began >= WINDOW {
            self.previous = self.current.take();
            self.window_began = now;
        }
        let time = if now - time > RETENTION { now - RETENTION + GRACE } else { time.min(now) };
        self.current = Some(self.current.map_or(time, |oldest| oldest.min(time)));
    }
}
