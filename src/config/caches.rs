//! The sections `cache` and `downloads`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::reader::Reader;
use super::{Bucket, Error, parse};
use crate::base::Secret;

#[derive(Clone)]
pub struct Cache {
    pub max_size: u64,
    pub metadata_ttl: Duration,
    pub on_demand_ttl: Duration,
    pub stale_if_error: Duration,
    pub redis_url: Option<Secret>,
    pub redis_ca: Option<String>,
}

pub struct Downloads {
    pub follow: bool,
    pub cache_dir: Option<PathBuf>,
    pub bucket: Option<Bucket>,
    pub cache_size: u64,
    pub min_free: u64,
    pub connections: usize,
}

impl Cache {
    pub(super) fn read(reader: &mut Reader) -> Result<Self, Error> {
        let max_size = reader.get("cache.max_size", parse::size)?;
        let redis_url = reader.secret("cache.redis_url")?;
        if redis_url.is_some() && max_size == 0 {
            let cure = "has no effect with cache.max_size = 0; remove one";
            return Err(reader.error("cache.redis_url", cure));
        }
        let mut redis_ca = reader.text("cache.redis_ca_file")?;
        if redis_ca.is_none()
            && redis_url.is_some()
            && redis_url == reader.secret("state.redis_url")?
        {
            redis_ca = reader.text("state.redis_ca_file")?;
        }
        Ok(Self {
            max_size,
            metadata_ttl: reader.get("cache.metadata_ttl", parse::duration)?,
            on_demand_ttl: reader.get("cache.on_demand_ttl", parse::duration)?,
            stale_if_error: reader.get("cache.stale_if_error", parse::duration)?,
            redis_url,
            redis_ca,
        })
    }
}

impl Downloads {
    pub(super) fn read(reader: &Reader, env: &BTreeMap<String, String>) -> Result<Self, Error> {
        let follow =
            reader.get("downloads.redirects", |text| match text.to_lowercase().as_str() {
                "follow" => Ok(true),
                "pass" => Ok(false),
                _ => Err("must be follow or pass"),
            })?;
        let cache_dir = reader.path("downloads.cache_dir");
        let bucket = Bucket::read(reader, env)?;
        let caches = [
            ("downloads.cache_dir", cache_dir.is_some()),
            ("downloads.cache_url", bucket.is_some()),
        ];
        if let Some((key, _)) = caches.into_iter().find(|(_, is_set)| *is_set && !follow) {
            let cure = "has no effect with downloads.redirects = \"pass\"; remove one";
            return Err(reader.error(key, cure));
        }
        let connections = |text: &str| {
            let count = text.parse().ok().filter(|count| (1..=64).contains(count));
            count.ok_or("must be a whole number from 1 to 64")
        };
        Ok(Self {
            follow,
            cache_dir,
            bucket,
            cache_size: reader.get("downloads.cache_size", parse::size)?,
            min_free: reader.get("downloads.min_free", parse::size)?,
            connections: reader.get("downloads.connections", connections)?,
        })
    }
}
