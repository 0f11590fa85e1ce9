//! Guesses whether a connection has caught up, which upstream never says.
//!
//! The guess only chooses the moment at which readers move to a lane. If it is wrong, they wait.

use std::time::Duration;

use crate::base::clock::{Time, secs};

/// An event is old if it is this much older than the connection's events usually are.
const OLD: Duration = secs(5);
/// On a live connection, fewer old events in a row are only late.
const OLD_IN_A_ROW: u8 = 3;
/// A connection is live this long after its last old event, if a new one has followed.
const SETTLE: Duration = secs(3);
/// The same if none has.
const SILENCE: Duration = secs(90);

/// What the ages of a connection's events have shown.
pub struct Pace {
    /// The least age so far. Only a connection that began live can tell that from a backlog.
    usual: Duration,
    old_in_a_row: u8,
    /// The last sign of a backlog.
    behind_at: Option<Time>,
}

impl Pace {
    pub fn live() -> Self {
        Self { usual: Duration::MAX, old_in_a_row: 0, behind_at: None }
    }

    /// Of a connection that begins so far in the past.
    pub fn behind(by: Duration, now: Time) -> Self {
        Self { usual: Duration::ZERO, old_in_a_row: u8::from(by > OLD), behind_at: Some(now) }
    }

    pub fn arrival(&mut self, age: Duration, now: Time) {
        self.usual = self.usual.min(age);
        let was_live = self.is_live(now);
        let is_old = age > self.usual + OLD;
        self.old_in_a_row = if is_old { self.old_in_a_row.saturating_add(1) } else { 0 };
        if self.old_in_a_row >= OLD_IN_A_ROW || (is_old && !was_live) {
            self.behind_at = Some(now);
        } else if was_live {
            self.behind_at = None;
        }
    }

    /// Takes up what is known otherwise: from the replica that reads the connection, or from a long pause.
    pub fn set_live(&mut self, is_live: bool, now: Time) {
        self.old_in_a_row = 0;
        self.behind_at = (!is_live).then_some(now);
    }

    pub fn is_live(&self, now: Time) -> bool {
        let wait = if self.old_in_a_row == 0 { SETTLE } else { SILENCE };
        self.behind_at.is_none_or(|at| now.abs_diff(at) >= wait)
    }
}
