//! Decides when a caller's connection has been useless for too long.
//!
//! It samples the connection now and then, so a request sets no timer of its own.

use std::time::Duration;

use crate::clock::{Time, secs};

const HEAD_LIMIT: Duration = secs(5);
/// Longer than the 90 s after which common clients drop an idle connection themselves.
const IDLE_LIMIT: Duration = secs(120);
const STALL_LIMIT: Duration = secs(300);

/// What a connection is doing. The number changes whenever that makes progress.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Idle(u64),
    ReadingHead(u64),
    /// Waiting for upstream, which may take hours.
    Working,
    WaitingForCaller(u64),
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Keep,
    /// Finish writing, then close.
    Retire,
    Drop,
}

#[derive(Default)]
pub struct Watchdog {
    since: Option<(Phase, Time)>,
}

impl Watchdog {
    pub fn interval(phase: Phase) -> Duration {
        secs(if phase == Phase::Working { 5 } else { 1 })
    }

    /// In a `crowded` server, idle connections make room at once.
    pub fn judge(&mut self, phase: Phase, now: Time, crowded: bool) -> Verdict {
        let Some((_, since)) = self.since.filter(|(before, _)| *before == phase) else {
            self.since = Some((phase, now));
            return Verdict::Keep;
        };
        let lasted = now - since;
        match phase {
            Phase::ReadingHead(_) if lasted >= HEAD_LIMIT => Verdict::Drop,
            Phase::WaitingForCaller(_) | Phase::Idle(_) if lasted >= STALL_LIMIT => Verdict::Drop,
            Phase::Idle(_) if crowded || lasted >= IDLE_LIMIT => Verdict::Retire,
            _ => Verdict::Keep,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(first: Phase, then: Phase, seconds: u64, crowded: bool) -> Verdict {
        let mut watchdog = Watchdog::default();
        assert_eq!(watchdog.judge(first, Time(0), crowded), Verdict::Keep);
        watchdog.judge(then, Time(0) + secs(seconds), crowded)
    }

    #[test]
    fn only_lack_of_progress_ends_a_connection() {
        use Phase::*;
        assert_eq!(after(Working, Working, 86_400, true), Verdict::Keep);
        assert_eq!(after(ReadingHead(0), ReadingHead(0), 5, false), Verdict::Drop);
        assert_eq!(after(ReadingHead(0), ReadingHead(1), 5, false), Verdict::Keep);
        assert_eq!(after(WaitingForCaller(9), WaitingForCaller(9), 299, false), Verdict::Keep);
        assert_eq!(after(WaitingForCaller(9), WaitingForCaller(9), 300, false), Verdict::Drop);
        assert_eq!(after(WaitingForCaller(9), WaitingForCaller(10), 300, false), Verdict::Keep);
        assert_eq!(after(Idle(1), Idle(1), 119, false), Verdict::Keep);
        assert_eq!(after(Idle(1), Idle(1), 120, false), Verdict::Retire);
        assert_eq!(after(Idle(1), Idle(1), 1, true), Verdict::Retire);
    }
}
