//! Lets a download in many ranges finish after its client's budget of bytes is spent.
//!
//! The SDKs give up the whole file at the first 429, and all that they had fetched would be paid for again.

use std::time::Duration;

use http::{Response, header};
use moka::policy::EvictionPolicy;

use super::file::FileIds;
use super::range;
use crate::base::clock::{Clock, Time, secs};
use crate::base::sha256;
use crate::net::Body;
use crate::redis::RedisKeyspace;
use crate::upstream::Call;
use crate::upstream::headers::text;

/// A download that has fetched nothing for this long is over.
const PAUSE: Duration = secs(300);
/// How often a long reply says that its download is still running.
const RENEW_EVERY: Duration = secs(10);
const MAX_DOWNLOADS: u64 = 4096;

/// The hash of a client's name and a file's id.
type DownloadId = [u8; 32];

/// The downloads of the clients that have a budget of bytes.
#[derive(Clone)]
pub struct Unfinished {
    /// When each was last being fetched through this process.
    fetched_at: moka::sync::Cache<DownloadId, Time>,
    /// Knows those of all replicas.
    redis: Option<RedisKeyspace>,
    clock: Clock,
}

impl Unfinished {
    pub fn new(redis: Option<RedisKeyspace>, clock: Clock) -> Self {
        let fetched_at = moka::sync::Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self { fetched_at: fetched_at.max_capacity(MAX_DOWNLOADS).build(), redis, clock }
    }

    /// Whether a request goes on with a running download. One for the first byte begins a new one.
    pub async fn is_continued_by(&self, call: &Call) -> bool {
        if range::start(text(&call.request.headers, header::RANGE)) == 0 {
            return false;
        }
        let id = download_id(call);
        if self.fetched_at.get(&id).is_some_and(|at| self.clock.steady() - at < PAUSE) {
            return true;
        }
        let Some(redis) = &self.redis else { return false };
        redis.has_flag(&key(&id), PAUSE).await.unwrap_or(false)
    }

    /// Counts the download as running for as long as `reply` brings bytes of the file.
    pub fn follow(&self, call: &Call, reply: Response<Body>) -> Response<Body> {
        if range::extent(reply.status(), reply.headers()).is_none() {
            return reply;
        }
        let id = download_id(call);
        self.renew(id);
        reply.map(|body| {
            Body::unfold((self.clone(), body), move |(unfinished, mut body)| async move {
                let chunk = body.chunk().await?;
                unfinished.renew(id);
                Ok(chunk.map(|chunk| (chunk, (unfinished, body))))
            })
        })
    }

    fn renew(&self, id: DownloadId) {
        let now = self.clock.steady();
        if self.fetched_at.get(&id).is_some_and(|at| now - at < RENEW_EVERY) {
            return;
        }
        self.fetched_at.insert(id, now);
        if let Some(redis) = self.redis.clone() {
            tokio::spawn(async move { redis.raise_flag(&key(&id), PAUSE).await });
        }
    }
}

fn download_id(call: &Call) -> DownloadId {
    sha256(
        &[&FileIds::of(call, Default::default()).id[..], call.client.settings.name.as_bytes()]
            .concat(),
    )
}

fn key(id: &DownloadId) -> String {
    format!("download:1:{}", hex::encode(id))
}
