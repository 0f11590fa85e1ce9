//! The settings and the roster together: which stored clients count, and whether the proxy is open to all.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::grant::Grants;
use super::roster::Roster;
use crate::base::clock::Time;
use crate::config::{self, ClientReader, Config};

const NO_CLIENT: &str = "There is no client, so every request gets 401. Define one, or set \
    server.allow_anonymous to let everyone in.";
const RESTART_OPENS: &str = " Do so before a restart, which may let everyone in on loopback.";
const LOST: &str = "The stored clients are gone from the store, and their keys get 401. Restore it, or make \
    them again. To go on without them, delete has-clients-* in state.dir and restart.";
const MAY_OPEN: &str = "server.allow_anonymous would let everyone in if the stored clients and state.dir were \
    both lost. Unset it.";

/// What the clients were last made from, and what came of it.
pub struct Inputs {
    pub config: Arc<Config>,
    /// `None` until the store has been read.
    pub stored: Option<Known>,
    /// The proxy began on loopback with no clients in its settings, and has had none there since.
    was_always_open: bool,
    pub grants: Grants,
    /// By name, why a stored client is not in force.
    pub problems: BTreeMap<String, String>,
}

#[derive(Clone, Default, PartialEq)]
pub struct Known {
    pub roster: Arc<Roster>,
    /// Whether `state.dir` said at the start that clients have been stored.
    pub is_marked: bool,
}

impl Inputs {
    pub fn new(config: &Arc<Config>) -> Self {
        Self {
            config: config.clone(),
            stored: None,
            was_always_open: config.server.listener.is_on_loopback(),
            grants: Grants::default(),
            problems: BTreeMap::new(),
        }
    }

    pub fn configure(&mut self, config: &Arc<Config>) {
        self.config = config.clone();
        self.was_always_open &= config.clients.is_empty();
    }

    /// Whether anonymous callers get in. Neither a store that fails nor one that was emptied may cause that.
    pub fn is_open(&self) -> bool {
        let Some(Known { roster, is_marked }) = &self.stored else { return false };
        let is_allowed = self.config.server.allow_anonymous;
        self.config.clients.is_empty()
            && match roster.has_had_clients {
                true => is_allowed && roster.defined().next().is_none(),
                false => !is_marked && (is_allowed || self.was_always_open),
            }
    }

    /// The clients of the settings, or else those of a proxy that is open.
    pub fn of_the_settings(&self) -> Vec<config::Client> {
        match self.is_open() {
            true => [&[config::Client::anonymous()], &self.config.example_clients[..]].concat(),
            false => self.config.clients.clone(),
        }
    }

    /// The stored clients that are in force, with the keys that have not expired.
    pub fn read_stored(&mut self, roster: &Roster, now: Time) -> Vec<config::Client> {
        let (mut reader, mut clients) = (ClientReader::new(&self.config), Vec::new());
        self.problems.clear();
        for (name, definition, entry) in roster.defined() {
            let hashes = entry.keys.iter().filter(|key| key.is_valid(now)).map(|key| key.sha256);
            let problem = if self.config.clients.iter().any(|client| client.name == *name) {
                "the settings have a client of its name. If that is removed, the stored one's keys work again, unless `client remove-key` has removed them".to_owned()
            } else {
                match reader.read(name, definition, hashes) {
                    Ok(client) => {
                        clients.push(client);
                        continue;
                    }
                    Err(config::Error(mistake)) => mistake,
                }
            };
            self.problems.insert(name.clone(), problem);
        }
        clients
    }

    pub fn warnings(&self, has_no_client: bool) -> Vec<String> {
        let Some(Known { roster, is_marked }) = &self.stored else { return Vec::new() };
        let mut warnings = Vec::new();
        if *is_marked && !roster.has_had_clients {
            warnings.push(LOST.to_owned());
        } else if has_no_client {
            warnings.push(
                [NO_CLIENT, if roster.has_had_clients { "" } else { RESTART_OPENS }].concat(),
            );
        } else if self.config.server.allow_anonymous
            && self.config.clients.is_empty()
            && !self.is_open()
        {
            warnings.push(MAY_OPEN.to_owned());
        }
        let unused = |(name, why)| format!("The stored client {name} is not in force: {why}.");
        warnings.extend(self.problems.iter().take(5).map(unused));
        warnings
    }
}
