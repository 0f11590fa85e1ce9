//! Downloads: from the cache if there is one, else by following upstream's link.

mod backoff;
mod cache;
mod file;
mod link;
mod range;
mod source;
mod storage;
mod transfer;
mod unfinished;
mod versions;

use std::sync::Arc;

use cache::{Cache, CacheOutcome, Stores};
pub use cache::{CachedFile, check_cache_dir};
use http::{HeaderValue, Method, Response, StatusCode, header};
use link::SharedLinks;
use source::Source;
use transfer::Transfer;
use unfinished::Unfinished;

use crate::base::lock;
use crate::clients::{Budget, QueuePolicy};
use crate::config::Config;
use crate::net::Body;
use crate::shared::{Evictions, Sharing};
use crate::upstream::headers::CACHE_STATUS;
use crate::upstream::{Call, Failure, Upstream};

pub struct Downloads {
    follow: bool,
    source: Arc<Source>,
    cache: Option<Cache>,
    unfinished: Unfinished,
}

impl Downloads {
    pub fn new(
        config: &Config,
        upstream: Arc<Upstream>,
        sharing: &Sharing,
        max_requests: u32,
    ) -> Self {
        let share = |redis| SharedLinks::new(redis, config, upstream.tokens.clone());
        let links = sharing.state.clone().map(share);
        let unfinished = Unfinished::new(sharing.state.clone(), upstream.clock.clone());
        let source = Source::new(upstream, links);
        let cache = Cache::open(config, source.clone(), sharing, max_requests);
        Self { follow: config.downloads.follows_redirects(), source, cache, unfinished }
    }

    pub fn configure(&self, config: &Config) {
        if let Some(shared) = &self.source.links.shared {
            shared.configure(config);
        }
    }

    pub async fn answer(&self, mut call: Call) -> Result<Response<Body>, Failure> {
        let upstream = &self.source.upstream;
        if !self.follow {
            let mut response = upstream.send(&call).await?;
            source::correct_date(&mut response);
            return Ok(response);
        }
        // The cache's HEADs use up turns that these requests would have had without it.
        if self.cache.is_some() {
            call.queue_policy = QueuePolicy::Long;
        }
        match (&call.request.method, &self.cache) {
            (&Method::HEAD, Some(cache)) => cache.head(&call).await,
            (&Method::HEAD, None) => {
                let turn = upstream.permit(&call).await?;
                self.source.head(&call, &self.source.links.slot(&call), turn).await
            }
            (&Method::GET, _) if Budget::of_bytes(&call.client).is_some() => {
                Box::pin(self.get_within_a_budget(call)).await
            }
            (&Method::GET, _) => self.get(call).await,
            _ => self.pass_through(call, None, Transfer::into_body).await,
        }
    }

    pub fn has_a_cache(&self) -> bool {
        self.cache.is_some()
    }

    pub async fn purge(&self) {
        self.source.links.purge();
        if let Some(cache) = &self.cache {
            cache.purge().await;
        }
    }

    pub async fn purge_bucket(&self) {
        if let Some(bucket) = self.stores().and_then(|stores| stores.bucket.as_ref()) {
            bucket.purge().await;
        }
    }

    pub async fn evict(&self, evictions: &Evictions) {
        if let Some(cache) = &self.cache {
            cache.evict(evictions).await;
        }
    }

    pub async fn evict_from_bucket(&self) {
        if let Some(bucket) = self.stores().and_then(|stores| stores.bucket.as_ref()) {
            bucket.evict().await;
        }
    }

    /// The files in `downloads.cache_dir` that hold the most, and how many others there are.
    pub fn on_disk(&self, most: usize) -> (Vec<CachedFile>, usize) {
        self.stores().and_then(|stores| Some(stores.disk.as_ref()?.list(most))).unwrap_or_default()
    }

    pub async fn in_bucket(&self) -> Result<Vec<CachedFile>, String> {
        match self.stores().and_then(|stores| stores.bucket.as_ref()) {
            Some(bucket) => bucket.list().await,
            None => Ok(Vec::new()),
        }
    }

    /// Stops fetching, and makes what is cached survive.
    pub async fn close(&self) {
        if let Some(cache) = &self.cache {
            cache.close().await;
        }
    }

    pub fn size(&self) -> u64 {
        self.stores()
            .and_then(|stores| stores.disk.as_ref())
            .map_or(0, |disk| disk.capacity.stored())
    }

    pub fn bucket_size(&self) -> u64 {
        self.stores()
            .and_then(|stores| stores.bucket.as_ref())
            .map_or(0, |bucket| bucket.capacity.stored())
    }

    /// Why `downloads.cache_dir` cannot be used.
    pub fn disk_error(&self) -> Option<String> {
        self.stores()?.disk.as_ref()?.error()
    }

    fn stores(&self) -> Option<&Stores> {
        self.cache.as_ref().map(Cache::stores)
    }

    async fn get_within_a_budget(&self, mut call: Call) -> Result<Response<Body>, Failure> {
        if call.spent_bytes.is_some() && !self.unfinished.is_continued_by(&call).await {
            return self.get(call).await;
        }
        call.spent_bytes = None;
        Ok(self.unfinished.follow(&call, self.get(call.clone()).await?))
    }

    async fn get(&self, call: Call) -> Result<Response<Body>, Failure> {
        let Some(cache) = &self.cache else {
            return self.pass_through(call, None, Transfer::into_body).await;
        };
        if call.trace.is_recording() {
            *lock(&self.source.links.slot(&call).trace) = call.trace.clone();
        }
        let (answered, for_now) = match cache.get(&call).await? {
            CacheOutcome::Served(response) => return Ok(response),
            CacheOutcome::Bypassed => (None, None),
            CacheOutcome::Answered(response) => (Some(response), None),
            CacheOutcome::BypassedForNow(current) => (None, Some(current)),
        };
        self.source.upstream.metrics.cache("download", "bypass");
        let body_of = |transfer: Transfer| match for_now {
            Some(current) if current.version == transfer.version => {
                cache.rejoining(transfer, current)
            }
            _ => transfer.into_body(),
        };
        let mut response = self.pass_through(call, answered, body_of).await?;
        let status = HeaderValue::from_static("wme-proxy; fwd=bypass");
        response.headers_mut().append(CACHE_STATUS, status);
        Ok(response)
    }

    /// `answered` is upstream's reply to `call`, if it has given one already.
    async fn pass_through(
        &self,
        mut call: Call,
        answered: Option<Response<Body>>,
        body_of: impl FnOnce(Transfer) -> Body,
    ) -> Result<Response<Body>, Failure> {
        let mut outcome = match answered {
            Some(response) => Ok(response),
            None => self.source.fetch(&call, true).await,
        };
        // Storage ignores `If-Range`. The caller would splice two versions, or take a shorter one
        // for complete.
        let is_stale = outcome.as_ref().is_ok_and(|reply| is_part_of_another_version(&call, reply));
        let outside = StatusCode::RANGE_NOT_SATISFIABLE;
        let is_outside = outcome.as_ref().is_err_and(|failure| failure.status == outside);
        if is_stale || (is_outside && self.has_changed(&call).await) {
            call.request.headers.remove(header::RANGE);
            outcome = self.source.fetch(&call, false).await;
        }
        let response = outcome?;
        // Without a strong ETag and a length there is no safe way to resume; a cut then aborts.
        let Some((version, range)) = range::extent(response.status(), response.headers()) else {
            return Ok(response);
        };
        let (head, body) = response.into_parts();
        let mut transfer = Transfer::new(self.source.clone(), call, version, range, body);
        transfer.content_headers = storage::content_headers(&head.headers);
        Ok(Response::from_parts(head, body_of(transfer)))
    }

    /// Whether `If-Range` names another version. A 416 does not say, but a first byte does.
    async fn has_changed(&self, call: &Call) -> bool {
        if !call.request.headers.contains_key(header::IF_RANGE) {
            return false;
        }
        let mut probe = call.clone();
        probe.request.headers.insert(header::RANGE, HeaderValue::from_static("bytes=0-0"));
        let reply = self.source.fetch(&probe, false).await;
        reply.map_or(true, |reply| is_part_of_another_version(call, &reply))
    }
}

fn is_part_of_another_version(call: &Call, reply: &Response<Body>) -> bool {
    reply.status() == StatusCode::PARTIAL_CONTENT
        && !range::if_range_holds(&call.request.headers, reply.headers())
}
