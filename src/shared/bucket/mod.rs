//! The objects of one account below `downloads.cache_url`, and the account of their health.

#[cfg(feature = "bucket")]
mod client;
#[cfg(feature = "bucket")]
mod transport;

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use crate::base::clock::{Time, secs};
use crate::base::health::{Error, Health, Messages, Operation, Result};
use crate::base::{blocking, lock};
use crate::config::{self, Config};

/// For what a reader waits for, and for an object of a block's size.
const PROMPT: Duration = secs(2);
const LARGE: Duration = secs(4);
/// For long listings and deletions.
const BULK: Duration = secs(60);
/// An object above this many bytes counts as large.
const SMALL: usize = 64 << 10;
/// A listing of more than this many objects takes several requests.
const ONE_PAGE: usize = 1000;
const PROBE: &str = "probe";
/// For two requests. A fill begins with six.
const PROMPT_PROBE: Duration = secs(1);
/// What was too slow may be something that a probe does not try, such as a long listing.
const REST: Duration = secs(30);
const PROBE_BYTES: usize = 1 << 20;

/// A bucket or a shared folder. Every name is relative to the account's place in it.
pub struct Bucket {
    objects: Box<dyn Objects>,
    health: Health,
    given_up_at: Mutex<Option<Instant>>,
}

/// An object in a listing.
#[derive(Clone, Debug)]
pub struct Item {
    /// Relative to the folder that was listed.
    pub name: String,
    pub size: u64,
    /// By the bucket's clock.
    pub modified: Time,
}

/// Why an operation failed, in words that hold no URL and no credential.
type ObjectResult<T> = std::result::Result<T, String>;

#[async_trait]
trait Objects: Send + Sync {
    /// `None` if it is missing. One of over `most` bytes comes back empty.
    async fn get(&self, name: &str, most: usize) -> ObjectResult<Option<Bytes>>;

    async fn put(&self, name: &str, bytes: Bytes) -> ObjectResult<()>;

    /// Up to `most` objects at any depth, in any order.
    async fn list(&self, folder: &str, most: usize) -> ObjectResult<Vec<Item>>;

    /// The names of the folders directly in this one.
    async fn folders(&self, folder: &str) -> ObjectResult<Vec<String>>;

    async fn delete(&self, names: &[String]) -> ObjectResult<()>;

    /// In a file system, removes a folder that has no objects left.
    async fn tidy(&self, folder: &str);

    /// Where a folder is, if in a file system.
    fn place_of(&self, folder: &str) -> Option<PathBuf>;
}

impl Bucket {
    /// `None` if there is none. It reaches nothing yet.
    pub fn open(config: &Config) -> std::result::Result<Option<Arc<Self>>, config::Error> {
        let Some(settings) = &config.downloads.cache_url else { return Ok(None) };
        let health = Health::new(Messages {
            failing: "cannot use downloads.cache_url; downloads pass it by until it works",
            mended: "downloads.cache_url works again",
        });
        Ok(Some(Arc::new(Self {
            objects: objects(settings, config)?,
            health,
            given_up_at: Mutex::default(),
        })))
    }

    pub fn error(&self) -> Option<String> {
        self.health.error()
    }

    pub fn can_read(&self) -> bool {
        !self.health.fails(&[Operation::Reach, Operation::Find, Operation::Read])
    }

    /// The bucket must also take deletions, or it would outgrow its size.
    pub fn can_write(&self) -> bool {
        self.error().is_none()
    }

    /// `None` if it is missing. One of over `most` bytes comes back empty.
    pub async fn get(&self, name: &str, most: usize) -> Result<Option<Bytes>> {
        self.attempt(Operation::Read, LARGE, || self.objects.get(name, most)).await
    }

    pub async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        // A bucket that is nearly full or slow may still take the small ones.
        let (operation, limit) = match bytes.len() > SMALL {
            true => (Operation::Write, LARGE),
            false => (Operation::Publish, PROMPT),
        };
        self.attempt(operation, limit, || self.objects.put(name, bytes.clone())).await
    }

    /// Up to `most` objects at any depth, in any order.
    pub async fn list(&self, folder: &str, most: usize) -> Result<Vec<Item>> {
        let limit = if most < ONE_PAGE { PROMPT } else { BULK };
        self.attempt(Operation::Find, limit, || self.objects.list(folder, most)).await
    }

    pub async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        self.attempt(Operation::Find, BULK, || self.objects.folders(folder)).await
    }

    pub async fn delete(&self, names: &[String]) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        let limit = if names.len() < 10 { PROMPT } else { BULK };
        self.attempt(Operation::Release, limit, || self.objects.delete(names)).await
    }

    /// In a file system, removes a folder that has no objects left.
    pub async fn tidy(&self, folder: &str) {
        let _ = timeout(PROMPT, self.objects.tidy(folder)).await;
    }

    /// For work of several requests that its caller has given up. Nothing is written for a while, and
    /// then until a probe is prompt.
    pub fn report_slow(&self, work: &str, limit: Duration) {
        *lock(&self.given_up_at) = Some(Instant::now());
        self.health.set(Operation::Pace, Some(too_slow(work, limit)));
    }

    /// Tries each kind of operation, so that each that works again is known to.
    pub async fn probe(&self) {
        let began = Instant::now();
        let listing = self.list(PROBE, 1).await;
        // Its error goes before the older ones of the operations that are then not tried.
        self.health.set(Operation::Probe, listing.as_ref().err().map(Error::to_string));
        if listing.is_err() {
            return;
        }
        let name = format!("{PROBE}/object");
        if self.put(&name, Bytes::new()).await.is_ok() {
            let is_slow = began.elapsed() >= PROMPT_PROBE;
            if lock(&self.given_up_at).is_none_or(|at| at.elapsed() >= REST) {
                let fault = is_slow.then(|| too_slow("a listing and a small write", PROMPT_PROBE));
                self.health.set(Operation::Pace, fault);
            }
            let _ = self.put(&name, vec![0; PROBE_BYTES].into()).await;
        }
        let _ = self.get(&name, PROBE_BYTES).await;
        let _ = self.delete(&[name]).await;
    }

    /// A probe that leaves no new folder. One that root made would lock the proxy's own user out.
    pub async fn probe_as_guest(&self) {
        let Some(place) = self.objects.place_of(PROBE) else { return self.probe().await };
        let find = move || {
            let missing = place.ancestors().take_while(|folder| !folder.exists());
            Ok(Vec::from_iter(missing.map(Path::to_owned)))
        };
        let missing = timeout(PROMPT, blocking(find)).await.ok().and_then(|found| found.ok());
        self.probe().await;
        let remove = move || missing.unwrap_or_default().iter().try_for_each(std::fs::remove_dir);
        let _ = timeout(PROMPT, blocking(remove)).await;
    }

    /// Among thousands of requests one will hang, so a second is sent beside one that is late.
    async fn attempt<T, F>(
        &self,
        operation: Operation,
        limit: Duration,
        send: impl Fn() -> F,
    ) -> Result<T>
    where
        F: Future<Output = ObjectResult<T>>,
    {
        let either = async {
            let second = pin!(async {
                sleep(limit / 2).await;
                send().await
            });
            futures_util::future::select(pin!(send()), second).await.factor_first().0
        };
        let began = Instant::now();
        let is_a_read = matches!(operation, Operation::Read | Operation::Find);
        let outcome = match timeout(limit, either).await {
            Ok(outcome) => outcome.map_err(|cause| Error::Refused(explain(&cause))),
            Err(_) => {
                let message = explain(&format!("no answer within {} s", limit.as_secs()));
                Err(if is_a_read { Error::Unreachable(message) } else { Error::Overdue(message) })
            }
        };
        // What began before a failure does not show that it is over: it may have taken the last room.
        if outcome.is_ok() && self.health.has_failed_since(operation, began) {
            return outcome;
        }
        self.health.note(operation, outcome)
    }
}

fn too_slow(work: &str, limit: Duration) -> String {
    format!(
        "downloads.cache_url is too slow: {work} took over {} s; use a bucket that is nearer or less busy",
        limit.as_secs()
    )
}

fn explain(cause: &str) -> String {
    format!(
        "cannot use downloads.cache_url: {cause}; check that it exists and has room, and that the \
         proxy may list, read, write and delete there"
    )
}

#[cfg(feature = "bucket")]
use client::open as objects;

#[cfg(not(feature = "bucket"))]
fn objects(_: &config::Bucket, _: &Config) -> std::result::Result<Box<dyn Objects>, config::Error> {
    let cure =
        "this build lacks the cargo feature `bucket`; use one that has it, or remove the setting";
    Err(config::Error(format!("downloads.cache_url cannot be used: {cure}")))
}
