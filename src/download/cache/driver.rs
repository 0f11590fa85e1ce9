//! The task that fetches one entry onto the disk, while there is anything to decide.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::task::JoinSet;

use super::disk::Disk;
use super::entry::Entry;
use super::fill::{self, Sink};
use super::fills::Fills;
use super::places::Place;
use super::progress::Id;
use super::room::InUse;
use super::volume::Blob;
use crate::base::clock::{Time, secs};
use crate::download::link::Slot;

const TICK: Duration = Duration::from_millis(100);
const TICK_WITHOUT_READERS: Duration = Duration::from_millis(500);
/// What a crash can cost: the bytes of this long are fetched again.
pub const SAVE_EVERY: Duration = secs(2);
/// Between two ranges a scan has no reader, and must not lose its room.
const BETWEEN_RANGES: Duration = secs(2);

pub struct Driver {
    disk: Arc<Disk>,
    entry: Arc<Entry>,
    fills: Fills,
    saving: JoinSet<()>,
    saved_at: Time,
    in_use: Option<InUse>,
    _place: Place,
}

/// Where the fills' bytes go.
struct Writer {
    disk: Arc<Disk>,
    entry: Arc<Entry>,
    blob: Arc<dyn Blob>,
}

impl Driver {
    /// Has the entry planned for, with the link in `slot` unless it knows of a live one.
    pub fn wake(disk: &Arc<Disk>, entry: &Arc<Entry>, blob: &Arc<dyn Blob>, slot: Arc<Slot>) {
        let now = disk.supply.now();
        let mut state = entry.state();
        let is_at_rest = state.progress.is_at_rest();
        match &mut state.slot {
            Some(known) if known.live(now).is_some() => {}
            Some(known) => *known = slot,
            None if is_at_rest => return,
            None => {
                state.slot = Some(slot);
                let writer =
                    Writer { disk: disk.clone(), entry: entry.clone(), blob: blob.clone() };
                let driver = Self {
                    disk: disk.clone(),
                    entry: entry.clone(),
                    fills: Fills::new(disk.supply.clone(), entry.clone(), Arc::new(writer)),
                    saving: JoinSet::new(),
                    saved_at: now,
                    in_use: None,
                    _place: disk.supply.places.take(),
                };
                tokio::spawn(driver.run());
            }
        }
        entry.replan.notify_one();
    }

    async fn run(mut self) {
        let mut closed = self.disk.supply.closed.subscribe();
        while let Some(tick) = self.replan() {
            self.save_if_due();
            tokio::select! {
                biased;
                Some(error) = self.fills.settle_next() => self.cure(error).await,
                () = self.entry.replan.notified() => {}
                () = tokio::time::sleep(tick) => {}
                _ = closed.changed() => {}
            }
        }
        self.in_use = None;
        self.fills.shutdown().await;
        self.saving.detach_all();
        self.disk.save(&self.entry).await;
    }

    /// Returns how long the plan holds if nothing happens, or `None` when the work is done.
    fn replan(&mut self) -> Option<Duration> {
        let entry = self.entry.clone();
        let now = self.disk.supply.now();
        let mut state = entry.state();
        let slot = state.slot.clone()?;
        state.progress.tick(now);
        let goes_on = self.fills.replan(&mut state, &slot, now);
        state.wake(now);
        if !goes_on {
            state.slot = None;
            state.progress.forget_failures();
            return None;
        }
        let progress = &state.progress;
        let is_unread = progress.readers.is_empty();
        let is_scanned = progress.scans.read_at().is_some_and(|at| now - at < BETWEEN_RANGES);
        drop(state);
        self.in_use = is_scanned.then(|| self.disk.room.hold(&entry));
        Some(if is_unread { TICK_WITHOUT_READERS } else { TICK })
    }

    async fn cure(&self, error: Option<fill::Error>) {
        let entry = &self.entry;
        match error {
            Some(fill::Error::Replaced) => {
                // First, so that the readers that start again do not find it.
                self.disk.room.retire(entry).await;
                entry.state().progress.is_replaced = true;
            }
            Some(fill::Error::NoRoom) => self.disk.ran_out_of_room(entry).await,
            Some(fill::Error::Volume(error)) => self.disk.cannot_write(entry, &error).await,
            _ => {}
        }
    }

    /// Beside the fills, as a sync can take seconds.
    fn save_if_due(&mut self) {
        while self.saving.try_join_next().is_some() {}
        let now = self.disk.supply.now();
        if self.saving.is_empty() && now - self.saved_at >= SAVE_EVERY {
            self.saved_at = now;
            let disk = self.disk.clone();
            let entry = self.entry.clone();
            self.saving.spawn(async move { disk.save(&entry).await });
        }
    }
}

#[async_trait]
impl Sink for Writer {
    async fn store(&self, fill: Id, at: u64, chunk: Bytes) -> Result<(), fill::Error> {
        let range = at..at + chunk.len() as u64;
        let booking = self.disk.write(&self.entry, &*self.blob, at, chunk).await?;
        let new = self.entry.state().stored(fill, range);
        booking.keep(new);
        Ok(())
    }
}
