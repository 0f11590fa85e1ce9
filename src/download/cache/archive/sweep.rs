//! Removes copies: to make room, and when they are of no more use. It deletes only objects whose names
//! it can read.

use std::sync::Weak;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::super::index::NoRoom;
use super::Archive;
use super::block::{BLOCK, OVERHEAD};
use super::catalog::{Catalog, Knowledge, Listed, MAX_COPIES};
use super::name::{self, BLOCKS, CLOCK, CopyName, INDEX, Mark, Room};
use crate::base::clock::secs;
use crate::download::file::FileId;
use crate::store::Result;

const TICK: Duration = secs(1);
const SWEEP_EVERY: Duration = secs(60);
/// While a useless copy is still being read.
const SWEEP_AGAIN: Duration = secs(3);
const MAX_INDEX: usize = 25 * MAX_COPIES;
/// What S3 deletes in one request.
const BATCH: usize = 1000;
const MIN_BATCH: u64 = 64;
/// All who evict write as one, so that their accounts of what is left do not add up.
const EVICTOR: u32 = 0;

/// Also finds out when a bucket that failed works again.
pub async fn keep_tidy(archive: Weak<Archive>) {
    let mut sweep_at = Instant::now();
    while let Some(archive) = archive.upgrade() {
        if !archive.bucket.can_write() {
            archive.bucket.probe().await;
        }
        // Also if it takes no writes: it may be full of what is useless.
        if archive.bucket.can_read() && Instant::now() >= sweep_at {
            sweep_at = Instant::now()
                + match archive.sweep().await {
                    Ok(Left::Nothing) => SWEEP_EVERY,
                    Ok(Left::Something) | Err(_) => SWEEP_AGAIN,
                };
        }
        sleep(TICK).await;
        if timeout(Duration::ZERO, archive.sweep_soon.notified()).await.is_ok() {
            sweep_at = Instant::now();
        }
    }
}

/// What a sweep could not remove yet.
pub enum Left {
    Nothing,
    Something,
}

impl Archive {
    /// Removes what is useless and not open, and what is beyond the bucket's size.
    pub async fn sweep(&self) -> Result<Left> {
        let Some(purged_at) = self.tokens.purged_at() else { return Ok(Left::Something) };
        let _ = self.bucket.put(CLOCK, Bytes::new()).await;
        // Before the index, in which a copy has a mark from before its first block.
        let folders = self.bucket.folders(BLOCKS).await?;
        let (catalog, is_whole) = self.catalog().await?;
        let current = |file: &FileId| self.versions.get(file);
        let knowledge = Knowledge { purged_at, current: &current };

        let named = folders.iter().filter_map(|folder| CopyName::parse_folder(folder));
        let orphans = named.filter(|name| is_whole && !catalog.contains(name));
        let mut doomed: Vec<_> = orphans.map(Listed::unmarked).collect();
        let useless = catalog.useless(&knowledge);
        doomed.extend(useless.iter().filter(|copy| !copy.is_open).map(|copy| (*copy).clone()));
        let victims = catalog.victims(self.capacity, None, &knowledge).unwrap_or_default();
        for (victim, _) in victims {
            if doomed.iter().all(|copy| copy.name != victim.name) {
                doomed.push(victim.clone());
            }
        }
        for copy in &doomed {
            self.remove(copy, u64::MAX).await?;
        }
        Ok(if useless.iter().any(|copy| copy.is_open) { Left::Something } else { Left::Nothing })
    }

    /// Has a sweep follow within a second or two.
    pub fn sweep_soon(&self) {
        self.sweep_soon.notify_one();
    }

    /// For the mark that `own` has just written. One that `is_sure` of room has claimed it before.
    pub(super) async fn make_room(
        &self,
        own: &CopyName,
        is_sure: bool,
    ) -> Result<std::result::Result<(), NoRoom>> {
        let (catalog, _) = self.catalog().await?;
        let current = |file: &FileId| self.versions.get(file);
        let purged_at = self.tokens.purged_at().unwrap_or_default();
        let knowledge = Knowledge { purged_at, current: &current };
        let admitted = if is_sure { Ok(()) } else { catalog.admits(self.capacity) };
        let victims = admitted.and_then(|()| catalog.victims(self.capacity, Some(own), &knowledge));
        let Ok(victims) = victims else { return Ok(Err(NoRoom)) };
        for (victim, bytes) in victims {
            self.remove(victim, bytes).await?;
            self.sweep_soon();
        }
        Ok(Ok(()))
    }

    /// Keeps the figure for the metrics near the truth between listings.
    pub(super) fn adjust(&self, before: u64, after: u64) {
        let change = |bytes: u64| Some(bytes.saturating_sub(before).saturating_add(after));
        let _ = self.bytes.fetch_update(Relaxed, Relaxed, change);
    }

    /// Also says whether the listing was whole.
    async fn catalog(&self) -> Result<(Catalog, bool)> {
        let items = self.bucket.list(INDEX, MAX_INDEX).await?;
        let objects: Vec<_> = items.into_iter().map(|item| (item.name, item.modified)).collect();
        let catalog = Catalog::of(&objects);
        self.bytes.store(catalog.bytes(), Relaxed);
        Ok((catalog, objects.len() < MAX_INDEX))
    }

    /// Takes a copy away from readers, and deletes at least so many of its bytes. A large one takes
    /// minutes, which a download that needs some of its room must not wait for.
    async fn remove(&self, copy: &Listed, at_least: u64) -> Result<()> {
        let name = &copy.name;
        let names = |marks: &[Mark]| marks.iter().map(|mark| name.mark(*mark)).collect::<Vec<_>>();
        self.bucket.delete(&names(&[Mark::Manifest])).await?;
        let mut freed = 0;
        loop {
            let needed = (at_least - freed).div_ceil(BLOCK).max(MIN_BATCH);
            let batch = usize::try_from(needed).map_or(BATCH, |blocks| blocks.min(BATCH));
            let items = self.bucket.list(&name.folder(), batch).await?;
            let blocks = items.iter().filter(|item| name::block_number(&item.name).is_some());
            freed += blocks.clone().map(|item| item.size.saturating_sub(OVERHEAD)).sum::<u64>();
            let blocks: Vec<_> =
                blocks.map(|item| format!("{}/{}", name.folder(), item.name)).collect();
            self.bucket.delete(&blocks).await?;
            if items.len() < batch || blocks.is_empty() {
                break;
            }
            if freed >= at_least {
                let room = Room { booked: copy.booked().saturating_sub(freed), is_claimed: false };
                self.bucket
                    .put(&name.mark(Mark::Room { writer: EVICTOR, room }), Bytes::new())
                    .await?;
                self.adjust(copy.booked(), room.booked);
                return self.bucket.delete(&names(&copy.rooms())).await;
            }
        }
        self.bucket.tidy(&name.folder()).await;
        self.bucket.delete(&names(&copy.marks)).await?;
        self.bucket.tidy(&name::index_of(&name.file)).await;
        self.adjust(copy.booked(), 0);
        Ok(())
    }
}
