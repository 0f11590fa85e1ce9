//! Whether each of upstream's hosts is failing, judged by its last ten answers.

use std::sync::Mutex;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;

use crate::base::clock::{Time, secs};
use crate::base::lock;

const REMEMBERED: u32 = 10;
/// Fewer failures than this among successes are stray ones.
const MANY: u32 = 3;
/// A failure this long ago says nothing about now.
const EXPIRY: Duration = secs(300);

#[derive(Clone, Copy)]
pub enum Host {
    Api,
    Realtime,
    Storage,
}

/// The outcomes of this process's requests to each host.
pub struct Hosts {
    pub(super) requests: Family<[(&'static str, &'static str); 2], Counter>,
    /// For each host: the counters of successes and of failures.
    counters: [[Counter; 2]; Host::ALL.len()],
    histories: [Mutex<History>; Host::ALL.len()],
}

#[derive(Default)]
struct History {
    /// A bit for each request, set if it failed. The latest is the lowest.
    failures: u32,
    length: u32,
    /// When the last failure was, and why.
    last_failure: Option<(Time, String)>,
    /// The answers of 403 and 429 since the last other one, and when the latest came and which it was.
    refusals: (u32, Time, u16),
}

impl Host {
    pub const ALL: [Self; 3] = [Self::Api, Self::Realtime, Self::Storage];

    pub fn label(self) -> &'static str {
        ["api", "realtime", "storage"][self as usize]
    }

    fn in_words(self) -> &'static str {
        ["the API host", "the realtime host", "object storage"][self as usize]
    }
}

impl Hosts {
    pub(super) fn new() -> Self {
        let requests = Family::default();
        let counter = |host: Host, outcome| {
            requests.get_or_create_owned(&[("host", host.label()), ("outcome", outcome)])
        };
        let counters = Host::ALL.map(|host| [counter(host, "ok"), counter(host, "failed")]);
        Self { requests, counters, histories: Default::default() }
    }

    /// A `refusal` is no failure of the host. It has the time and the status.
    pub fn answered(&self, host: Host, refusal: Option<(Time, u16)>) {
        self.counters[host as usize][0].inc();
        let mut history = lock(&self.histories[host as usize]);
        history.push(false);
        let count = history.refusals.0.saturating_add(1);
        history.refusals = refusal.map(|(now, status)| (count, now, status)).unwrap_or_default();
    }

    /// For each host that refuses every request.
    pub fn warnings(&self, now: Time) -> impl Iterator<Item = String> {
        Host::ALL.into_iter().filter_map(move |host| {
            let (count, at, status) = lock(&self.histories[host as usize]).refusals;
            (count >= MANY && now - at < EXPIRY).then(|| {
                format!(
                    "The last {count} requests to {} were refused, the latest with {status}. Check the \
                     account's plan and quota, and for 429 set upstream.rate.",
                    host.in_words()
                )
            })
        })
    }

    pub fn failed(&self, host: Host, cause: String, now: Time) {
        self.counters[host as usize][1].inc();
        let mut history = lock(&self.histories[host as usize]);
        if history.last_failure.as_ref().is_some_and(|(at, _)| now - *at >= EXPIRY) {
            history.length = history.length.min(history.failures.trailing_zeros());
            history.failures = 0;
        }
        history.push(true);
        history.last_failure = Some((now, cause));
    }

    /// What is wrong with the host, if it is failing.
    pub fn error_of(&self, host: Host, now: Time) -> Option<String> {
        let history = lock(&self.histories[host as usize]);
        let (at, cause) = history.last_failure.as_ref()?;
        let failed = history.failures.count_ones();
        (now - *at < EXPIRY && history.is_failing()).then(|| {
            let host = host.in_words();
            format!("{failed} of the last {} requests to {host} failed: {cause}", history.length)
        })
    }

    pub fn error(&self, now: Time) -> Option<String> {
        let errors: Vec<_> =
            Host::ALL.iter().filter_map(|host| self.error_of(*host, now)).collect();
        (!errors.is_empty()).then(|| errors.join("; "))
    }
}

impl History {
    fn push(&mut self, failed: bool) {
        self.failures = (self.failures << 1 | u32::from(failed)) % (1 << REMEMBERED);
        self.length = (self.length + 1).min(REMEMBERED);
    }

    /// One success ends an outage, but not failures that come and go.
    fn is_failing(&self) -> bool {
        let failed = self.failures.count_ones();
        let fails_now = self.failures & 1 == 1;
        let outages = (self.failures & !(self.failures << 1)).count_ones();
        failed == self.length || (failed >= MANY && (fails_now || outages > 1))
    }
}
