//! The sections that stand once in the settings. To add a setting, add a field.
//!
//! Each `finish` checks the rules between a section's settings, and fills its derived fields.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tracing_subscriber::filter::Targets;

use super::credentials::check_bearer;
use super::listener::{Listener, Tls};
use super::section::section;
use super::settings::Settings;
use super::values::{Address, Authorities, Count, FileText, Parsed, Rate, Size, Timeout, Value};
use super::{Bucket, Error, HeaderNames, redis_url};
use crate::base::{Origin, Secret};
use crate::net::{Connector, Egress, tls};

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct Account {
        username: String,
        password: Option<Secret> => reloads,
        refresh_token: Option<Secret> => reloads,
    }
}

impl Account {
    pub(super) fn finish(mut self, settings: &mut Settings) -> Result<Self, Error> {
        self.username = self.username.to_lowercase();
        if self.username.chars().count() > 255 {
            return Err(settings.error("account.username", "must be at most 255 characters"));
        }
        let missing = if self.username.is_empty() {
            "no account is set: set WME_USERNAME and WME_PASSWORD (or [account] in proxy.toml), \
             or try `wme-proxy demo`, which needs none"
        } else if self.password.is_none() && self.refresh_token.is_none() {
            "the account has no password: set WME_PASSWORD or account.password_file (or WME_REFRESH_TOKEN)"
        } else {
            return Ok(self);
        };
        Err(Error(missing.to_owned()))
    }
}

section! {
    pub struct Server {
        listen: Address = "127.0.0.1:8080",
        allow_anonymous: bool = "false" => reloads,
        max_body: Size = "1MiB" => reloads,
        max_requests: Count<1, 10_000_000> = "10000",
        idle_timeout: Timeout = "620s" => reloads,
        drain: Duration = "25s" => reloads,
        tls: Tls,
    }
    derived { listener: Listener, }
}

impl Server {
    pub(super) fn finish(self, settings: &mut Settings) -> Result<Self, Error> {
        Ok(Self { listener: Listener::new("server", self.listen, &self.tls, settings)?, ..self })
    }
}

section! {
    pub struct Admin {
        listen: Address = "127.0.0.1:9090",
        token: Option<Secret> => reloads,
        tls: Tls,
    }
    derived { listener: Listener, }
}

impl Admin {
    pub(super) fn finish(self, settings: &mut Settings) -> Result<Self, Error> {
        check_bearer("admin.token", self.token.as_ref(), settings)?;
        Ok(Self { listener: Listener::new("admin", self.listen, &self.tls, settings)?, ..self })
    }
}

section! {
    pub struct Upstream {
        auth_url: Origin = "https://auth.enterprise.wikimedia.com",
        api_url: Origin = "https://api.enterprise.wikimedia.com",
        realtime_url: Origin = "https://realtime.enterprise.wikimedia.com",
        ca_file: Authorities,
        connect_timeout: Timeout = "10s",
        response_timeout: Timeout = "60s",
        idle_timeout: Timeout = "60s",
        drop_headers: HeaderNames => reloads,
        rate: Option<Rate> => reloads,
        max_wait: Duration = "10s" => reloads,
    }
    derived { egress: Egress, }
}

impl Upstream {
    pub fn origins(&self) -> [&Origin; 3] {
        [&self.auth_url, &self.api_url, &self.realtime_url]
    }

    /// For the auth, API, realtime and storage hosts, and for the bucket.
    pub fn connector(&self) -> io::Result<Arc<Connector>> {
        let (tls, egress) = (tls::client(&self.ca_file.0)?, self.egress.clone());
        Ok(Connector::new(tls, "upstream.ca_file", egress, self.connect_timeout.0).into())
    }

    pub(super) fn finish(self, egress: Egress) -> Result<Self, Error> {
        for origin in self.origins() {
            egress.proxy_for(origin).map_err(|unusable| Error(unusable.to_string()))?;
        }
        Ok(Self { egress, ..self })
    }
}

section! {
    #[derive(Clone)]
    pub struct Cache {
        max_size: Size = "256MiB",
        metadata_ttl: Duration = "1h",
        on_demand_ttl: Duration = "0s",
        not_found_ttl: Duration = "0s",
        stale_if_error: Duration = "0s",
        redis_url: Option<Secret> => reloads,
        redis_ca_file: FileText => reloads,
    }
}

impl Cache {
    pub(super) fn finish(
        mut self,
        state: Option<&State>,
        settings: &mut Settings,
    ) -> Result<Self, Error> {
        redis_url::apply_query("cache.redis_url", &mut self.redis_url, settings)?;
        if self.redis_url.is_some() && self.max_size == 0 {
            let cure = "has no effect with cache.max_size = 0; remove one";
            return Err(settings.error("cache.redis_url", cure));
        }
        let same_redis =
            state.filter(|state| state.redis_url.is_some() && state.redis_url == self.redis_url);
        if let (None, Some(state)) = (&self.redis_ca_file.0, same_redis) {
            self.redis_ca_file = state.redis_ca_file.clone();
        }
        Ok(self)
    }
}

section! {
    pub struct Downloads {
        redirects: Redirects = "follow",
        cache_dir: Option<PathBuf>,
        cache_url: Option<Bucket>,
        cache_size: Size = "100GiB",
        min_free: Size = "1GiB",
        connections: Count<1, 64> = "8",
    }
}

#[derive(Default, PartialEq)]
pub enum Redirects {
    #[default]
    Follow,
    Pass,
}

impl Value for Redirects {
    fn parse(text: &str) -> Parsed<Self> {
        match text.to_lowercase().as_str() {
            "follow" => Ok(Self::Follow),
            "pass" => Ok(Self::Pass),
            _ => Err("must be follow or pass".into()),
        }
    }
}

impl Downloads {
    pub fn follows_redirects(&self) -> bool {
        self.redirects == Redirects::Follow
    }

    pub(super) fn finish(
        mut self,
        env: &BTreeMap<String, String>,
        settings: &Settings,
    ) -> Result<Self, Error> {
        if !self.follows_redirects() && (self.cache_dir.is_some() || self.cache_url.is_some()) {
            let name = if self.cache_dir.is_some() {
                "downloads.cache_dir"
            } else {
                "downloads.cache_url"
            };
            let cure = "has no effect with downloads.redirects = \"pass\"; remove one";
            return Err(settings.error(name, cure));
        }
        self.cache_url.as_mut().map(|bucket| bucket.take_variables(env)).transpose()?;
        Ok(self)
    }
}

section! {
    #[derive(Clone, Copy)]
    pub struct Streams {
        resume: bool = "true",
        /// Zero for none.
        heartbeat: Duration = "15s",
        ndjson_heartbeat: bool = "false",
        share: bool = "true",
        buffer: Size = "64MiB",
    }
}

impl Streams {
    pub(super) fn finish(self, settings: &mut Settings) -> Result<Self, Error> {
        if self.buffer < 1 << 10 {
            let cure = "must be at least 1KiB; to share nothing, set streams.share = false";
            return Err(settings.error("streams.buffer", cure));
        }
        Ok(self)
    }
}

section! {
    pub struct State {
        dir: PathBuf,
        redis_url: Option<Secret> => reloads,
        redis_ca_file: FileText => reloads,
        key: Option<Secret> => reloads,
    }
    derived {
        /// Where the file store is: `dir`, except in the demo.
        store_dir: PathBuf,
    }
}

impl State {
    pub(super) fn finish(mut self, settings: &mut Settings) -> Result<Self, Error> {
        redis_url::apply_query("state.redis_url", &mut self.redis_url, settings)?;
        if self.key.as_ref().is_some_and(|key| key.expose().len() < 16) {
            let cure = "must be at least 16 characters; `openssl rand -hex 32` makes a good one";
            return Err(settings.error("state.key", cure));
        }
        if self.redis_url.is_some() && self.key.is_none() {
            let cure = "needs state.key, which seals the secrets kept in Redis; give all replicas the same";
            return Err(settings.error("state.redis_url", cure));
        }
        let dir = Self::dir_or_usual(self.dir);
        Ok(Self { store_dir: dir.clone(), dir, ..self })
    }

    pub(super) fn dir_or_usual(dir: PathBuf) -> PathBuf {
        if !dir.as_os_str().is_empty() {
            return dir;
        }
        let platform = dirs::state_dir().or_else(dirs::data_local_dir);
        platform.unwrap_or_else(|| "/var/lib".into()).join("wme-proxy")
    }
}

section! {
    pub struct Log {
        level: Targets = "info" => reloads,
        format: LogFormat = "auto",
        access: bool = "true" => reloads,
    }
}

#[derive(Default, PartialEq)]
pub enum LogFormat {
    #[default]
    Json,
    Text,
}

impl Value for LogFormat {
    fn parse(text: &str) -> Parsed<Self> {
        match text.to_lowercase().as_str() {
            "auto" if std::io::stderr().is_terminal() => Ok(Self::Text),
            "auto" | "json" => Ok(Self::Json),
            "text" => Ok(Self::Text),
            _ => Err("must be auto, json or text".into()),
        }
    }
}
