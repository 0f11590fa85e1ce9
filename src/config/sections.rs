//! The sections of the settings, each with how it is read.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;
use rustls::sign::CertifiedKey;
use tracing_subscriber::filter::Targets;

use super::reader::Reader;
use super::{Error, HeaderNames, parse};
use crate::base::{Origin, Secret};
use crate::net::Egress;

#[derive(Clone, Debug, PartialEq)]
pub struct Account {
    pub username: String,
    pub password: Option<Secret>,
    pub refresh_token: Option<Secret>,
}

pub struct Listener {
    pub address: SocketAddr,
    pub identity: Option<Arc<CertifiedKey>>,
}

pub struct Server {
    pub listener: Listener,
    pub allow_anonymous: bool,
    pub max_body: u64,
    pub max_requests: u64,
    pub idle_timeout: Duration,
    pub drain: Duration,
}

pub struct Admin {
    pub listener: Listener,
    pub token: Option<Secret>,
}

pub struct Upstream {
    pub auth: Origin,
    pub api: Origin,
    pub realtime: Origin,
    pub roots: Vec<CertificateDer<'static>>,
    pub egress: Egress,
    pub drop_headers: HeaderNames,
    pub connect_timeout: Duration,
    pub response_timeout: Duration,
    pub idle_timeout: Duration,
    pub rate: Option<f64>,
    pub max_wait: Duration,
}

#[derive(Clone, Copy)]
pub struct Streams {
    pub resume: bool,
    /// Zero for none.
    pub heartbeat: Duration,
    pub ndjson_heartbeat: bool,
    pub share: bool,
    pub buffer: u64,
}

pub struct State {
    pub dir: PathBuf,
    /// Where the file store is: `dir`, except in the demo.
    pub store_dir: PathBuf,
    pub redis_url: Option<Secret>,
    pub redis_ca: Option<String>,
    pub key: Option<Secret>,
}

pub struct Log {
    pub filter: Targets,
    pub json: bool,
    pub access: bool,
}

impl Account {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        let username = reader.optional("account.username", |text| {
            Some(text.to_lowercase())
                .filter(|name| name.chars().count() <= 255)
                .ok_or("must be at most 255 characters")
        })?;
        let (password, refresh_token) =
            (reader.secret("account.password")?, reader.secret("account.refresh_token")?);
        let missing = match username.filter(|name| !name.is_empty()) {
            None => {
                "no account is set: set WME_USERNAME and WME_PASSWORD (or [account] in proxy.toml), or try `wme-proxy demo`, which needs none"
            }
            Some(_) if password.is_none() && refresh_token.is_none() => {
                "the account has no password: set WME_PASSWORD or account.password_file (or WME_REFRESH_TOKEN)"
            }
            Some(username) => return Ok(Self { username, password, refresh_token }),
        };
        Err(Error(missing.to_owned()))
    }
}

impl Listener {
    pub fn is_on_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    fn read(reader: &mut Reader, section: &str) -> Result<Self, Error> {
        Ok(Self {
            address: reader.get(&format!("{section}.listen"), parse::address)?,
            identity: reader.identity(section)?,
        })
    }
}

impl Server {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        Ok(Self {
            listener: Listener::read(reader, "server")?,
            allow_anonymous: reader.get("server.allow_anonymous", parse::flag)?,
            max_body: reader.get("server.max_body", parse::size)?,
            max_requests: reader.get("server.max_requests", |text| {
                Some(parse::count(text)?)
                    .filter(|most| (1..=10_000_000).contains(most))
                    .ok_or("must be from 1 to 10000000")
            })?,
            idle_timeout: reader.get("server.idle_timeout", parse::timeout)?,
            drain: reader.get("server.drain", parse::duration)?,
        })
    }
}

impl Admin {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        Ok(Self {
            listener: Listener::read(reader, "admin")?,
            token: reader.bearer("admin.token")?,
        })
    }
}

impl Upstream {
    pub(super) fn read(reader: &mut Reader, egress: Egress) -> Result<Self, Error> {
        let roots = reader.authorities("upstream.ca_file")?;
        let drop_headers = reader.optional("upstream.drop_headers", HeaderNames::parse)?;
        let upstream = Self {
            auth: reader.get("upstream.auth_url", Origin::parse)?,
            api: reader.get("upstream.api_url", Origin::parse)?,
            realtime: reader.get("upstream.realtime_url", Origin::parse)?,
            roots,
            egress,
            drop_headers: drop_headers.unwrap_or_default(),
            connect_timeout: reader.get("upstream.connect_timeout", parse::timeout)?,
            response_timeout: reader.get("upstream.response_timeout", parse::timeout)?,
            idle_timeout: reader.get("upstream.idle_timeout", parse::timeout)?,
            rate: reader.optional("upstream.rate", parse::rate)?,
            max_wait: reader.get("upstream.max_wait", parse::duration)?,
        };
        for origin in upstream.origins() {
            upstream.egress.proxy_for(origin).map_err(|unusable| Error(unusable.to_string()))?;
        }
        Ok(upstream)
    }

    pub fn origins(&self) -> [&Origin; 3] {
        [&self.auth, &self.api, &self.realtime]
    }
}

impl Streams {
    pub(super) fn read(reader: &Reader) -> Result<Self, Error> {
        let buffer = reader.get("streams.buffer", parse::size)?;
        if buffer < 1 << 10 {
            let cure = "must be at least 1KiB; to share nothing, set streams.share = false";
            return Err(reader.error("streams.buffer", cure));
        }
        Ok(Self {
            resume: reader.get("streams.resume", parse::flag)?,
            heartbeat: reader.get("streams.heartbeat", parse::duration)?,
            ndjson_heartbeat: reader.get("streams.ndjson_heartbeat", parse::flag)?,
            share: reader.get("streams.share", parse::flag)?,
            buffer,
        })
    }
}

impl State {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        let (redis_url, key) = (reader.secret("state.redis_url")?, reader.secret("state.key")?);
        if key.as_ref().is_some_and(|key| key.expose().len() < 16) {
            return Err(reader.error(
                "state.key",
                "must be at least 16 characters; `openssl rand -hex 32` makes a good one",
            ));
        }
        if redis_url.is_some() && key.is_none() {
            return Err(reader.error("state.redis_url", "needs state.key, which seals the secrets kept in Redis; give all replicas the same"));
        }
        Ok(Self {
            dir: Self::dir(reader),
            store_dir: Self::dir(reader),
            redis_url,
            redis_ca: reader.text("state.redis_ca_file")?,
            key,
        })
    }

    pub(super) fn dir(reader: &Reader) -> PathBuf {
        let platform =
            || dirs::state_dir().or_else(dirs::data_local_dir).unwrap_or_else(|| "/var/lib".into());
        reader.path("state.dir").unwrap_or_else(|| platform().join("wme-proxy"))
    }
}

impl Log {
    pub(super) fn read(reader: &Reader) -> Result<Self, Error> {
        Ok(Self {
            filter: reader.get("log.level", parse::log_filter)?,
            json: reader.get("log.format", |text| match text.to_lowercase().as_str() {
                "auto" => Ok(!std::io::stderr().is_terminal()),
                "json" => Ok(true),
                "text" => Ok(false),
                _ => Err("must be auto, json or text"),
            })?,
            access: reader.get("log.access", parse::flag)?,
        })
    }
}
