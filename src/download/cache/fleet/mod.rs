//! The level of the download cache that replicas share.
//!
//! Every `reader` reads blocks from the bucket. A replica's `member` reports where its readers stand
//! on a board in Redis. The one with the lease runs the `filler`, which puts `stand_ins` for them all
//! before the same planner as a single process has, and posts what the bucket holds and what each
//! reader is to do.
//!
//! Even the filler's own readers read from the bucket, so nothing changes for them when the lease moves.
//! The lease only saves money: two fillers would write the same bytes.

mod corrections;
mod errand;
mod filler;
mod member;
pub mod message;
mod opening;
mod prefetch;
mod reader;
mod session;
pub mod stand_ins;
mod uploads;
pub mod view;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use member::Member;
pub use reader::Reader;
use session::{Session, Subject};
use tokio::sync::Semaphore;
use view::View;

use super::archive::Archive;
use super::archive::name::VersionId;
use super::supply::Supply;
use crate::base::clock::{Time, secs};
use crate::base::lock;
use crate::download::file::{FileId, file_id};
use crate::download::versions::Current;
use crate::redis::RedisKeyspace;
use crate::shared::Bucket;
use crate::upstream::Call;

/// These count blocks, and so mebibytes, for the whole process. Each reader holds one or two besides.
const MAX_DRAFTS: usize = 128;
const MAX_UPLOADS: usize = 24;
const MAX_PREFETCHED: usize = 64;
const MAX_SESSIONS: usize = 1024;
/// An admin waits this long for the copies to be deleted. That then goes on unattended.
const PURGE_WAIT: Duration = secs(5);

pub struct Fleet {
    supply: Arc<Supply>,
    pub archive: Arc<Archive>,
    redis: Option<RedisKeyspace>,
    sessions: Mutex<BTreeMap<Subject, Arc<Session>>>,
    drafts: Arc<Semaphore>,
    uploads: Semaphore,
    prefetched: Arc<Semaphore>,
}

impl Fleet {
    pub fn new(
        supply: Arc<Supply>,
        bucket: Arc<Bucket>,
        redis: Option<RedisKeyspace>,
        capacity: u64,
    ) -> Arc<Self> {
        let upstream = &supply.source.upstream;
        Arc::new(Self {
            archive: Archive::new(
                bucket,
                capacity,
                upstream.tokens.clone(),
                upstream.clock.clone(),
            ),
            supply,
            redis,
            sessions: Mutex::default(),
            drafts: Arc::new(Semaphore::new(MAX_DRAFTS)),
            uploads: Semaphore::new(MAX_UPLOADS),
            prefetched: Arc::new(Semaphore::new(MAX_PREFETCHED)),
        })
    }

    /// `None` if the range must be had elsewhere.
    pub async fn reader(
        self: &Arc<Self>,
        call: &Call,
        current: &Current,
        range: Range<u64>,
    ) -> Option<Reader> {
        let size = current.version.size;
        if size > self.archive.capacity {
            self.supply.does_not_fit(
                call,
                size,
                "it is larger than downloads.cache_size; raise that",
            );
            return None;
        }
        let subject = self.subject(call, current)?;
        let tag = fastrand::u64(..);
        let session = {
            let mut sessions = lock(&self.sessions);
            if sessions.len() >= MAX_SESSIONS && !sessions.contains_key(&subject) {
                return None;
            }
            let session = sessions.entry(subject).or_insert_with(|| {
                let slot = self.supply.source.links.slot(call);
                let session = Session::new(self.clone(), subject, current, slot);
                Member::spawn(session.clone());
                session
            });
            session.confirm(current.confirmed_at);
            session.view().join(tag, range.clone(), call.payer(), session.now());
            session.clone()
        };
        let reader = Reader::join(session, tag, call, range).await?;
        (reader.is_held() || self.archive.bucket.can_write()).then_some(reader)
    }

    /// Whether the range is in the bucket. Unlike a reader, asking has nothing fetched.
    pub async fn holds(&self, call: &Call, current: &Current, range: &Range<u64>) -> bool {
        let Some(subject) = self.subject(call, current) else { return false };
        let session = lock(&self.sessions).get(&subject).cloned();
        if session.is_some_and(|session| session.view().holds(range)) {
            return true;
        }
        let found =
            self.archive.find(&subject.file, Some(subject.version), subject.purged_at).await;
        found.ok().flatten().is_some_and(|found| found.manifest.held.holds(range))
    }

    /// The version that came last, with when it was last seen, if it is wholly in the bucket.
    pub async fn complete(&self, file: &FileId) -> Option<Current> {
        let found = self.archive.find(file, None, self.purged_at()?).await.ok()??;
        let copy = found.listed.name;
        if !found.manifest.held.holds(&(0..copy.version.size)) {
            return None;
        }
        let confirmed_at = self.archive.confirmed_at(&copy).await.ok()?;
        Some(Current::remembered(found.manifest.version, found.manifest.modified, confirmed_at))
    }

    /// Notes that upstream says that a file is gone. Its copy is kept, but no longer stands in for it.
    pub async fn disown(&self, file: &FileId) {
        let Some(purged_at) = self.purged_at() else { return };
        if let Ok(Some(found)) = self.archive.find(file, None, purged_at).await {
            let _ = self.archive.confirm(&found.listed.name, Time::default()).await;
        }
    }

    /// Deletes the copies that a purge has cleared. Those that are being read go when they no longer are.
    pub async fn purge(&self) {
        let archive = self.archive.clone();
        let sweep = tokio::spawn(async move {
            let _ = archive.sweep().await;
            archive.sweep_soon();
        });
        let _ = tokio::time::timeout(PURGE_WAIT, sweep).await;
    }

    fn subject(&self, call: &Call, current: &Current) -> Option<Subject> {
        let version = VersionId::of(&current.version);
        Some(Subject { file: file_id(call), version, purged_at: self.purged_at()? })
    }

    /// `None` if the bucket must not be used: it cannot be read, or this replica cannot read the state,
    /// and so knows neither of a purge nor of a suspension.
    fn purged_at(&self) -> Option<Time> {
        self.supply.source.upstream.tokens.purged_at().filter(|_| self.archive.bucket.can_read())
    }

    /// Ends a session if its view `allows` it, and says whether it did. No reader joins meanwhile.
    fn end(&self, session: &Session, allows: impl FnOnce(&View) -> bool) -> bool {
        let mut sessions = lock(&self.sessions);
        allows(&session.view()) && sessions.remove(&session.subject).is_some()
    }
}
