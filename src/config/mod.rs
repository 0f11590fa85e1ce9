//! The settings. figment merges them from the `layers`, and extracts them into the `sections`.

mod admins;
mod bucket;
mod clients;
mod credentials;
pub mod file;
mod header_names;
mod issuers;
pub mod keys;
mod layers;
mod listener;
mod local;
mod redis_url;
mod salvage;
mod section;
mod sections;
mod settings;
mod slips;
mod sources;
mod stored_clients;
mod text;
mod values;

use std::path::PathBuf;
use std::sync::Arc;

use admins::{AdminSection, MAX_ADMINS};
pub use admins::{NamedAdmin, Role};
pub use bucket::Bucket;
use clients::ClientSection;
pub use clients::{Client, MAX_CLIENTS};
pub use credentials::Credential;
use credentials::Register;
pub use header_names::HeaderNames;
pub use issuers::{Discovery, Issuer, KeySource};
use issuers::{IssuerSection, MAX_ISSUERS};
pub use keys::section_name;
pub use listener::Listener;
pub use local::Local;
pub use sections::{
    Account, Admin, Cache, Downloads, Log, LogFormat, Server, State, Streams, Upstream,
};
use settings::{Listing, Settings};
pub use slips::slip_in;
pub use sources::{Sources, variable_for};
pub use stored_clients::{ClientReader, Definition};
pub use text::{Stamp, read_text};
pub use values::Value;

use crate::base::{Origin, sha256};
use crate::net::{Connector, Egress};
use crate::wme::{Api, AuthClient};

const CLIENT_VARIABLES: &str = "WME_PROXY__CLIENTS__";

/// One line that names each wrong setting, its source and the cure. It ends the process with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

pub struct Config {
    pub account: Account,
    pub server: Server,
    pub admin: Admin,
    pub upstream: Upstream,
    pub clients: Vec<Client>,
    /// See [`Sources::example_clients`].
    pub example_clients: Vec<Client>,
    pub admins: Vec<NamedAdmin>,
    pub issuers: Vec<Issuer>,
    pub cache: Cache,
    pub downloads: Downloads,
    pub streams: Streams,
    pub state: State,
    pub log: Log,
    pub listing: Listing,
    /// What is allowed, but probably not meant.
    pub warnings: Vec<String>,
}

impl Config {
    /// The settings to start with.
    pub fn load(sources: &Sources) -> Result<Self, Error> {
        let config = Self::read(sources)?;
        config.check_exposure(sources)?;
        Ok(config)
    }

    /// The settings for a running proxy, which lets nobody in where a new one would not start.
    pub fn read(sources: &Sources) -> Result<Self, Error> {
        let mut settings = Settings::gather(sources)?;
        let (env, all) = (&sources.env, &mut settings);
        let egress = Egress::read(env);
        let admin = all.section("admin", Admin::finish);
        let issuers = all.named("issuers", MAX_ISSUERS, |issuer: IssuerSection, name, all| {
            issuer.finish(name, &egress, all)
        });
        all.check("issuers", |_| issuers::check_distinct(issuers.as_deref().unwrap_or_default()));
        let token = admin.as_ref().and_then(|admin| admin.token.as_ref());
        let mut register = Register::new(issuers.as_deref(), token);
        let state = all.section("state", State::finish);
        let streams = all.section("streams", Streams::finish);
        // A section with a mistake is left empty, and `settings.finish` then refuses the whole.
        let mut config = Self {
            server: all.section("server", Server::finish).unwrap_or_default(),
            upstream: all
                .section("upstream", |upstream: Upstream, _| upstream.finish(egress))
                .unwrap_or_default(),
            clients: all
                .named("clients", MAX_CLIENTS, |client: ClientSection, name, all| {
                    let can_resume = streams.is_none_or(|streams| streams.resume);
                    client.finish(name, &mut register, can_resume, all)
                })
                .unwrap_or_default(),
            admins: all
                .named("admins", MAX_ADMINS, |admin: AdminSection, name, all| {
                    admin.finish(name, &mut register, all)
                })
                .unwrap_or_default(),
            cache: all
                .section("cache", |cache: Cache, all| cache.finish(state.as_ref(), all))
                .unwrap_or_default(),
            downloads: all
                .section("downloads", |downloads: Downloads, all| downloads.finish(env, all))
                .unwrap_or_default(),
            streams: streams.unwrap_or_default(),
            log: all.section("log", |log, _| Ok(log)).unwrap_or_default(),
            account: all.section("account", Account::finish).unwrap_or_default(),
            admin: admin.unwrap_or_default(),
            issuers: issuers.unwrap_or_default(),
            state: state.unwrap_or_default(),
            example_clients: sources.example_clients.clone(),
            warnings: std::mem::take(&mut settings.warnings),
            listing: settings.finish()?,
        };
        config.warnings.extend(sources.warnings.iter().cloned());
        config.warnings.extend(sources.file.as_deref().and_then(file::stray_key));
        let empty_file = sources.file.as_ref().filter(|_| config.listing.is_file_empty);
        config.warnings.extend(empty_file.map(|file| {
            format!("{} is empty; if that is meant, put a comment in it.", file.display())
        }));
        config.warnings.extend(config.listing.unlinked_files().map(|files| {
            format!(
                "{files} has been replaced or deleted, but a mount of one file keeps the old content, which is \
                 still in force. Restart the container, and mount the folder instead."
            )
        }));
        config.warnings.extend(config.ignored_variables(sources));
        config.warnings.extend(config.uncounted_downloads());
        let unread = sources.missing_file.as_ref().filter(|file| file.is_file());
        config.warnings.extend(unread.map(|file| {
            format!(
                "{} was made after the start, so its settings and clients need a restart.",
                file.display()
            )
        }));
        Ok(config)
    }

    pub fn account_id(&self) -> String {
        account_id(&self.account.username, &self.upstream.auth_url)
    }

    /// Whether a proxy that starts with these settings lets everyone in, unless clients were stored.
    pub fn opens_without_clients(&self) -> bool {
        self.clients.is_empty()
            && (self.server.allow_anonymous || self.server.listener.is_on_loopback())
    }

    /// A file that exists once an admin has stored a client.
    pub fn clients_mark(&self) -> PathBuf {
        self.state.store_dir.join(format!("has-clients-{}", self.account_id()))
    }

    pub fn auth_client(&self, connector: Arc<Connector>) -> AuthClient {
        let Upstream { auth_url, response_timeout, .. } = &self.upstream;
        AuthClient::new(connector, auth_url.clone(), response_timeout.0, &self.account.username)
    }

    /// Refuses to lend the account to a whole network, or to all users of this machine, by accident.
    fn check_exposure(&self, sources: &Sources) -> Result<(), Error> {
        if !self.clients.is_empty() || self.server.allow_anonymous {
            return Ok(());
        }
        let mut stray =
            sources.env.keys().filter_map(|name| Some((name, slips::variable_meant_by(name)?)));
        if let Some((name, meant)) = stray.find(|(_, meant)| meant.starts_with(CLIENT_VARIABLES)) {
            return Err(Error(format!(
                "{name} is not read, so the proxy would have no client and let everyone in; did you mean {meant}?"
            )));
        }
        let address = self.server.listener.address;
        // The clients may be in the store. If they are not, the proxy lets nobody in.
        let may_have_stored_ones =
            || self.state.redis_url.is_some() || self.clients_mark().exists();
        if self.server.listener.is_on_loopback() || may_have_stored_ones() {
            return Ok(());
        }
        Err(Error(format!(
            "listening on {address} with no clients would let anyone who can connect use the account; \
             define a client (`wme-proxy key NAME`) or set server.allow_anonymous = true"
        )))
    }

    fn ignored_variables(&self, sources: &Sources) -> Vec<String> {
        let warning = |(name, text): (&String, &String)| match slips::variable_meant_by(name) {
            Some(meant) => Some(format!("{name} is not read; did you mean {meant}?")),
            None => {
                (name.starts_with(CLIENT_VARIABLES) && text.is_empty() && self.clients.is_empty())
                    .then(|| format!("{name} is empty, so it defines no client; give it a value."))
            }
        };
        sources.env.iter().filter_map(warning).collect()
    }

    fn uncounted_downloads(&self) -> Option<String> {
        let downloads = |api: &Api| matches!(api, Api::Snapshots | Api::Batches | Api::Other);
        let mut budgeted = self.clients.iter().filter(|client| client.byte_budget.is_some());
        let name = &budgeted.find(|client| client.apis.iter().any(downloads))?.name;
        (!self.downloads.follows_redirects()).then(|| {
            format!(
                "clients.{name}.budget.bytes cannot count downloads, as they pass the proxy by. \
                 Set downloads.redirects to follow."
            )
        })
    }
}

/// Each account has its own files, keys and objects, so changing the username or the auth URL
/// loses nothing, and accounts can share a Redis or a bucket.
fn account_id(username: &str, auth_url: &Origin) -> String {
    hex::encode(&sha256(format!("{username}\n{auth_url}").as_bytes())[..6])
}
