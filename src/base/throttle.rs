//! Bounds the log lines that anyone can cause.

use std::sync::Mutex;

use super::clock::Time;
use super::lock;

/// Allows `LINES` lines in every `SECONDS`.
#[derive(Default)]
pub struct Throttle<const LINES: u32, const SECONDS: u64> {
    /// When the current period began, and its lines so far.
    period: Mutex<(Time, u32)>,
}

impl<const LINES: u32, const SECONDS: u64> Throttle<LINES, SECONDS> {
    pub fn allows(&self, now: Time) -> bool {
        let (began, lines) = &mut *lock(&self.period);
        if now.abs_diff(*began).as_secs() >= SECONDS {
            (*began, *lines) = (now, 0);
        }
        *lines = lines.saturating_add(1);
        *lines <= LINES
    }
}
