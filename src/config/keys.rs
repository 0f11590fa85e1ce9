//! Every setting's name and default. `docs/configuration.md` is tested against this table.

pub struct Key {
    /// `NAME` stands for the name of a client, an admin or an issuer.
    pub name: &'static str,
    pub default: Option<&'static str>,
    /// Never shown, and has a `…_file` twin.
    pub secret: bool,
    /// A change applies without a restart.
    pub reloads: bool,
}

pub const KEYS: &[Key] = &[
    optional("account.username"),
    secret("account.password").reloads(),
    secret("account.refresh_token").reloads(),
    preset("server.listen", "127.0.0.1:8080"),
    preset("server.allow_anonymous", "false").reloads(),
    preset("server.max_body", "1MiB").reloads(),
    preset("server.max_requests", "10000"),
    preset("server.idle_timeout", "620s").reloads(),
    preset("server.drain", "25s").reloads(),
    optional("server.tls.cert_file").reloads(),
    optional("server.tls.key_file").reloads(),
    preset("admin.listen", "127.0.0.1:9090"),
    secret("admin.token").reloads(),
    optional("admin.tls.cert_file").reloads(),
    optional("admin.tls.key_file").reloads(),
    preset("upstream.auth_url", "https://auth.enterprise.wikimedia.com"),
    preset("upstream.api_url", "https://api.enterprise.wikimedia.com"),
    preset("upstream.realtime_url", "https://realtime.enterprise.wikimedia.com"),
    optional("upstream.ca_file"),
    preset("upstream.connect_timeout", "10s"),
    preset("upstream.response_timeout", "60s"),
    preset("upstream.idle_timeout", "60s"),
    optional("upstream.drop_headers").reloads(),
    optional("upstream.rate").reloads(),
    preset("upstream.max_wait", "10s").reloads(),
    secret("clients.NAME.key").reloads(),
    optional("clients.NAME.key_sha256").reloads(),
    optional("clients.NAME.issuer").reloads(),
    optional("clients.NAME.subject").reloads(),
    optional("clients.NAME.apis").reloads(),
    optional("clients.NAME.rate").reloads(),
    optional("clients.NAME.budget.on_demand").reloads(),
    optional("clients.NAME.budget.snapshots").reloads(),
    optional("clients.NAME.budget.chunks").reloads(),
    optional("clients.NAME.budget.bytes").reloads(),
    secret("admins.NAME.key").reloads(),
    optional("admins.NAME.key_sha256").reloads(),
    optional("admins.NAME.issuer").reloads(),
    optional("admins.NAME.subject").reloads(),
    optional("admins.NAME.role").reloads(),
    optional("issuers.NAME.url").reloads(),
    optional("issuers.NAME.audience").reloads(),
    optional("issuers.NAME.ca_file").reloads(),
    optional("issuers.NAME.token_file").reloads(),
    optional("issuers.NAME.jwks_file").reloads(),
    preset("cache.max_size", "256MiB"),
    preset("cache.metadata_ttl", "1h"),
    preset("cache.on_demand_ttl", "0s"),
    preset("cache.stale_if_error", "0s"),
    secret("cache.redis_url").reloads(),
    optional("cache.redis_ca_file").reloads(),
    preset("downloads.redirects", "follow"),
    optional("downloads.cache_dir"),
    optional("downloads.cache_url"),
    preset("downloads.cache_size", "100GiB"),
    preset("downloads.min_free", "1GiB"),
    preset("downloads.connections", "8"),
    preset("streams.resume", "true"),
    preset("streams.heartbeat", "15s"),
    preset("streams.ndjson_heartbeat", "false"),
    preset("streams.share", "true"),
    preset("streams.buffer", "64MiB"),
    optional("state.dir"),
    secret("state.redis_url").reloads(),
    optional("state.redis_ca_file").reloads(),
    secret("state.key").reloads(),
    preset("log.level", "info").reloads(),
    preset("log.format", "auto"),
    preset("log.access", "true").reloads(),
];

/// The entry for a full name such as `clients.search.key_file`.
pub fn find(name: &str) -> Option<&'static Key> {
    let name = match Named::of(name) {
        Some(Named { kind, setting, .. }) => format!("{kind}.NAME.{setting}"),
        None => name.to_owned(),
    };
    KEYS.iter().find(|key| {
        key.name == name || (key.secret && name.strip_suffix("_file") == Some(key.name))
    })
}

/// A secret's `…_file` twin, or that twin's secret.
pub fn twin(name: &str) -> Option<String> {
    find(name).filter(|key| key.secret)?;
    Some(name.strip_suffix("_file").map_or_else(|| format!("{name}_file"), str::to_owned))
}

/// The kinds of section that have a name.
pub const NAMED: [&str; 3] = ["clients", "admins", "issuers"];

/// A full name such as `clients.search.rate`, in its parts.
pub struct Named<'a> {
    pub kind: &'a str,
    pub name: &'a str,
    pub setting: &'a str,
}

impl<'a> Named<'a> {
    pub fn of(key: &'a str) -> Option<Self> {
        let (kind, rest) = key.split_once('.').filter(|(kind, _)| NAMED.contains(kind))?;
        let (name, setting) = rest.split_once('.')?;
        Some(Self { kind, name, setting })
    }
}

/// The real key that a misspelt one most likely means.
pub fn nearest(name: &str) -> String {
    let parts: Vec<_> = name.split('.').collect();
    let client = if let [_, client, _, ..] = parts[..] { client } else { "NAME" };
    let last = |name: &str| name.rsplit('.').next().unwrap_or_default().to_owned();
    let likeness = |real: &String| {
        // The last word weighs extra, so that a right key in a wrong section is found.
        let whole =
            if parts.len() > 1 { strsim::normalized_damerau_levenshtein(name, real) } else { 0.0 };
        whole + strsim::normalized_damerau_levenshtein(&last(name), &last(real)) / 2.0
    };
    KEYS.iter()
        .flat_map(|key| {
            [Some(key.name.to_owned()), key.secret.then(|| format!("{}_file", key.name))]
        })
        .flatten()
        .map(|real| real.replace("NAME", client))
        // Of equals, the first.
        .rev()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .unwrap_or_default()
}

const fn optional(name: &'static str) -> Key {
    Key { name, default: None, secret: false, reloads: false }
}

const fn preset(name: &'static str, default: &'static str) -> Key {
    Key { default: Some(default), ..optional(name) }
}

const fn secret(name: &'static str) -> Key {
    Key { secret: true, ..optional(name) }
}

impl Key {
    const fn reloads(self) -> Self {
        Self { reloads: true, ..self }
    }
}
