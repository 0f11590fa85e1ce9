//! Decides when a caller's connection has been useless for too long.
//!
//! The watchdog samples the connection now and then, so a request sets no timer of its own.

use std::time::Duration;

use super::kernel::Delivery;
use crate::base::clock::{Time, secs};

const HEAD_LIMIT: Duration = secs(5);
const STALL_LIMIT: Duration = secs(300);
/// Keep-alive finds a vanished peer only while nothing waits to be acknowledged. Otherwise the kernel
/// tries for a quarter of an hour, and `TCP_USER_TIMEOUT` would also cut a reader that only pauses.
/// With the time between samples, this comes to keep-alive's 80 s.
const SILENCE_LIMIT: Duration = secs(70);
const UNANSWERED_LIMIT: u8 = 3;

/// What a connection is doing. The number changes whenever that makes progress.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Idle(u64),
    ReadingHead(u64),
    /// Waiting for upstream, which may take hours.
    Working,
    WaitingForCaller(u64),
}

/// What to do with a connection.
#[derive(Debug, PartialEq)]
pub enum WatchdogAction {
    Keep,
    /// Finish writing, then close.
    Retire,
    Drop,
}

/// What the samples of one connection have shown.
#[derive(Default)]
pub struct Watchdog {
    phase: Unchanged<(Phase, u64)>,
    packets: Unchanged<u32>,
}

/// A value, and when it was first seen.
struct Unchanged<T>(Option<(T, Time)>);

impl Watchdog {
    pub fn interval(phase: Phase) -> Duration {
        secs(if phase == Phase::Working { 5 } else { 1 })
    }

    pub fn judge(
        &mut self,
        phase: Phase,
        delivery: Delivery,
        now: Time,
        idle_limit: Duration,
    ) -> WatchdogAction {
        let silence = self.packets.age(delivery.packets_received, now).unwrap_or_default();
        if delivery.unanswered >= UNANSWERED_LIMIT && silence >= SILENCE_LIMIT {
            return WatchdogAction::Drop;
        }
        // A slow reader may take minutes to make room for a write.
        let taken = match phase {
            Phase::WaitingForCaller(_) => delivery.bytes_acknowledged,
            _ => 0,
        };
        let Some(lasted) = self.phase.age((phase, taken), now) else { return WatchdogAction::Keep };
        match phase {
            Phase::ReadingHead(_) if lasted >= HEAD_LIMIT => WatchdogAction::Drop,
            Phase::WaitingForCaller(_) if lasted >= STALL_LIMIT => WatchdogAction::Drop,
            Phase::Idle(_) if lasted >= idle_limit + STALL_LIMIT => WatchdogAction::Drop,
            Phase::Idle(_) if lasted >= idle_limit => WatchdogAction::Retire,
            _ => WatchdogAction::Keep,
        }
    }
}

impl<T: PartialEq> Unchanged<T> {
    /// How long it has had this value, or `None` if the value is new.
    fn age(&mut self, value: T, now: Time) -> Option<Duration> {
        match &self.0 {
            Some((before, since)) if *before == value => Some(now - *since),
            _ => {
                self.0 = Some((value, now));
                None
            }
        }
    }
}

impl<T> Default for Unchanged<T> {
    fn default() -> Self {
        Self(None)
    }
}

#[cfg(test)]
mod tests {
    use Phase::*;

    use super::*;

    const IDLE_LIMIT: Duration = secs(620);

    fn after_with(first: Phase, then: Phase, seconds: u64, delivery: Delivery) -> WatchdogAction {
        let mut watchdog = Watchdog::default();
        assert_eq!(
            watchdog.judge(first, Delivery::default(), Time(0), IDLE_LIMIT),
            WatchdogAction::Keep
        );
        watchdog.judge(then, delivery, Time(0) + secs(seconds), IDLE_LIMIT)
    }

    fn after(first: Phase, then: Phase, seconds: u64) -> WatchdogAction {
        after_with(first, then, seconds, Delivery::default())
    }

    #[test]
    fn only_lack_of_progress_ends_a_connection() {
        assert_eq!(after(Working, Working, 86_400), WatchdogAction::Keep);
        assert_eq!(after(ReadingHead(0), ReadingHead(0), 5), WatchdogAction::Drop);
        assert_eq!(after(ReadingHead(0), ReadingHead(1), 5), WatchdogAction::Keep);
        assert_eq!(after(WaitingForCaller(9), WaitingForCaller(9), 299), WatchdogAction::Keep);
        assert_eq!(after(WaitingForCaller(9), WaitingForCaller(9), 300), WatchdogAction::Drop);
        assert_eq!(after(WaitingForCaller(9), WaitingForCaller(10), 300), WatchdogAction::Keep);
        assert_eq!(after(Idle(1), Idle(1), 619), WatchdogAction::Keep);
        assert_eq!(after(Idle(1), Idle(1), 620), WatchdogAction::Retire);
        assert_eq!(after(Idle(1), Idle(1), 920), WatchdogAction::Drop);
    }

    #[test]
    fn a_peer_has_vanished_only_if_it_is_asked_and_long_silent() {
        let asked = Delivery { unanswered: 3, ..Delivery::default() };
        let heard = Delivery { packets_received: 1, ..asked };
        assert_eq!(after_with(Working, Working, 70, asked), WatchdogAction::Drop);
        assert_eq!(after_with(Working, Working, 69, asked), WatchdogAction::Keep);
        assert_eq!(after_with(Working, Working, 70, heard), WatchdogAction::Keep);
    }
}
