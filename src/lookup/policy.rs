//! Which replies a lookup may use and leave behind, by the settings and its caller's `Cache-Control`.

use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use crate::base::clock::secs;
use crate::config;
use crate::shared::Ending;
use crate::wme::Api;

#[derive(Clone, Copy, Default)]
pub struct Policy {
    /// Of a 200.
    ttl: Duration,
    not_found_ttl: Duration,
    stale_if_error: Duration,
    /// The caller's own limit, which is zero for `no-cache`.
    pub max_age: Option<Duration>,
    pub no_store: bool,
    pub only_if_cached: bool,
}

impl Policy {
    pub fn new(settings: &config::Cache, api: Api) -> Self {
        let (ttl, not_found_ttl) = match api {
            Api::Metadata => (settings.metadata_ttl, Duration::ZERO),
            Api::OnDemand => (settings.on_demand_ttl, settings.not_found_ttl),
            _ => Default::default(),
        };
        Self { ttl, not_found_ttl, stale_if_error: settings.stale_if_error, ..Self::default() }
    }

    /// Adds the directives of a caller's request.
    pub fn with(mut self, headers: &HeaderMap) -> Self {
        let values =
            headers.get_all(header::CACHE_CONTROL).into_iter().chain(headers.get(header::PRAGMA));
        for directive in
            values.filter_map(|value| value.to_str().ok()).flat_map(|text| text.split(','))
        {
            let directive = directive.trim().to_ascii_lowercase();
            self.no_store |= directive == "no-store";
            self.only_if_cached |= directive == "only-if-cached";
            let max_age = match directive.strip_prefix("max-age=") {
                Some(seconds) => Some(secs(seconds.trim_matches('"').parse().unwrap_or(0))),
                None => (directive == "no-cache").then_some(Duration::ZERO),
            };
            self.max_age = self.max_age.into_iter().chain(max_age).min();
        }
        self
    }

    pub fn is_fresh(&self, status: StatusCode, age: Duration) -> bool {
        let ttl = if status == StatusCode::OK { self.ttl } else { self.life(status) };
        age < self.within_max_age(ttl)
    }

    /// Whether a stored reply may stand in for a failure.
    pub fn may_stand_in(&self, status: StatusCode, age: Duration) -> bool {
        age < self.within_max_age(self.life(status))
    }

    /// No reply of this age is fresh.
    pub fn longest_ttl(&self) -> Duration {
        self.within_max_age(self.ttl.max(self.not_found_ttl))
    }

    /// No reply of this age is of any use. It is zero if nothing is cached.
    pub fn longest_life(&self) -> Duration {
        self.life(StatusCode::OK).max(self.not_found_ttl)
    }

    /// What becomes of a new reply, and of the stored one, in memory and in Redis alike.
    pub fn ending(&self, status: StatusCode) -> Ending {
        let life = self.life(status);
        match status {
            _ if !life.is_zero() && !self.no_store => Ending::Value(life),
            StatusCode::NOT_FOUND => Ending::Obsolete,
            // Where 200s are not cached, a stored entry is a 404 that this reply disproves.
            StatusCode::OK if life.is_zero() => Ending::Obsolete,
            _ => Ending::Outcome,
        }
    }

    /// How long a reply is kept.
    fn life(&self, status: StatusCode) -> Duration {
        match status {
            StatusCode::OK if !self.ttl.is_zero() => self.ttl + self.stale_if_error,
            StatusCode::NOT_FOUND => self.not_found_ttl,
            _ => Duration::ZERO,
        }
    }

    fn within_max_age(&self, limit: Duration) -> Duration {
        self.max_age.map_or(limit, |max_age| max_age.min(limit))
    }
}
