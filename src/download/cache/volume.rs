//! Where the disk's level keeps bytes. Nothing else in it knows that this is a folder.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};

use super::spans::Spans;
use crate::base::clock::Time;
use crate::download::file::FileId;
use crate::download::range::Version;

/// Names one copy of one version of a file. No name is used twice, so a copy that was removed and
/// is still being read cannot be taken for its successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub file: FileId,
    pub random: [u8; 8],
}

/// What is stored about a copy.
#[derive(Clone)]
pub struct Manifest {
    pub version: Version,
    pub modified: Option<SystemTime>,
    /// The headers that storage described the content with.
    pub headers: Vec<(String, String)>,
    pub held: Spans,
}

/// A copy that was there at the start.
pub struct Found {
    pub name: Name,
    pub manifest: Manifest,
    /// When it was last used, having been found current.
    pub used_at: Time,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Removing other copies may help.
    #[error("the disk is full")]
    Full,
    /// The process is short of descriptors or memory. The copy is sound.
    #[error(transparent)]
    Busy(io::Error),
    /// The copy cannot be trusted.
    #[error(transparent)]
    Broken(io::Error),
}

/// A place for copies. Callers keep `open`, `save` and `remove` of one copy apart.
#[async_trait]
pub trait Volume: Send + Sync {
    /// Opens a copy whose bytes reach to `length`, or makes it if that is 0.
    async fn open(&self, name: Name, length: u64, used_at: Time) -> Result<Arc<dyn Blob>, Error>;

    /// Hides a copy from later starts. Its room is free once no [`Blob`] of it is left.
    async fn remove(&self, name: Name) -> Result<(), Error>;

    /// How many more bytes there is room for, if that has a limit.
    async fn free(&self) -> Option<u64>;
}

/// An open copy.
#[async_trait]
pub trait Blob: Send + Sync {
    /// Fills `buffer` with bytes that were written.
    async fn read(&self, at: u64, buffer: BytesMut) -> Result<BytesMut, Error>;

    /// Once it returns, the bytes can be read.
    async fn write(&self, at: u64, bytes: Bytes) -> Result<(), Error>;

    /// Makes the bytes that `manifest` lists survive a crash.
    async fn save(&self, manifest: Manifest) -> Result<(), Error>;

    /// Frees its room at once. What is read from now on may be anything.
    async fn wipe(&self);
}

impl Name {
    pub fn new(file: FileId) -> Self {
        Self { file, random: fastrand::u64(..).to_ne_bytes() }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use rustix::io::Errno;
        match Errno::from_io_error(&error) {
            Some(Errno::NOSPC | Errno::DQUOT) => Self::Full,
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => Self::Busy(error),
            _ => Self::Broken(error),
        }
    }
}
