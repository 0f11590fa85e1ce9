//! Requests a second: the rule, and the account's fair queue.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::time::{Instant, sleep, timeout_at};

use super::Meter;
use crate::clock::{Clock, Time};
use crate::config;
use crate::store::Store;
use crate::sync::lock;

/// Timers fire a little late, and without this slack each lateness would lower the rate.
const SLACK: Duration = Duration::from_millis(5);

/// The generic cell rate algorithm: when the next request is due, counted from 1970.
#[derive(Default)]
pub(super) struct Schedule(Mutex<Duration>);

impl Schedule {
    /// Takes a turn and returns zero, or returns how long until there is one.
    pub async fn take(
        &self,
        store: &dyn Store,
        name: &str,
        interval: Duration,
        burst: Duration,
        clock: &Clock,
    ) -> Duration {
        if let Some(shared) = store.shared()
            && let Ok(wait) = shared.pace(name, interval, burst).await
        {
            return wait;
        }
        self.take_locally(clock.now() - Time::default(), interval, burst)
    }

    fn take_locally(&self, now: Duration, interval: Duration, burst: Duration) -> Duration {
        let mut due = lock(&self.0);
        // The upper end matters when the clock is set back.
        *due = (*due).clamp(now, now + burst + interval);
        let wait = (*due - now).saturating_sub(burst);
        if wait.is_zero() {
            *due += interval;
        }
        wait
    }
}

/// Paces the whole account.
///
/// Both of its locks are first come, first served, and a client queues for the account's only once
/// it holds its own. So clients take turns, however many requests each has waiting.
pub struct Pacer {
    limit: ArcSwapOption<Limit>,
    queue: tokio::sync::Mutex<()>,
    schedule: Schedule,
    store: Arc<dyn Store>,
    clock: Clock,
}

struct Limit {
    interval: Duration,
    max_wait: Duration,
}

impl Pacer {
    pub fn new(settings: &config::Upstream, store: Arc<dyn Store>, clock: Clock) -> Self {
        let pacer = Self {
            limit: ArcSwapOption::empty(),
            queue: Default::default(),
            schedule: Schedule::default(),
            store,
            clock,
        };
        pacer.configure(settings);
        pacer
    }

    pub fn configure(&self, settings: &config::Upstream) {
        self.limit.store(
            settings.rate.map(|rate| {
                Arc::new(Limit { interval: interval(rate), max_wait: settings.max_wait })
            }),
        );
    }

    /// Waits for a turn. `None` if none came within `upstream.max_wait`.
    pub async fn turn(&self, meter: &Meter) -> Option<()> {
        match self.limit.load_full() {
            None => Some(()),
            Some(limit) => Box::pin(self.queue_up(meter, &limit)).await,
        }
    }

    async fn queue_up(&self, meter: &Meter, limit: &Limit) -> Option<()> {
        let deadline = Instant::now() + limit.max_wait;
        let _ours = timeout_at(deadline, meter.turnstile.lock()).await.ok()?;
        let _first = timeout_at(deadline, self.queue.lock()).await.ok()?;
        loop {
            let wait = self
                .schedule
                .take(&*self.store, "account", limit.interval, SLACK, &self.clock)
                .await;
            if wait.is_zero() {
                return Some(());
            }
            if Instant::now() + wait > deadline {
                return None;
            }
            // Short naps follow the wall clock, and the jitter gives every replica the same chance.
            sleep(wait.min(Duration::from_millis(250)) + SLACK.mul_f64(fastrand::f64() / 2.0))
                .await;
        }
    }
}

/// `rate` is within the bounds that the settings allow.
pub(super) fn interval(rate: f64) -> Duration {
    Duration::try_from_secs_f64(1.0 / rate).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_window_gets_more_than_its_rate_and_burst(gaps in prop::collection::vec(0..300u64, 1..200)) {
            let (interval, burst) = (Duration::from_millis(100), Duration::from_millis(900));
            let (schedule, mut now, mut granted) = (Schedule::default(), Duration::from_secs(9), Vec::new());
            for gap in gaps {
                now += Duration::from_millis(gap / 4);
                let wait = schedule.take_locally(now, interval, burst);
                if !wait.is_zero() && gap % 2 == 0 {
                    now += wait;
                    prop_assert_eq!(schedule.take_locally(now, interval, burst), Duration::ZERO);
                } else if !wait.is_zero() {
                    continue;
                }
                granted.push(now);
            }
            for (index, first) in granted.iter().enumerate() {
                for (between, last) in granted[index..].iter().enumerate() {
                    prop_assert!(interval * between as u32 <= *last - *first + burst);
                }
            }
        }
    }
}
