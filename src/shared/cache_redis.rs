//! The Redis in `cache.redis_url`. It has a connection of its own even if it is the state's Redis, so
//! that no token or budget waits behind a large reply.

use std::sync::Arc;
use std::time::Duration;

use crate::base::Secret;
use crate::base::health::{Health, Messages, Operation, Result};
use crate::config;
use crate::config::Config;
use crate::redis::keyspace::CACHE_TIMEOUT;
use crate::redis::{Address, ConnectionManager, RedisKeyspace, Section};

const PROBE_EVERY: Duration = Duration::from_secs(2);
const SLOTS_TO_TRY: usize = 100;

/// The connection to the cache's Redis, and the account of its health.
pub struct CacheRedis {
    manager: Arc<ConnectionManager>,
    pub shared: RedisKeyspace,
}

impl CacheRedis {
    /// `None` if there is none. It is not reached until it is probed.
    pub fn open(config: &Config) -> std::result::Result<Option<Arc<Self>>, config::Error> {
        let Some(url) = &config.cache.redis_url else { return Ok(None) };
        let address = Address::parse(Section::Cache, url, config.cache.redis_ca_file.0.as_deref())?;
        // Without a hash tag, so that a Cluster spreads the entries over its nodes.
        let prefix = format!("wme-proxy:{}", config.account_id());
        let manager = Arc::new(ConnectionManager::new(address, &format!("{prefix}:probe")));
        let health = Health::new(Messages {
            failing: "cannot use cache.redis_url; replicas share no lookups or streams until it works",
            mended: "cache.redis_url works again",
        });
        let holds_the_state = config.cache.redis_url == config.state.redis_url;
        let shared = RedisKeyspace::of_the_cache(manager.clone(), prefix, health, holds_the_state);
        Ok(Some(Arc::new(Self { manager, shared })))
    }

    /// Connects with these settings from now on.
    pub fn configure(
        &self,
        url: &Secret,
        ca: Option<&str>,
    ) -> std::result::Result<(), config::Error> {
        Address::parse(Section::Cache, url, ca).map(|address| self.manager.configure(address))
    }

    pub fn error(&self) -> Option<String> {
        self.shared.health.error()
    }

    /// Deletes the account's keys whose names match a pattern.
    pub async fn delete_all(&self, pattern: &str) -> Result<()> {
        self.manager.delete_all(&self.shared.key(pattern)).await
    }

    /// Connects if need be, and then asks every node for an answer as prompt as a lookup needs.
    pub async fn probe(&self) -> Result<()> {
        let has_failed = self.shared.health.fails(&[Operation::Reach, Operation::Probe]);
        let is_unproven = has_failed || self.manager.connections() == 0;
        let slots = if is_unproven { SLOTS_TO_TRY } else { 0 };
        let keys: Vec<_> =
            (0..slots).map(|number| self.shared.key(&format!("probe:{number}"))).collect();
        let probe = async {
            self.manager.probe().await?;
            self.manager.reach_all(&keys, CACHE_TIMEOUT).await
        };
        self.shared.health.note(Operation::Probe, probe.await)?;
        self.shared.probe_memory().await
    }

    /// Follows a failover, and finds out when Redis works again.
    pub async fn health_check(self: Arc<Self>) {
        let poll_topology = || self.manager.follow_sentinel();
        self.shared.health.keep_checking(PROBE_EVERY, poll_topology, || self.probe()).await;
    }
}
