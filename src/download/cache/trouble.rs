//! What the cache does when its volume is full or fails. Downloads then pass through.

use std::time::Duration;

use tracing::warn;

use super::disk::Disk;
use super::entry::Entry;
use super::volume::Error;
use crate::base::clock::secs;
use crate::base::lock;
use crate::upstream::Call;

/// After a write has failed, nothing is fetched into the cache for this long.
const REST: Duration = secs(60);

impl Disk {
    pub(super) async fn save(&self, entry: &Entry) {
        let mut outcome = entry.save().await;
        while matches!(outcome, Err(Error::Full)) && self.room.evict().await {
            outcome = entry.save().await;
        }
        match outcome {
            Err(error @ Error::Busy(_)) => warn!(%error, "cannot write to downloads.cache_dir"),
            Err(error) => self.cannot_write(entry, &error).await,
            Ok(()) => {}
        }
    }

    pub(super) fn is_resting(&self) -> bool {
        let now = self.supply.now();
        lock(&self.failed_at).is_some_and(|at| (at..at + REST).contains(&now))
    }

    pub(super) fn does_not_fit(&self, call: &Call, size: u64) {
        let cure = if size > self.room.capacity {
            "it is larger than downloads.cache_size; raise that"
        } else if self.room.is_disk_short() {
            "the disk would have less than downloads.min_free left; make room, or lower that"
        } else {
            "the files being read take up downloads.cache_size; raise that"
        };
        self.supply.does_not_fit(call, size, cure);
    }

    pub(super) async fn ran_out_of_room(&self, entry: &Entry) {
        if self.room.is_disk_short() && self.room.is_current(entry) {
            warn!(
                "the disk is down to downloads.min_free; dropping the file being fetched and passing it through"
            );
            self.drop_at_once(entry).await;
        } else {
            entry.state().cannot_fill = true;
        }
    }

    pub(super) async fn cannot_write(&self, entry: &Entry, error: &Error) {
        if entry.state().is_lost {
            return;
        }
        warn!(%error, "cannot write to downloads.cache_dir; passing downloads through");
        *lock(&self.failed_at) = Some(self.supply.now());
        match error {
            Error::Busy(_) => entry.state().cannot_fill = true,
            Error::Full | Error::Broken(_) => self.drop_at_once(entry).await,
        }
    }

    pub(super) async fn cannot_read(&self, entry: &Entry, error: &Error) {
        if entry.state().is_lost {
            return;
        }
        warn!(%error, "cannot use a file in downloads.cache_dir; passing the download through");
        if !matches!(error, Error::Busy(_)) {
            self.drop_at_once(entry).await;
        }
    }

    /// Its room may be all that the state has to be stored in, so it does not wait for its readers.
    async fn drop_at_once(&self, entry: &Entry) {
        entry.wipe().await;
        self.room.retire(entry).await;
    }
}
