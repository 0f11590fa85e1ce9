//! Small helpers for locks and tasks.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks without spreading a panic from one request to all later ones.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs disk or hashing work off the threads that serve requests.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}
