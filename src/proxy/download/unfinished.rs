//! Lets a download in many ranges finish after its client's budget of bytes is spent.
//!
//! The SDKs give up the whole file at the first 429, and all that they had fetched would be paid for again.
//! Requests do not say which download they are part of. But each download asks once for the first byte,
//! so those requests tell how many times the client may have the file.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{Response, header};

use super::link::file_id;
use super::range;
use crate::clock::{Clock, Time, days, secs};
use crate::config::sha256;
use crate::net::Body;
use crate::proxy::headers::{CACHE_STATUS, text};
use crate::proxy::send::Call;
use crate::store::Shared;
use crate::sync::lock;

/// A download with no request for this long is over.
const PAUSE: Duration = secs(300);
const MAX_FILES: u64 = 4096;
/// The unit in which bytes are counted, so that no record needs the file's size.
const WHOLE_FILE: u64 = 1 << 32;
/// An eighth more, for retries and overlaps.
const FOR_EACH_START: u64 = WHOLE_FILE + WHOLE_FILE / 8;
/// Or a client that often reads a file's first bytes would save up without end.
const MOST_SAVED_UP: u64 = 32 * FOR_EACH_START;

/// The downloads of the clients that have a budget of bytes.
pub struct Unfinished {
    /// By a hash of the client and the file.
    records: moka::sync::Cache<[u8; 32], Arc<Mutex<Record>>>,
    /// It has the whole fleet's figures, which count where they can be had.
    redis: Option<Shared>,
    clock: Clock,
}

/// One client's downloads of one file since it last paused.
#[derive(Clone, Copy, Default)]
struct Figures {
    starts: u64,
    /// What it was sent, but for hits.
    sent: u64,
}

/// What this replica has seen of them.
#[derive(Default)]
struct Record {
    figures: Figures,
    open_requests: usize,
    last_ended_at: Option<Time>,
}

/// One request of a download, while it runs.
pub struct Part {
    key: [u8; 32],
    record: Arc<Mutex<Record>>,
    redis: Option<Shared>,
    clock: Clock,
    size: u64,
    sent_bytes: u64,
}

impl Unfinished {
    pub fn new(redis: Option<Shared>, clock: Clock) -> Self {
        let records = moka::sync::Cache::builder()
            .max_capacity(MAX_FILES)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_idle(days(1));
        Self { records: records.build(), redis, clock }
    }

    /// `None` if the budget is spent, and the request is no part of a download that began before.
    pub async fn admit(&self, call: &Call) -> Option<Part> {
        let key = sha256(&[&file_id(call)[..], call.client.settings.name.as_bytes()].concat());
        let is_start = range::is_from_the_start(text(&call.request.headers, header::RANGE));
        let running = self.figures(&key).await;
        if call.spent_bytes.is_some() && !running.is_some_and(|it| it.allow(is_start)) {
            return None;
        }
        let record = self.records.get_with(key, Arc::default);
        lock(&record).open(self.clock.now());
        let redis = self.redis.clone();
        let part = Part { key, record, redis, clock: self.clock.clone(), size: 0, sent_bytes: 0 };
        let adds_one = is_start && running.unwrap_or_default().left() < MOST_SAVED_UP;
        part.add(Figures { starts: adds_one.into(), sent: 0 });
        Some(part)
    }

    /// `None` if no download is running.
    async fn figures(&self, key: &[u8; 32]) -> Option<Figures> {
        if let Some(redis) = &self.redis
            && let Ok(Some([starts, sent])) = redis.pair(&name(key)).await
        {
            return Some(Figures { starts, sent });
        }
        let record = self.records.get(key)?;
        let record = lock(&record);
        record.is_running(self.clock.now()).then_some(record.figures)
    }
}

impl Figures {
    /// The first range may come after others, as the SDKs send ten at once.
    fn allow(self, is_start: bool) -> bool {
        self.left() > 0 && (!is_start || self.starts == 0)
    }

    /// A download that resumes has no start.
    fn left(self) -> u64 {
        self.starts.max(1).saturating_mul(FOR_EACH_START).saturating_sub(self.sent)
    }
}

impl Record {
    fn open(&mut self, now: Time) {
        if !self.is_running(now) {
            self.figures = Figures::default();
        }
        self.open_requests += 1;
    }

    fn is_running(&self, now: Time) -> bool {
        self.open_requests > 0 || self.last_ended_at.is_some_and(|at| now - at < PAUSE)
    }
}

impl Part {
    /// Counts what the reply brings.
    pub fn follow(mut self, reply: Response<Body>) -> Response<Body> {
        let status = text(reply.headers(), CACHE_STATUS).unwrap_or_default();
        let extent = range::extent(reply.status(), reply.headers());
        let Some((version, _)) = extent.filter(|_| !status.starts_with("wme-proxy; hit")) else {
            return reply;
        };
        self.size = version.size;
        reply.map(|body| {
            Body::unfold((self, body), |(mut part, mut body)| async move {
                let Some(chunk) = body.chunk().await? else { return Ok(None) };
                part.sent_bytes += chunk.len() as u64;
                Ok(Some((chunk, (part, body))))
            })
        })
    }

    /// It also keeps Redis's figures for another `PAUSE`.
    fn add(&self, Figures { starts, sent }: Figures) {
        let figures = &mut lock(&self.record).figures;
        figures.starts += starts;
        figures.sent = figures.sent.saturating_add(sent);
        if let Some((redis, runtime)) =
            self.redis.clone().zip(tokio::runtime::Handle::try_current().ok())
        {
            let name = name(&self.key);
            runtime.spawn(async move { redis.add_to_pair(&name, [starts, sent], PAUSE).await });
        }
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        let share = self.sent_bytes as f64 / self.size.max(1) as f64;
        self.add(Figures { starts: 0, sent: (share * WHOLE_FILE as f64).ceil() as u64 });
        let mut record = lock(&self.record);
        record.open_requests -= 1;
        record.last_ended_at = Some(self.clock.now());
    }
}

fn name(key: &[u8; 32]) -> String {
    format!("download:1:{}", hex::encode(key))
}
