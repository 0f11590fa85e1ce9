//! Takes room in the bucket for a copy that is being filled.
//!
//! It writes its mark first and lists the index then. So of two replicas that book at once, at least
//! one sees both, and the bucket keeps within its size without a lock.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::super::index::NoRoom;
use super::Archive;
use super::block::BLOCK;
use super::catalog::Listed;
use super::name::{CopyName, Mark, Room};
use crate::store;

/// How far ahead it books. With a claim that grows with the copy, so that the first bytes wait for
/// little to be evicted.
const FIRST_STEP: u64 = 32 << 20;
const LONGEST_STEP: u64 = 1 << 30;
/// A copy whose last reader has just left is open for a moment more.
const SECOND_TRY_MS: std::ops::Range<u64> = 200..500;

pub struct Booking {
    archive: Arc<Archive>,
    copy: CopyName,
    writer: u32,
    room: Room,
    /// What earlier writers booked. They may have stored more than they told.
    inherited: u64,
    /// The marks that the next one replaces.
    marks: Vec<Mark>,
}

/// Why a copy cannot grow.
#[derive(Clone, Debug)]
pub enum Shortage {
    /// The copies that are open take it all.
    NoRoom,
    Bucket,
}

impl Booking {
    pub fn new(archive: Arc<Archive>, listed: &Listed) -> Self {
        let inherited = listed.booked();
        Self {
            archive,
            copy: listed.name,
            writer: fastrand::u32(1..),
            room: Room { booked: inherited, is_claimed: false },
            inherited,
            marks: listed.rooms(),
        }
    }

    /// The bytes that the blocks may hold.
    pub fn booked(&self) -> u64 {
        self.room.booked
    }

    /// Makes sure of the whole file's room, and books more once the blocks' `bytes` come near the limit.
    pub async fn keep_ahead(&mut self, bytes: u64) -> Result<(), Shortage> {
        self.ensure(bytes.saturating_add(self.step(bytes, true) / 2), true).await
    }

    /// Makes sure that the blocks may hold `bytes` in all, and with `claims` later the whole file.
    pub async fn ensure(&mut self, bytes: u64, claims: bool) -> Result<(), Shortage> {
        let size = self.copy.version.size;
        let old = self.room;
        let is_claimed = old.is_claimed || claims;
        if bytes.min(size) <= old.booked && is_claimed == old.is_claimed {
            return Ok(());
        }
        let booked = bytes.saturating_add(self.step(bytes, is_claimed)).max(old.booked).min(size);
        let room = Room { booked, is_claimed };
        let mut outcome = self.take(room).await;
        if matches!(outcome, Err(Shortage::NoRoom)) {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(SECOND_TRY_MS))).await;
            outcome = self.take(room).await;
        }
        outcome
    }

    /// Gives back the claim, and what was booked beyond `bytes`.
    pub async fn settle(&mut self, bytes: u64) -> store::Result<()> {
        let room = Room { booked: bytes.max(self.inherited), is_claimed: false };
        if room != self.room {
            self.archive.adjust(self.room.booked, room.booked);
            self.mark(room).await?;
            self.room = room;
        }
        Ok(())
    }

    fn step(&self, bytes: u64, is_claimed: bool) -> u64 {
        let step = if is_claimed { bytes.clamp(FIRST_STEP, LONGEST_STEP) } else { FIRST_STEP };
        step.min(self.archive.capacity / 16).max(BLOCK)
    }

    async fn take(&mut self, room: Room) -> Result<(), Shortage> {
        self.mark(room).await?;
        match self.archive.make_room(&self.copy, self.room.is_claimed).await? {
            Ok(()) => self.room = room,
            Err(NoRoom) => {
                self.mark(self.room).await?;
                return Err(Shortage::NoRoom);
            }
        }
        Ok(())
    }

    /// It may be cancelled at any point, so each mark is noted before it is written.
    async fn mark(&mut self, room: Room) -> store::Result<()> {
        let bucket = &self.archive.bucket;
        let new = Mark::Room { writer: self.writer, room };
        self.marks.retain(|mark| *mark != new);
        let old: Vec<_> = self.marks.iter().map(|mark| self.copy.mark(*mark)).collect();
        self.marks.push(new);
        bucket.put(&self.copy.mark(new), Bytes::new()).await?;
        bucket.delete(&old).await?;
        self.marks = vec![new];
        Ok(())
    }
}

impl From<store::Error> for Shortage {
    fn from(_: store::Error) -> Self {
        Self::Bucket
    }
}
