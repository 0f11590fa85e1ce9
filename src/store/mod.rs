//! Durable state: the account's record and the month's counts, in a folder or in Redis.

pub mod disk;
mod envelope;
mod file;
mod redis;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
pub use envelope::{Envelope, Unreadable, format_of};

use crate::config::{self, Config, Secret};

pub type Result<T> = std::result::Result<T, Error>;

/// Counters by name. They only ever rise.
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

/// Raises a counter to at least `floor`, then adds. The floor restores a store that lost its data.
#[derive(Debug)]
pub struct Change {
    pub name: String,
    pub floor: u64,
    pub add: u64,
}

#[async_trait]
pub trait Store: Send + Sync {
    /// Where the record is, for messages.
    fn place(&self) -> String;

    async fn read(&self) -> Result<Option<Vec<u8>>>;

    /// Writes the record only if it is still `old`, and says whether it was.
    async fn swap(&self, old: Option<&[u8]>, new: &[u8]) -> Result<bool>;

    /// Moves a corrupt record out of the way, if it is still there.
    async fn set_aside(&self, corrupt: &[u8]) -> Result<()>;

    async fn counts(&self, month: &str) -> Result<Counts>;

    /// Applies all changes at once, and returns those counters' new values.
    async fn add(&self, month: &str, changes: &[Change]) -> Result<Counts>;

    /// What only a store with several replicas behind it does.
    fn shared(&self) -> Option<&dyn Shared> {
        None
    }
}

#[async_trait]
pub trait Shared: Send + Sync {
    /// Connects with these settings from now on.
    fn configure(&self, url: &Secret, ca: Option<&str>) -> std::result::Result<(), config::Error>;

    /// How often it has connected. After each time, the store may have lost data.
    fn connections(&self) -> u64;

    /// Takes or extends the right to change tokens. It lapses by itself within seconds.
    async fn lease(&self) -> Result<bool>;

    async fn release(&self);

    /// Adds one to `spent` unless `spent - refunded` has reached `limit`. Says whether it did, with
    /// both counters' values.
    async fn spend(
        &self,
        month: &str,
        spent: &Change,
        refunded: &Change,
        limit: u64,
    ) -> Result<(bool, Counts)>;

    /// Takes a turn at one per `interval`, with `burst` of slack; or says how long until there is one.
    async fn pace(&self, name: &str, interval: Duration, burst: Duration) -> Result<Duration>;
}

/// Each account has its own files and keys, so changing the username or auth URL loses nothing.
pub fn open(config: &Config) -> std::result::Result<Arc<dyn Store>, config::Error> {
    let identity = format!("{}\n{}", config.account.username, config.upstream.auth);
    let account = hex::encode(&config::sha256(identity.as_bytes())[..6]);
    Ok(match &config.state.redis_url {
        Some(url) => Arc::new(redis::Redis::new(url, config.state.redis_ca.as_deref(), &account)?),
        None => Arc::new(file::Folder::new(&config.state.store_dir, &account)),
    })
}
