//! How far in time a stream has got, to tell when what it still lacks has certainly expired.
//!
//! No one partition can tell: under a narrow filter, its last event may be days old with nothing
//! missing. So the measure is the newest event of any, or the last time that upstream had no backlog.

use std::time::Duration;

use crate::base::clock::{Time, secs};
use crate::upstream::HEALTHY;
use crate::wme::realtime::RETENTION;

/// Upstream deletes in batches, so events last a little beyond retention. A reader that starts at
/// the oldest one has this long to come back.
pub const GRACE: Duration = secs(10 * 60);

/// The time up to which a reader may have every event.
#[derive(Clone, Debug)]
pub struct Horizon {
    /// Never before `caught_up`. Until there is an event, it is the stream's start, which for an
    /// offset can only be guessed.
    pub reached: Time,
    /// When a connection had last brought nothing old for long enough to have no backlog.
    pub caught_up: Time,
    /// The time of the newest event.
    newest: Time,
    /// When the stream first caught up, unless an older event has come since.
    first_caught_up: Option<Time>,
    /// The connection may have started at the live end of a partition that had a backlog.
    pub may_have_skipped: bool,
    /// The last old event's arrival, or the start of the connection if that is later.
    waiting_since: Time,
    /// Whether a partition may have lagged when this connection began. Its silence cannot undo that.
    may_have_lagged: bool,
}

impl Horizon {
    pub fn new(start: Time, now: Time) -> Self {
        Self {
            reached: kept(start, now),
            caught_up: Time(0),
            newest: Time(0),
            first_caught_up: None,
            may_have_skipped: false,
            waiting_since: now,
            may_have_lagged: false,
        }
    }

    /// Takes up what an id holds.
    pub fn restore(&mut self, reached: Time, caught_up: Time, newest: Time) {
        self.reached = reached;
        self.caught_up = caught_up;
        self.newest = newest.min(reached);
    }

    pub fn has_expired(&self, now: Time) -> bool {
        now - self.reached > RETENTION
    }

    /// Whether a single partition could lag by more than retention.
    pub fn may_lag(&self, now: Time) -> bool {
        self.may_have_lagged || now - self.caught_up > RETENTION
    }

    /// Makes a gap that one partition has shown hold for the whole position.
    pub fn expire(&mut self) {
        self.reached = Time(0);
        self.caught_up = Time(0);
    }

    /// Silence counts only within one connection.
    pub fn connect(&mut self, at: Time) {
        self.waiting_since = at;
        self.may_have_lagged = at - self.caught_up > RETENTION;
    }

    /// Notes that the connection has brought nothing more until now.
    pub fn wait(&mut self, now: Time) {
        if now - self.waiting_since < HEALTHY {
            return;
        }
        self.reached = now;
        if !self.may_have_skipped {
            self.caught_up = now;
            self.first_caught_up.get_or_insert(now);
        }
    }

    /// Notes an event that the reader has not had, whether or not it is to get it now.
    pub fn arrival(&mut self, published: Time, now: Time) {
        if now - published <= HEALTHY {
            return self.wait(now);
        }
        self.waiting_since = now;
        // An event from before a silence shows that upstream was busy, or the connection dead.
        if self.caught_up - published > HEALTHY {
            // One from after the stream first caught up is merely late.
            self.first_caught_up = self.first_caught_up.filter(|first| *first <= published);
            self.caught_up = if self.first_caught_up.is_some() { published } else { Time(0) };
            self.reached = kept(self.newest.max(published), now);
        }
    }

    /// Notes an event that the reader gets.
    pub fn delivery(&mut self, time: Time, now: Time) {
        self.newest = self.newest.max(time.min(now));
        self.reached = kept(self.newest, now).max(self.caught_up);
    }
}

/// The nearest time to `time` that is neither in the future nor about to expire.
fn kept(time: Time, now: Time) -> Time {
    time.clamp(now - (RETENTION - GRACE), now)
}

/// Whether upstream certainly still has an event of this time.
pub fn is_kept(time: Time, now: Time) -> bool {
    now - time < RETENTION - GRACE
}
