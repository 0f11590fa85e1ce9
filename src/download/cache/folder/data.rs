//! An open `.data` file.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};

use super::super::manifest;
use super::super::volume::{Blob, Error, Manifest};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::store::disk;

pub struct Data {
    file: Arc<File>,
    stem: PathBuf,
    /// How far its bytes reach. Should someone shorten it, the next write would leave a hole that
    /// reads as zeros.
    length: AtomicU64,
}

impl Data {
    /// Blocks.
    pub fn open(stem: PathBuf, length: u64, used_at: Time) -> io::Result<Self> {
        let path = stem.with_extension("data");
        if length > 0 {
            check_length(&fs::metadata(&path)?, length)?;
        }
        let file = disk::open(&path)?;
        // After a restart, this orders evictions and says how stale the copy may be.
        file.set_modified(UNIX_EPOCH + (used_at - Time::default()))?;
        Ok(Self { file: Arc::new(file), stem, length: length.into() })
    }
}

#[async_trait]
impl Blob for Data {
    async fn read(&self, at: u64, mut buffer: BytesMut) -> Result<BytesMut, Error> {
        let done = read_from_memory(&self.file, &mut buffer, at);
        if done == buffer.len() {
            return Ok(buffer);
        }
        let file = self.file.clone();
        let read =
            move || file.read_exact_at(&mut buffer[done..], at + done as u64).map(|()| buffer);
        Ok(blocking(read).await?)
    }

    async fn write(&self, at: u64, bytes: Bytes) -> Result<(), Error> {
        let file = self.file.clone();
        let length = self.length.load(SeqCst);
        let end = at + bytes.len() as u64;
        let write = move || {
            check_length(&file.metadata()?, length)?;
            file.write_all_at(&bytes, at)
        };
        blocking(write).await?;
        self.length.fetch_max(end, SeqCst);
        Ok(())
    }

    /// The manifest is written only after the data is synced, so no crash can make it lie.
    async fn save(&self, manifest: Manifest) -> Result<(), Error> {
        let file = self.file.clone();
        let path = self.stem.with_extension("json");
        let save = move || {
            file.sync_data()?;
            disk::replace(&path, &manifest::render(manifest)?)
        };
        Ok(blocking(save).await?)
    }

    async fn wipe(&self) {
        let file = self.file.clone();
        // Failing that, the room is freed when the file is closed.
        let _ = blocking(move || file.set_len(0)).await;
    }
}

fn check_length(file: &fs::Metadata, length: u64) -> io::Result<()> {
    if file.len() < length {
        return Err(io::Error::other("a cached file was shortened"));
    }
    Ok(())
}

/// Reads what the kernel has in memory, which never blocks. Handing each read to another thread
/// would cost as much as the read itself.
#[cfg(target_os = "linux")]
fn read_from_memory(file: &File, buffer: &mut [u8], at: u64) -> usize {
    use rustix::io::{ReadWriteFlags, preadv2};
    preadv2(file, &mut [io::IoSliceMut::new(buffer)], at, ReadWriteFlags::NOWAIT).unwrap_or(0)
}

#[cfg(not(target_os = "linux"))]
fn read_from_memory(_: &File, _: &mut [u8], _: u64) -> usize {
    0
}
