//! What replicas share besides the state. Each part is optional.

use std::sync::Arc;

use crate::config::{self, Config};
use crate::store::{Bucket, CacheRedis, Shared, Store};
use crate::telemetry::SharedCache;

#[derive(Clone)]
pub struct Sharing {
    /// The state's Redis, for links and for agreeing on who fetches a file.
    pub state: Option<Shared>,
    pub lookups: Option<Arc<CacheRedis>>,
    pub downloads: Option<Arc<Bucket>>,
}

impl Sharing {
    /// It reaches nothing yet, and fails only for bad settings.
    pub fn open(config: &Config, store: &Store) -> Result<Self, config::Error> {
        Ok(Self {
            state: store.shared(),
            lookups: CacheRedis::open(config)?,
            downloads: Bucket::open(config)?,
        })
    }

    /// So that the first lookups find Redis.
    pub async fn connect(&self) {
        if let Some(redis) = &self.lookups {
            let _ = redis.probe().await;
        }
    }

    /// What is wrong with the shared caches, if anything is.
    pub fn error(&self) -> Option<String> {
        let errors = SharedCache::ALL.into_iter().filter_map(|cache| self.error_of(cache));
        errors.reduce(|first, second| format!("{first}. Also: {second}"))
    }

    pub fn error_of(&self, cache: SharedCache) -> Option<String> {
        match cache {
            SharedCache::Redis => self.lookups.as_ref()?.error(),
            SharedCache::Bucket => self.downloads.as_ref()?.error(),
        }
    }
}
