//! The bound on the bodies in memory, wherever they are: arriving, in the cache, or evicted and
//! still on their way to a slow reader.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Ten of the largest articles. No entry may take more than a quarter of the cache either.
const MAX_ENTRY: u64 = 32 << 20;

/// The memory that bodies may take.
pub struct Memory {
    /// In KiB: twice the cache's size.
    free: Arc<Semaphore>,
    /// The bytes of the bodies that are still arriving.
    arriving: Arc<AtomicUsize>,
    /// While no more than this arrives, only slow readers can cause a shortage.
    max_calm: usize,
    max_entry: usize,
}

/// A body's bytes, whose memory counts until the last reader has let go of them.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    permit: Option<OwnedSemaphorePermit>,
    arrival: Option<Arrival>,
}

/// One buffer's part of what is arriving.
struct Arrival {
    total: Arc<AtomicUsize>,
    bytes: usize,
}

/// Why a buffer cannot grow.
#[derive(Debug, PartialEq)]
pub enum Shortage {
    TooLarge,
    /// Many replies arrive at once. A burst of fetches ends by itself, so evict nothing for it.
    Burst,
    /// Slow readers hold the memory. This many more bytes would have to be free.
    Lacks(u64),
}

impl Memory {
    pub fn new(cache_size: u64) -> Self {
        let kibibytes = (cache_size >> 9).min(u32::MAX.into());
        Self {
            free: Arc::new(Semaphore::new(kibibytes as usize)),
            arriving: Arc::default(),
            max_calm: (cache_size / 2) as usize,
            max_entry: MAX_ENTRY.min(cache_size / 4) as usize,
        }
    }

    pub fn max_entry(&self) -> usize {
        self.max_entry
    }

    /// Makes room for `more` bytes. As much as the buffer then takes must stay free, so that slow
    /// readers of large replies cannot crowd out the smaller ones.
    pub fn reserve(&self, buffer: &mut Buffer, more: usize) -> Result<(), Shortage> {
        let needed = buffer.bytes.len().saturating_add(more);
        if needed <= buffer.bytes.capacity() {
            return Ok(());
        }
        let capacity = (buffer.bytes.capacity() * 2).min(self.max_entry).max(needed);
        if capacity > self.max_entry {
            return Err(Shortage::TooLarge);
        }
        let held = buffer.permit.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        let margin = capacity >> 10;
        let wanted = margin.saturating_sub(held) + margin;
        let Ok(mut permit) = self.free.clone().try_acquire_many_owned(wanted as u32) else {
            if self.arriving.load(Relaxed) + capacity - buffer.bytes.capacity() > self.max_calm {
                return Err(Shortage::Burst);
            }
            let lacking = wanted.saturating_sub(self.free.available_permits());
            return Err(Shortage::Lacks((lacking as u64) << 10));
        };
        drop(permit.split(margin));
        match &mut buffer.permit {
            Some(held) => held.merge(permit),
            None => buffer.permit = Some(permit),
        }
        buffer.bytes.reserve_exact(capacity - buffer.bytes.len());
        buffer.arrival = Some(Arrival::new(&self.arriving, capacity));
        Ok(())
    }
}

impl Arrival {
    fn new(total: &Arc<AtomicUsize>, bytes: usize) -> Self {
        total.fetch_add(bytes, Relaxed);
        Self { total: total.clone(), bytes }
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes, Relaxed);
    }
}

impl Buffer {
    /// Room must have been reserved.
    pub fn push(&mut self, chunk: &[u8]) {
        self.bytes.extend_from_slice(chunk);
    }

    pub fn freeze(mut self) -> Bytes {
        self.arrival = None;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bodies_that_have_arrived_are_a_reason_to_evict() {
        let memory = Memory::new(16 << 20);
        let body = vec![0; 3 << 20];
        let mut buffers: Vec<_> = (0..9).map(|_| Buffer::default()).collect();
        for buffer in &mut buffers {
            assert_eq!(memory.reserve(buffer, body.len()), Ok(()));
            buffer.push(&body);
        }
        let one_more = || memory.reserve(&mut Buffer::default(), body.len());
        assert_eq!(one_more(), Err(Shortage::Burst));
        let mut arrived: Vec<_> = buffers.into_iter().map(Buffer::freeze).collect();
        assert_eq!(one_more(), Err(Shortage::Lacks(1 << 20)));
        arrived.pop();
        assert_eq!(one_more(), Ok(()));
    }
}
