//! The name and default of every setting, gathered from the sections' fields. `docs/configuration.md`
//! is tested against this table.

use std::sync::LazyLock;

use super::admins::AdminSection;
use super::clients::ClientSection;
use super::issuers::IssuerSection;
use super::section::Field;
use super::values::Kind;
use super::{Account, Admin, Cache, Downloads, Log, Server, State, Streams, Upstream};

pub static KEYS: LazyLock<Vec<Key>> = LazyLock::new(|| {
    let sections = [
        Account::keys(Key::new("account")),
        Server::keys(Key::new("server")),
        Admin::keys(Key::new("admin")),
        Upstream::keys(Key::new("upstream")),
        ClientSection::keys(Key::new("clients.NAME")),
        AdminSection::keys(Key::new("admins.NAME")),
        IssuerSection::keys(Key::new("issuers.NAME")),
        Cache::keys(Key::new("cache")),
        Downloads::keys(Key::new("downloads")),
        Streams::keys(Key::new("streams")),
        State::keys(Key::new("state")),
        Log::keys(Key::new("log")),
    ];
    sections.into_iter().flatten().collect()
});

pub struct Key {
    /// `NAME` stands for the name of a client, an admin or an issuer.
    pub name: String,
    pub default: Option<&'static str>,
    /// Never shown, and has a `…_file` twin.
    pub secret: bool,
    /// A change applies without a restart.
    pub reloads: bool,
    pub(super) kind: Kind,
}

impl Key {
    pub(super) fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), default: None, secret: false, reloads: false, kind: Kind::Plain }
    }

    pub(super) fn default(self, text: &'static str) -> Self {
        Self { default: Some(text), ..self }
    }

    pub(super) fn reloads(self) -> Self {
        Self { reloads: true, ..self }
    }

    /// The name, and that of a secret's twin.
    pub(super) fn spellings(&self) -> impl DoubleEndedIterator<Item = String> {
        [self.name.clone()].into_iter().chain(self.secret.then(|| format!("{}_file", self.name)))
    }

    pub(super) fn of_kind(self, kind: Kind) -> Self {
        Self { kind, secret: kind == Kind::Secret, ..self }
    }
}

/// The entry for a full name such as `clients.search.key_file`.
pub fn find(name: &str) -> Option<&'static Key> {
    let name = match Named::of(name) {
        Some(Named { kind, setting, .. }) => format!("{kind}.NAME.{setting}"),
        None => name.to_owned(),
    };
    KEYS.iter().find(|key| {
        key.name == name || (key.secret && name.strip_suffix("_file") == Some(&key.name))
    })
}

/// Whether this names a secret, or its `…_file` twin.
pub fn is_secret(name: &str) -> bool {
    find(name).is_some_and(|key| key.secret)
}

/// The secret whose `…_file` twin this is.
pub fn secret_of(name: &str) -> Option<&str> {
    name.strip_suffix("_file").filter(|_| is_secret(name))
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
        .flat_map(Key::spellings)
        .map(|real| real.replace("NAME", client))
        // Of equals, the first.
        .rev()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .unwrap_or_default()
}

/// Checks the name of a client, an admin or an issuer. It goes into logs, metric labels and stored
/// counters as it is.
pub fn section_name(name: &str) -> Result<String, &'static str> {
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let valid = plain && (1..=64).contains(&name.len()) && name != "anonymous" && name != "-";
    valid
        .then(|| name.to_owned())
        .ok_or("a name is 1 to 64 letters, digits, - or _, and not `anonymous`")
}
