//! The account's own quota, as upstream reports it. Nothing depends on it but messages and figures.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing::debug;

use super::usage::Allowance;
use super::{Ledger, Month};
use crate::base::clock::{Clock, Time, secs};
use crate::base::{Secret, lock};
use crate::wme::{AuthClient, Quota, Quotas};

const POLL: Duration = secs(15 * 60);
/// A 429 or an admin may ask for a reading, but not more often than this.
const MIN_GAP: Duration = secs(60);

/// Upstream's last report of the account's quota, and what this replica has counted since.
pub struct AccountQuota {
    reading: Mutex<Reading>,
    /// Requests that this replica has had counted since the reading.
    since: [AtomicU64; 3],
    /// Held during a poll. When the last one began.
    polled_at: tokio::sync::Mutex<Time>,
    access_token: Box<dyn Fn() -> Option<Secret> + Send + Sync>,
    auth: AuthClient,
    clock: Clock,
}

#[derive(Default)]
struct Reading {
    last: Option<(Time, Quotas)>,
    error: Option<String>,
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
            polled_at: Default::default(),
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
        self.poll_briefly(MIN_GAP).await;
    }

    /// After a 429: the limit, if upstream's own count has reached it.
    pub async fn ask_whether_spent(self: &Arc<Self>, quota: Quota) -> Option<u64> {
        let since = self.since[quota as usize].load(Relaxed);
        let looks_spent = self.reported(quota).is_some_and(|(used, limit)| {
            limit.is_some_and(|limit| used < limit && used.saturating_add(since) >= limit)
        });
        // A reading ends that doubt, so only more counted requests can lead to another.
        let is_readable = lock(&self.reading).error.is_none();
        self.poll_briefly(if looks_spent && is_readable { Duration::ZERO } else { MIN_GAP }).await;
        self.spent_limit(quota)
    }

    pub fn count(&self, quota: Quota) {
        self.since[quota as usize].fetch_add(1, Relaxed);
    }

    /// The use and the limit, if upstream has reported this month.
    pub fn allowance(&self, quota: Quota, ledger: &Ledger) -> Option<Allowance> {
        let (reported, limit) = self.reported(quota)?;
        let used = reported.saturating_add(self.since[quota as usize].load(Relaxed));
        // Upstream does not count for an account that it holds to no limit.
        let used = if limit.is_some() { used } else { used.max(ledger.counted(quota)) };
        Some(Allowance { used, limit })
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

    async fn poll_briefly(self: &Arc<Self>, unless_within: Duration) {
        let this = self.clone();
        let poll = tokio::spawn(async move { this.poll(unless_within).await });
        let _ = tokio::time::timeout(secs(1), poll).await;
    }

    /// When upstream last reported, and why the latest poll failed if it did.
    pub(super) fn provenance(&self) -> (Option<Time>, Option<String>) {
        let reading = lock(&self.reading);
        (reading.last.as_ref().map(|(at, _)| *at), reading.error.clone())
    }

    async fn poll(&self, unless_within: Duration) {
        let Ok(mut polled_at) = self.polled_at.try_lock() else {
            // The poll in progress serves us too. While it hangs, nobody waits for long.
            return drop(tokio::time::timeout(secs(1), self.polled_at.lock()).await);
        };
        let now = self.clock.now();
        let Some(token) = (self.access_token)().filter(|_| now - *polled_at >= unless_within)
        else {
            return;
        };
        *polled_at = now;
        let outcome = self.auth.quotas(&token).await;
        let mut reading = lock(&self.reading);
        reading.error = outcome.as_ref().err().map(ToString::to_string);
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
