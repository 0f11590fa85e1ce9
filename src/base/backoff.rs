//! How long to wait before trying again.

use std::time::Duration;

/// Pauses that grow by a factor, from the first to the longest.
#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
    pub factor: f64,
}

impl Backoff {
    pub const fn doubling(first: Duration, longest: Duration) -> Self {
        Self { first, longest, factor: 2.0 }
    }

    /// The pause that follows so many earlier ones.
    pub fn pause(self, earlier: u32) -> Duration {
        let seconds = self.first.as_secs_f64() * self.factor.powf(earlier.into());
        Duration::try_from_secs_f64(seconds).map_or(self.longest, |pause| pause.min(self.longest))
    }

    /// The pause that follows `count` earlier ones. Adds one to `count`.
    pub fn next(self, count: &mut u32) -> Duration {
        self.pause(std::mem::replace(count, count.saturating_add(1)))
    }
}

/// From half of a pause to all of it, as `random` goes from 0 to 1. Replicas then do not retry in step.
pub fn jittered(pause: Duration, random: f64) -> Duration {
    pause.mul_f64(0.5 + random / 2.0)
}

#[test]
fn pauses_grow_to_the_longest_and_stay_there() {
    let backoff = Backoff::doubling(Duration::from_secs(30), Duration::from_secs(100));
    let pauses = [0, 1, 2, u32::MAX].map(|earlier| backoff.pause(earlier).as_millis());
    assert_eq!(pauses, [30_000, 60_000, 100_000, 100_000]);
}
