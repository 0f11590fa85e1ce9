//! The download cache. Whatever it cannot do, the caller does by passing the download through.
//!
//! `plan` decides, from an entry's `progress`, and `fills` carries that out. It has two levels, of which
//! either may be missing: the `disk` of this process, and the `fleet`'s, whose copies are in the `archive`.

mod archive;
mod check;
mod disk;
mod driver;
mod entry;
mod feed;
mod fill;
mod fills;
mod fleet;
mod folder;
mod front;
mod index;
mod known;
mod manifest;
mod payers;
mod places;
mod plan;
mod progress;
mod reader;
mod reply;
mod room;
mod scans;
#[cfg(test)]
mod simulation;
mod spans;
mod speed;
mod state;
mod supply;
mod trouble;
mod volume;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use check::Checked;
use disk::Disk;
use feed::{Exit, Feed};
use fleet::Fleet;
use front::Front;
use http::{Response, header};
use reply::{Head, Served};
use supply::Supply;

use super::file::file_id;
use super::source::Source;
use super::storage;
use super::versions::Current;
use crate::base::clock::Time;
use crate::config::Config;
use crate::net::Body;
use crate::shared::Sharing;
use crate::upstream::headers::text;
use crate::upstream::{Call, Failure};

pub struct Cache {
    source: Arc<Source>,
    supply: Arc<Supply>,
    disk: Option<Arc<Disk>>,
    fleet: Option<Arc<Fleet>>,
    stale_if_error: Duration,
}

/// What the cache made of a request.
pub enum Outcome {
    Served(Response<Body>),
    /// It must pass through. Upstream may have answered it already.
    Bypassed(Option<Response<Body>>),
}

/// What came of serving one version.
enum Attempt {
    Done(Outcome),
    /// Storage has another version, or a newer HEAD has shown one.
    Outdated,
}

/// A body whose headers may go out.
struct Begun {
    feed: Feed,
    served: Served,
    /// The headers that storage described the content with.
    headers: Vec<(String, String)>,
    /// Whether it made a counted request.
    has_paid: bool,
}

impl Cache {
    /// `None` if there is no bucket, and no folder that can be used.
    pub(super) fn open(
        config: &Config,
        source: Arc<Source>,
        sharing: &Sharing,
        max_requests: u32,
    ) -> Option<Arc<Self>> {
        let settings = &config.downloads;
        let supply = Supply::new(source.clone(), settings.connections.0 as usize, max_requests);
        let disk = Disk::open(settings, supply.clone());
        let share =
            |bucket| Fleet::new(supply.clone(), bucket, sharing.state.clone(), settings.cache_size);
        let fleet = sharing.downloads.clone().map(share);
        let stale_if_error = config.cache.stale_if_error;
        (disk.is_some() || fleet.is_some())
            .then(|| Arc::new(Self { source, supply, disk, fleet, stale_if_error }))
    }

    pub(super) async fn get(self: &Arc<Self>, call: &Call) -> Result<Outcome, Failure> {
        let request = &call.request.headers;
        let mut anew =
            text(request, header::CACHE_CONTROL).is_some_and(|to| to.contains("no-cache"));
        let mut outdated = None;
        // A shared HEAD may be a little old, and the file may be replaced just after a new one.
        for _ in 0..3 {
            let (current, is_shared, is_stale) = match self.check(call, anew).await? {
                Checked::Current { current, is_shared } => (current, is_shared, false),
                Checked::Stale(current) => (current, false, true),
                Checked::Missing => return Err(storage::no_such_file()),
                Checked::Unknown => break,
            };
            anew = true;
            if outdated.as_ref() == Some(&current.version) || current.version.size == 0 {
                break;
            }
            let head = Head::of(request, &current);
            // The caller may know of a newer version than we do.
            if is_shared && !head.as_ref().is_ok_and(|head| head.suits(request)) {
                continue;
            }
            match self.serve(call, &current, head?, is_stale).await? {
                Attempt::Done(outcome) => return Ok(outcome),
                Attempt::Outdated => outdated = Some(current.version),
            }
        }
        Ok(Outcome::Bypassed(None))
    }

    /// Downloads in progress finish.
    pub async fn purge(&self) {
        if let Some(disk) = &self.disk {
            disk.room.retire_all().await;
        }
    }

    pub async fn purge_bucket(&self) {
        if let Some(fleet) = &self.fleet {
            fleet.purge().await;
        }
    }

    pub async fn close(&self) {
        self.supply.closed.send_replace(true);
        if let Some(disk) = &self.disk {
            disk.save_all().await;
        }
        if let Some(fleet) = &self.fleet {
            fleet.archive.finished().await;
        }
    }

    pub fn size(&self) -> u64 {
        self.disk.as_ref().map_or(0, |disk| disk.room.bytes())
    }

    pub fn bucket_size(&self) -> u64 {
        self.fleet.as_ref().map_or(0, |fleet| fleet.archive.bytes())
    }

    async fn serve(
        self: &Arc<Self>,
        call: &Call,
        current: &Current,
        mut head: Head,
        is_stale: bool,
    ) -> Result<Attempt, Failure> {
        let unless_stale = |served| match served {
            Served::Hit | Served::BucketHit if is_stale => Served::Stale,
            served => served,
        };
        if head.range.is_empty() {
            call.saved(1, 0);
            let response = self.respond(head, unless_stale(Served::Hit), Body::empty());
            return Ok(Attempt::Done(Outcome::Served(response)));
        }
        let begun = match self.begin(call, current, head.range.clone()).await {
            Ok(begun) => begun,
            Err(Exit::Bypass) => return Ok(Attempt::Done(Outcome::Bypassed(None))),
            Err(Exit::Answered(reply)) => {
                return Ok(Attempt::Done(Outcome::Bypassed(Some(*reply))));
            }
            Err(Exit::Replaced) => return Ok(Attempt::Outdated),
            Err(Exit::Failed(failure)) => return Err(failure),
        };
        call.saved(u64::from(!begun.has_paid), 0);
        head.describe(&begun.headers);
        let body = begun.feed.into_body(self.source.clone());
        Ok(Attempt::Done(Outcome::Served(self.respond(head, unless_stale(begun.served), body))))
    }

    /// From the disk if it holds the range, else by way of the bucket, and failing that of the disk.
    async fn begin(
        &self,
        call: &Call,
        current: &Current,
        range: Range<u64>,
    ) -> Result<Begun, Exit> {
        let is_on_disk = |disk: &Arc<Disk>| disk.holds(&file_id(call), current, &range);
        let is_on_disk = self.disk.as_ref().is_some_and(is_on_disk);
        if !is_on_disk && let Err(spent) = self.source.upstream.check_bytes(call) {
            // Only a hit will do.
            return match &self.fleet {
                Some(fleet) if Box::pin(fleet.holds(call, current, &range)).await => {
                    Box::pin(self.begin_in_the_bucket(call, current, range)).await
                }
                _ => Err(Exit::Failed(spent)),
            };
        }
        if self.fleet.is_some() && !is_on_disk {
            match Box::pin(self.begin_in_the_bucket(call, current, range.clone())).await {
                Err(Exit::Bypass) => {}
                outcome => return outcome,
            }
        }
        let reader = self.disk.as_ref().ok_or(Exit::Bypass)?.reader(call, current, range).await?;
        let headers = reader.entry().state().headers.clone();
        let served = if reader.has_missed { Served::Miss } else { Served::Hit };
        Ok(Begun { served, headers, has_paid: reader.has_paid, feed: Feed::Disk(reader) })
    }

    async fn begin_in_the_bucket(
        &self,
        call: &Call,
        current: &Current,
        range: Range<u64>,
    ) -> Result<Begun, Exit> {
        let fleet = self.fleet.as_ref().ok_or(Exit::Bypass)?;
        let mut reader = fleet.reader(call, current, range).await.ok_or(Exit::Bypass)?;
        let headers = reader.begin().await?;
        let front = match &self.disk {
            Some(disk) => Front::open(disk, file_id(call), current, &headers).await,
            None => None,
        };
        let served = if reader.has_missed { Served::Miss } else { Served::BucketHit };
        Ok(Begun { served, headers, has_paid: reader.has_paid, feed: Feed::Bucket(reader, front) })
    }

    fn now(&self) -> Time {
        self.supply.now()
    }
}
