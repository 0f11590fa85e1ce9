//! The task that fetches one reply for everyone who waits for it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Response, StatusCode};
use tokio::sync::oneshot;

use super::Lookups;
use super::entry::Entry;
use super::flight::{FetchResult, Flight, Level};
use super::key::Key;
use super::memory::Buffer;
use super::policy::Policy;
use super::redis::{Claim, RedisLevel};
use crate::net::{Body, Sent};
use crate::shared::Ending;
use crate::upstream::{Call, Failure, Permit};

/// A request that is paid for runs on this long with nobody waiting: the caller may retry.
const LINGER: Duration = Duration::from_secs(2);

/// Brings the caller who sent the request a reply that is too large to share.
pub type Handover = oneshot::Receiver<Response<Body>>;

pub struct Fetch {
    pub lookups: Arc<Lookups>,
    pub key: Key,
    pub call: Call,
    pub flight: Flight,
    pub policy: Policy,
}

impl Fetch {
    pub fn spawn(self, permit: Permit) -> Handover {
        let (handover, receiver) = oneshot::channel();
        tokio::spawn(async move {
            let sent = Sent::default();
            let mut claim = None;
            let outcome = tokio::select! {
                outcome = self.get(permit, &sent, handover, &mut claim) => outcome,
                () = self.abandoned(&sent) => FetchResult::Abandoned,
            };
            let Self { lookups, key, flight, policy, .. } = self;
            let keep = |outcome: &FetchResult| lookups.entries.store(&key, outcome, &policy);
            lookups.flights.finish(&key, &flight, outcome.clone(), keep);
            // Afterwards, so that this replica's callers do not wait for Redis.
            if let Some(claim) = claim {
                claim.finish(&outcome, &policy).await;
            }
        });
        receiver
    }

    async fn abandoned(&self, sent: &Sent) {
        loop {
            self.flight.closed().await;
            if sent.get() {
                tokio::time::sleep(LINGER).await;
                if let Some(level) = RedisLevel::of(&self.lookups)
                    && level.is_wanted_elsewhere(&self.key).await
                {
                    continue;
                }
            }
            if self.flight.is_closed() {
                return;
            }
        }
    }

    /// From another replica if one has it or is fetching it, and else from upstream.
    async fn get(
        &self,
        mut permit: Permit,
        sent: &Sent,
        handover: oneshot::Sender<Response<Body>>,
        claim: &mut Option<Claim>,
    ) -> FetchResult {
        if let Some(level) = RedisLevel::of(&self.lookups) {
            (permit, *claim) = match Box::pin(level.claim(self.key, &self.call, permit)).await {
                Ok(way) => way,
                Err(outcome) => return outcome,
            };
        }
        self.read(permit, sent, handover).await.unwrap_or_else(FetchResult::Failed)
    }

    async fn read(
        &self,
        permit: Permit,
        sent: &Sent,
        handover: oneshot::Sender<Response<Body>>,
    ) -> Result<FetchResult, Failure> {
        let upstream = &self.lookups.upstream;
        let (head, mut body) = upstream.send_now(&self.call, permit, sent).await?.into_parts();
        // A deleted article must not come back as a stale copy, whatever becomes of this body.
        if head.status == StatusCode::NOT_FOUND {
            self.lookups.entries.cache.invalidate(&self.key);
        }
        let may_evict = matches!(self.policy.ending(head.status), Ending::Value(_));
        let mut buffer = Buffer::default();
        let mut overflow = Bytes::new();
        let declared = usize::try_from(body.remaining().unwrap_or(0)).unwrap_or(usize::MAX);
        if self.lookups.entries.reserve(&mut buffer, declared, may_evict) {
            overflow = loop {
                let Some(chunk) = body.chunk().await? else {
                    let now = upstream.clock.steady();
                    let entry = Entry::new(
                        self.call.path_id(),
                        head.status,
                        &head.headers,
                        buffer.freeze(),
                        now,
                    );
                    return Ok(FetchResult::Whole(Arc::new(entry), Level::Upstream));
                };
                if !self.lookups.entries.reserve(&mut buffer, chunk.len(), may_evict) {
                    break chunk;
                }
                buffer.push(&chunk);
            };
        }
        let read = [buffer.freeze(), overflow].into_iter().filter(|bytes| !bytes.is_empty());
        let rest = stream::poll_fn(move |cx| body.poll_chunk(cx));
        let whole = Body::Made(Box::pin(stream::iter(read.map(Ok)).chain(rest)));
        let status = head.status;
        let _ = handover.send(Response::from_parts(head, whole));
        Ok(FetchResult::TooLarge(status))
    }
}
