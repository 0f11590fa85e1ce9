//! The status document, for admins and metrics. It holds no secret.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Parts;
use crate::store::Role;
use crate::telemetry::{Recent, StreamStatus};
use crate::token::State;

const UPSTREAM_ADVICE: &str = "Requests to upstream fail. If this lasts, `wme-proxy check --online` tests the way to each host.";
const CACHE_ADVICE: &str =
    "Requests pass a cache by, so the same thing may be paid for again. Mend the cache.";
const ISSUER_ADVICE: &str =
    "An issuer's keys cannot be fetched. `wme-proxy check --online` tests the way to it.";

/// Times are RFC 3339, in UTC.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub state: State,
    /// What to do about the state, unless it is `ready`.
    pub advice: Option<String>,
    pub username: String,
    /// The version of the process that answers.
    #[serde(default)]
    pub version: String,
    /// The proxy's clock.
    pub now: String,
    /// While it is suspended: since when, and by which admin unless an earlier release did it.
    pub suspended_at: Option<String>,
    pub suspended_by: Option<String>,
    pub token_expires_at: Option<String>,
    /// When the proxy will next log in or refresh.
    pub next_attempt_at: Option<String>,
    pub refresh_token_expires_at: Option<String>,
    /// When the refresh token's uses or days end, whichever is first.
    pub refresh_token_runs_out_at: Option<String>,
    pub refreshes_left: u32,
    /// Whether there is a password to log in with.
    pub can_log_in: bool,
    /// An admin changed the password, and the settings still have the old one.
    pub configured_password_outdated: bool,
    /// The answer to a password change was lost, so either password may be right.
    pub password_in_doubt: bool,
    /// Refresh tokens that upstream has yet to revoke.
    pub pending_revocations: usize,
    pub last_error: Option<String>,
    /// Why the state folder or Redis cannot be used.
    pub store_error: Option<String>,
    /// What has been going wrong upstream in the last five minutes.
    pub upstream_error: Option<String>,
    /// Why `cache.redis_url`, `downloads.cache_url` or `downloads.cache_dir` cannot be used.
    pub cache_error: Option<String>,
    /// Why an issuer's keys cannot be fetched, and what that means for its callers.
    pub issuer_error: Option<String>,
    /// Of this process. `/admin/activity` has all replicas.
    #[serde(default)]
    pub recent: Recent,
    #[serde(default)]
    pub streams: StreamStatus,
    /// What will need doing, though requests are served now.
    pub warnings: Vec<String>,
}

impl Status {
    pub fn errors(&self) -> impl Iterator<Item = &String> {
        let Self { last_error, store_error, upstream_error, cache_error, issuer_error, .. } = self;
        [last_error, store_error, upstream_error, cache_error, issuer_error].into_iter().flatten()
    }

    pub(super) fn of(parts: &Parts) -> Self {
        let Parts { tokens, streams, metrics, clock, sharing, downloads, issuers, .. } = parts;
        let (token, streams, now) = (tokens.status(), streams.status(), clock.now());
        let issuer_errors = issuers.errors().into_iter().filter_map(|(_, error)| error);
        let cache_errors = sharing.errors().chain(downloads.disk_error());
        let mut status = Self {
            state: token.state,
            advice: token.advice,
            username: token.username,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            now: token.now,
            suspended_at: token.suspended_at,
            suspended_by: token.suspended_by,
            token_expires_at: token.token_expires_at,
            next_attempt_at: token.next_attempt_at,
            refresh_token_expires_at: token.refresh_token_expires_at,
            refresh_token_runs_out_at: token.refresh_token_runs_out_at,
            refreshes_left: token.refreshes_left,
            can_log_in: token.can_log_in,
            configured_password_outdated: token.configured_password_outdated,
            password_in_doubt: token.password_in_doubt,
            pending_revocations: token.pending_revocations,
            last_error: token.last_error,
            store_error: token.store_error,
            upstream_error: metrics.hosts.error(clock.steady()),
            cache_error: cache_errors.reduce(|first, second| format!("{first}. Also: {second}")),
            issuer_error: issuer_errors.reduce(|first, second| format!("{first}; {second}")),
            recent: metrics.recent.read(now, metrics.streams_open.get().unsigned_abs()),
            warnings: (token.warnings.into_iter())
                .chain(parts.store.warning(Role::Owner))
                .chain(metrics.hosts.warnings(clock.steady()))
                .chain(parts.quota.warnings())
                .chain(parts.clients.warnings())
                .chain(parts.ledger.warning())
                .chain(streams.warning())
                .collect(),
            streams,
        };
        let troubles = [
            (&status.upstream_error, UPSTREAM_ADVICE),
            (&status.issuer_error, ISSUER_ADVICE),
            (&status.cache_error, CACHE_ADVICE),
        ];
        // The first trouble gives the advice.
        if let (State::Ready, Some((_, advice))) =
            (status.state, troubles.into_iter().find(|(error, _)| error.is_some()))
        {
            (status.state, status.advice) = (State::Degraded, Some(advice.to_owned()));
        }
        status
    }
}
