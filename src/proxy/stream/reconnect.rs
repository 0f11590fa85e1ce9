//! When to connect again, and when to give up. It is pure.

use std::collections::BTreeSet;
use std::time::Duration;

use super::gap::Gap;
use crate::clock::{Time, secs};

const MAX_OUTAGE: Duration = secs(5 * 60);
/// Upstream sends nothing, not even headers, until it has an event. So a connection that lasts this
/// long counts as working.
const HEALTHY: Duration = secs(30);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = secs(10);
/// The longest wait between connections that end cleanly, yet bring events.
const LAST_STALL_RETRY: Duration = secs(2);
/// A stall is this many clean ends in a row, over this long.
const STALL_ENDS: u32 = 8;
const STALL_SPAN: Duration = secs(60);

/// One try at an upstream connection.
pub struct Attempt {
    pub began: Time,
    /// The partitions of which it brought a new event.
    pub advanced: BTreeSet<u8>,
}

/// How an attempt ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    /// The request never reached upstream.
    Unsent,
    /// The reply was of no use.
    Refused,
    Broken,
    /// A 200 ended cleanly, between two events: upstream's reader has failed.
    Clean,
}

/// The backoff of one stream.
#[derive(Default)]
pub struct Reconnect {
    /// Attempts in a row that brought nothing.
    outage: Option<Run>,
    /// Attempts in a row that ended cleanly. A message that upstream cannot decode ends every
    /// connection, while the events of other partitions make each look like a success.
    clean_ends: Option<Run>,
    /// The partitions that have advanced since the first of those.
    advanced: BTreeSet<u8>,
}

/// Like attempts in a row.
#[derive(Clone, Copy)]
struct Run {
    since: Time,
    /// How many have followed the first.
    repeats: u32,
}

impl Attempt {
    pub fn new(began: Time) -> Self {
        Self { began, advanced: BTreeSet::new() }
    }
}

impl Reconnect {
    /// How long to wait before the next attempt at these `partitions`.
    pub fn after(
        &mut self,
        attempt: &Attempt,
        ending: Ending,
        partitions: impl Iterator<Item = u8>,
        now: Time,
    ) -> Result<Duration, Gap> {
        let lasted = if ending == Ending::Unsent { Duration::ZERO } else { now - attempt.began };
        if lasted >= HEALTHY || !attempt.advanced.is_empty() {
            self.outage = None;
        }
        let outage = Run::extend(&mut self.outage, now);

        self.advanced.extend(&attempt.advanced);
        let silent: Vec<_> = partitions.filter(|number| !self.advanced.contains(number)).collect();
        if ending == Ending::Broken || lasted >= MAX_OUTAGE || silent.is_empty() {
            self.clean_ends = None;
        }
        if self.clean_ends.is_none() {
            self.advanced.clear();
        }
        let mut wait = outage.backoff();
        if ending == Ending::Clean {
            let ends = Run::extend(&mut self.clean_ends, now);
            // With no event at all, it may as well be an outage of upstream's log.
            let limit = if self.advanced.is_empty() { MAX_OUTAGE } else { STALL_SPAN };
            if ends.repeats + 1 >= STALL_ENDS && now - ends.since >= limit {
                return Err(Gap::Stalled(silent));
            }
            wait = wait.max(ends.backoff().min(LAST_STALL_RETRY));
        }
        if now - outage.since >= MAX_OUTAGE {
            return Err(Gap::Down);
        }
        Ok(wait)
    }
}

impl Run {
    fn extend(run: &mut Option<Self>, now: Time) -> Self {
        let longer = run.map(|run| Self { repeats: run.repeats + 1, ..run });
        *run.insert(longer.unwrap_or(Self { since: now, repeats: 0 }))
    }

    fn backoff(self) -> Duration {
        match self.repeats {
            0 => Duration::ZERO,
            repeats => (FIRST_RETRY * (1 << (repeats - 1).min(16))).min(LAST_RETRY),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs attempts on partitions 0 and 1 for an hour. Returns when it gave up, in seconds, and why.
    fn run(lasts: u64, attempt: impl Fn(u32) -> (Ending, Option<u8>)) -> Option<(u64, Gap)> {
        let mut reconnect = Reconnect::default();
        let mut now = Time(0);
        for number in 0.. {
            let (ending, advanced) = attempt(number);
            let attempt = Attempt { began: now, advanced: advanced.into_iter().collect() };
            now = now + secs(lasts);
            match reconnect.after(&attempt, ending, 0..2, now) {
                Ok(_) if now.0 > 3_600_000 => break,
                Ok(wait) => now = now + wait,
                Err(gap) => return Some((now.0 / 1000, gap)),
            }
        }
        None
    }

    #[test]
    fn breaks_with_progress_and_quiet_connections_go_on_for_ever() {
        assert_eq!(run(1, |_| (Ending::Broken, Some(0))), None);
        assert_eq!(run(1, |number| (Ending::Clean, Some(number as u8 % 2))), None);
        assert_eq!(run(30, |_| (Ending::Refused, None)), None);
        assert_eq!(run(300, |_| (Ending::Clean, None)), None);
    }

    #[test]
    fn a_partition_that_stalls_is_named_however_slowly_upstream_reaches_the_message() {
        let poisoned = |number| (Ending::Clean, Some(u8::from(number == 0)));
        assert_eq!(run(1, poisoned), Some((62, Gap::Stalled(vec![1]))));
        assert_eq!(run(100, poisoned), Some((803, Gap::Stalled(vec![1]))));
    }

    #[test]
    fn an_outage_of_any_kind_is_ridden_out_for_five_minutes() {
        assert_eq!(run(1, |_| (Ending::Refused, None)), Some((308, Gap::Down)));
        assert_eq!(run(40, |_| (Ending::Unsent, None)), Some((366, Gap::Down)));
        assert_eq!(run(1, |_| (Ending::Clean, None)), Some((308, Gap::Stalled(vec![0, 1]))));
    }
}
