//! Sends a body that is asked for often without copying it into the socket each time.
//!
//! A mirror is a second copy of the body, in a nameless temporary file. When hyper writes those very
//! bytes to a plain socket, `sendfile` takes them from the kernel's cache of that file instead. Over
//! TLS or HTTP/2, with no writable temporary folder, or beyond Linux, they are written as usual.

use std::fs::File;
use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::sync::Arc;

use bytes::Bytes;
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, SemaphorePermit};

/// Below this, copying is cheaper than a second system call. Above it, making the file takes long.
const SIZES: RangeInclusive<usize> = (48 << 10)..=(2 << 20);
/// Each takes a file descriptor.
const MAX_MIRRORS: usize = 16;

static PLACES: Semaphore = Semaphore::const_new(MAX_MIRRORS);

/// Goes into a response's extensions.
pub struct Mirror {
    bytes: Bytes,
    file: File,
    _place: SemaphorePermit<'static>,
}

impl Mirror {
    pub fn of(bytes: &Bytes) -> Option<Arc<Self>> {
        let place = PLACES.try_acquire().ok().filter(|_| SIZES.contains(&bytes.len()))?;
        let mut file = system::create().ok()?;
        file.write_all(bytes).ok()?;
        Some(Arc::new(Self { bytes: bytes.clone(), file, _place: place }))
    }

    /// Whether `slice` is, by its address, the rest of the mirrored body.
    pub(super) fn ends_with(&self, slice: &[u8]) -> bool {
        slice.as_ptr_range().end == self.bytes.as_ptr_range().end && slice.len() <= self.bytes.len()
    }

    /// Writes some of `head`, or if that is empty some of `rest`, for which [`Self::ends_with`] holds.
    pub(super) fn send(&self, socket: &TcpStream, head: &[u8], rest: &[u8]) -> io::Result<usize> {
        system::send(socket, head, &self.file, (self.bytes.len() - rest.len()) as u64, rest.len())
    }
}

#[cfg(target_os = "linux")]
mod system {
    use rustix::fs::{Mode, OFlags, open, sendfile};
    use rustix::net::SendFlags;

    use super::{File, TcpStream, io};

    /// Not a memfd, whose small pages make `sendfile` as costly as a copy.
    pub fn create() -> io::Result<File> {
        Ok(open(
            std::env::temp_dir(),
            OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC,
            Mode::RUSR,
        )?
        .into())
    }

    pub fn send(
        socket: &TcpStream,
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
}

#[cfg(not(target_os = "linux"))]
mod system {
    use super::{File, TcpStream, io};

    pub fn create() -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn send(_: &TcpStream, _: &[u8], _: &File, _: u64, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
