//! Sits out the short failures of a cache's disk or bucket, and finds out when a long one is over.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::Backoff;
use super::clock::{Clock, passed, secs};
use super::health::{Health, Messages, Operation};

/// Waiting is cheap and paying again is not, so a failure of up to this long is waited for.
pub const RETRY_BUDGET: Duration = secs(15);
/// What the last request gets, which is sent when that time is over.
const LAST_SILENCE: Duration = secs(3);
const RETRY: Backoff = Backoff::doubling(Duration::from_millis(50), Duration::from_millis(500));
/// A store that cannot be read is probed with one small request, and one that can with a whole block.
const READ_PROBES: Backoff = Backoff::doubling(secs(1), secs(3));
const WRITE_PROBES: Backoff = Backoff::doubling(secs(1), secs(30));
const TICK: Duration = Duration::from_millis(100);

/// Whether a store can be read and written. A request that is given up begins an outage, and only a
/// probe ends it: a store that is nearly full still takes small writes.
pub struct Outages {
    health: Health,
    clock: Clock,
}

/// How a request says that it is getting on. Only its silence counts against it.
#[derive(Clone, Default)]
pub struct Heartbeat(Arc<AtomicBool>);

impl Heartbeat {
    pub fn beat(&self) {
        self.0.store(true, Relaxed);
    }
}

impl Outages {
    pub fn new(messages: Messages, clock: Clock) -> Self {
        Self { health: Health::new(messages), clock }
    }

    pub fn error(&self) -> Option<String> {
        self.health.error()
    }

    pub fn can_read(&self) -> bool {
        !self.health.fails(&[Operation::Read])
    }

    pub fn can_write(&self) -> bool {
        !self.health.fails(&[Operation::Read, Operation::Write])
    }

    /// Begins an outage of reads or of writes, or with `None` ends it.
    pub fn set(&self, operation: Operation, error: Option<String>) {
        self.health.set(operation, error);
    }

    /// Sends a request until it succeeds, or until one fails that was sent after `budget`.
    pub async fn retry<T, F: Future<Output = Result<T, String>>>(
        &self,
        budget: Duration,
        send: impl Fn(Heartbeat) -> F,
    ) -> Result<T, String> {
        let mut waited = Duration::ZERO;
        let mut retries = 0;
        loop {
            let left = budget.saturating_sub(waited);
            let (outcome, silence) = self.listen(left.max(LAST_SILENCE), &send).await;
            if outcome.is_ok() || left.is_zero() {
                return outcome;
            }
            let pause = RETRY.next(&mut retries);
            self.clock.sleep(pause).await;
            waited += silence + pause;
        }
    }

    /// Never returns. Probes at once, and then during each outage.
    pub async fn keep_probing<F: Future>(&self, probe: impl Fn() -> F) {
        let mut probes = 0;
        loop {
            probe().await;
            while self.error().is_none() {
                probes = 0;
                tokio::time::sleep(5 * TICK).await;
            }
            let backoff = if self.can_read() { WRITE_PROBES } else { READ_PROBES };
            self.clock.sleep(backoff.next(&mut probes)).await;
        }
    }

    /// What came of one request, and for how long it had been silent by then.
    async fn listen<T, F: Future<Output = Result<T, String>>>(
        &self,
        limit: Duration,
        send: impl Fn(Heartbeat) -> F,
    ) -> (Result<T, String>, Duration) {
        let heartbeat = Heartbeat::default();
        let mut request = std::pin::pin!(send(heartbeat.clone()));
        let mut silence = Duration::ZERO;
        while silence < limit {
            let before = self.clock.now();
            let outcome = tokio::time::timeout(TICK, &mut request).await;
            silence += passed(before, self.clock.now());
            if let Ok(outcome) = outcome {
                return (outcome, silence);
            }
            if heartbeat.0.swap(false, Relaxed) {
                silence = Duration::ZERO;
            }
        }
        (Err("it gives no answer".to_owned()), silence)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    /// Whether a request that is sent so many milliseconds in succeeds, and how long all of it took.
    async fn run<F>(send: impl Fn(u128, Heartbeat) -> F) -> (bool, u64)
    where
        F: Future<Output = Result<(), String>>,
    {
        let clock = Clock::simulated("2026-01-01T00:00:00Z");
        let outages = Outages::new(Messages { failing: "", mended: "" }, clock);
        let began = Instant::now();
        let outcome =
            outages.retry(RETRY_BUDGET, |beat| send(began.elapsed().as_millis(), beat)).await;
        (outcome.is_ok(), began.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_of_under_15_s_is_sat_out_and_a_longer_one_is_given_up_by_20_s() {
        for (lasts, hangs_from) in [(500, 500), (14_999, 14_999), (14_999, 0), (14_999, 13_000)] {
            for lasts in [lasts, u128::MAX] {
                let (has_worked, took) = run(async |at, _| match at {
                    at if at >= lasts => Ok(()),
                    at if at >= hangs_from => std::future::pending().await,
                    _ => Err("503".to_owned()),
                })
                .await;
                assert!(
                    has_worked == (lasts < 15_000) && took < 20,
                    "{lasts}, {hangs_from}: {took}"
                );
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_is_getting_on_may_take_any_time() {
        let trickle = async |_, heartbeat: Heartbeat| {
            for _ in 0..20 {
                sleep(secs(3)).await;
                heartbeat.beat();
            }
            Ok(())
        };
        assert_eq!(run(trickle).await, (true, 60));
    }
}
