//! What the proxy counts for Prometheus. Every label is a constant, a status code or the name of a
//! configured client.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::hosts::Hosts;
use super::recent::Window;
use super::{process, sink};
use crate::base::clock::Time;
use crate::base::lock;

const BUCKETS: [f64; 12] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

type Fixed<const N: usize> = Family<[(&'static str, &'static str); N], Counter>;
type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    pub requests_open: Gauge,
    pub streams_open: Gauge,
    pub stream_connections: Gauge,
    pub stream_readers_fell_behind: Counter,
    pub shed: Counter,
    pub reload_failing: Gauge,
    pub spans_exported: Counter,
    pub spans_dropped: Counter,
    pub hosts: Hosts,
    pub recent: Window,
    requests: Family<Labels<3>, Counter>,
    latency: Family<Labels<2>, Histogram, fn() -> Histogram>,
    bytes: Family<Labels<2>, Counter>,
    upstream_bytes: Family<Labels<2>, Counter>,
    aborted: Family<Labels<2>, Counter>,
    verifications: Fixed<1>,
    renewals: Fixed<2>,
    cache: Fixed<2>,
    shared_hits: Fixed<1>,
    resumes: Fixed<2>,
    reloads: Fixed<1>,
    started: Time,
}

/// The figures of one client and API, looked up once so that a request only adds to them.
pub struct Series {
    labels: Labels<2>,
    metrics: Arc<Metrics>,
    by_status: Mutex<Vec<(u16, Counter)>>,
    latency: Histogram,
    bytes: Counter,
    upstream_bytes: Counter,
    aborted: Counter,
}

/// A level of cache that replicas share.
#[derive(Clone, Copy, PartialEq)]
pub enum SharedCache {
    Redis,
    Bucket,
}

/// Holds a gauge one higher while it lives.
pub struct Open(Gauge);

impl Metrics {
    pub fn new() -> Arc<Self> {
        let metrics = Self {
            requests_open: Gauge::default(),
            streams_open: Gauge::default(),
            stream_connections: Gauge::default(),
            stream_readers_fell_behind: Counter::default(),
            shed: Counter::default(),
            reload_failing: Gauge::default(),
            spans_exported: Counter::default(),
            spans_dropped: Counter::default(),
            hosts: Hosts::new(),
            recent: Window::default(),
            requests: Family::default(),
            latency: Family::new_with_constructor(|| Histogram::new(BUCKETS)),
            bytes: Family::default(),
            upstream_bytes: Family::default(),
            aborted: Family::default(),
            verifications: Family::default(),
            renewals: Family::default(),
            cache: Family::default(),
            shared_hits: Family::default(),
            resumes: Family::default(),
            reloads: Family::default(),
            started: SystemTime::now().into(),
        };
        // Series that start at zero let `increase` see their first event.
        for outcome in ["ok", "refused", "failed"] {
            for kind in ["login", "refresh"] {
                drop(metrics.renewals.get_or_create(&[("kind", kind), ("outcome", outcome)]));
            }
        }
        for outcome in ["resumed", "aborted"] {
            for kind in ["download", "stream"] {
                drop(metrics.resumes.get_or_create(&[("kind", kind), ("outcome", outcome)]));
            }
        }
        for cache in SharedCache::ALL {
            drop(metrics.shared_hits.get_or_create(&[("level", cache.label())]));
        }
        for outcome in ["ok", "failed"] {
            drop(metrics.reloads.get_or_create(&[("outcome", outcome)]));
        }
        drop(metrics.verifications.get_or_create(&[("outcome", "ok")]));
        Arc::new(metrics)
    }

    pub fn series(self: &Arc<Self>, client: &str, api: &str) -> Series {
        let labels = [("client", client.to_owned()), ("api", api.to_owned())];
        Series {
            metrics: self.clone(),
            by_status: Mutex::default(),
            latency: self.latency.get_or_create_owned(&labels),
            bytes: self.bytes.get_or_create_owned(&labels),
            upstream_bytes: self.upstream_bytes.get_or_create_owned(&labels),
            aborted: self.aborted.get_or_create_owned(&labels),
            labels,
        }
    }

    pub fn renewal(&self, kind: &'static str, outcome: &'static str) {
        self.renewals.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc();
    }

    pub fn verification(&self, outcome: &'static str) {
        self.verifications.get_or_create(&[("outcome", outcome)]).inc();
    }

    pub fn cache(&self, cache: &'static str, outcome: &'static str) {
        self.cache.get_or_create(&[("cache", cache), ("outcome", outcome)]).inc();
    }

    pub fn shared_hit(&self, cache: SharedCache) {
        self.shared_hits.get_or_create(&[("level", cache.label())]).inc();
    }

    pub fn resume(&self, kind: &'static str, outcome: &'static str) {
        self.resumes.get_or_create(&[("kind", kind), ("outcome", outcome)]).inc();
    }

    pub fn reload(&self, outcome: &'static str) {
        self.reloads.get_or_create(&[("outcome", outcome)]).inc();
        self.reload_failing.set((outcome == "failed").into());
    }

    /// Prometheus's text format. `readings` adds the figures that are read rather than counted.
    pub fn render(&self, readings: impl FnOnce(&mut Registry)) -> String {
        let mut root = Registry::default();
        process::register(&mut root);
        gauge(
            &mut root,
            "process_start_time_seconds",
            "When the process started",
            self.started.0 as f64 / 1e3,
        );
        let ours = root.sub_registry_with_prefix("wme_proxy");
        ours.register("requests", "Finished requests", self.requests.clone());
        ours.register(
            "request_duration_seconds",
            "Time until the reply's headers",
            self.latency.clone(),
        );
        ours.register("response_bytes", "Body bytes sent to callers", self.bytes.clone());
        ours.register(
            "upstream_bytes",
            "Body bytes that upstream sent",
            self.upstream_bytes.clone(),
        );
        ours.register(
            "verifications",
            "Tokens from issuers that were judged",
            self.verifications.clone(),
        );
        ours.register(
            "responses_aborted",
            "Replies that the proxy cut short",
            self.aborted.clone(),
        );
        ours.register("requests_open", "Requests in progress", self.requests_open.clone());
        ours.register("streams_open", "Realtime streams in progress", self.streams_open.clone());
        ours.register(
            "stream_upstream_connections",
            "Realtime connections to upstream",
            self.stream_connections.clone(),
        );
        ours.register(
            "stream_readers_fell_behind",
            "Times that a reader fell behind streams.buffer",
            self.stream_readers_fell_behind.clone(),
        );
        ours.register(
            "requests_shed",
            "Requests refused at server.max_requests",
            self.shed.clone(),
        );
        ours.register("token_renewals", "Logins and refreshes", self.renewals.clone());
        ours.register("cache_requests", "Requests that consulted a cache", self.cache.clone());
        ours.register(
            "shared_hits",
            "Requests that a shared cache answered",
            self.shared_hits.clone(),
        );
        ours.register("resumes", "Broken downloads and streams", self.resumes.clone());
        ours.register(
            "spans_exported",
            "Spans that the collector took",
            self.spans_exported.clone(),
        );
        ours.register("spans_dropped", "Spans that were lost", self.spans_dropped.clone());
        ours.register("reloads", "Reloads of the settings", self.reloads.clone());
        ours.register(
            "reload_failing",
            "1 while the settings are wrong and the old ones are kept",
            self.reload_failing.clone(),
        );
        ours.register("upstream_requests", "Requests to each host", self.hosts.requests.clone());
        let dropped = ConstCounter::new(sink::DROPPED.load(Relaxed));
        ours.register("log_lines_dropped", "Lines lost to a slow log reader", dropped);
        readings(ours);
        let mut text = String::new();
        // Writing to a String cannot fail.
        let _ = prometheus_client::encoding::text::encode_registry(&mut text, &root);
        name_counters_in_full(&text)
    }
}

impl Series {
    pub fn finished(&self, status: u16, latency: Duration, aborted: bool) {
        self.latency.observe(latency.as_secs_f64());
        if aborted {
            self.aborted.inc();
        }
        let mut by_status = lock(&self.by_status);
        if let Some((_, counter)) = by_status.iter().find(|(known, _)| *known == status) {
            counter.inc();
        } else {
            let [client, api] = self.labels.clone();
            let counter = self.metrics.requests.get_or_create_owned(&[
                client,
                api,
                ("status", status.to_string()),
            ]);
            counter.inc();
            by_status.push((status, counter));
        }
    }

    pub fn sent(&self, bytes: u64) {
        self.bytes.inc_by(bytes);
    }

    pub fn fetched(&self, bytes: u64) {
        self.upstream_bytes.inc_by(bytes);
    }
}

impl SharedCache {
    pub const ALL: [Self; 2] = [Self::Redis, Self::Bucket];

    pub fn label(self) -> &'static str {
        match self {
            Self::Redis => "redis",
            Self::Bucket => "bucket",
        }
    }
}

impl Open {
    pub fn new(gauge: &Gauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }

    /// `None` if the gauge already stands at `limit`.
    pub fn below(gauge: &Gauge, limit: i64) -> Option<Self> {
        let before = gauge.inc();
        Some(Self(gauge.clone())).filter(|_| before < limit)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// The library writes OpenMetrics, whose comments name a counter without its `_total`. Every scraper
/// reads the older format, which differs only in that.
fn name_counters_in_full(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    let counter = |at: usize| lines.get(at)?.strip_prefix("# TYPE ")?.strip_suffix(" counter");
    let renamed =
        lines.iter().enumerate().map(|(at, line)| match counter(at).or_else(|| counter(at + 1)) {
            Some(name) => line.replacen(name, &format!("{name}_total"), 1) + "\n",
            None => format!("{line}\n"),
        });
    renamed.collect()
}

pub fn gauge(registry: &mut Registry, name: &str, help: &str, value: f64) {
    registry.register(name, help, ConstGauge::new(value));
}
