//! The account's own quota, as upstream reports it. Nothing depends on it but messages and figures.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing::debug;

use super::ledger::month_of;
use crate::clock::{Clock, Time, secs};
use crate::config::{Quota, Secret};
use crate::sync::lock;
use crate::wme::{AuthClient, Quotas};

const POLL: Duration = secs(15 * 60);
/// A 429 or an admin may ask for a reading, but not more often than this.
const MIN_GAP: Duration = secs(60);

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
        let this = self.clone();
        let _ =
            tokio::time::timeout(secs(1), tokio::spawn(async move { this.poll(MIN_GAP).await }))
                .await;
    }

    pub fn count(&self, quota: Quota) {
        self.since[quota as usize].fetch_add(1, Relaxed);
    }

    /// The use and the limit, if upstream has reported this month.
    pub fn used_and_limit(&self, quota: Quota) -> Option<(u64, Option<u64>)> {
        let reading = lock(&self.reading);
        let (_, quotas) =
            reading.last.as_ref().filter(|(at, _)| month_of(*at) == month_of(self.clock.now()))?;
        let (used, limit) = quotas.used_and_limit(quota);
        Some((used.saturating_add(self.since[quota as usize].load(Relaxed)), limit))
    }

    /// When upstream last reported, and why the latest poll failed if it did.
    pub(super) fn provenance(&self) -> (Option<Time>, Option<String>) {
        let reading = lock(&self.reading);
        (reading.last.as_ref().map(|(at, _)| *at), reading.error.clone())
    }

    async fn poll(&self, unless_within: Duration) {
        // While a poll hangs, nobody queues behind it for long.
        let Ok(mut polled_at) = tokio::time::timeout(secs(1), self.polled_at.lock()).await else {
            return;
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
            Ok(quotas) => {
                reading.last = Some((now, quotas));
                self.since.iter().for_each(|count| count.store(0, Relaxed));
            }
            Err(error) => debug!(%error, "cannot read the account's quota"),
        }
    }
}
