//! One client's running counts. Requests add to them without a lock; the ledger collects them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::rate::Schedule;
use crate::config::{Api, Quota};
use crate::telemetry::{Metrics, Series};

pub struct Meter {
    pub(super) name: String,
    pub(super) schedule: Schedule,
    /// Lets one of this client's requests at a time into the account's queue.
    pub(super) turnstile: tokio::sync::Mutex<()>,
    /// Each lets one request at a time to the turnstile.
    pub(super) usual_line: tokio::sync::Mutex<()>,
    pub(super) patient_line: tokio::sync::Mutex<()>,
    /// Keeps the order of the requests that wait for a turn under this client's own rate.
    pub(super) queue: tokio::sync::Mutex<()>,
    figures: [[AtomicU64; Figure::ALL.len()]; Api::ALL.len()],
    counted: [AtomicU64; 3],
    /// The counted requests that no budget has booked.
    unbooked: [AtomicU64; 3],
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
}

/// The names of stored counters. They are part of the usage format.
pub(super) mod name {
    use super::{Api, Figure, Quota};

    pub fn figure(day: i8, client: &str, api: Api, figure: Figure) -> String {
        format!("use/{day}/{client}/{}/{}", api.name(), figure.name())
    }

    pub fn quota(day: i8, quota: Quota) -> String {
        format!("quota/{day}/{}", quota.name())
    }

    pub fn spent(client: &str, quota: Quota) -> String {
        format!("spent/{client}/{}", quota.name())
    }

    pub fn refunded(client: &str, quota: Quota) -> String {
        format!("refunded/{client}/{}", quota.name())
    }

    pub fn is_budget(name: &str) -> bool {
        name.starts_with("spent/") || name.starts_with("refunded/")
    }
}

impl Figure {
    pub(super) const ALL: [Self; 5] =
        [Self::Requests, Self::Counted, Self::Bytes, Self::SavedRequests, Self::SavedBytes];

    pub(super) fn name(self) -> &'static str {
        ["requests", "counted", "bytes", "saved_requests", "saved_bytes"][self as usize]
    }
}

impl Meter {
    pub(super) fn new(name: &str, label: &str, metrics: Arc<Metrics>) -> Self {
        Self {
            name: name.to_owned(),
            schedule: Schedule::default(),
            turnstile: tokio::sync::Mutex::default(),
            usual_line: tokio::sync::Mutex::default(),
            patient_line: tokio::sync::Mutex::default(),
            queue: tokio::sync::Mutex::default(),
            figures: Default::default(),
            counted: Default::default(),
            unbooked: Default::default(),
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

    pub fn series(&self, api: Api) -> &Series {
        self.series[api as usize].get_or_init(|| self.metrics.series(&self.label, api.name()))
    }

    /// Hands over everything counted since the last call.
    pub(super) fn collect(&self, day: i8, mut add: impl FnMut(String, u64)) {
        let take = |count: &AtomicU64| Some(count.swap(0, Relaxed)).filter(|amount| *amount > 0);
        for (api, figure) in
            Api::ALL.into_iter().flat_map(|api| Figure::ALL.map(|figure| (api, figure)))
        {
            if let Some(amount) = take(&self.figures[api as usize][figure as usize]) {
                add(name::figure(day, &self.name, api, figure), amount);
            }
        }
        for quota in Quota::ALL {
            if let Some(amount) = take(&self.counted[quota as usize]) {
                add(name::quota(day, quota), amount);
            }
            if let Some(amount) = take(&self.unbooked[quota as usize]) {
                add(name::spent(&self.name, quota), amount);
            }
        }
    }
}
