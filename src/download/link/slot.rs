//! One file's link: the one in hand, another replica's, or a new one for all who wait.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use http::Response;
use tokio::sync::{Notify, OwnedMutexGuard, oneshot, watch};

use super::shared::{Answer, Offer, SharedLinks, share_failure};
use crate::base::clock::{Clock, Time, secs};
use crate::base::lock;
use crate::download::file::FileIds;
use crate::download::storage::unfollowable;
use crate::download::versions::Versions;
use crate::net::{Body, Sent};
use crate::shared::{Found, Lease, Search, Stored};
use crate::telemetry::log::loggable;
use crate::telemetry::traces::Trace;
use crate::upstream::{Call, Claimed, Failure, LOOK_EVERY, Permit, Upstream};
use crate::wme::{Api, Location, is_redirect};

/// What is known about one file.
#[derive(Default)]
pub struct Slot {
    pub file: FileIds,
    /// As the first caller wrote it, without the query.
    pub path: String,
    pub api: Api,
    shared: Option<Arc<SharedLinks>>,
    /// Held while a link is fetched, or looked for in Redis.
    fetching: Arc<tokio::sync::Mutex<Attempts>>,
    /// Tells those who wait for a turn that another has got one.
    fetch_began: Notify,
    link: Mutex<Option<Arc<Link>>>,
    /// The name in Redis of the last link that was in hand.
    last_id: Mutex<Option<String>>,
    pub versions: Mutex<Versions>,
    /// True while the cache has a HEAD under way for all of the file's readers.
    pub is_checking: watch::Sender<bool>,
    /// Whether the log has said that the file does not fit in the cache.
    pub is_reported: AtomicBool,
    /// That of the latest reader. A fetch serves them all, so its spans go there.
    pub trace: Mutex<Trace>,
}

pub struct Link {
    pub location: Location,
    asked: Instant,
    expires_at: Time,
    etag: OnceLock<String>,
    /// Its name in Redis, once it is there.
    id: OnceLock<String>,
}

pub enum Lead {
    Link {
        link: Arc<Link>,
        reused: bool,
    },
    /// Upstream answered by itself.
    Reply(Response<Body>),
}

/// What those who waited for a link need not try again.
#[derive(Default)]
struct Attempts {
    failure: Option<(Instant, Failure)>,
    /// When Redis last turned out to have none.
    searched_at: Option<Instant>,
}

impl Link {
    pub fn life_left(&self, now: Time) -> Duration {
        self.expires_at - now
    }

    /// Whether storage has ever answered it with a file.
    pub fn has_worked(&self) -> bool {
        self.etag.get().is_some()
    }
}

impl Slot {
    pub(super) fn new(file: FileIds, call: &Call, shared: Option<Arc<SharedLinks>>) -> Self {
        let path = loggable(call.request.target.path()).to_owned();
        Self { file, path, api: call.class.api, shared, ..Self::default() }
    }

    pub fn live(&self, now: Time) -> Option<Arc<Link>> {
        lock(&self.link).clone().filter(|link| now < link.expires_at)
    }

    /// Says whether the link was still the one in hand.
    pub fn discard(&self, link: &Arc<Link>) -> bool {
        if let Some((shared, id)) = self.shared.as_ref().zip(link.id.get()) {
            shared.withdraw(&self.file.id, id.clone());
        }
        lock(&self.link).take_if(|current| Arc::ptr_eq(current, link)).is_some()
    }

    /// Whether a HEAD since the link was made has shown another file than the link leads to.
    pub fn is_outdated(&self, link: &Link, served: Option<&str>) -> bool {
        if let Some(etag) = served {
            link.etag.get_or_init(|| etag.to_owned());
        }
        let served = served.or(link.etag.get().map(String::as_str));
        lock(&self.versions).current().is_some_and(|current| {
            current.since > link.asked && served != Some(&current.version.etag)
        })
    }

    /// The link in hand, or else a new one.
    pub async fn lead(
        self: &Arc<Self>,
        upstream: &Arc<Upstream>,
        call: &Call,
    ) -> Result<Lead, Failure> {
        let mut retries = 0;
        loop {
            let response = match self.lead_once(upstream, call).await? {
                Lead::Reply(response) => response,
                link => return Ok(link),
            };
            // Between its tries it holds up no other, and can leave at no cost.
            let Some(pause) = call.pause_after(&response, retries) else {
                return Ok(Lead::Reply(response));
            };
            response.into_body().discard().await;
            upstream.clock.pause(pause).await;
            retries += 1;
        }
    }

    /// Takes up another replica's link, if there is one and none is in hand.
    pub async fn look_for_a_link(&self, clock: &Clock) {
        if self.live(clock.steady()).is_none()
            && let Some(Ok(offer)) = self.ask_the_others(clock.steady()).await
            && self.live(clock.steady()).is_none()
        {
            self.adopt(offer, clock.steady());
        }
    }

    async fn lead_once(
        self: &Arc<Self>,
        upstream: &Arc<Upstream>,
        call: &Call,
    ) -> Result<Lead, Failure> {
        let arrived = Instant::now();
        let mut own_turn = None;
        loop {
            let mut attempts = self.fetching.clone().lock_owned().await;
            if let Some(link) = self.live(upstream.clock.steady()) {
                return Ok(Lead::Link { link, reused: true });
            }
            // Those who waited for a fetch that failed share its failure, instead of timing out in turn.
            if let Some((at, failure)) = &attempts.failure
                && *at > arrived
                && !failure.is_personal()
            {
                return Err(failure.clone());
            }
            if let Some(permit) = own_turn {
                self.fetch_began.notify_waiters();
                return self.fetch_in_task(upstream, call, permit, attempts).await;
            }
            // Another replica's link takes neither a turn nor budget.
            if self.shared.is_some() && attempts.searched_at.is_none_or(|at| at < arrived) {
                match self.ask_the_others(upstream.clock.steady()).await {
                    Some(Ok(offer)) => {
                        let link = self.adopt(offer, upstream.clock.steady());
                        return Ok(Lead::Link { link, reused: true });
                    }
                    Some(Err(failure)) => {
                        attempts.failure = Some((Instant::now(), failure.clone()));
                        return Err(failure);
                    }
                    None => attempts.searched_at = Some(Instant::now()),
                }
            }
            // Each waits in its own client's queue, so that a busy client holds up no other.
            let began = self.fetch_began.notified();
            drop(attempts);
            tokio::select! {
                biased;
                () = began => {}
                permit = self.permit(upstream, call) => own_turn = permit?,
            }
        }
    }

    /// `None` if another replica's turn came first, and its link is now in hand.
    async fn permit(&self, upstream: &Upstream, call: &Call) -> Result<Option<Permit>, Failure> {
        let has_a_link = async || {
            self.look_for_a_link(&upstream.clock).await;
            self.live(upstream.clock.steady()).is_some()
        };
        let watch = async {
            tokio::time::sleep(LOOK_EVERY).await;
            while !has_a_link().await {
                tokio::time::sleep(LOOK_EVERY).await;
            }
        };
        let permit = tokio::select! {
            biased;
            permit = upstream.permit(call) => permit,
            () = watch, if self.shared.is_some() => return Ok(None),
        };
        match permit {
            Err(no_turn) if no_turn.is_passing() && has_a_link().await => Ok(None),
            permit => permit.map(Some),
        }
    }

    /// In a task, so that a link that is paid for is kept even if this caller hangs up.
    async fn fetch_in_task(
        self: &Arc<Self>,
        upstream: &Arc<Upstream>,
        call: &Call,
        permit: Permit,
        mut attempts: OwnedMutexGuard<Attempts>,
    ) -> Result<Lead, Failure> {
        let slot = self.clone();
        let upstream = upstream.clone();
        let call = call.clone();
        let (mut reply, outcome) = oneshot::channel();
        tokio::spawn(async move {
            let sent = Sent::default();
            let mut fetch = pin!(slot.fetch(&upstream, &call, permit, &sent));
            let outcome = tokio::select! {
                outcome = &mut fetch => outcome,
                () = reply.closed() => if sent.get() { fetch.await } else { return },
            };
            let failure = outcome.as_ref().err();
            attempts.failure = failure.map(|failure| (Instant::now(), failure.clone()));
            let _ = reply.send(outcome);
        });
        outcome.await.unwrap_or_else(|_| Err(Failure::draining(secs(1))))
    }

    async fn fetch(
        &self,
        upstream: &Upstream,
        call: &Call,
        permit: Permit,
        sent: &Sent,
    ) -> Result<Lead, Failure> {
        let part = match self.search(upstream.clock.steady()) {
            Some(search) => Box::pin(upstream.claim_or_wait(call, permit, search)).await?,
            None => Claimed::Send(permit, None),
        };
        let (permit, lease) = match part {
            Claimed::Done(offer) => {
                let link = self.adopt(offer?, upstream.clock.steady());
                return Ok(Lead::Link { link, reused: true });
            }
            Claimed::Send(permit, lease) => (permit, lease),
        };
        let link = match (self.buy(upstream, call, permit, sent).await, lease) {
            (Ok(Lead::Link { link, .. }), Some(lease)) => {
                self.offer(link, lease, &upstream.clock).await
            }
            (Err(failure), Some(lease)) => {
                share_failure(lease, &failure).await;
                return Err(failure);
            }
            (outcome, _) => return outcome,
        };
        Ok(Lead::Link { link, reused: false })
    }

    async fn offer(&self, link: Arc<Link>, lease: Lease, clock: &Clock) -> Arc<Link> {
        let id = lease.holder.clone();
        *lock(&self.last_id) = Some(id.clone());
        let life = link.life_left(clock.steady());
        if let Some(shared) = &self.shared
            && shared.offer(lease, &self.file.id, &link.location, life).await
        {
            link.id.get_or_init(|| id);
        }
        link
    }

    async fn buy(
        &self,
        upstream: &Upstream,
        call: &Call,
        permit: Permit,
        sent: &Sent,
    ) -> Result<Lead, Failure> {
        let asked = Instant::now();
        let response = upstream.send_now(call, permit, sent).await?;
        if !is_redirect(response.status()) {
            return Ok(Lead::Reply(response));
        }
        let location =
            Location::of(response.headers(), &upstream.api.origin).map_err(unfollowable)?;
        let expires_at = upstream.clock.steady() + location.life();
        let link = self.keep(location, asked, expires_at);
        response.into_body().discard().await;
        Ok(Lead::Link { link, reused: false })
    }

    async fn ask_the_others(&self, now: Time) -> Option<Answer> {
        match Box::pin(self.search(now)?.wait()).await {
            Ok(Found::Value(answer)) => Some(answer),
            _ => None,
        }
    }

    fn search(&self, now: Time) -> Option<Search<impl FnMut(Stored) -> Option<Answer>>> {
        let spent = lock(&self.last_id).clone().filter(|_| self.live(now).is_none());
        self.shared.as_ref()?.search(self.file.id, spent)
    }

    fn adopt(&self, offer: Offer, now: Time) -> Arc<Link> {
        let age = offer.location.life().saturating_sub(offer.life_left);
        let asked = Instant::now().checked_sub(age).unwrap_or_else(Instant::now);
        *lock(&self.last_id) = Some(offer.id.clone());
        let link = self.keep(offer.location, asked, now + offer.life_left);
        link.id.get_or_init(|| offer.id);
        link
    }

    fn keep(&self, location: Location, asked: Instant, expires_at: Time) -> Arc<Link> {
        let link = Link { location, asked, expires_at, etag: OnceLock::new(), id: OnceLock::new() };
        lock(&self.link).insert(Arc::new(link)).clone()
    }
}
