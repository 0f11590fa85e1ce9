//! The account's own quota, as upstream reports it. Nothing depends on it but messages and figures.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing::debug;

use super::usage::Allowance;
use super::{Ledger, Month};
use crate::base::clock::{Clock, Time, secs};
use crate::base::{Secret, SingleFlight, lock};
use crate::wme::{AuthClient, AuthError, Quota, Quotas};

const POLL: Duration = secs(15 * 60);
/// A 429 or an admin may ask for a reading, but not more often than this.
const MIN_GAP: Duration = secs(60);

/// Upstream's last report of the account's quota, and what this replica has counted since.
pub struct AccountQuota {
    reading: Mutex<Reading>,
    /// Requests that this replica has had counted since the reading.
    since: [AtomicU64; 3],
    flight: SingleFlight,
    access_token: Box<dyn Fn() -> Option<Secret> + Send + Sync>,
    auth: AuthClient,
    clock: Clock,
}

#[derive(Default)]
struct Reading {
    last: Option<(Time, Quotas)>,
    error: Option<AuthError>,
    /// When the last poll began, by the steady clock.
    polled_at: Time,
}

impl AccountQuota {
    pub fn new(
        auth: AuthClient,
        access_token: impl Fn() -> Option<Secret> + Send + Sync + 'static,
        clock: Clock,
    ) -> Arc<Self> {
        let access_token = Box::new(access_token);
        Arc::new(Self {
            reading: Mutex::default(),
            since: Default::default(),
            flight: SingleFlight::default(),
            access_token,
            auth,
            clock,
        })
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(secs(5)).await;
            self.poll(POLL).await;
        }
    }

    /// Takes a new reading unless there is a recent one, waiting for it only briefly.
    pub async fn freshen(self: &Arc<Self>) {
        self.poll(MIN_GAP).await;
    }

    /// After a 429: the limit, if upstream's own count has reached it.
    pub async fn ask_whether_spent(self: &Arc<Self>, quota: Quota) -> Option<u64> {
        let since = self.since[quota as usize].load(Relaxed);
        let looks_spent = self.reported(quota).is_some_and(|(used, limit)| {
            limit.is_some_and(|limit| used < limit && used.saturating_add(since) >= limit)
        });
        // A poll resets `since`, so only more counted requests can lead to another.
        let is_readable = lock(&self.reading).error.is_none();
        self.poll(if looks_spent && is_readable { Duration::ZERO } else { MIN_GAP }).await;
        self.spent_limit(quota)
    }

    pub fn count(&self, quota: Quota) {
        self.since[quota as usize].fetch_add(1, Relaxed);
    }

    /// The use and the limit, if upstream has reported this month.
    pub fn allowance(&self, quota: Quota, ledger: &Ledger) -> Option<Allowance> {
        let (reported, limit) = self.reported(quota)?;
        let used = reported.saturating_add(self.since[quota as usize].load(Relaxed));
        // The ledger has the other replicas' requests too, and those of an account that upstream does not count.
        Some(Allowance { used: used.max(ledger.counted(quota)), limit })
    }

    /// The limit in upstream's last report, of whichever month. It is never zero.
    pub(super) fn limit(&self, quota: Quota) -> Option<u64> {
        lock(&self.reading).last.as_ref()?.1.used_and_limit(quota).1
    }

    /// The limit, if upstream's last report had reached it.
    pub(super) fn spent_limit(&self, quota: Quota) -> Option<u64> {
        let (used, limit) = self.reported(quota)?;
        limit.filter(|limit| used >= *limit)
    }

    fn reported(&self, quota: Quota) -> Option<(u64, Option<u64>)> {
        let reading = lock(&self.reading);
        let (at, quotas) = reading.last.as_ref()?;
        (Month::of(*at) == Month::of(self.clock.now())).then(|| quotas.used_and_limit(quota))
    }

    pub fn warnings(&self) -> Vec<String> {
        let spent = Quota::ALL.into_iter().filter(|quota| self.spent_limit(*quota).is_some());
        let mut warnings = Vec::from_iter(spent.map(|quota| {
            format!("The account's {} quota is spent. Such requests get 429 until the quota resets or the plan changes.", quota.name())
        }));
        let Reading { last, error, .. } = &*lock(&self.reading);
        // The route is not documented, so one that has only ever been refused may not exist.
        let error = error.as_ref().filter(|error| last.is_some() || error.refusal().is_none());
        warnings.extend(
            error.map(|error| {
                format!("The account's quota is stale, as it cannot be read: {error}")
            }),
        );
        warnings
    }

    /// When upstream last reported, and why the latest poll failed if it did.
    pub(super) fn provenance(&self) -> (Option<Time>, Option<String>) {
        let reading = lock(&self.reading);
        (reading.last.as_ref().map(|(at, _)| *at), reading.error.as_ref().map(ToString::to_string))
    }

    /// Starts a poll, unless one is running or began so recently. While it hangs, nobody waits for long.
    async fn poll(self: &Arc<Self>, unless_within: Duration) {
        if let Some(token) = (self.access_token)() {
            let (mut reading, now) = (lock(&self.reading), self.clock.steady());
            if now - reading.polled_at >= unless_within
                && self.flight.start(self.clone().read(token, self.clock.now())).is_some()
            {
                reading.polled_at = now;
            }
        }
        let _ = tokio::time::timeout(secs(1), self.flight.finished()).await;
    }

    async fn read(self: Arc<Self>, token: Secret, now: Time) {
        let outcome = self.auth.quotas(&token).await;
        let mut reading = lock(&self.reading);
        reading.error = outcome.as_ref().err().cloned();
        match outcome {
            Ok(mut quotas) => {
                if let Some((_, earlier)) = &reading.last {
                    quotas.follow(earlier);
                }
                reading.last = Some((now, quotas));
                self.since.iter().for_each(|count| count.store(0, Relaxed));
            }
            Err(error) => debug!(%error, "cannot read the account's quota"),
        }
    }
}
