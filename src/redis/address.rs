//! A `redis_url`: one server, the sentinels that know the primary, or some nodes of a Cluster.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use percent_encoding::percent_decode_str;
use redis::{Client, ConnectionInfo, ErrorKind, IntoConnectionInfo, RedisError, TlsCertificates};

use crate::base::health::Error;
use crate::base::{Secret, printable};
use crate::config;
use crate::net::tls_failure;

const SENTINEL_PORT: u16 = 26379;
const REDIS_PORT: u16 = 6379;

/// Where Redis is. It has no `Debug`, as it holds the password.
pub struct Address {
    pub topology: Topology,
    section: Section,
    /// `redis://` or `rediss://`.
    scheme: String,
    /// `USER:PASSWORD@` as it was written, or nothing.
    credentials: String,
    ca: Option<String>,
    password: Option<Secret>,
    /// A Redis that has answered at this address speaks its scheme, so it gets no hint about TLS.
    pub has_answered: AtomicBool,
}

/// The section of the settings that an address is from.
#[derive(Clone, Copy)]
pub enum Section {
    State,
    Cache,
}

pub enum Topology {
    Single(Box<ConnectionInfo>),
    Sentinel { sentinels: Vec<String>, name: String, database: u32 },
    Cluster(Vec<String>),
}

/// Whether a Cluster's refusal means that the keys' slot is on its way to another node.
pub fn is_slot_moving(error: &RedisError) -> bool {
    matches!(error.code(), Some("TRYAGAIN" | "ASK" | "MOVED"))
}

impl Address {
    pub fn parse(section: Section, url: &Secret, ca: Option<&str>) -> Result<Self, config::Error> {
        let malformed = || section.malformed();
        let mut address = Self::split(section, url.expose().trim()).ok_or_else(malformed)?;
        address.ca = ca.map(str::to_owned);
        let servers = match &address.topology {
            Topology::Single(info) => Ok(vec![ConnectionInfo::clone(info)]),
            Topology::Sentinel { sentinels: hosts, .. } | Topology::Cluster(hosts) => {
                hosts.iter().map(|host| address.server(host, 0)).collect()
            }
        };
        for server in servers.map_err(|_| malformed())? {
            address.password = server.redis_settings().password().map(Secret::from);
            address.client(server).map_err(|_| {
                let cure = "must hold PEM certificates, and needs a rediss:// URL";
                config::Error(format!("{} {cure}", section.ca_setting()))
            })?;
        }
        Ok(address)
    }

    fn split(section: Section, url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let scheme = scheme.to_lowercase();
        let (scheme, kind) = scheme.split_once('+').unwrap_or((&scheme, ""));
        let (credentials, rest) = rest.split_at(rest.rfind('@').map_or(0, |at| at + 1));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let path: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
        let sentinel = |name: &str, database| {
            let name = percent_decode_str(name).decode_utf8().ok()?.into_owned();
            Some(Topology::Sentinel { sentinels: list(hosts, SENTINEL_PORT)?, name, database })
        };
        let topology = match (kind, &path[..]) {
            ("sentinel" | "cluster", _) if credentials.contains(['/', '?', '#']) => return None,
            ("sentinel" | "cluster", _) if rest.contains(['?', '#']) => return None,
            ("sentinel", [name]) => sentinel(name, 0)?,
            ("sentinel", [name, database]) => sentinel(name, database.parse().ok()?)?,
            ("cluster", [] | ["0"]) => Topology::Cluster(list(hosts, REDIS_PORT)?),
            _ => Topology::Single(Box::new(url.into_connection_info().ok()?)),
        };
        Some(Self {
            topology,
            section,
            scheme: format!("{scheme}://"),
            credentials: credentials.to_owned(),
            ca: None,
            password: None,
            has_answered: AtomicBool::new(false),
        })
    }

    /// `host` is `HOST:PORT`.
    pub fn server(&self, host: &str, database: u32) -> Result<ConnectionInfo, RedisError> {
        format!("{}{}{host}/{database}", self.scheme, self.credentials).into_connection_info()
    }

    pub fn server_without_password(&self, host: &str) -> Result<ConnectionInfo, RedisError> {
        format!("{}{host}", self.scheme).into_connection_info()
    }

    pub fn client(&self, server: ConnectionInfo) -> Result<Client, RedisError> {
        match self.certificates() {
            None => Client::open(server),
            Some(certificates) => Client::build_with_tls(server, certificates),
        }
    }

    pub fn has_tls(&self) -> bool {
        matches!(self.scheme.as_str(), "rediss://" | "valkeys://")
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.topology, Topology::Cluster(_))
    }

    pub fn certificates(&self) -> Option<TlsCertificates> {
        let root_cert = self.ca.clone()?.into_bytes();
        Some(TlsCertificates { client_tls: None, root_cert: Some(root_cert) })
    }

    pub fn unreachable(&self, cause: impl ToString) -> Error {
        let cause = self.scrub(cause);
        let url = self.section.url_setting();
        Error::Unreachable(format!(
            "cannot use Redis: {cause}; check that it runs and that {url} is right"
        ))
    }

    pub fn failed(&self, error: &RedisError) -> Error {
        match tls_failure::of_server(error, self.section.ca_setting()) {
            Some(why) => Error::Unreachable(format!("cannot use Redis: TLS failed: {why}")),
            None if !self.has_tls()
                && !self.has_answered.load(Relaxed)
                && error.is_connection_dropped()
                && !error.is_connection_refusal() =>
            {
                self.unreachable(format_args!("{error} (a port with TLS needs rediss://)"))
            }
            None if error.kind() == ErrorKind::AuthenticationFailed => {
                let (cause, cure) = (self.scrub(error), self.login_cure());
                Error::Unreachable(format!("cannot use Redis: {cause}; {cure}"))
            }
            None if error.kind() == ErrorKind::ClusterConnectionNotFound => self.unreachable(
                "no node can be reached at the address that the Cluster announces for it (with TLS, \
                 list each node by a name that its certificate has)",
            ),
            None => self.unreachable(error),
        }
    }

    pub fn refused(&self, error: &RedisError) -> Error {
        let url = self.section.url_setting();
        let cure = match error.code() {
            Some("OOM") => "raise its maxmemory".to_owned(),
            Some("READONLY") => format!("point {url} at the primary, or use redis+sentinel://"),
            _ if self.is_cluster() && is_slot_moving(error) => {
                "let the slot finish its move".to_owned()
            }
            Some("MOVED") => format!("it is a Cluster, so begin {url} with redis+cluster://"),
            Some("NOAUTH" | "NOPERM") => self.login_cure(),
            _ if error.detail().is_some_and(|text| text.contains("user executing the script")) => {
                format!("let the user in {url} run what `wme-proxy check --online` names")
            }
            _ => format!("see its log, and check that {url} is right"),
        };
        let detail = error.detail().map_or_else(|| error.to_string(), str::to_owned);
        // What follows names the script and its line.
        let detail = detail.split(" script: ").next().unwrap_or_default().trim_end_matches('.');
        Error::Refused(format!("Redis refuses: {}; {cure}", self.scrub(detail)))
    }

    fn login_cure(&self) -> String {
        format!("check the user and the password in {}", self.section.url_setting())
    }

    /// A server that does not know a command quotes its arguments.
    fn scrub(&self, cause: impl ToString) -> String {
        let mut text = cause.to_string();
        if let Some(password) = self.password.as_ref().filter(|word| !word.expose().is_empty()) {
            text = text.replace(password.expose(), "(hidden)");
        }
        let text = text.split("with args beginning with").next().unwrap_or_default();
        printable(text).chars().take(300).collect()
    }
}

/// `HOST:PORT` for each of the hosts between commas.
fn list(hosts: &str, default_port: u16) -> Option<Vec<String>> {
    let with_port = |host: &str| match host.trim() {
        "" => None,
        host if host.ends_with(']') || !host.contains(':') => {
            Some(format!("{host}:{default_port}"))
        }
        host => Some(host.to_owned()),
    };
    hosts.split(',').map(with_port).collect()
}

impl Section {
    fn url_setting(self) -> &'static str {
        match self {
            Self::State => "state.redis_url",
            Self::Cache => "cache.redis_url",
        }
    }

    fn ca_setting(self) -> &'static str {
        match self {
            Self::State => "state.redis_ca_file",
            Self::Cache => "cache.redis_ca_file",
        }
    }

    fn malformed(self) -> config::Error {
        config::Error(format!(
            "{} must look like redis://:PASSWORD@HOST:6379/0, \
             redis+sentinel://:PASSWORD@HOST:26379,HOST:26379/NAME or \
             redis+cluster://:PASSWORD@HOST:6379,HOST:6379 (rediss for TLS), with the password \
             percent-encoded",
            self.url_setting()
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Option<String> {
        let address = Address::parse(Section::State, &url.into(), None).ok()?;
        let password = address.password.as_ref().map_or("", Secret::expose);
        Some(match &address.topology {
            Topology::Single(info) => format!("{password} {}", info.addr()),
            Topology::Sentinel { sentinels, name, database } => {
                format!("{password} {} {name} {database}", sentinels.join(" "))
            }
            Topology::Cluster(nodes) => format!("{password} {}", nodes.join(" ")),
        })
    }

    #[test]
    fn each_form_is_read() {
        for (url, expected) in [
            ("redis://:p%40ss@a:1/2\n", "p@ss a:1"),
            ("redis+unix:///run/redis.sock", " /run/redis.sock"),
            ("redis+sentinel://a:1,b/main", " a:1 b:26379 main 0"),
            ("rediss+sentinel://me:p%2C@[::1], b:2/my%20set/3", "p, [::1]:26379 b:2 my set 3"),
            ("redis+cluster://:p,q@a,[::1]:2/", "p,q a:6379 [::1]:2"),
        ] {
            assert_eq!(parse(url).as_deref(), Some(expected));
        }
    }

    #[test]
    fn what_would_be_misread_is_refused() {
        for url in [
            "redis+sentinel://a:1",
            "redis+sentinel://a:1,/main",
            "redis+sentinel://a:port/main",
            "redis+sentinel://:1/2@a/main",
            "redis+sentinel://a/main?db=1",
            "redis+cluster://a/3",
            "redis+cluster://",
            "http+cluster://a",
            "redis+sentinal://a/main",
        ] {
            assert_eq!(parse(url), None, "{url}");
        }
    }
}
