//! Keeps a copy from eviction while this replica reads or fills it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::timeout;

use super::Archive;
use super::catalog::OPEN_FOR;
use super::name::{CopyName, Mark};
use crate::base::clock::Time;
use crate::store::Result;

const RENEW_EVERY: Duration = Duration::from_secs(OPEN_FOR.as_secs() / 3);

/// The copy is open until this is dropped, and then counts as just used.
pub struct Presence {
    pub copy: CopyName,
    writer: u32,
    confirmed_at: watch::Sender<Time>,
    archive: Arc<Archive>,
}

impl Presence {
    /// For a reader, who does not wait for the mark: a bucket that takes no writes can still be read.
    pub fn begin(archive: &Arc<Archive>, copy: CopyName, confirmed_at: Time) -> Self {
        let presence = Self::new(archive, copy, confirmed_at);
        presence.keep_up(Duration::ZERO);
        presence
    }

    pub async fn establish(
        archive: &Arc<Archive>,
        copy: CopyName,
        confirmed_at: Time,
    ) -> Result<Self> {
        let presence = Self::new(archive, copy, confirmed_at);
        presence.keep_up(RENEW_EVERY);
        archive.bucket.put(&presence.mark(), Bytes::new()).await?;
        Ok(presence)
    }

    /// Notes a later HEAD that showed the copy's version.
    pub fn confirm(&self, at: Time) {
        self.confirmed_at.send_if_modified(|known| {
            *known = at.max(*known);
            false
        });
    }

    fn new(archive: &Arc<Archive>, copy: CopyName, confirmed_at: Time) -> Self {
        let confirmed_at = watch::Sender::new(confirmed_at);
        Self { copy, writer: fastrand::u32(..), confirmed_at, archive: archive.clone() }
    }

    fn mark(&self) -> String {
        self.copy.mark(Mark::Open { writer: self.writer })
    }

    fn keep_up(&self, mut pause: Duration) {
        let archive = self.archive.clone();
        let copy = self.copy;
        let mark = self.mark();
        let mut confirmed_at = self.confirmed_at.subscribe();
        let unfinished = archive.delay_the_end();
        tokio::spawn(async move {
            // The only change that is ever announced is the end.
            while timeout(pause, confirmed_at.changed()).await.is_err() {
                let _ = archive.bucket.put(&mark, Bytes::new()).await;
                pause = RENEW_EVERY;
            }
            let at = *confirmed_at.borrow();
            let _ = archive.confirm(&copy, at).await;
            let _ = archive.bucket.delete(&[mark]).await;
            drop(unfinished);
        });
    }
}
