//! Settings, parsed into valid types.

mod admins;
mod bucket;
mod caches;
mod clients;
mod credentials;
pub mod file;
mod header_names;
mod issuers;
pub mod keys;
mod local;
mod parse;
mod reader;
mod salvage;
mod sections;
mod signing_keys;
mod sources;
mod text;
mod traces;

pub use admins::{NamedAdmin, Role};
pub use bucket::Bucket;
pub use caches::{Cache, Downloads};
pub use clients::{Client, MAX_CLIENTS, apis};
pub use credentials::Credential;
use credentials::Register;
pub use header_names::HeaderNames;
pub use issuers::{Discovery, Issuer, KeySource};
pub use local::{Local, local_url};
pub use parse::section_name;
use reader::{Listing, Reader};
pub use sections::{Account, Admin, Listener, Log, Server, State, Streams, Upstream};
pub use signing_keys::{SigningKeys, Unusable as UnusableKeys};
pub use sources::Sources;
pub use text::{Stamp, read_text};
pub use traces::{Protocol, Sampling, Traces};

use crate::base::sha256;
use crate::net::Egress;
use crate::wme::Api;

/// One line that names the setting, its source and the cure. It ends the process with status 2.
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
    /// They are read only at the start.
    pub traces: Result<Option<Traces>, traces::Unusable>,
    pub listing: Listing,
    warnings: Vec<String>,
}

impl Config {
    /// The settings to start with.
    pub fn load(sources: &Sources) -> Result<Self, Error> {
        let config = Self::read(sources, Traces::read(&sources.env))?;
        config.check_exposure()?;
        Ok(config)
    }

    /// The settings for a running proxy, which lets nobody in where a new one would not start.
    pub fn reload(&self, sources: &Sources) -> Result<Self, Error> {
        Self::read(sources, self.traces.clone())
    }

    fn read(
        sources: &Sources,
        traces: Result<Option<Traces>, traces::Unusable>,
    ) -> Result<Self, Error> {
        let mut reader = Reader::new(sources)?;
        let admin = Admin::read(&mut reader)?;
        let egress = Egress::read(&sources.env);
        let issuers = issuers::read(&mut reader, &egress)?;
        let mut register = Register::new(&issuers, admin.token.as_ref());
        let mut config = Self {
            server: Server::read(&mut reader)?,
            upstream: Upstream::read(&mut reader, egress)?,
            clients: clients::read(&mut reader, &mut register)?,
            example_clients: sources.example_clients.clone(),
            admins: admins::read(&mut reader, &mut register)?,
            cache: Cache::read(&mut reader)?,
            downloads: Downloads::read(&reader, &sources.env)?,
            streams: Streams::read(&reader)?,
            state: State::read(&mut reader)?,
            log: Log::read(&reader)?,
            account: Account::read(&mut reader)?,
            admin,
            issuers,
            traces,
            listing: reader.into_listing(),
            warnings: Vec::from_iter(sources.file.as_deref().and_then(file::stray_key)),
        };
        config.warnings.extend(config.uncounted_downloads());
        let unread = sources.missing_file.as_ref().filter(|file| file.is_file());
        config.warnings.extend(unread.map(|file| {
            format!("{} was made after the start, so its changes need a restart.", file.display())
        }));
        Ok(config)
    }

    /// What is allowed, but probably not meant.
    pub fn warnings(&self) -> Vec<String> {
        let tracing = self.traces.as_ref().err().map(ToString::to_string);
        self.warnings.iter().cloned().chain(tracing).collect()
    }

    /// Each account has its own files, keys and objects, so changing the username or the auth URL
    /// loses nothing, and accounts can share a Redis or a bucket.
    pub fn account_id(&self) -> String {
        let identity = format!("{}\n{}", self.account.username, self.upstream.auth);
        hex::encode(&sha256(identity.as_bytes())[..6])
    }

    /// Refuses to lend the account to a whole network by accident.
    fn check_exposure(&self) -> Result<(), Error> {
        let address = self.server.listener.address;
        if self.server.listener.is_on_loopback()
            || !self.clients.is_empty()
            || self.server.allow_anonymous
        {
            return Ok(());
        }
        Err(Error(format!(
            "listening on {address} with no clients would let anyone who can connect use the account; \
             define a client (`wme-proxy key NAME`) or set server.allow_anonymous = true"
        )))
    }

    fn uncounted_downloads(&self) -> Option<String> {
        let downloads = |api: &Api| matches!(api, Api::Snapshots | Api::Batches | Api::Other);
        let mut budgeted = self.clients.iter().filter(|client| client.byte_budget.is_some());
        let name = &budgeted.find(|client| client.apis.iter().any(downloads))?.name;
        (!self.downloads.follow).then(|| {
            format!(
                "clients.{name}.budget.bytes cannot count downloads, as they pass the proxy by. \
                 Set downloads.redirects to follow."
            )
        })
    }
}
