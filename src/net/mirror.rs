//! Sends a body that is sent often without copying it into the socket each time.
//!
//! A mirror is a second copy of the body, in an in-memory file. When hyper writes those very bytes
//! to a plain socket, `sendfile` takes them from the mirror instead. Over TLS or HTTP/2, and on
//! systems other than Linux, nothing matches and they are written as usual.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// Below this, copying is cheaper than a second system call.
const MIN_SIZE: usize = 48 << 10;
/// A multiple of any page size. Freeing part of a page would zero bytes that a socket still holds.
const ALIGN: u64 = 64 << 10;

/// One file for all mirrors. No place in it is used twice.
pub struct Mirrors {
    file: File,
    end: AtomicU64,
    room: AtomicU64,
}

/// Goes into a response's extensions.
pub struct Mirror {
    bytes: Bytes,
    start: u64,
    mirrors: Arc<Mirrors>,
}

impl Mirrors {
    pub fn new(room: u64) -> Option<Arc<Self>> {
        Some(Arc::new(Self {
            file: system::create().ok()?,
            end: AtomicU64::new(0),
            room: AtomicU64::new(room),
        }))
    }

    /// `None` if the body is small or there is no room.
    pub fn add(self: &Arc<Self>, bytes: &Bytes) -> Option<Arc<Mirror>> {
        let size = Some(bytes).filter(|bytes| bytes.len() >= MIN_SIZE).map(footprint)?;
        self.room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(size)).ok()?;
        let mirror = Mirror {
            bytes: bytes.clone(),
            start: self.end.fetch_add(size, Relaxed),
            mirrors: self.clone(),
        };
        self.file.write_all_at(bytes, mirror.start).ok().map(|()| Arc::new(mirror))
    }
}

impl Mirror {
    /// Whether `slice` is, by its address, the rest of the mirrored body.
    pub(super) fn ends_with(&self, slice: &[u8]) -> bool {
        slice.as_ptr_range().end == self.bytes.as_ptr_range().end && slice.len() <= self.bytes.len()
    }

    /// Writes some of `head` and then of `rest`, for which [`Self::ends_with`] holds.
    pub(super) fn send(
        &self,
        socket: &tokio::net::TcpStream,
        head: &[u8],
        rest: &[u8],
    ) -> io::Result<usize> {
        let from = self.start + (self.bytes.len() - rest.len()) as u64;
        system::send(socket, head, &self.mirrors.file, from, rest.len())
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        if system::free(&self.mirrors.file, self.start, footprint(&self.bytes)).is_ok() {
            self.mirrors.room.fetch_add(footprint(&self.bytes), Relaxed);
        }
    }
}

fn footprint(bytes: &Bytes) -> u64 {
    (bytes.len() as u64).next_multiple_of(ALIGN)
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create, sendfile};
    use rustix::net::SendFlags;

    use super::{File, io};

    pub fn create() -> io::Result<File> {
        Ok(memfd_create("mirrors", MemfdFlags::CLOEXEC)?.into())
    }

    pub fn send(
        socket: &tokio::net::TcpStream,
        head: &[u8],
        file: &File,
        mut from: u64,
        length: usize,
    ) -> io::Result<usize> {
        Ok(match head {
            [] => sendfile(socket, file, Some(&mut from), length)?,
            head => rustix::net::send(socket, head, SendFlags::MORE | SendFlags::NOSIGNAL)?,
        })
    }

    pub fn free(file: &File, start: u64, length: u64) -> io::Result<()> {
        Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, start, length)?)
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::{File, io};

    pub fn create() -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn send(
        _: &tokio::net::TcpStream,
        _: &[u8],
        _: &File,
        _: u64,
        _: usize,
    ) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn free(_: &File, _: u64, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
