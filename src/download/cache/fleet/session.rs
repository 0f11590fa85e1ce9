//! One replica's part in one version of a file, while it reads or fills it: what its readers share
//! with the task that speaks for them.

use std::sync::{Arc, Mutex, MutexGuard};

use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::super::archive::name::VersionId;
use super::Fleet;
use super::view::View;
use crate::base::clock::Time;
use crate::base::lock;
use crate::download::file::FileId;
use crate::download::link::Slot;
use crate::download::versions::Current;

/// What a session is about. After a purge, new readers begin another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subject {
    pub file: FileId,
    pub version: VersionId,
    pub purged_at: Time,
}

pub struct Session {
    pub fleet: Arc<Fleet>,
    pub subject: Subject,
    pub current: Current,
    /// Where its readers put the links that they buy.
    pub slot: Arc<Slot>,
    /// Changes whenever the view may have.
    pub stage: watch::Sender<Stage>,
    /// Has the next report go out early.
    pub news: Notify,
    view: Mutex<View>,
    confirmed_at: Mutex<Time>,
    began_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    /// The bucket has yet to say what it holds.
    Opening,
    Open,
    Failed,
}

impl Subject {
    /// The version in it is that of the messages' format.
    pub fn board(&self) -> String {
        format!("fill:1:{}:{}:{}", self.purged_at.0, hex::encode(self.file), self.version)
    }
}

impl Session {
    pub fn new(
        fleet: Arc<Fleet>,
        subject: Subject,
        current: &Current,
        slot: Arc<Slot>,
    ) -> Arc<Self> {
        Arc::new(Self {
            fleet,
            subject,
            current: current.clone(),
            slot,
            stage: watch::Sender::new(Stage::Opening),
            news: Notify::new(),
            view: Mutex::new(View::new(current.version.size)),
            confirmed_at: Mutex::new(current.confirmed_at),
            began_at: Instant::now(),
        })
    }

    pub fn view(&self) -> MutexGuard<'_, View> {
        lock(&self.view)
    }

    /// The view's time. A jump of the wall clock must not look like a filler's silence.
    pub fn now(&self) -> Time {
        Time::default() + self.began_at.elapsed()
    }

    /// When a HEAD last showed this version.
    pub fn confirmed_at(&self) -> Time {
        *lock(&self.confirmed_at)
    }

    pub fn confirm(&self, at: Time) {
        let mut confirmed_at = lock(&self.confirmed_at);
        *confirmed_at = at.max(*confirmed_at);
    }
}
