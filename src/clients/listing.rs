//! The clients as admins see them. It holds no key, and no whole hash.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Clients;
use super::change::version_of;
use super::roster::{Key, Pause};
use crate::base::lock;
use crate::config::Definition;

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct ClientInfo {
    pub name: String,
    /// False for a client of the settings, which the API can only pause and resume.
    pub stored: bool,
    /// As `PUT` takes them.
    #[schema(value_type = Object)]
    pub settings: Definition,
    /// Of a stored client's settings, for `If-Match`.
    pub version: Option<String>,
    /// Those of a client in the settings are not listed.
    pub keys: Vec<KeyInfo>,
    pub paused: Option<PauseInfo>,
    /// Why it is not in force.
    pub problem: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyInfo {
    /// The first 12 digits of the key's SHA-256.
    pub id: String,
    pub created_at: String,
    pub expires_at: Option<String>,
    pub expired: bool,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct PauseInfo {
    pub at: String,
    /// The admin's name.
    pub by: String,
    pub reason: Option<String>,
}

impl Clients {
    /// By name. Of two with one name, the one in force comes first.
    pub fn list(&self) -> Vec<ClientInfo> {
        let (inputs, now) = (lock(&self.inputs), self.clock.now());
        let roster = inputs.stored.clone().unwrap_or_default().roster;
        let pause = |name: &str| roster.get(name)?.pause.as_ref().map(PauseInfo::from);
        let key = |key: &Key| KeyInfo {
            id: key.id(),
            created_at: key.created_at.to_string(),
            expires_at: key.expires_at.map(|at| at.to_string()),
            expired: !key.is_valid(now),
        };
        let stored = roster.defined().map(|(name, definition, entry)| ClientInfo {
            name: name.clone(),
            stored: true,
            settings: definition.clone(),
            version: Some(version_of(Some(definition))),
            keys: entry.keys.iter().map(key).collect(),
            paused: pause(name),
            problem: inputs.problems.get(name).cloned(),
        });
        let configured = inputs.of_the_settings();
        let configured = configured.iter().map(|client| ClientInfo {
            name: client.name.clone(),
            settings: client.definition(),
            paused: pause(&client.name),
            ..ClientInfo::default()
        });
        let mut all = Vec::from_iter(configured.chain(stored));
        let has_left = |name: &&String| all.iter().all(|client| client.name != **name);
        let left = Vec::from_iter(roster.paused().filter(has_left).map(|name| ClientInfo {
            name: name.clone(),
            paused: pause(name),
            problem: Some(
                "it has left the settings; its pause stays until it is resumed".to_owned(),
            ),
            ..ClientInfo::default()
        }));
        all.extend(left);
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }

    /// The clients in force that are paused.
    pub fn pauses(&self) -> Vec<(String, PauseInfo)> {
        let pause = |meter: &super::Meter| {
            Some((meter.name.clone(), meter.pause.load().as_deref()?.into()))
        };
        self.all().iter().filter_map(|client| pause(&client.meter)).collect()
    }
}

impl From<&Pause> for PauseInfo {
    fn from(Pause { at, by, reason }: &Pause) -> Self {
        Self { at: at.to_string(), by: by.clone(), reason: reason.clone() }
    }
}
