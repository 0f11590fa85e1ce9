//! What S3 and a shared folder have in common. Every name is relative to the account's place.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;

use crate::base::clock::Time;
use crate::base::lock;
use crate::base::outage::Heartbeat;

const MAX_SPARE_BUFFERS: usize = 24;

/// The error says why a request failed, in words that hold no URL and no credential.
pub type Result<T> = std::result::Result<T, String>;

/// An object in a listing.
#[derive(Clone, Debug)]
pub struct Item {
    /// Relative to the folder that was listed.
    pub name: String,
    pub size: u64,
    /// By the bucket's clock.
    pub modified: Time,
}

/// Memory for objects that are read, which is used again. mimalloc is slow to take back what another
/// thread frees, and would keep a hundred megabytes of blocks.
#[derive(Clone, Default)]
pub struct BufferPool(Arc<Mutex<Vec<Vec<u8>>>>);

/// Goes back to its pool when dropped.
pub struct Buffer {
    pub bytes: Vec<u8>,
    pool: BufferPool,
}

impl BufferPool {
    pub fn take(&self, capacity: usize) -> Buffer {
        let mut bytes = lock(&self.0).pop().unwrap_or_default();
        bytes.clear();
        bytes.reserve_exact(capacity);
        Buffer { bytes, pool: self.clone() }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spare = lock(&self.pool.0);
        if spare.len() < MAX_SPARE_BUFFERS {
            spare.push(std::mem::take(&mut self.bytes));
        }
    }
}

/// Each method tries once.
#[async_trait]
pub trait Objects: Send + Sync {
    /// `None` if the object is missing. One of over `most` bytes comes back empty.
    async fn get(&self, name: &str, most: usize, heartbeat: Heartbeat) -> Result<Option<Bytes>>;

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()>;

    /// Up to `most` objects at any depth, in any order.
    async fn list(&self, folder: &str, most: usize, heartbeat: Heartbeat) -> Result<Vec<Item>>;

    /// The names of the folders directly in this one.
    async fn folders(&self, folder: &str) -> Result<Vec<String>>;

    async fn delete(&self, names: &[String], heartbeat: Heartbeat) -> Result<()>;

    /// In a file system, removes a folder that has no objects left.
    async fn remove_folder(&self, _folder: &str) {}

    /// In a file system, the folders that a write to this one would make, innermost first.
    async fn missing_folders(&self, _folder: &str) -> Vec<std::path::PathBuf> {
        Vec::new()
    }
}
