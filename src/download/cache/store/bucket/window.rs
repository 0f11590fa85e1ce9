//! How many blocks may be on their way at once: about as many as the bucket has moved in the last
//! second. A fast bucket is then kept busy however far off it is, and a slow one is not overrun.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use crate::base::clock::secs;

/// At 50 ms a request, this many blocks make over 300 MB/s.
const WIDEST: usize = 16;

#[derive(Default)]
pub struct Window {
    moved_at: VecDeque<Instant>,
}

impl Window {
    pub fn moved_one(&mut self) {
        self.moved_at.truncate(WIDEST - 2);
        self.moved_at.push_front(Instant::now());
    }

    pub fn size(&self) -> usize {
        1 + self.moved_at.iter().take_while(|at| at.elapsed() < secs(1)).count()
    }
}

/// The window of all of a process's uploads.
#[derive(Default)]
pub struct UploadSlots {
    /// Makes those who wait take turns.
    queue: Mutex<()>,
    /// With how many slots are taken.
    window: Arc<watch::Sender<(Window, usize)>>,
}

pub struct UploadSlot(Arc<watch::Sender<(Window, usize)>>);

impl UploadSlots {
    pub async fn take(&self) -> UploadSlot {
        // One more than the window, so that an upload that hangs does not hold up all the others.
        let _turn = self.queue.lock().await;
        let _ = self.window.subscribe().wait_for(|(window, taken)| *taken <= window.size()).await;
        self.window.send_modify(|(_, taken)| *taken += 1);
        UploadSlot(self.window.clone())
    }
}

impl Drop for UploadSlot {
    fn drop(&mut self) {
        self.0.send_modify(|(window, taken)| {
            window.moved_one();
            *taken -= 1;
        });
    }
}
