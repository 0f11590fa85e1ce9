//! One client's running counts. Requests add to them without a lock; the ledger collects them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;

use super::activity::{Activity, Spending};
use super::rate::{Line, Schedule};
use super::roster::Pause;
use crate::base::clock::Time;
use crate::telemetry::{Metrics, Series};
use crate::wme::{Api, Quota};

pub(super) const NO_BUDGET: u64 = u64::MAX;

/// What is kept of a client over reloads.
pub struct Meter {
    pub name: String,
    /// Here rather than in the settings, so that a request which a pause has ended can say why.
    pub pause: ArcSwapOption<Pause>,
    pub activity: Activity,
    pub(super) schedule: Schedule,
    /// Lets one of this client's requests at a time into the account's queue.
    pub(super) turnstile: tokio::sync::Mutex<()>,
    /// One for each `QueuePolicy`. Each lets one request at a time to the turnstile.
    pub(super) turnstile_lines: [tokio::sync::Mutex<()>; 2],
    /// For this client's own rate: one for each `QueuePolicy`, so that no lookup waits out a download's minute.
    pub(super) lines: [Line; 2],
    figures: [[AtomicU64; Figure::ALL.len()]; Api::ALL.len()],
    counted: [AtomicU64; 3],
    /// The counted requests that no budget has booked.
    unbooked: [AtomicU64; 3],
    /// Here rather than in the settings, so that a running stream sees it change.
    byte_budget: AtomicU64,
    /// Wakes the streams that must end.
    pub(super) bytes_spent: tokio::sync::Notify,
    series: [OnceLock<Series>; Api::ALL.len()],
    label: String,
    metrics: Arc<Metrics>,
}

#[derive(Clone, Copy)]
pub enum Figure {
    Requests,
    Counted,
    Bytes,
    SavedRequests,
    SavedBytes,
    UpstreamBytes,
}

/// The names of stored counters. They are part of the usage format.
pub(super) mod name {
    use super::{Api, Figure, Quota};

    /// The budget of bytes. The others have the name of their quota.
    pub const BYTES: &str = "bytes";

    pub fn figure(day: i8, client: &str, api: Api, figure: Figure) -> String {
        format!("{}{client}/{}/{}", figures_of(day), api.name(), figure.name())
    }

    /// What the names of a day's figures begin with.
    pub fn figures_of(day: i8) -> String {
        format!("use/{day}/")
    }

    pub fn quota(day: i8, quota: Quota) -> String {
        format!("quota/{day}/{}", quota.name())
    }

    pub fn spent(client: &str, budget: &str) -> String {
        format!("spent/{client}/{budget}")
    }

    pub fn refunded(client: &str, budget: &str) -> String {
        format!("refunded/{client}/{budget}")
    }

    pub fn is_budget(name: &str) -> bool {
        name.starts_with("spent/") || name.starts_with("refunded/")
    }
}

impl Figure {
    pub(super) const ALL: [Self; 6] = [
        Self::Requests,
        Self::Counted,
        Self::Bytes,
        Self::SavedRequests,
        Self::SavedBytes,
        Self::UpstreamBytes,
    ];

    pub(super) fn name(self) -> &'static str {
        ["requests", "counted", "bytes", "saved_requests", "saved_bytes", "upstream_bytes"]
            [self as usize]
    }
}

impl Meter {
    pub(super) fn new(name: &str, label: &str, metrics: Arc<Metrics>) -> Self {
        Self {
            name: name.to_owned(),
            pause: ArcSwapOption::empty(),
            activity: Activity::default(),
            schedule: Schedule::default(),
            turnstile: tokio::sync::Mutex::default(),
            turnstile_lines: Default::default(),
            lines: Default::default(),
            figures: Default::default(),
            counted: Default::default(),
            unbooked: Default::default(),
            byte_budget: NO_BUDGET.into(),
            bytes_spent: tokio::sync::Notify::new(),
            series: Default::default(),
            label: label.to_owned(),
            metrics,
        }
    }

    pub fn add(&self, api: Api, figure: Figure, amount: u64) {
        self.figures[api as usize][figure as usize].fetch_add(amount, Relaxed);
    }

    /// Notes a request that upstream counted. It is `booked` if a budget already has it.
    pub fn count(&self, api: Api, quota: Quota, booked: bool) {
        self.add(api, Figure::Counted, 1);
        self.counted[quota as usize].fetch_add(1, Relaxed);
        self.unbooked[quota as usize].fetch_add(u64::from(!booked), Relaxed);
    }

    /// Notes bytes that upstream sent for this client.
    pub fn charge(&self, api: Api, bytes: u64) {
        self.add(api, Figure::UpstreamBytes, bytes);
        self.series(api).fetched(bytes);
    }

    pub(super) fn byte_budget(&self) -> Option<u64> {
        Some(self.byte_budget.load(Relaxed)).filter(|limit| *limit != NO_BUDGET)
    }

    pub(super) fn set_byte_budget(&self, limit: Option<u64>) {
        self.byte_budget.store(limit.unwrap_or(NO_BUDGET), Relaxed);
    }

    /// What was counted since the last collection.
    pub(super) fn uncollected(&self, figure: Figure) -> u64 {
        self.figures.iter().map(|api| api[figure as usize].load(Relaxed)).sum()
    }

    /// In the last five minutes, by the steady clock.
    pub fn recent(&self, now: Time) -> Spending {
        self.activity.recent(now).plus(Spending {
            requests: self.uncollected(Figure::Requests),
            upstream_bytes: self.uncollected(Figure::UpstreamBytes),
        })
    }

    pub fn series(&self, api: Api) -> &Series {
        self.series[api as usize].get_or_init(|| self.metrics.series(&self.label, api.name()))
    }

    /// Hands over everything counted since the last call.
    pub(super) fn collect(&self, day: i8, steady: Time, mut add: impl FnMut(String, u64)) {
        let mut spending = Spending::default();
        let take = |count: &AtomicU64| Some(count.swap(0, Relaxed)).filter(|amount| *amount > 0);
        for (api, figure) in
            Api::ALL.into_iter().flat_map(|api| Figure::ALL.map(|figure| (api, figure)))
        {
            if let Some(amount) = take(&self.figures[api as usize][figure as usize]) {
                add(name::figure(day, &self.name, api, figure), amount);
                match figure {
                    Figure::Requests => spending.requests += amount,
                    Figure::UpstreamBytes => spending.upstream_bytes += amount,
                    _ => {}
                }
            }
        }
        if spending != Spending::default() {
            self.activity.add(steady, spending);
        }
        if spending.upstream_bytes > 0 {
            add(name::spent(&self.name, name::BYTES), spending.upstream_bytes);
        }
        for quota in Quota::ALL {
            if let Some(amount) = take(&self.counted[quota as usize]) {
                add(name::quota(day, quota), amount);
            }
            if let Some(amount) = take(&self.unbooked[quota as usize]) {
                add(name::spent(&self.name, quota.name()), amount);
            }
        }
    }
}
