//! Requests a second: a client's permits, and the account's fair queue.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::Meter;
use crate::base::clock::{Clock, Time, secs};
use crate::base::lock;
use crate::config;
use crate::store::Store;
use crate::store::rate::Rate;

/// Timers fire a little late, and without this slack each lateness would lower the rate.
const SLACK: Duration = Duration::from_millis(5);
const LONG_WAIT: Duration = secs(60);
/// A permit that was given back is good for this long.
const RETURNED_PERMIT_LIFE: Duration = Duration::from_millis(100);

/// How long a request waits for its turn under a rate.
#[derive(Clone, Copy, PartialEq)]
pub enum QueuePolicy {
    /// The request fails after the `max_wait` of that rate.
    Usual,
    /// The request queues for at least a minute, and is sent again if upstream says that it is too fast.
    Long,
}

impl QueuePolicy {
    pub(super) fn extend(self, max_wait: Duration) -> Duration {
        if self == Self::Long { max_wait.max(LONG_WAIT) } else { max_wait }
    }
}

/// The requests that wait for a client's rate, first come, first served. The `Arc` also counts them, as each
/// holds a clone.
#[derive(Default)]
pub(super) struct Line(Arc<tokio::sync::Mutex<()>>);

impl Line {
    pub fn is_empty(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    /// A place in the line, and how many are ahead of it.
    pub fn join(&self) -> (Arc<tokio::sync::Mutex<()>>, u32) {
        let place = self.0.clone();
        // Less the line's own reference, and this one.
        let ahead = Arc::strong_count(&place) - 2;
        (place, u32::try_from(ahead).unwrap_or(u32::MAX))
    }
}

/// When this process's next request is due, for the times when it has no others to mind.
#[derive(Default)]
pub(super) struct Schedule(Mutex<Duration>);

impl Schedule {
    /// Takes a permit and returns zero, or returns how long until there is one.
    pub async fn take(&self, store: &Store, name: &str, rate: Rate, clock: &Clock) -> Duration {
        if !store.is_alone()
            && let Ok(wait) = store.pace(name, rate).await
        {
            return wait;
        }
        rate.take(&mut lock(&self.0), clock.steady() - Time::default())
    }
}

/// Paces the whole account.
///
/// Its locks are first come, first served, and a client queues for the account's only once it holds
/// its own. So clients take turns, however many requests each has waiting. In the same way, a
/// client's `Long` requests take turns with its others, which they would otherwise outwait.
pub struct RateLimiter {
    limit: ArcSwapOption<Limit>,
    queue: tokio::sync::Mutex<()>,
    schedule: Schedule,
    /// When a permit was given back, if nobody has taken it.
    returned_at: Mutex<Option<Instant>>,
    given_back: Notify,
    store: Arc<Store>,
    clock: Clock,
}

struct Limit {
    interval: Duration,
    max_wait: Duration,
}

impl RateLimiter {
    pub fn new(settings: &config::Upstream, store: Arc<Store>, clock: Clock) -> Self {
        let rate_limiter = Self {
            limit: ArcSwapOption::empty(),
            queue: Default::default(),
            schedule: Schedule::default(),
            returned_at: Mutex::default(),
            given_back: Notify::new(),
            store,
            clock,
        };
        rate_limiter.configure(settings);
        rate_limiter
    }

    pub fn configure(&self, settings: &config::Upstream) {
        self.limit.store(
            settings.rate.map(|rate| {
                Arc::new(Limit { interval: interval(rate), max_wait: settings.max_wait })
            }),
        );
    }

    /// Waits for a permit. `None` if none came in time.
    pub async fn permit(&self, meter: &Meter, queue_policy: QueuePolicy) -> Option<()> {
        match self.limit.load_full() {
            None => Some(()),
            Some(limit) => Box::pin(self.queue_up(meter, &limit, queue_policy)).await,
        }
    }

    /// Passes a permit that has just come, and is not needed after all, to the next in the queue.
    pub fn give_back(&self) {
        *lock(&self.returned_at) = Some(Instant::now());
        self.given_back.notify_one();
    }

    async fn queue_up(
        &self,
        meter: &Meter,
        limit: &Limit,
        queue_policy: QueuePolicy,
    ) -> Option<()> {
        let deadline = Instant::now() + queue_policy.extend(limit.max_wait);
        let line = &meter.turnstile_lines[queue_policy as usize];
        let _next = timeout_at(deadline, line.lock()).await.ok()?;
        let _ours = timeout_at(deadline, meter.turnstile.lock()).await.ok()?;
        let _first = timeout_at(deadline, self.queue.lock()).await.ok()?;
        let rate = Rate { interval: limit.interval, burst: SLACK };
        loop {
            if lock(&self.returned_at).take().is_some_and(|at| at.elapsed() < RETURNED_PERMIT_LIFE)
            {
                return Some(());
            }
            let wait = self.schedule.take(&self.store, "account", rate, &self.clock).await;
            if wait.is_zero() {
                return Some(());
            }
            if Instant::now() + wait > deadline {
                return None;
            }
            // Short naps follow the wall clock, and the jitter gives every replica the same chance.
            let nap = wait.min(Duration::from_millis(250)) + SLACK.mul_f64(fastrand::f64() / 2.0);
            let _ = timeout(nap, self.given_back.notified()).await;
        }
    }
}

/// `rate` is within the bounds that the settings allow.
pub(super) fn interval(rate: f64) -> Duration {
    Duration::try_from_secs_f64(1.0 / rate).unwrap_or_default()
}

/// A client's rate for a request with this much `left` of its `max_wait`, and by how much that is held back.
///
/// The first in line on every replica race for each turn. The more time one has left, the later it may take the
/// turn, by up to half an interval. So the turn goes to the one that is nearest to a 429.
pub(super) fn deferring(
    interval: Duration,
    left: Duration,
    max_wait: Duration,
) -> (Rate, Duration) {
    let burst = secs(1).saturating_sub(interval);
    let share = if left < max_wait { left.div_duration_f64(max_wait) } else { 1.0 };
    let deference = (interval / 2).min(burst).min(max_wait).mul_f64(share);
    (Rate { interval, burst: burst.saturating_sub(deference) }, deference)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_goes_to_whoever_is_nearest_to_a_429_and_to_nobody_else() {
        let millis = Duration::from_millis;
        let rate = |left| deferring(millis(100), millis(left), secs(1)).0;
        let (mut due, now) = (Duration::ZERO, secs(9));
        while rate(0).take(&mut due, now).is_zero() {}
        let waits = [200, 600, 1000].map(|left| rate(left).take(&mut due, now));
        assert_eq!(waits, [110, 130, 150].map(millis));
        assert_eq!(rate(200).take(&mut due, now + waits[0]), Duration::ZERO);
        assert_eq!(rate(1000).take(&mut due, now + waits[0]), millis(140));
    }
}
