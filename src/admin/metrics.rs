//! `/metrics`: what was counted, and the figures that are read at the moment of the scrape.

use std::sync::Arc;

use axum::response::IntoResponse;
use http::header;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::Admin;
use crate::config::Quota;
use crate::telemetry::gauge;
use crate::token::State;

pub async fn scrape(admin: axum::extract::State<Arc<Admin>>) -> impl IntoResponse {
    let text = admin.proxy.upstream.metrics.render(|registry| readings(&admin, registry));
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

fn readings(admin: &Admin, registry: &mut Registry) {
    let (upstream, status) = (&admin.proxy.upstream, admin.status());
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
    let states = State::ALL.map(|state| (state.name(), u64::from(state == status.state)));
    labelled(registry, "state", "1 for the current state", "state", states);
    let (lookups, downloads) = admin.proxy.cached_bytes();
    labelled(
        registry,
        "cache_bytes",
        "Bytes held",
        "cache",
        [("lookup", lookups), ("download", downloads)],
    );
    let quotas = || {
        Quota::ALL
            .into_iter()
            .filter_map(|quota| Some((quota.name(), upstream.quota.used_and_limit(quota)?)))
    };
    labelled(
        registry,
        "quota_used",
        "The account's counted requests this month",
        "quota",
        quotas().map(|(name, (used, _))| (name, used)),
    );
    let limits = quotas().filter_map(|(name, (_, limit))| Some((name, limit?)));
    labelled(
        registry,
        "quota_limit",
        "The account's monthly limit, if it has one",
        "quota",
        limits,
    );
    labelled(registry, "build", "Always 1", "version", [(env!("CARGO_PKG_VERSION"), 1)]);
}

fn labelled(
    registry: &mut Registry,
    name: &str,
    help: &str,
    label: &'static str,
    values: impl IntoIterator<Item = (&'static str, u64)>,
) {
    let family = Family::<[(&str, &str); 1], Gauge>::default();
    for (text, value) in values {
        family.get_or_create(&[(label, text)]).set(i64::try_from(value).unwrap_or(i64::MAX));
    }
    registry.register(name, help, family);
}
