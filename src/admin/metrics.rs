//! `/metrics`: what was counted, and the figures that are read at the moment of the scrape.

use std::sync::Arc;

use axum::response::IntoResponse;
use http::header;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::{Admin, Parts, Status};
use crate::clients::Budget;
use crate::telemetry::{Host, SharedCache, StreamStatus, gauge};
use crate::token::State;
use crate::wme::Quota;

pub async fn scrape(admin: axum::extract::State<Arc<Admin>>) -> impl IntoResponse {
    let text = admin.parts.metrics.render(|registry| readings(&admin, registry));
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

fn readings(admin: &Admin, registry: &mut Registry) {
    let status = admin.status();
    of_status(&status, registry);
    of_streams(&status.streams, registry);
    of_traffic(&admin.parts, registry);
    of_limits(&admin.parts, registry);
    labelled(registry, "build", "Always 1", [([("version", env!("CARGO_PKG_VERSION"))], 1)]);
}

fn of_status(status: &Status, registry: &mut Registry) {
    let seconds = |time: &Option<String>| {
        time.as_ref()
            .and_then(|time| time.parse::<jiff::Timestamp>().ok())
            .map_or(0.0, |time| time.as_second() as f64)
    };
    for (name, help, value) in [
        (
            "token_expiry_timestamp_seconds",
            "When the access token expires; 0 without one",
            seconds(&status.token_expires_at),
        ),
        (
            "refresh_token_end_timestamp_seconds",
            "When the refresh token's uses or days end; 0 without one",
            seconds(&status.refresh_token_runs_out_at),
        ),
        ("refreshes_left", "Uses left of the refresh token", status.refreshes_left.into()),
        ("can_log_in", "1 if there is a password to log in with", status.can_log_in.into()),
        (
            "renewal_failing",
            "1 while the latest login or refresh has failed",
            status.last_error.is_some().into(),
        ),
        (
            "configured_password_outdated",
            "1 if the settings have a superseded password",
            status.configured_password_outdated.into(),
        ),
        (
            "pending_revocations",
            "Refresh tokens not yet revoked",
            status.pending_revocations as f64,
        ),
        ("store_up", "1 if the state folder or Redis works", status.store_error.is_none().into()),
    ] {
        gauge(registry, name, help, value);
    }
    let states =
        State::ALL.map(|state| ([("state", state.name())], (state == status.state).into()));
    labelled(registry, "state", "1 for the current state", states);
}

fn of_streams(streams: &StreamStatus, registry: &mut Registry) {
    for (name, help, value) in [
        ("stream_selections", "Shared selections that are being read", streams.selections as f64),
        ("stream_readers", "Readers of shared selections", streams.readers as f64),
        ("stream_readers_apart", "Those not in step with the others", streams.readers_apart as f64),
        ("stream_lag_seconds", "How far the last reader is behind", streams.lag_seconds),
        ("stream_buffer_bytes", "Events held for shared selections", streams.buffered_bytes as f64),
    ] {
        gauge(registry, name, help, value);
    }
}

fn of_traffic(parts: &Parts, registry: &mut Registry) {
    let (lookups, downloads) = (parts.lookups.size(), parts.downloads.size());
    let caches = [([("cache", "lookup")], lookups), ([("cache", "download")], downloads)];
    labelled(registry, "cache_bytes", "Bytes held", caches);
    gauge(
        registry,
        "bucket_bytes",
        "Bytes in downloads.cache_url",
        parts.downloads.bucket_size() as f64,
    );
    let works = |cache| parts.sharing.error_of(cache).is_none();
    let levels = SharedCache::ALL.map(|cache| ([("level", cache.label())], works(cache).into()));
    labelled(registry, "shared_cache_up", "0 while the status reports the level's error", levels);
    let fails = |host| parts.metrics.hosts.error_of(host, parts.clock.steady()).is_some();
    let hosts = Host::ALL.map(|host| ([("host", host.label())], fails(host).into()));
    labelled(registry, "upstream_failing", "1 while the status reports the host's errors", hosts);
    let errors = parts.issuers.errors();
    let issuers =
        errors.iter().map(|(name, error)| ([("issuer", &**name)], error.is_none().into()));
    labelled(registry, "issuer_up", "0 while the issuer's keys cannot be fetched", issuers);
}

fn of_limits(parts: &Parts, registry: &mut Registry) {
    let allowance = |quota: Quota| {
        Some(([("quota", quota.name())], parts.quota.allowance(quota, &parts.ledger)?))
    };
    let quotas: Vec<_> = Quota::ALL.into_iter().filter_map(allowance).collect();
    let used = quotas.iter().map(|(labels, quota)| (*labels, quota.used));
    labelled(registry, "quota_used", "The account's counted requests this month", used);
    let limits = quotas.iter().filter_map(|(labels, quota)| Some((*labels, quota.limit?)));
    labelled(registry, "quota_limit", "The account's monthly limit, if it has one", limits);

    let budgets = parts.clients.budgets();
    let used = budgets.iter().map(|budget| (labels_of(budget), parts.ledger.used(budget)));
    labelled(registry, "budget_used", "A client's use of its budget this month", used);
    let limits = budgets.iter().map(|budget| (labels_of(budget), budget.limit));
    labelled(registry, "budget_limit", "A client's monthly budget", limits);
}

fn labels_of(budget: &Budget) -> [(&'static str, &str); 2] {
    [("client", budget.client_name()), ("quota", budget.name())]
}

fn labelled<'a, const N: usize>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    values: impl IntoIterator<Item = ([(&'static str, &'a str); N], u64)>,
) {
    let family = Family::<[(&str, String); N], Gauge>::default();
    for (labels, value) in values {
        let labels = labels.map(|(name, text)| (name, text.to_owned()));
        family.get_or_create(&labels).set(i64::try_from(value).unwrap_or(i64::MAX));
    }
    registry.register(name, help, family);
}
