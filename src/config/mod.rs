//! Settings, parsed into valid types.

mod bucket;
mod caches;
mod clients;
mod egress;
mod header_names;
pub mod keys;
mod local;
mod no_proxy;
mod parse;
mod reader;
mod salvage;
mod secret;
mod sections;
mod sources;
mod text;

pub use bucket::Bucket;
pub use caches::{Cache, Downloads};
pub use clients::{Api, Client, MAX_CLIENTS, Quota, apis, client_name};
pub use egress::{Egress, ForwardProxy};
pub use header_names::HeaderNames;
pub use local::{Local, local_url};
pub use parse::{Origin, origin};
use reader::{Listing, Reader};
pub use secret::{Secret, random, sha256};
pub use sections::{Account, Admin, Listener, Log, Server, State, Streams, Upstream};
pub use sources::Sources;
pub use text::{Stamp, read_text};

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
    pub cache: Cache,
    pub downloads: Downloads,
    pub streams: Streams,
    pub state: State,
    pub log: Log,
    pub listing: Listing,
}

impl Config {
    pub fn load(sources: &Sources) -> Result<Self, Error> {
        let mut reader = Reader::new(sources)?;
        let admin = Admin::read(&mut reader)?;
        let config = Self {
            server: Server::read(&mut reader)?,
            upstream: Upstream::read(&mut reader, Egress::read(&sources.env))?,
            clients: clients::read(&mut reader, admin.token.as_ref())?,
            cache: Cache::read(&mut reader)?,
            downloads: Downloads::read(&reader, &sources.env)?,
            streams: Streams::read(&reader)?,
            state: State::read(&mut reader)?,
            log: Log::read(&reader)?,
            account: Account::read(&mut reader)?,
            admin,
            listing: reader.into_listing(),
        };
        config.check_exposure(config.server.listener.address)?;
        Ok(config)
    }

    /// Each account has its own files, keys and objects, so changing the username or the auth URL
    /// loses nothing, and accounts can share a Redis or a bucket.
    pub fn account_id(&self) -> String {
        let identity = format!("{}\n{}", self.account.username, self.upstream.auth);
        hex::encode(&sha256(identity.as_bytes())[..6])
    }

    /// Refuses to lend the account to a whole network by accident.
    pub fn check_exposure(&self, address: std::net::SocketAddr) -> Result<(), Error> {
        if address.ip().to_canonical().is_loopback()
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
}
