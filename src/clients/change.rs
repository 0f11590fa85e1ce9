//! What admins may change in the roster, and why a change is refused. It does no I/O.

use super::roster::{Entry, Key, Pause, Roster};
use crate::base::clock::Time;
use crate::base::sha256;
use crate::config::{
    self, ClientReader, Config, Credential, Definition, MAX_CLIENTS, section_name,
};

#[derive(Clone)]
pub enum Change {
    /// Makes the client, or replaces its settings. Its keys stay, unless the definition lists them.
    Set {
        definition: Definition,
        /// Only if its settings still have this [`version_of`].
        if_version: Option<String>,
    },
    Remove,
    AddKey(Key),
    /// By its id.
    RemoveKey(String),
    Pause(Pause),
    Resume,
}

/// Why a change was not made, with the cure.
#[derive(Debug, thiserror::Error)]
pub enum Rejection {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Missing(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    StoreFailed(String),
}

impl Change {
    /// `is_known` if there is a client of this name, from anywhere. On failure the roster is as it was.
    pub fn apply(
        self,
        roster: &mut Roster,
        name: &str,
        is_known: bool,
        config: &Config,
        now: Time,
    ) -> Result<(), Rejection> {
        let mut entry = roster.get(name).cloned().unwrap_or_default();
        let is_stored = entry.definition.is_some();
        let is_in_settings = |name: &str| config.clients.iter().any(|client| client.name == name);
        match self {
            Self::Pause(pause) if is_known || is_stored => entry.pause = Some(pause),
            Self::Resume if is_known || is_stored || entry.pause.is_some() => entry.pause = None,
            // Also of a stored client that the settings hide, whose keys would otherwise come back.
            Self::RemoveKey(id) if entry.keys.iter().any(|key| key.id() == id) => {
                entry.keys.retain(|key| key.id() != id)
            }
            _ if is_in_settings(name) => {
                return Err(Rejection::Conflict(format!(
                    "{name} is defined in the settings, so change it there; here it can only be paused and resumed"
                )));
            }
            Self::Set { if_version: Some(version), .. }
                if version != version_of(entry.definition.as_ref()) =>
            {
                return Err(Rejection::Conflict(
                    "another admin has just changed this client, so nothing was done; try again"
                        .to_owned(),
                ));
            }
            Self::Set { mut definition, .. } => {
                section_name(name).map_err(|rule| Rejection::Invalid(rule.to_owned()))?;
                let stored = roster.defined().filter(|(name, ..)| !is_in_settings(name)).count();
                if !is_stored && config.clients.len() + stored >= MAX_CLIENTS {
                    return Err(Rejection::Conflict(format!(
                        "there are {MAX_CLIENTS} clients, counting those in the settings, which is the most; remove one"
                    )));
                }
                let client = check(roster, name, &definition, &entry.keys, config)?;
                if definition.remove("key_sha256").is_some() {
                    entry.keys = keys_of(&client, &entry.keys, now);
                }
                entry.definition = Some(definition);
            }
            Self::Remove if is_stored => {
                if config.server.allow_anonymous
                    && config.clients.is_empty()
                    && roster.defined().count() == 1
                {
                    return Err(Rejection::Conflict(format!(
                        "{name} is the last client, so removing it would let everyone in; pause it, or first unset server.allow_anonymous"
                    )));
                }
                entry = Entry::default();
            }
            Self::AddKey(key) if is_stored => {
                entry.keys.retain(|other| other.is_valid(now) && other.sha256 != key.sha256);
                entry.keys.push(key);
                check(
                    roster,
                    name,
                    &entry.definition.clone().unwrap_or_default(),
                    &entry.keys,
                    config,
                )?;
            }
            Self::RemoveKey(_) if is_stored => {
                return Err(Rejection::Missing(format!(
                    "{name} has no key with that id; `wme-proxy admin client list` has the ids"
                )));
            }
            _ => {
                let message = "there is no such client; `wme-proxy admin client list` has them, and `client set` makes one";
                return Err(Rejection::Missing(message.to_owned()));
            }
        }
        roster.set(name, entry, now);
        Ok(())
    }
}

/// Tells one state of a stored client's settings from another.
pub fn version_of(definition: Option<&Definition>) -> String {
    let hash =
        |definition| hex::encode(&sha256(&serde_json::to_vec(definition).unwrap_or_default())[..6]);
    definition.map_or("none".to_owned(), hash)
}

/// Reads the client alone, and then after all others: a credential that it shares is a conflict.
fn check(
    roster: &Roster,
    name: &str,
    definition: &Definition,
    keys: &[Key],
    config: &Config,
) -> Result<config::Client, Rejection> {
    let read =
        |mut reader: ClientReader| reader.read(name, definition, keys.iter().map(|key| key.sha256));
    read(ClientReader::alone()).map_err(|config::Error(mistake)| Rejection::Invalid(mistake))?;
    let mut reader = ClientReader::new(config);
    for (other, definition, entry) in roster.defined().filter(|(other, ..)| *other != name) {
        let _ = reader.read(other, definition, entry.keys.iter().map(|key| key.sha256));
    }
    read(reader).map_err(|config::Error(mistake)| Rejection::Conflict(mistake))
}

/// Those that are among the `old` keys keep their dates.
fn keys_of(client: &config::Client, old: &[Key], now: Time) -> Vec<Key> {
    let key = |credential: &Credential| {
        let &Credential::Key(sha256) = credential else { return None };
        let kept = old.iter().find(|key| key.sha256 == sha256).cloned();
        kept.or(Some(Key { sha256, created_at: now, expires_at: None }))
    };
    client.credentials.iter().filter_map(key).collect()
}
