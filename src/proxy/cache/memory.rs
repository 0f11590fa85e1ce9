//! The bound on the bodies in memory, wherever they are: arriving, in the cache, or evicted and
//! still on their way to a slow reader.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Ten of the largest articles. No entry may take more than a quarter of the cache either.
const MAX_ENTRY: u64 = 32 << 20;

pub struct Memory {
    /// In KiB: twice the cache's size.
    free: Arc<Semaphore>,
    max_entry: usize,
}

/// A body's bytes, whose memory counts until the last reader has let go of them.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Memory {
    pub fn new(cache_size: u64) -> Self {
        let kibibytes = (cache_size >> 9).min(u32::MAX.into());
        Self {
            free: Arc::new(Semaphore::new(kibibytes as usize)),
            max_entry: MAX_ENTRY.min(cache_size / 4) as usize,
        }
    }

    /// Makes room for `more` bytes, if a reply may be that large and the memory is free.
    pub fn reserve(&self, buffer: &mut Buffer, more: usize) -> bool {
        let needed = buffer.bytes.len().saturating_add(more);
        if needed <= buffer.bytes.capacity() {
            return true;
        }
        let capacity = (buffer.bytes.capacity() * 2).min(self.max_entry).max(needed);
        if capacity > self.max_entry {
            return false;
        }
        let held = buffer.permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let wanted = (capacity >> 10).saturating_sub(held) as u32;
        let Ok(permit) = self.free.clone().try_acquire_many_owned(wanted) else { return false };
        match &mut buffer.permit {
            Some(held) => held.merge(permit),
            None => buffer.permit = Some(permit),
        }
        buffer.bytes.reserve_exact(capacity - buffer.bytes.len());
        true
    }
}

impl Buffer {
    /// Room must have been reserved.
    pub fn push(&mut self, chunk: &[u8]) {
        self.bytes.extend_from_slice(chunk);
    }

    pub fn freeze(mut self) -> Bytes {
        self.bytes.shrink_to_fit();
        if let Some(permit) = &mut self.permit {
            drop(permit.split(permit.num_permits().saturating_sub(self.bytes.len() >> 10)));
        }
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
