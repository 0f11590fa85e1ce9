//! Finds out which version of a file is current, with one HEAD for all of its readers, and which copy
//! may stand in while upstream fails.
//!
//! | The HEAD | Then |
//! |---|---|
//! | Shows a new version | Later requests get it. Running downloads of the old one finish |
//! | Shows an older version | It is sent again, and believed after three such answers in a row |
//! | Gets 404 | So does the caller, with no counted request |
//! | Gets 429 | It is sent again for some seconds |
//! | Fails | A whole copy within `cache.stale_if_error`, or the version of a valid link, stands in. Else the cache is bypassed |

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Method, Response, StatusCode, header};

use super::reply::{Head, Served};
use super::store::bucket::name::VersionId;
use super::store::copies::Stores;
use crate::base::clock::{Time, secs};
use crate::base::lock;
use crate::download::link::Slot;
use crate::download::range;
use crate::download::source::Source;
use crate::download::versions::{Current, Finding, Latest, ROLLBACK_AFTER};
use crate::net::Body;
use crate::upstream::headers::CONDITIONS;
use crate::upstream::{Call, Failure, Permit};

/// How long a HEAD's answer serves for others.
const SHARED_FOR: Duration = secs(3);
/// Longer than any replica goes by a HEAD of its own.
const ANNOUNCED_FOR: Duration = secs(15);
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

pub struct Checker {
    pub source: Arc<Source>,
    pub stores: Stores,
    pub stale_if_error: Duration,
}

impl Checker {
    /// A caller's own HEAD always goes upstream, so that its next requests get what it showed.
    pub async fn head(&self, call: &Call) -> Result<Response<Body>, Failure> {
        let slot = self.source.links.slot(call);
        let permit = self.source.upstream.permit(call).await?;
        let mut ask = pin!(self.ask_for_a_caller(call, &slot, permit));
        let outcome = match self.within(TIMEOUT, &mut ask).await {
            Some(Ok(reply)) if Finding::of(reply.status(), reply.headers()) != Finding::Failed => {
                return Ok(reply);
            }
            outcome => outcome,
        };
        match (self.stale(&slot).await, outcome) {
            (Some(stale), _) => Ok(self.own_head(&slot, &stale, Served::Stale)),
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
            Some(current) => self.own_head(slot, &current, Served::Hit),
            None => reply,
        })
    }

    /// With `anew`, no answer counts that was asked for before now.
    pub async fn check(self: &Arc<Self>, call: &Call, anew: bool) -> Result<Checked, Failure> {
        let arrived = Instant::now();
        let slot = self.source.links.slot(call);
        let anew = anew || self.is_overtaken(&slot).await;
        // Without the cache, a live link would serve this reader without a word to upstream.
        let known = lock(&slot.versions).current().cloned();
        let known =
            known.filter(|_| !anew && slot.live(self.source.upstream.clock.steady()).is_some());
        let latest = lock(&slot.versions).latest();
        let is_failing = latest.is_some_and(|latest| latest.finding == Finding::Failed);
        let is_brief = known.is_some() || (is_failing && self.stale(&slot).await.is_some());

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
        match (self.stale(&slot).await, known, outcome) {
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
        let checker = self.clone();
        tokio::spawn(async move {
            let asked = Instant::now();
            let finding = match checker.within(TIMEOUT, checker.ask(&head, &slot, permit)).await {
                Some(Ok(reply)) => Finding::of(reply.status(), reply.headers()),
                _ => Finding::Failed,
            };
            lock(&slot.versions).found(finding, asked, checker.now());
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
            upstream.clock.pause(PAUSE).await;
            outcome = self.source.head(head, slot, upstream.permit(head).await?).await;
        }
        let reply = outcome?;
        self.follow(slot, reply.status()).await;
        Ok(reply)
    }

    /// Brings the stores and the other replicas in line with a HEAD that has just been answered.
    async fn follow(&self, slot: &Slot, status: StatusCode) {
        let Stores { disk, bucket } = &self.stores;
        let current = lock(&slot.versions).current().cloned();
        if let Some(disk) = disk {
            disk.follow(slot.file, status, current.as_ref()).await;
        }
        let etag = match (status, &current) {
            (StatusCode::OK, Some(Current { version, .. })) => {
                bucket.iter().for_each(|bucket| bucket.saw(slot.file, VersionId::of(version)));
                version.etag.as_str()
            }
            (StatusCode::NOT_FOUND, _) if !self.stale_if_error.is_zero() => {
                lock(&slot.versions).unconfirm();
                if let Some(bucket) = bucket {
                    Box::pin(bucket.disown(slot.file)).await;
                }
                ""
            }
            _ => return,
        };
        if let Some(shared) = &self.source.links.shared {
            shared.announce(&slot.file.id, etag, ANNOUNCED_FOR + self.stale_if_error).await;
        }
    }

    /// Whether another replica has last seen another version than this one knows.
    async fn is_overtaken(&self, slot: &Slot) -> bool {
        let known = lock(&slot.versions).current().map(|current| current.version.etag.clone());
        let Some(known) = known else { return false };
        self.announced(slot).await.is_some_and(|announced| announced != known)
    }

    /// The version that may stand in while upstream fails: the last that was seen, if it is whole.
    async fn stale(&self, slot: &Slot) -> Option<Current> {
        if self.stale_if_error.is_zero() {
            return None;
        }
        let known = lock(&slot.versions).current().cloned();
        let announced = self.announced(slot).await;
        let latest = announced.as_ref().or(known.as_ref().map(|known| &known.version.etag));
        let is_allowed = |copy: &Current| {
            let is_recent =
                self.now().abs_diff(copy.confirmed_at) < SHARED_FOR + self.stale_if_error;
            is_recent && latest.is_none_or(|latest| *latest == copy.version.etag)
        };
        if let Some(disk) = &self.stores.disk
            && let Some(copy) = disk.complete(slot.file).await.filter(is_allowed)
        {
            return Some(copy);
        }
        let mut copy = Box::pin(self.stores.bucket.as_ref()?.complete(slot.file)).await?;
        if let Some(known) = known.as_ref().filter(|known| known.version == copy.version) {
            copy.confirmed_at = copy.confirmed_at.max(known.confirmed_at);
        }
        Some(copy).filter(is_allowed)
    }

    /// The ETag that a replica last saw. It is empty if that saw no file.
    async fn announced(&self, slot: &Slot) -> Option<String> {
        self.source.links.shared.as_ref()?.announced(&slot.file.id).await
    }

    /// The answer to a HEAD, in place of upstream's.
    fn own_head(&self, slot: &Slot, current: &Current, served: Served) -> Response<Body> {
        let mut head = Head::whole(current);
        if let Some(disk) = &self.stores.disk {
            head.describe(&disk.headers(slot.file));
        }
        head.with_body(Body::empty(), served, &self.source.upstream.metrics)
    }

    fn now(&self) -> Time {
        self.source.upstream.clock.now()
    }

    async fn within<T>(&self, time: Duration, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            outcome = work => Some(outcome),
            () = self.source.upstream.clock.pause(time) => None,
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
