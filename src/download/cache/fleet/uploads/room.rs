//! Has room booked for the blocks before they are written.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Shortage, Uploads};
use crate::base::lock;

/// A fill waits no longer than this for room.
const MAX_BOOKING: Duration = Duration::from_secs(4);

impl Uploads {
    /// Makes sure of room for this many bytes more.
    pub async fn book(&self, more: u64) -> Result<(), Shortage> {
        let bytes = || self.entry.state().progress.held.bytes() + more;
        if bytes() <= self.booked.load(Relaxed) {
            return Ok(());
        }
        let book = async {
            let mut booking = self.booking.lock().await;
            self.shortage().map_or(Ok(()), Err)?;
            booking.ensure(bytes(), self.claims.load(Relaxed)).await?;
            Ok(booking.booked())
        };
        let outcome = tokio::time::timeout(MAX_BOOKING, book).await;
        self.note(outcome.unwrap_or_else(|_| {
            self.fleet.archive.bucket.report_slow("making room", MAX_BOOKING);
            Err(Shortage::Bucket)
        }))
    }

    /// For a file that is fetched whole, so that its fills do not wait while others are evicted.
    pub async fn book_ahead(&self) {
        let mut booking = self.booking.lock().await;
        let bytes = self.entry.state().progress.held.bytes();
        let outcome = booking.keep_ahead(bytes).await;
        let _ = self.note(outcome.map(|()| booking.booked()));
    }

    /// Gives back the room that the blocks do not take.
    pub async fn settle(&self) {
        let _ = self.booking.lock().await.settle(self.published().bytes()).await;
    }

    fn note(&self, booked: Result<u64, Shortage>) -> Result<(), Shortage> {
        let booked = booked.inspect_err(|it| lock(&self.blocks).shortage = Some(it.clone()))?;
        self.booked.fetch_max(booked, Relaxed);
        Ok(())
    }
}
