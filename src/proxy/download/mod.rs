//! Downloads: from the disk cache if there is one, else by following upstream's link.

mod disk;
mod link;
mod range;
mod storage;
mod transfer;

use std::sync::Arc;

use disk::Disk;
use http::{HeaderValue, Method, Response, StatusCode, header};
use link::{Lead, Links};
use storage::Storage;
use tracing::warn;
use transfer::Transfer;

use super::headers::CACHE_STATUS;
use super::send::Call;
use super::{Failure, Upstream};
use crate::config::Config;
use crate::net::Body;
use crate::telemetry::Host;

pub struct Downloads {
    follow: bool,
    source: Arc<Source>,
    disk: Option<Arc<Disk>>,
}

/// Upstream and object storage, as one place to get files from.
struct Source {
    upstream: Arc<Upstream>,
    links: Links,
    storage: Storage,
}

impl Downloads {
    pub fn new(config: &Config, upstream: Arc<Upstream>) -> Self {
        let storage = Storage::new(upstream.clone());
        let source = Arc::new(Source { upstream, links: Links::new(), storage });
        let disk = config.downloads.cache_dir.as_ref().and_then(|dir| {
            let opened = Disk::open(dir, config.downloads.cache_size, source.clone());
            opened.inspect_err(|error| warn!(dir = %dir.display(), %error, "cannot use downloads.cache_dir; downloads will not be cached")).ok()
        });
        Self { follow: config.downloads.follow, source, disk }
    }

    pub(super) async fn answer(&self, call: Call) -> Result<Response<Body>, Failure> {
        if !self.follow {
            return self.source.upstream.send(&call).await;
        }
        if call.request.method == Method::HEAD {
            return self.source.head(&call).await;
        }
        let Some(disk) = &self.disk else { return self.pass_through(call).await };
        if let Some(response) = disk.answer(&call).await? {
            return Ok(response);
        }
        self.source.upstream.metrics.cache("download", "bypass");
        let mut response = self.pass_through(call).await?;
        response
            .headers_mut()
            .append(CACHE_STATUS, HeaderValue::from_static("wme-proxy; fwd=bypass"));
        Ok(response)
    }

    pub async fn purge(&self) {
        self.source.links.purge();
        if let Some(disk) = &self.disk {
            disk.purge().await;
        }
    }

    pub async fn checkpoint(&self) {
        if let Some(disk) = &self.disk {
            disk.checkpoint().await;
        }
    }

    pub fn size(&self) -> u64 {
        self.disk.as_ref().map_or(0, |disk| disk.size())
    }

    async fn pass_through(&self, mut call: Call) -> Result<Response<Body>, Failure> {
        let mut response = self.source.fetch(&call, true).await?;
        // Storage ignores `If-Range`, and the caller would splice two versions.
        if response.status() == StatusCode::PARTIAL_CONTENT
            && !range::if_range_holds(&call.request.headers, response.headers())
        {
            call.request.headers.remove(header::RANGE);
            response = self.source.fetch(&call, false).await?;
        }
        // Without a strong ETag and a length there is no safe way to resume; a cut then aborts.
        Ok(match range::extent(response.status(), response.headers()) {
            Some((version, range)) => response.map(|body| {
                Transfer::new(self.source.clone(), call, version, range, body).into_body()
            }),
            None => response,
        })
    }
}

impl Source {
    async fn head(&self, call: &Call) -> Result<Response<Body>, Failure> {
        let response = self.upstream.send(call).await?;
        if link::is_redirect(response.status()) {
            return Err(link::unfollowable("answers a HEAD"));
        }
        if let Some(etag) =
            range::etag(response.headers()).filter(|_| response.status() == StatusCode::OK)
        {
            self.links.slot(call).saw_head(etag);
        }
        Ok(response)
    }

    /// One reply to `call`. A link that is refused or outdated is replaced once. `first` marks a
    /// caller's own request, as opposed to a resume, which does its own retrying.
    async fn fetch(&self, call: &Call, first: bool) -> Result<Response<Body>, Failure> {
        let slot = self.links.slot(call);
        let mut replaced = false;
        loop {
            let (link, reused) = match slot.lead(&self.upstream, call).await? {
                Lead::Link { link, reused } => (link, reused),
                Lead::Reply(response) => return Ok(response),
            };
            let response = self
                .storage
                .get(&link.location, &call.request.headers, if first { 3 } else { 1 })
                .await?;
            let status = response.status().as_u16();
            let outdated = status < 500 && slot.is_outdated(&link, range::etag(response.headers()));
            let refused = matches!(status, 400 | 401 | 403) || (status == 404 && reused);
            if !outdated && !refused {
                call.saved(u64::from(first && reused), 0);
                return storage::verdict(response);
            }
            slot.discard(&link);
            if std::mem::replace(&mut replaced, true) {
                let why = if refused {
                    format!("refused a new link with {status}")
                } else {
                    "keeps changing the file".to_owned()
                };
                self.upstream.blame(Host::Storage, format!("it {why}"));
                return Err(Failure::link_refused(&why));
            }
        }
    }
}
