//! Clients as the admin API takes and shows them: a `[clients.NAME]` section as JSON.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::clients::{Client, ClientSection};
use super::credentials::{Credential, Register};
use super::keys::{self, KEYS};
use super::layers::Layer;
use super::settings::Settings;
use super::{Config, Error, file};
use crate::wme::Quota;

/// The keys of a `[clients.NAME]` section.
pub type Definition = Map<String, Value>;

/// Reads clients by the rules of the settings. None may have a credential of the settings, or of one that
/// was read before it.
pub struct ClientReader<'a> {
    register: Register<'a>,
    can_resume: bool,
}

impl<'a> ClientReader<'a> {
    pub fn new(config: &'a Config) -> Self {
        let mut register = Register::new(Some(&config.issuers), config.admin.token.as_ref());
        config.clients.iter().for_each(|it| register.insert("clients", &it.name, &it.credentials));
        config.admins.iter().for_each(|it| register.insert("admins", &it.name, &it.credentials));
        Self { register, can_resume: config.streams.resume }
    }

    /// One that knows of no issuer, setting or other client, and so finds only a definition's own mistakes.
    pub fn alone() -> Self {
        Self { register: Register::new(None, None), can_resume: true }
    }

    /// The client has the keys with these `hashes`, unless its definition has `key_sha256`.
    pub fn read(
        &mut self,
        name: &str,
        definition: &Definition,
        hashes: impl Iterator<Item = [u8; 32]>,
    ) -> Result<Client, Error> {
        let section = format!("clients.{name}.");
        let table = toml::Table::deserialize(Value::from(definition.clone())).map_err(|_| {
            Error("a setting is null or too large; leave it out to unset it".to_owned())
        })?;
        let mut values = BTreeMap::new();
        file::flatten(&section, &table, &mut values)
            .map_err(|_| Error(UNKNOWN_SHAPE.to_owned()))?;
        values.remove(&format!("{section}budget."));
        // A secret would be stored as it is, and its twin would have the proxy read any file.
        if values.keys().any(|name| keys::find(name).is_none_or(|key| key.secret)) {
            return Err(unknown_setting());
        }
        let hashes = Value::from_iter(hashes.map(hex::encode)).to_string();
        values.entry(format!("{section}key_sha256")).or_insert(hashes);

        let values = values.into_iter().map(|(name, text)| (name, Some(text)));
        let mut settings = Settings::of(vec![Layer::new("the admin API", values)]);
        let clients = settings.named("clients", 1, |client: ClientSection, name, settings| {
            client.finish(name, &mut self.register, self.can_resume, settings)
        });
        settings.finish()?;
        clients.into_iter().flatten().next().ok_or_else(unknown_setting)
    }
}

impl Client {
    /// All of its section but its keys.
    pub fn definition(&self) -> Definition {
        let limits = Quota::ALL.map(|quota| (quota.name(), self.budget[quota as usize]));
        let limits = limits.into_iter().chain([("bytes", self.byte_budget)]);
        let budget = Value::from_iter(limits.filter_map(|(name, limit)| Some((name, limit?))));
        let (issuers, subjects): (Vec<_>, Vec<_>) = (self.credentials.iter())
            .filter_map(|credential| match credential {
                Credential::Subject { issuer, subject, .. } => Some((issuer, subject)),
                Credential::Key(_) => None,
            })
            .unzip();
        let text = |span| humantime::format_duration(span).to_string();
        let settings = [
            ("apis", Value::from_iter(self.apis.iter().map(|api| api.name()))),
            ("rate", json!(self.rate)),
            ("max_wait", json!(self.max_wait.map(text))),
            ("redeliver", json!(self.redeliver.map(text))),
            ("budget", budget),
            ("issuer", json!(issuers.first())),
            ("subject", json!(issuers.first().map(|_| subjects))),
        ];
        let set = settings.into_iter().filter(|(_, value)| !value.is_null());
        set.map(|(name, value)| (name.to_owned(), value)).collect()
    }
}

const UNKNOWN_SHAPE: &str =
    "each setting must be text, a number or a list of words, and keys are made by `client add-key`";

/// The name is not repeated, as it may be a pasted key.
fn unknown_setting() -> Error {
    let allowed = KEYS.iter().filter(|key| !key.secret);
    let names = Vec::from_iter(allowed.filter_map(|key| key.name.strip_prefix("clients.NAME.")));
    let names = names.join(", ");
    Error(format!("a stored client's settings are only {names}; `client add-key` makes its keys"))
}
