//! The level of the download cache that is this process's own, in `downloads.cache_dir`.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::StatusCode;
use tracing::warn;

use super::entry::Entry;
use super::feed::Exit;
use super::fill;
use super::folder::Folder;
use super::index::NoRoom;
use super::reader::Reader;
use super::room::{Booking, Room};
use super::supply::Supply;
use super::volume::{self, Blob};
use crate::base::clock::Time;
use crate::config;
use crate::download::file::{FileId, file_id};
use crate::download::versions::Current;
use crate::upstream::Call;

pub struct Disk {
    pub supply: Arc<Supply>,
    pub room: Arc<Room>,
    /// When a write last failed.
    pub(super) failed_at: Mutex<Option<Time>>,
}

impl Disk {
    /// `None` if there is no folder, or it cannot be used.
    pub fn open(settings: &config::Downloads, supply: Arc<Supply>) -> Option<Arc<Self>> {
        let dir = settings.cache_dir.as_ref()?;
        let report = |error: &std::io::Error| {
            let dir = dir.display();
            warn!(%dir, %error, "cannot use downloads.cache_dir; downloads will not be cached");
        };
        let (folder, found) = Folder::open(dir).inspect_err(report).ok()?;
        let clock = supply.source.upstream.clock.clone();
        let room = Room::new(Box::new(folder), found, settings, clock);
        Some(Arc::new(Self { supply, room, failed_at: Mutex::default() }))
    }

    pub fn holds(&self, file: &FileId, current: &Current, range: &Range<u64>) -> bool {
        let entry = self.room.current(file).filter(|entry| entry.version == current.version);
        entry.is_some_and(|entry| entry.state().progress.held.holds(range))
    }

    /// The version that is wholly here, with when it was last seen.
    pub fn complete(&self, file: &FileId) -> Option<Current> {
        let entry = self.room.current(file)?;
        let state = entry.state();
        let current =
            Current::remembered(entry.version.clone(), state.modified, state.confirmed_at);
        state.progress.is_complete().then_some(current)
    }

    /// A reader that is sure of its bytes.
    pub async fn reader(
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
        let is_held = self.holds(&file, current, &range);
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
        let blob = self.open_blob(&in_use.entry).await.ok_or(Exit::Bypass)?;
        let mut reader = Reader::join(self, in_use, blob, call, range).map_err(no_room)?;
        reader.begin().await?;
        Ok(reader)
    }

    pub async fn open_blob(&self, entry: &Entry) -> Option<Arc<dyn Blob>> {
        match entry.open(&*self.room.volume).await {
            Ok(blob) => blob,
            Err(error) => {
                self.cannot_read(entry, &error).await;
                None
            }
        }
    }

    /// Writes bytes that the entry is about to hold. The booking must be told how many were new.
    pub async fn write(
        &self,
        entry: &Entry,
        blob: &dyn Blob,
        at: u64,
        chunk: Bytes,
    ) -> Result<Booking<'_>, fill::Error> {
        let missing = entry.state().progress.missing(at..at + chunk.len() as u64);
        let booking = self.room.book(entry, missing).await.map_err(|NoRoom| fill::Error::NoRoom)?;
        if missing == 0 {
            return Ok(booking);
        }
        loop {
            match blob.write(at, chunk.clone()).await {
                Err(volume::Error::Full) if self.room.evict().await => {}
                outcome => return outcome.map(|()| booking).map_err(fill::Error::Volume),
            }
        }
    }

    /// Brings a file's entry in line with a HEAD's status, and the version that is current after it.
    pub async fn follow(&self, file: &FileId, status: StatusCode, current: Option<&Current>) {
        let Some(entry) = self.room.current(file) else { return };
        match (status, current) {
            // It is kept in case upstream is mistaken, but no longer stands in for it.
            (StatusCode::NOT_FOUND, _) => entry.state().confirmed_at = Time::default(),
            (StatusCode::OK, Some(current)) if current.version == entry.version => {
                let mut state = entry.state();
                state.confirmed_at = current.confirmed_at;
                state.modified = current.modified;
            }
            (StatusCode::OK, Some(current)) if !entry.is_newer_than(current) => {
                self.room.retire(&entry).await;
            }
            _ => {}
        }
    }

    pub async fn save_all(&self) {
        for entry in self.room.entries() {
            self.save(&entry).await;
        }
    }
}
