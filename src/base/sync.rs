//! Small helpers for locks and tasks.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Semaphore;

/// How many blocking threads the runtime may have. Two [`ThreadShare`]s leave half of them to the rest.
pub const BLOCKING_THREADS: usize = 64;

/// A quarter of the blocking threads, for a file system that may hang.
pub struct ThreadShare(Arc<Semaphore>);

impl Default for ThreadShare {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(BLOCKING_THREADS / 4)))
    }
}

impl ThreadShare {
    /// Like [`blocking`]. The work keeps its place until it has really ended, though its caller gives up.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let place = self.0.clone().acquire_owned().await;
        blocking(move || {
            let _place = place;
            work()
        })
        .await
    }
}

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
