//! The pauses between tries that bring no byte.

use std::time::Duration;

use crate::base::clock::Time;

/// The pause before each try since the last byte arrived, in milliseconds.
pub const PAUSES: [u64; 6] = [0, 100, 500, 2000, 4000, 8000];
/// Connections that were opened together fail together, within about this time.
const ONE_ROUND: Duration = Duration::from_millis(100);

/// The rounds of failures in a row, and when the next try is due.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backoff {
    failures: usize,
    not_before: Time,
}

impl Backoff {
    pub fn fail(&mut self, now: Time) {
        if self.is_due(now) {
            let pause = PAUSES[self.failures.min(PAUSES.len() - 1)];
            self.not_before = now + Duration::from_millis(pause).max(ONE_ROUND);
            self.failures += 1;
        }
    }

    pub fn is_due(&self, now: Time) -> bool {
        now >= self.not_before
    }

    pub fn failures(&self) -> usize {
        self.failures
    }
}
