//! Presigned links. Each one costs a counted request, so it is fetched once and used while it lasts.

mod purchase;
mod shared;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use http::{Response, StatusCode};
use moka::policy::EvictionPolicy;
use percent_encoding::percent_decode_str;
use purchase::Attempts;
pub use shared::SharedLinks;
use tokio::sync::{Notify, watch};

use super::versions::Versions;
use crate::base::clock::{Time, secs};
use crate::base::{lock, sha256};
use crate::net::Body;
use crate::telemetry::traces::Trace;
use crate::upstream::{Call, Failure};
use crate::wme::{Api, Location};

const MAX_FILES: u64 = 4096;

/// The hash of a download's decoded path and its query.
pub type FileId = [u8; 32];

pub struct Links {
    slots: moka::sync::Cache<FileId, Arc<Slot>>,
    pub shared: Option<Arc<SharedLinks>>,
}

/// What is known about one file.
#[derive(Default)]
pub struct Slot {
    file: FileId,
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
    /// That of the latest reader. A fill serves them all, so its spans go there.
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

impl Links {
    pub fn new(shared: Option<Arc<SharedLinks>>) -> Self {
        let slots = moka::sync::Cache::builder()
            .max_capacity(MAX_FILES)
            .eviction_policy(EvictionPolicy::lru());
        Self { slots: slots.time_to_idle(secs(600)).build(), shared }
    }

    pub fn slot(&self, call: &Call) -> Arc<Slot> {
        let file = file_id(call);
        let api = call.class.api;
        let new = || Arc::new(Slot { file, api, shared: self.shared.clone(), ..Slot::default() });
        self.slots.get_with(file, new)
    }

    pub fn purge(&self) {
        self.slots.invalidate_all();
    }
}

impl Slot {
    pub fn live(&self, now: Time) -> Option<Arc<Link>> {
        lock(&self.link).clone().filter(|link| now < link.expires_at)
    }

    /// Says whether the link was still the one in hand.
    pub fn discard(&self, link: &Arc<Link>) -> bool {
        if let Some((shared, id)) = self.shared.as_ref().zip(link.id.get()) {
            shared.withdraw(&self.file, id.clone());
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

pub fn file_id(call: &Call) -> FileId {
    let target = &call.request.target;
    let path = sha256(&percent_decode_str(target.path()).collect::<Vec<_>>());
    sha256(&[&path, target.query().unwrap_or_default().as_bytes()].concat())
}

pub fn unfollowable(why: &str) -> Failure {
    let message = format!(
        "upstream's redirect {why}, so it was not followed; downloads.redirects = \"pass\" would hand it to the caller"
    );
    Failure::upstream(StatusCode::BAD_GATEWAY, message)
}
