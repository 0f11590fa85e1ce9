//! Lets a download in many ranges finish after its client's budget of bytes is spent.
//!
//! The SDKs give up the whole file at the first 429, and all that they had fetched would be paid for again.

mod history;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use history::{History, Pool};
use http::{Response, header};
use tokio::runtime::Handle;

use super::file::file_id;
use super::range;
use crate::base::clock::{Clock, Time, days, secs};
use crate::base::{lock, sha256};
use crate::net::Body;
use crate::redis::RedisKeyspace;
use crate::upstream::Call;
use crate::upstream::headers::{CACHE_STATUS, text};

/// A download with no request for this long is over.
const PAUSE: Duration = secs(300);
const MAX_RECORDS: u64 = 1024;

/// The downloads of the clients that have a budget of bytes.
pub struct Unfinished {
    /// By a hash of the client and the file.
    records: moka::sync::Cache<[u8; 32], Arc<Mutex<Record>>>,
    /// It has the whole fleet's histories.
    redis: Option<RedisKeyspace>,
    clock: Clock,
}

/// What this replica has seen since the client last paused.
#[derive(Default)]
struct Record {
    history: History,
    open_requests: usize,
    last_ended_at: Option<Time>,
}

/// One request of a download, while it runs.
pub struct Part {
    key: [u8; 32],
    record: Arc<Mutex<Record>>,
    redis: Option<RedisKeyspace>,
    clock: Clock,
    pool: Pool,
    size: u64,
    sent: u64,
}

impl Unfinished {
    pub fn new(redis: Option<RedisKeyspace>, clock: Clock) -> Self {
        let records = moka::sync::Cache::builder()
            .max_capacity(MAX_RECORDS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_idle(days(1));
        Self { records: records.build(), redis, clock }
    }

    /// `None` if the budget is spent, and the request is no part of a download that began before.
    pub async fn admit(&self, call: &Call) -> Option<Part> {
        let key = sha256(&[&file_id(call)[..], call.client.settings.name.as_bytes()].concat());
        let start = range::start(text(&call.request.headers, header::RANGE));
        let pool = match call.spent_bytes {
            Some(_) => self.history(&key, start).await?.judge(start)?,
            None => Pool::New,
        };
        let record = self.records.get_with(key, Arc::default);
        lock(&record).open(self.clock.now());
        let redis = self.redis.clone();
        Some(Part { key, record, redis, clock: self.clock.clone(), pool, size: 0, sent: 0 })
    }

    /// `None` if no download is running. Redis may have forgotten or refused what this replica knows.
    async fn history(&self, key: &[u8; 32], start: u64) -> Option<History> {
        let names = History::names_for(start);
        let shared = match &self.redis {
            Some(redis) => redis.counters(&name(key), &names).await.unwrap_or_default(),
            None => Vec::new(),
        };
        let record = self.records.get(key).unwrap_or_default();
        let record = lock(&record);
        let own = record.is_running(self.clock.now()).then_some(&record.history);
        let mut history = History::default();
        for (at, name) in names.iter().enumerate() {
            history.raise(name, shared.get(at).copied().flatten().unwrap_or(0));
            history.raise(name, own.map_or(0, |own| own.get(name)));
        }
        (own.is_some() || shared.iter().any(Option::is_some)).then_some(history)
    }
}

impl Record {
    fn open(&mut self, now: Time) {
        if !self.is_running(now) {
            self.history = History::default();
        }
        self.open_requests += 1;
    }

    fn is_running(&self, now: Time) -> bool {
        self.open_requests > 0 || self.last_ended_at.is_some_and(|at| now - at < PAUSE)
    }
}

impl Part {
    /// Counts the reply if it brings bytes of the file, and those bytes unless it is a hit.
    pub fn follow(mut self, reply: Response<Body>) -> Response<Body> {
        let Some((version, range)) = range::extent(reply.status(), reply.headers()) else {
            return reply;
        };
        self.add(range.start.to_string(), 1);
        if text(reply.headers(), CACHE_STATUS).is_some_and(|it| it.starts_with("wme-proxy; hit")) {
            return reply;
        }
        self.size = version.size;
        reply.map(|body| {
            Body::unfold((self, body), |(mut part, mut body)| async move {
                let Some(chunk) = body.chunk().await? else { return Ok(None) };
                part.sent += chunk.len() as u64;
                Ok(Some((chunk, (part, body))))
            })
        })
    }

    /// It also keeps Redis's history for another `PAUSE`.
    fn add(&self, counter: String, amount: u64) {
        lock(&self.record).history.add(&counter, amount);
        if let Some((redis, runtime)) = self.redis.clone().zip(Handle::try_current().ok()) {
            let name = name(&self.key);
            let bound = History::bound_for(&counter);
            runtime.spawn(async move { redis.count(&name, &counter, amount, bound, PAUSE).await });
        }
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        self.add(self.pool.name().to_owned(), History::share_of(self.sent, self.size));
        let mut record = lock(&self.record);
        record.open_requests -= 1;
        record.last_ended_at = Some(self.clock.now());
    }
}

fn name(key: &[u8; 32]) -> String {
    format!("download:1:{}", hex::encode(key))
}
