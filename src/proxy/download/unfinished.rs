//! Lets a download in many ranges finish after its client's budget of bytes is spent.
//!
//! The SDKs give up the whole file at the first 429, and all that they had fetched would be paid for again.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{Response, header};

use super::cache::spans::Spans;
use super::link::file_id;
use super::range;
use crate::clock::{Clock, Time, days, secs};
use crate::config::sha256;
use crate::net::Body;
use crate::proxy::headers::text;
use crate::proxy::send::Call;
use crate::store::Shared;
use crate::sync::lock;

/// A download with no request for this long is over.
const PAUSE: Duration = secs(300);
const MAX_DOWNLOADS: u64 = 1024;
const MAX_SPANS: usize = 4096;

/// The downloads of the clients that have a budget of bytes.
pub struct Unfinished {
    /// By a hash of the client and the file.
    downloads: moka::sync::Cache<[u8; 32], Arc<Mutex<Download>>>,
    /// Tells a replica of a download whose earlier ranges all went to others.
    redis: Option<Shared>,
    clock: Clock,
}

/// What one client has had of one file from this replica.
#[derive(Default)]
struct Download {
    /// Zero until a reply has said it.
    size: u64,
    sent: Spans,
    /// Repeats included.
    sent_bytes: u64,
    open_requests: usize,
    last_ended_at: Option<Time>,
}

/// One request of a download, while it runs.
pub struct Part {
    download: Arc<Mutex<Download>>,
    clock: Clock,
}

impl Unfinished {
    pub fn new(redis: Option<Shared>, clock: Clock) -> Self {
        let downloads = moka::sync::Cache::builder()
            .max_capacity(MAX_DOWNLOADS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_idle(days(1));
        Self { downloads: downloads.build(), redis, clock }
    }

    /// `None` if the budget is spent, and the request is no part of a download that began before.
    pub async fn admit(&self, call: &Call) -> Option<Part> {
        let key = sha256(&[&file_id(call)[..], call.client.settings.name.as_bytes()].concat());
        let range = text(&call.request.headers, header::RANGE);
        let is_spent = call.spent_bytes.is_some();
        if is_spent && !self.goes_on(&key, range?).await {
            return None;
        }
        let download = self.downloads.get_with(key, Arc::default);
        lock(&download).open(is_spent, self.clock.now());
        if let Some(redis) = self.redis.clone().filter(|_| range.is_some()) {
            tokio::spawn(async move { redis.note(&name(&key), "1", PAUSE).await });
        }
        Some(Part { download, clock: self.clock.clone() })
    }

    async fn goes_on(&self, key: &[u8; 32], range: &str) -> bool {
        if let Some(download) = self.downloads.get(key) {
            let download = lock(&download);
            if download.is_done() || download.is_running(self.clock.now()) {
                return !download.is_done();
            }
        }
        let Some(redis) = self.redis.as_ref().filter(|_| !range.starts_with("bytes=0-")) else {
            return false;
        };
        redis.noted(&name(key)).await.is_ok_and(|note| note.is_some())
    }
}

impl Download {
    fn open(&mut self, is_spent: bool, now: Time) {
        let begins_anew = !is_spent && (self.is_done() || !self.is_running(now));
        if begins_anew {
            *self = Self { open_requests: self.open_requests, ..Self::default() };
        }
        self.open_requests += 1;
    }

    fn is_running(&self, now: Time) -> bool {
        self.open_requests > 0 || self.last_ended_at.is_some_and(|at| now - at < PAUSE)
    }

    /// It has had all of the file, or more repeats than retries would explain.
    fn is_done(&self) -> bool {
        let distinct = self.sent.bytes();
        self.size > 0 && (distinct >= self.size || self.sent_bytes - distinct > self.size / 8)
    }

    fn send(&mut self, at: u64, length: u64) {
        self.sent_bytes += length;
        if self.sent.ranges().len() < MAX_SPANS {
            self.sent.insert(at..at.saturating_add(length));
        }
    }
}

impl Part {
    /// Notes what the reply brings, as it goes.
    pub fn follow(self, reply: Response<Body>) -> Response<Body> {
        let Some((version, range)) = range::extent(reply.status(), reply.headers()) else {
            return reply;
        };
        lock(&self.download).size = version.size;
        reply.map(|body| {
            Body::unfold((self, body, range.start), |(part, mut body, at)| async move {
                let Some(chunk) = body.chunk().await? else { return Ok(None) };
                let length = chunk.len() as u64;
                lock(&part.download).send(at, length);
                Ok(Some((chunk, (part, body, at.saturating_add(length)))))
            })
        })
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        let mut download = lock(&self.download);
        download.open_requests -= 1;
        download.last_ended_at = Some(self.clock.now()).filter(|_| download.size > 0);
    }
}

fn name(key: &[u8; 32]) -> String {
    format!("download:1:{}", hex::encode(key))
}
