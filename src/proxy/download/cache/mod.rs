//! The download cache. Whatever it cannot do, the caller does by passing the download through.
//!
//! `plan` decides, from an entry's `progress`. A `driver` carries that out with `fill`s, and
//! `reader`s serve what they store. `room` keeps all entries within the `volume`.

mod check;
mod driver;
mod entry;
mod fill;
mod folder;
mod index;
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
mod trouble;
mod volume;

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use check::Checked;
use folder::Folder;
use http::{Response, header};
use index::NoRoom;
use places::Places;
use reader::{Exit, Reader};
use reply::{Head, Served};
use room::Room;
use tokio::sync::watch;
use tracing::warn;

use super::link::file_id;
use super::source::Source;
use super::storage;
use super::versions::Current;
use crate::clock::Time;
use crate::config::Config;
use crate::net::Body;
use crate::proxy::Failure;
use crate::proxy::headers::text;
use crate::proxy::send::Call;

pub struct Cache {
    source: Arc<Source>,
    room: Arc<Room>,
    places: Places,
    connections: usize,
    stale_if_error: Duration,
    /// When a write last failed.
    failed_at: Mutex<Option<Time>>,
    closed: watch::Sender<bool>,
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

impl Cache {
    /// `None` if there is no cache, or its folder cannot be used.
    pub(super) fn open(
        config: &Config,
        source: Arc<Source>,
        max_requests: u32,
    ) -> Option<Arc<Self>> {
        let settings = &config.downloads;
        let dir = settings.cache_dir.as_ref()?;
        let report = |error: &std::io::Error| {
            let dir = dir.display();
            warn!(%dir, %error, "cannot use downloads.cache_dir; downloads will not be cached");
        };
        let (folder, found) = Folder::open(dir).inspect_err(report).ok()?;
        Some(Arc::new(Self {
            room: Room::new(Box::new(folder), found, settings, source.upstream.clock.clone()),
            places: Places::new(max_requests, settings.connections),
            connections: settings.connections,
            stale_if_error: config.cache.stale_if_error,
            failed_at: Mutex::default(),
            closed: watch::Sender::default(),
            source,
        }))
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
        self.room.retire_all().await;
    }

    pub async fn close(&self) {
        self.closed.send_replace(true);
        for entry in self.room.entries() {
            self.save(&entry).await;
        }
    }

    pub fn size(&self) -> u64 {
        self.room.bytes()
    }

    async fn serve(
        self: &Arc<Self>,
        call: &Call,
        current: &Current,
        mut head: Head,
        is_stale: bool,
    ) -> Result<Attempt, Failure> {
        let hit = if is_stale { Served::Stale } else { Served::Hit };
        if head.range.is_empty() {
            call.saved(1, 0);
            return Ok(Attempt::Done(Outcome::Served(self.respond(head, hit, Body::empty()))));
        }
        let reader = match self.reader(call, current, head.range.clone()).await {
            Ok(reader) => reader,
            Err(Exit::Bypass) => return Ok(Attempt::Done(Outcome::Bypassed(None))),
            Err(Exit::Answered(reply)) => {
                return Ok(Attempt::Done(Outcome::Bypassed(Some(*reply))));
            }
            Err(Exit::Replaced) => return Ok(Attempt::Outdated),
            Err(Exit::Failed(failure)) => return Err(failure),
        };
        call.saved(u64::from(!reader.has_paid), 0);
        head.describe(&reader.entry().state().headers);
        let served = if reader.has_missed { Served::Miss } else { hit };
        Ok(Attempt::Done(Outcome::Served(self.respond(head, served, reader.into_body()))))
    }

    /// A reader that is sure of its bytes.
    async fn reader(
        self: &Arc<Self>,
        call: &Call,
        current: &Current,
        range: Range<u64>,
    ) -> Result<Reader, Exit> {
        let file = file_id(call);
        let size = current.version.size;
        let no_room = |NoRoom| {
            self.does_not_fit(call, size);
            Exit::Bypass
        };
        let entry = self.room.current(&file).filter(|entry| entry.version == current.version);
        let is_held = entry.is_some_and(|entry| entry.state().progress.held.holds(&range));
        if !is_held {
            if self.is_resting() {
                return Err(Exit::Bypass);
            }
            if size > self.room.limit().await {
                return Err(no_room(NoRoom));
            }
        }
        let in_use = self.room.enter(file, current).ok_or(Exit::Replaced)?;
        if !is_held && !in_use.is_safe {
            return Err(no_room(NoRoom));
        }
        let blob = match in_use.entry.open(&*self.room.volume).await {
            Ok(blob) => blob.ok_or(Exit::Bypass)?,
            Err(error) => {
                self.cannot_read(&in_use.entry, &error).await;
                return Err(Exit::Bypass);
            }
        };
        let mut reader = Reader::join(self, in_use, blob, call, range).map_err(no_room)?;
        reader.begin().await?;
        Ok(reader)
    }

    fn now(&self) -> Time {
        self.source.upstream.clock.now()
    }
}
