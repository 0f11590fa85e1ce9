//! Presigned links. Each one costs a counted request, so it is fetched once and used while it lasts.

use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use http::uri::PathAndQuery;
use http::{HeaderMap, Response, StatusCode, Uri, header};
use moka::policy::EvictionPolicy;
use percent_encoding::percent_decode_str;
use tokio::sync::{Notify, OwnedMutexGuard, oneshot, watch};

use super::versions::Versions;
use crate::clock::{Time, secs};
use crate::config::{Origin, sha256};
use crate::net::{Body, Sent};
use crate::proxy::send::{Call, Turn};
use crate::proxy::{Failure, Upstream};
use crate::sync::lock;
use crate::wme::LINK_LIFE;

const MAX_FILES: u64 = 4096;
/// A link that claims less is tried for this long anyway, or each would be replaced unused.
const MIN_LIFE: Duration = secs(2);

/// The hash of a download's decoded path and its query.
pub type FileId = [u8; 32];

pub struct Links(moka::sync::Cache<FileId, Arc<Slot>>);

/// What is known about one file.
#[derive(Default)]
pub struct Slot {
    /// Held while a link is fetched.
    fetching: Arc<tokio::sync::Mutex<Option<(Instant, Failure)>>>,
    /// Tells those who wait for a turn that another has got one.
    fetch_began: Notify,
    link: Mutex<Option<Arc<Link>>>,
    pub versions: Mutex<Versions>,
    /// True while the cache has a HEAD under way for all of the file's readers.
    pub is_checking: watch::Sender<bool>,
    /// Whether the log has said that the file does not fit in the cache.
    pub is_reported: AtomicBool,
}

/// Where a redirect leads. It has no `Debug`, as the query is a credential.
#[derive(Clone)]
pub struct Location {
    pub origin: Origin,
    pub target: PathAndQuery,
}

pub struct Link {
    pub location: Location,
    asked: Instant,
    expires_at: Time,
    etag: OnceLock<String>,
}

pub enum Lead {
    Link {
        link: Arc<Link>,
        reused: bool,
    },
    /// Upstream answered by itself.
    Reply(Response<Body>),
}

impl Links {
    pub fn new() -> Self {
        let slots = moka::sync::Cache::builder()
            .max_capacity(MAX_FILES)
            .eviction_policy(EvictionPolicy::lru());
        Self(slots.time_to_idle(secs(600)).build())
    }

    pub fn slot(&self, call: &Call) -> Arc<Slot> {
        self.0.get_with(file_id(call), Arc::default)
    }

    pub fn purge(&self) {
        self.0.invalidate_all();
    }
}

impl Slot {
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
            upstream.pause(pause).await;
            retries += 1;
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
            let last_failure = self.fetching.clone().lock_owned().await;
            if let Some(link) = self.live(upstream.clock.now()) {
                return Ok(Lead::Link { link, reused: true });
            }
            // Those who waited for a fetch that failed share its failure, instead of timing out in turn.
            if let Some((at, failure)) = &*last_failure
                && *at > arrived
                && !failure.is_personal()
            {
                return Err(failure.clone());
            }
            if let Some(turn) = own_turn {
                self.fetch_began.notify_waiters();
                return self.fetch_in_task(upstream, call, turn, last_failure).await;
            }
            // Each waits in its own client's queue, so that a busy client holds up no other.
            let began = self.fetch_began.notified();
            drop(last_failure);
            tokio::select! {
                biased;
                () = began => {}
                turn = upstream.turn(call) => own_turn = Some(turn?),
            }
        }
    }

    /// In a task, so that a link that is paid for is kept even if this caller hangs up.
    async fn fetch_in_task(
        self: &Arc<Self>,
        upstream: &Arc<Upstream>,
        call: &Call,
        turn: Turn,
        mut last_failure: OwnedMutexGuard<Option<(Instant, Failure)>>,
    ) -> Result<Lead, Failure> {
        let slot = self.clone();
        let upstream = upstream.clone();
        let call = call.clone();
        let (mut reply, outcome) = oneshot::channel();
        tokio::spawn(async move {
            let sent = Sent::default();
            let mut fetch = pin!(slot.fetch(&upstream, &call, turn, &sent));
            let outcome = tokio::select! {
                outcome = &mut fetch => outcome,
                () = reply.closed() => if sent.get() { fetch.await } else { return },
            };
            *last_failure = outcome.as_ref().err().map(|failure| (Instant::now(), failure.clone()));
            let _ = reply.send(outcome);
        });
        outcome.await.unwrap_or_else(|_| Err(Failure::draining()))
    }

    pub fn live(&self, now: Time) -> Option<Arc<Link>> {
        lock(&self.link).clone().filter(|link| now < link.expires_at)
    }

    /// Says whether the link was still the one in hand.
    pub fn discard(&self, link: &Arc<Link>) -> bool {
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

    async fn fetch(
        &self,
        upstream: &Upstream,
        call: &Call,
        turn: Turn,
        sent: &Sent,
    ) -> Result<Lead, Failure> {
        let asked = Instant::now();
        let response = upstream.send_now(call, turn, sent).await?;
        if !is_redirect(response.status()) {
            return Ok(Lead::Reply(response));
        }
        let location = Location::of(response.headers(), &upstream.api.origin)?;
        let expires_at = upstream.clock.now() + location.life();
        let link = Arc::new(Link { location, asked, expires_at, etag: OnceLock::new() });
        *lock(&self.link) = Some(link.clone());
        response.into_body().discard().await;
        Ok(Lead::Link { link, reused: false })
    }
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

impl Location {
    /// A minute, unless the link itself says less.
    fn life(&self) -> Duration {
        let mut pairs = form_urlencoded::parse(self.target.query().unwrap_or_default().as_bytes());
        let stated = pairs.find(|(name, _)| name == "X-Amz-Expires");
        let stated = stated.and_then(|(_, seconds)| seconds.parse().ok()).map(secs);
        stated.map_or(LINK_LIFE, |life| life.clamp(MIN_LIFE, LINK_LIFE))
    }

    pub fn of(redirect: &HeaderMap, from: &Origin) -> Result<Self, Failure> {
        let parse = || {
            let uri = Uri::try_from(redirect.get(header::LOCATION)?.as_bytes()).ok()?;
            let target =
                uri.path_and_query().filter(|target| target.as_str().starts_with('/'))?.clone();
            let relative = uri.authority().is_none() && !target.as_str().starts_with("//");
            Some(Self { origin: if relative { from.clone() } else { Origin::of(&uri)? }, target })
        };
        match parse() {
            None => Err(unfollowable("has no usable address")),
            Some(location) if from.https && !location.origin.https => {
                Err(unfollowable("leads from https to http"))
            }
            Some(location) => Ok(location),
        }
    }
}

pub fn unfollowable(why: &str) -> Failure {
    let message = format!(
        "upstream's redirect {why}, so it was not followed; downloads.redirects = \"pass\" would hand it to the caller"
    );
    Failure::upstream(StatusCode::BAD_GATEWAY, message)
}

pub fn is_redirect(status: StatusCode) -> bool {
    status.is_redirection() && status != StatusCode::NOT_MODIFIED
}

pub fn file_id(call: &Call) -> FileId {
    let target = &call.request.target;
    let path = sha256(&percent_decode_str(target.path()).collect::<Vec<_>>());
    sha256(&[&path, target.query().unwrap_or_default().as_bytes()].concat())
}
