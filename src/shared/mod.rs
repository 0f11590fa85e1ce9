//! What the request path shares with other replicas. All of it is optional.

mod bucket;
mod cache_redis;
mod evictions;
pub mod flight;
mod journal;
mod stamp;

use std::sync::Arc;

pub use bucket::Bucket;
pub use cache_redis::CacheRedis;
pub use evictions::{Evictions, MAX_EVICTIONS, PathId};
pub use flight::{Arrival, Ending, Found, Lease, Search, Stored};
pub use journal::{Claim, Journal, LeaseStatus, Page};
pub use stamp::Stamp;

use crate::base::clock::Clock;
use crate::config::{self, Config};
use crate::redis::RedisKeyspace;
use crate::telemetry::SharedCache;

#[derive(Clone)]
pub struct Sharing {
    /// The state's Redis, for links and for the claims on parts of a file.
    pub state: Option<RedisKeyspace>,
    /// For lookups and stream events.
    pub cache: Option<Arc<CacheRedis>>,
    pub downloads: Option<Arc<Bucket>>,
}

impl Sharing {
    /// Makes no connection yet, and fails only for bad settings.
    pub fn open(
        config: &Config,
        state: Option<RedisKeyspace>,
        clock: &Clock,
    ) -> Result<Self, config::Error> {
        Ok(Self {
            state,
            cache: CacheRedis::open(config)?,
            downloads: Bucket::open(config, clock)?,
        })
    }

    /// Connects early, so that the first lookups find Redis.
    pub async fn connect(&self) {
        if let Some(redis) = &self.cache {
            let _ = redis.probe().await;
        }
    }

    /// What is wrong with the shared caches.
    pub fn errors(&self) -> impl Iterator<Item = String> {
        SharedCache::ALL.into_iter().filter_map(|cache| self.error_of(cache))
    }

    pub fn error_of(&self, cache: SharedCache) -> Option<String> {
        match cache {
            SharedCache::Redis => self.cache.as_ref()?.error(),
            SharedCache::Bucket => self.downloads.as_ref()?.error(),
        }
    }
}
