//! Keeps on the disk what a reader gets from the bucket, so that the next one need not.

use std::sync::Arc;

use bytes::Bytes;

use super::disk::Disk;
use super::driver::SAVE_EVERY;
use super::fill;
use super::plan::MAX_SPANS;
use super::room::InUse;
use super::volume::Blob;
use crate::base::clock::Time;
use crate::download::file::FileId;
use crate::download::versions::Current;

/// One reader's way onto the disk.
pub struct Front {
    disk: Arc<Disk>,
    in_use: InUse,
    blob: Arc<dyn Blob>,
    saved_at: Time,
}

impl Front {
    /// `None` if the disk fails, or has no room for the file.
    pub async fn open(
        disk: &Arc<Disk>,
        file: FileId,
        current: &Current,
        headers: &[(String, String)],
    ) -> Option<Self> {
        if disk.is_resting() || current.version.size > disk.room.limit().await {
            return None;
        }
        let in_use = disk.room.enter(file, current).filter(|in_use| in_use.is_safe)?;
        if in_use.entry.state().progress.held.ranges().len() >= MAX_SPANS {
            return None;
        }
        let blob = disk.open_blob(&in_use.entry).await?;
        in_use.entry.state().headers = headers.to_vec();
        Some(Self { disk: disk.clone(), in_use, blob, saved_at: disk.supply.now() })
    }

    /// Says whether it takes more.
    pub async fn keep(&mut self, at: u64, chunk: Bytes) -> bool {
        let entry = &self.in_use.entry;
        if entry.state().is_lost {
            return false;
        }
        let range = at..at + chunk.len() as u64;
        match self.disk.write(entry, &*self.blob, at, chunk).await {
            Ok(booking) => {
                let new = entry.state().copied(range);
                booking.keep(new);
            }
            Err(fill::Error::Volume(error)) => {
                self.disk.cannot_write(entry, &error).await;
                return false;
            }
            Err(_) => return false,
        }
        let now = self.disk.supply.now();
        if now - self.saved_at >= SAVE_EVERY {
            self.saved_at = now;
            self.save();
        }
        true
    }

    /// Beside the reader, as a sync can take seconds.
    fn save(&self) {
        let disk = self.disk.clone();
        let entry = self.in_use.entry.clone();
        let blob = self.blob.clone();
        tokio::spawn(async move {
            disk.save(&entry).await;
            drop(blob);
        });
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.save();
    }
}
