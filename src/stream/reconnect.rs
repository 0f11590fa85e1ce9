//! When to connect again, and when to give up. It is pure.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::gap::Gap;
use crate::base::Backoff;
use crate::base::clock::{Time, secs};
use crate::upstream::HEALTHY;

const MAX_OUTAGE: Duration = secs(5 * 60);
const RETRIES: Backoff = Backoff::doubling(Duration::from_millis(50), secs(10));
/// The longest wait between connections that end cleanly, yet bring events.
const LAST_STALL_RETRY: Duration = secs(2);
/// A stall is this many working connections in a row that end cleanly, over this long.
const STALL_ENDS: u32 = 8;
const STALL_SPAN: Duration = secs(60);

/// One try at an upstream connection.
pub struct Attempt {
    /// By the steady clock, as are all times here.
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
    stall: Option<Stall>,
}

/// Attempts in a row that ended cleanly. A message that upstream cannot decode ends every
/// connection, while the events of other partitions make each look like a success.
struct Stall {
    ends: Run,
    /// How many of them lasted or brought events. The others may be an outage of upstream's log.
    working: u32,
    /// When the last one ended that had lasted.
    quick_since: Time,
    /// Each partition's last advance, counted in `ends`.
    advanced: BTreeMap<u8, u32>,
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
        let worked = lasted >= HEALTHY || !attempt.advanced.is_empty();
        let outage = self.outage.filter(|_| !worked).map_or(Run::new(now), Run::longer);
        self.outage = Some(outage);
        let is_other_cause = ending == Ending::Broken || (ending == Ending::Refused && worked);
        if is_other_cause || lasted >= MAX_OUTAGE {
            self.stall = None;
        }

        let mut wait = outage.backoff();
        match &mut self.stall {
            _ if ending != Ending::Clean => {}
            None => self.stall = Some(Stall::new(now)),
            Some(stall) => {
                stall.extend(attempt, worked, now);
                let silent: Vec<_> = partitions.filter(|at| stall.is_silent(*at)).collect();
                if silent.is_empty() {
                    self.stall = None;
                } else if stall.is_certain(now) {
                    return Err(Gap::Stalled(silent));
                } else {
                    wait = wait.max(stall.ends.backoff().min(LAST_STALL_RETRY));
                }
            }
        }
        if now - outage.since >= MAX_OUTAGE {
            return Err(Gap::Down);
        }
        Ok(wait)
    }
}

impl Stall {
    fn new(now: Time) -> Self {
        Self { ends: Run::new(now), working: 0, quick_since: now, advanced: BTreeMap::new() }
    }

    fn extend(&mut self, attempt: &Attempt, worked: bool, now: Time) {
        self.ends = self.ends.longer();
        self.working += u32::from(worked);
        self.advanced.extend(attempt.advanced.iter().map(|at| (*at, self.ends.repeats)));
        if now - attempt.began >= HEALTHY {
            self.quick_since = now;
        }
    }

    /// Only the later half counts, as the first ends may have had another cause.
    fn is_silent(&self, partition: u8) -> bool {
        self.advanced.get(&partition).is_none_or(|last| *last < self.ends.repeats / 2)
    }

    fn is_certain(&self, now: Time) -> bool {
        (self.working >= STALL_ENDS && now - self.ends.since >= STALL_SPAN)
            || (self.ends.repeats >= STALL_ENDS && now - self.quick_since >= MAX_OUTAGE)
    }
}

impl Run {
    fn new(since: Time) -> Self {
        Self { since, repeats: 0 }
    }

    fn longer(self) -> Self {
        Self { repeats: self.repeats + 1, ..self }
    }

    fn backoff(self) -> Duration {
        self.repeats.checked_sub(1).map_or(Duration::ZERO, |earlier| RETRIES.pause(earlier))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs attempts on partitions 0 to 2 for an hour. Returns when and why it gave up.
    fn run(
        lasts: impl Fn(u32) -> u64,
        attempt: impl Fn(u32) -> (Ending, Option<u8>),
    ) -> Option<(u64, Gap)> {
        let mut reconnect = Reconnect::default();
        let mut now = Time(0);
        for number in 0.. {
            let (ending, advanced) = attempt(number);
            let attempt = Attempt { began: now, advanced: advanced.into_iter().collect() };
            now = now + secs(lasts(number));
            match reconnect.after(&attempt, ending, 0..3, now) {
                Ok(_) if now.0 > 3_600_000 => break,
                Ok(wait) => now = now + wait,
                Err(gap) => return Some((now.0 / 1000, gap)),
            }
        }
        None
    }

    #[test]
    fn breaks_with_progress_and_quiet_connections_go_on_for_ever() {
        assert_eq!(run(|_| 1, |_| (Ending::Broken, Some(0))), None);
        assert_eq!(run(|_| 1, |number| (Ending::Clean, Some(number as u8 % 3))), None);
        assert_eq!(run(|_| 30, |_| (Ending::Refused, None)), None);
        assert_eq!(run(|_| 300, |_| (Ending::Clean, None)), None);
    }

    #[test]
    fn clean_ends_with_working_connections_between_them_are_no_stall() {
        let ending = |number| if number % 3 == 0 { Ending::Clean } else { Ending::Refused };
        assert_eq!(run(|_| 60, |number| (ending(number), None)), None);
    }

    #[test]
    fn a_partition_that_stalls_is_named_however_slowly_upstream_reaches_the_message() {
        let poisoned = |number| (Ending::Clean, Some(u8::from(number == 0)));
        assert_eq!(run(|_| 1, poisoned), Some((62, Gap::Stalled(vec![1, 2]))));
        assert_eq!(run(|_| 100, poisoned), Some((905, Gap::Stalled(vec![1, 2]))));
    }

    #[test]
    fn an_earlier_clean_end_neither_shortens_an_outage_nor_hides_a_partition() {
        let lasts = |number| if number == 1 { 290 } else { 0 };
        let outage = run(lasts, |number| (Ending::Clean, (number < 2).then_some(1)));
        assert_eq!(outage, Some((594, Gap::Stalled(vec![0, 1, 2]))));
        let poisoned = run(|_| 1, |number| (Ending::Clean, Some(u8::from(number < 2))));
        assert_eq!(poisoned, Some((62, Gap::Stalled(vec![1, 2]))));
    }

    #[test]
    fn an_outage_of_any_kind_is_ridden_out_for_five_minutes() {
        assert_eq!(run(|_| 1, |_| (Ending::Refused, None)), Some((308, Gap::Down)));
        assert_eq!(run(|_| 40, |_| (Ending::Unsent, None)), Some((366, Gap::Down)));
        assert_eq!(run(|_| 1, |_| (Ending::Clean, None)), Some((308, Gap::Stalled(vec![0, 1, 2]))));
    }
}
