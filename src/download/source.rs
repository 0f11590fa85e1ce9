//! Upstream and object storage, as one place to get files from.

use std::sync::Arc;
use std::time::Instant;

use http::{HeaderValue, Method, Response, StatusCode, header};

use super::link::{Lead, Links, SharedLinks, Slot};
use super::range;
use super::storage::{self, Storage, unfollowable};
use crate::base::lock;
use crate::net::{Body, BodyError, Sent};
use crate::telemetry::Host;
use crate::upstream::{Call, Failure, Permit, Upstream, headers};
use crate::wme::is_redirect;

pub struct Source {
    pub upstream: Arc<Upstream>,
    pub links: Links,
    pub storage: Storage,
}

impl Source {
    pub fn new(upstream: Arc<Upstream>, shared: Option<Arc<SharedLinks>>) -> Arc<Self> {
        let storage = Storage::new(upstream.clone());
        Arc::new(Self { links: Links::new(shared, upstream.tokens.clone()), upstream, storage })
    }

    /// Sends a HEAD, and notes the version that it shows.
    pub async fn head(
        &self,
        call: &Call,
        slot: &Slot,
        permit: Permit,
    ) -> Result<Response<Body>, Failure> {
        let mut response = self.head_once(call, slot, permit).await?;
        let mut retries = 0;
        while let Some(pause) = call.pause_after(&response, retries) {
            self.upstream.clock.pause(pause).await;
            response = self.head_once(call, slot, self.upstream.permit(call).await?).await?;
            retries += 1;
        }
        Ok(response)
    }

    async fn head_once(
        &self,
        call: &Call,
        slot: &Slot,
        permit: Permit,
    ) -> Result<Response<Body>, Failure> {
        let asked = Instant::now();
        let mut response = self.upstream.send_now(call, permit, &Sent::default()).await?;
        if is_redirect(response.status()) {
            return Err(unfollowable("answers a HEAD"));
        }
        if response.status() == StatusCode::OK {
            lock(&slot.versions).described(response.headers(), asked, self.upstream.clock.now());
        }
        correct_date(&mut response);
        Ok(response)
    }

    /// One reply to `call`. A link that is refused or outdated is replaced once. `first` marks a
    /// caller's own request, as opposed to a resume, which does its own retrying.
    pub async fn fetch(&self, call: &Call, first: bool) -> Result<Response<Body>, Failure> {
        self.upstream.check_bytes(call)?;
        // Only upstream can say what a POST gets, so it shares nothing.
        let is_get = call.request.method == Method::GET;
        let slot = if is_get { self.links.slot(call) } else { Arc::default() };
        let tries = if first { 3 } else { 1 };
        let mut replaced = false;
        loop {
            let (link, reused) = match slot.lead(&self.upstream, call).await? {
                Lead::Link { link, reused } => (link, reused),
                Lead::Reply(response) => return Ok(response),
            };
            let mut response =
                self.storage.get(&link.location, &call.request.headers, tries, &call.trace).await?;
            call.pay_for(&mut response);
            let status = response.status();
            let served = range::etag(response.headers());
            let outdated = !status.is_server_error() && slot.is_outdated(&link, served);
            let refused = storage::is_refusal(status, reused);
            if !outdated && !refused {
                call.saved(u64::from(first && reused), 0);
                return storage::verdict(response);
            }
            slot.discard(&link);
            if std::mem::replace(&mut replaced, true) {
                return Err(self.links_fail(refused.then_some(status)));
            }
        }
    }

    /// For a second link in a row that was refused with this status, or else was outdated.
    pub fn links_fail(&self, refusal: Option<StatusCode>) -> Failure {
        let why = match refusal {
            Some(status) => format!("refused a new link with {}", status.as_u16()),
            None => "keeps changing the file".to_owned(),
        };
        self.upstream.blame(Host::Storage, format!("it {why}"));
        Failure::link_refused(&why)
    }

    /// Ends a reply whose headers have gone out.
    pub fn give_up(&self, why: &str) -> BodyError {
        self.upstream.metrics.resume("download", "aborted");
        BodyError::GivenUp(format!("the download cannot go on: {why}"))
    }
}

/// Upstream's `Last-Modified` ends in `UTC`, which some clients read as 1970.
pub fn correct_date(response: &mut Response<Body>) {
    let date = headers::date(response.headers(), header::LAST_MODIFIED);
    if let Some(Ok(date)) = date.map(httpdate::fmt_http_date).map(HeaderValue::try_from) {
        response.headers_mut().insert(header::LAST_MODIFIED, date);
    }
}
