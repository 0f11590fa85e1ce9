//! Finds out which version of a file is current, with one HEAD for all of its readers.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Method, Response, StatusCode, header};

use super::Cache;
use super::reply::Served;
use crate::base::clock::{Time, secs};
use crate::base::lock;
use crate::download::link::Slot;
use crate::download::range;
use crate::download::versions::{Current, Finding, Latest, ROLLBACK_AFTER};
use crate::net::Body;
use crate::upstream::headers::CONDITIONS;
use crate::upstream::{Call, Failure, Permit};

/// How long a HEAD's answer serves for others.
pub(super) const SHARED_FOR: Duration = secs(3);
/// The pause before a HEAD is sent again.
const PAUSE: Duration = Duration::from_millis(150);
/// How long a HEAD may take, with its retries, before readers do without.
const TIMEOUT: Duration = secs(10);
/// The wait of a reader that would not have had to ask without the cache, or that has a stand-in
/// for an upstream that is known to fail.
const BRIEF_TIMEOUT: Duration = secs(1);

/// What a reader goes by.
pub enum Checked {
    /// `is_shared` if upstream was asked before the reader came.
    Current {
        current: Current,
        is_shared: bool,
    },
    /// Upstream fails, and this version is wholly cached.
    Stale(Current),
    Missing,
    Unknown,
}

impl Cache {
    /// A caller's own HEAD always goes upstream, so that its next requests get what it showed.
    pub(in crate::download) async fn head(&self, call: &Call) -> Result<Response<Body>, Failure> {
        let slot = self.source.links.slot(call);
        let permit = self.source.upstream.permit(call).await?;
        let mut ask = pin!(self.ask_for_a_caller(call, &slot, permit));
        let outcome = match self.within(TIMEOUT, &mut ask).await {
            Some(Ok(reply)) if Finding::of(reply.status(), reply.headers()) != Finding::Failed => {
                return Ok(reply);
            }
            outcome => outcome,
        };
        match (self.stale(call, &slot).await, outcome) {
            (Some(stale), _) => Ok(self.own_head(call, &stale, Served::Stale)),
            (None, Some(outcome)) => outcome,
            (None, None) => ask.await,
        }
    }

    async fn ask_for_a_caller(
        &self,
        call: &Call,
        slot: &Slot,
        permit: Permit,
    ) -> Result<Response<Body>, Failure> {
        let reply = self.ask(call, slot, permit).await?;
        Ok(match newer_than(&reply, slot) {
            Some(current) => self.own_head(call, &current, Served::Hit),
            None => reply,
        })
    }

    /// With `anew`, no answer counts that was asked for before now.
    pub(super) async fn check(
        self: &Arc<Self>,
        call: &Call,
        anew: bool,
    ) -> Result<Checked, Failure> {
        let arrived = Instant::now();
        let slot = self.source.links.slot(call);
        let anew = anew || self.is_overtaken(call, &slot).await;
        // Without the cache, a live link would serve this reader without a word to upstream.
        let known = lock(&slot.versions).current().cloned();
        let known = known.filter(|_| !anew && slot.live(self.now()).is_some());
        let latest = lock(&slot.versions).latest();
        let is_failing = latest.is_some_and(|latest| latest.finding == Finding::Failed);
        let is_brief = known.is_some() || (is_failing && self.stale(call, &slot).await.is_some());

        let counts = |latest: &Latest| match anew {
            true => latest.asked >= arrived,
            false => is_recent(latest.answered_at, self.now()),
        };
        let head = self.shared_head(call, &slot, counts);
        let outcome =
            if is_brief { self.within(BRIEF_TIMEOUT, head).await } else { Some(head.await) };
        let current = lock(&slot.versions).current().cloned();
        match (&outcome, current) {
            (Some(Ok(Latest { finding: Finding::File, asked, .. })), Some(current)) => {
                return Ok(Checked::Current { current, is_shared: *asked < arrived });
            }
            (Some(Ok(Latest { finding: Finding::Missing, .. })), _) => return Ok(Checked::Missing),
            (Some(Ok(Latest { finding: Finding::Unsaid, .. })), _) => return Ok(Checked::Unknown),
            _ => {}
        }
        match (self.stale(call, &slot).await, known, outcome) {
            (Some(stale), ..) => Ok(Checked::Stale(stale)),
            (_, Some(current), _) => Ok(Checked::Current { current, is_shared: true }),
            (.., Some(Err(no_turn))) => Err(no_turn),
            _ => Ok(Checked::Unknown),
        }
    }

    /// Each waits in its own client's queue, and the first to get a turn asks for all.
    async fn shared_head(
        self: &Arc<Self>,
        call: &Call,
        slot: &Arc<Slot>,
        counts: impl Fn(&Latest) -> bool,
    ) -> Result<Latest, Failure> {
        let mut is_checking = slot.is_checking.subscribe();
        let mut head = None;
        loop {
            let is_under_way = *is_checking.borrow_and_update();
            if let Some(latest) = lock(&slot.versions).latest().filter(&counts) {
                return Ok(latest);
            }
            let head = head.get_or_insert_with(|| as_head(call));
            tokio::select! {
                biased;
                _ = is_checking.changed() => {}
                permit = self.source.upstream.permit(head), if !is_under_way => {
                    self.ask_in_a_task(head.clone(), slot.clone(), permit?);
                }
            }
        }
    }

    /// So that it goes on for the others if this caller leaves.
    fn ask_in_a_task(self: &Arc<Self>, head: Call, slot: Arc<Slot>, permit: Permit) {
        if slot.is_checking.send_replace(true) {
            return;
        }
        let cache = self.clone();
        tokio::spawn(async move {
            let asked = Instant::now();
            let finding = match cache.within(TIMEOUT, cache.ask(&head, &slot, permit)).await {
                Some(Ok(reply)) => Finding::of(reply.status(), reply.headers()),
                _ => Finding::Failed,
            };
            lock(&slot.versions).found(finding, asked, cache.now());
            slot.is_checking.send_replace(false);
        });
    }

    /// Sends a HEAD, again if its answer is in doubt, and brings the cache in line with the last.
    async fn ask(
        &self,
        head: &Call,
        slot: &Slot,
        permit: Permit,
    ) -> Result<Response<Body>, Failure> {
        let upstream = &self.source.upstream;
        let mut outcome = self.source.head(head, slot, permit).await;
        for retry in 1..ROLLBACK_AFTER {
            let has_failed = match &outcome {
                Ok(reply) => reply.status().is_server_error(),
                Err(failure) => failure.status == StatusCode::BAD_GATEWAY,
            };
            let is_older = outcome.as_ref().is_ok_and(|reply| newer_than(reply, slot).is_some());
            if !(is_older || (has_failed && retry == 1)) {
                break;
            }
            upstream.pause(PAUSE).await;
            outcome = self.source.head(head, slot, upstream.permit(head).await?).await;
        }
        let reply = outcome?;
        self.follow(head, slot, reply.status()).await;
        Ok(reply)
    }

    async fn within<T>(&self, time: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = self.source.upstream.clock.sleep_until(self.now() + time) => None,
        }
    }
}

/// The current version, if a HEAD's reply shows another.
fn newer_than(reply: &Response<Body>, slot: &Slot) -> Option<Current> {
    let (shown, _) = range::extent(reply.status(), reply.headers())?;
    lock(&slot.versions).current().filter(|current| current.version != shown).cloned()
}

fn is_recent(answered_at: Time, now: Time) -> bool {
    (answered_at..answered_at + SHARED_FOR).contains(&now)
}

/// Upstream does not count a HEAD.
fn as_head(call: &Call) -> Call {
    let mut head = call.clone();
    head.request.method = Method::HEAD;
    head.request.body = Bytes::new();
    for name in CONDITIONS.into_iter().chain([header::IF_RANGE]) {
        head.request.headers.remove(name);
    }
    head
}
