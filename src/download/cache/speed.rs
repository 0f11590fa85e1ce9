//! How fast a connection delivers.

use std::time::Duration;

/// Older samples fade over about this many seconds.
const MEMORY: f64 = 1.0;
/// Fewer seconds than this say nothing.
const ENOUGH: f64 = 0.2;

/// A moving average over the time in which a connection was being read.
#[derive(Clone, Debug, Default)]
pub struct Speed {
    unsampled: u64,
    bytes: f64,
    seconds: f64,
    best: f64,
    silence: Duration,
}

impl Speed {
    pub fn add(&mut self, bytes: u64) {
        self.unsampled += bytes;
        self.silence = Duration::ZERO;
    }

    /// Takes in the bytes since the last sample, which came in `elapsed`.
    pub fn sample(&mut self, elapsed: Duration) {
        let bytes = std::mem::take(&mut self.unsampled);
        if bytes == 0 {
            self.silence += elapsed;
        }
        let kept = (-elapsed.as_secs_f64() / MEMORY).exp();
        self.bytes = self.bytes * kept + bytes as f64;
        self.seconds = self.seconds * kept + elapsed.as_secs_f64();
        self.best = self.best.max(self.now().unwrap_or_default());
    }

    /// Takes in a time before the connection was open, which says nothing of its speed.
    pub fn wait(&mut self, elapsed: Duration) {
        self.silence += elapsed;
    }

    /// Leaves out the bytes since the last sample, whose time is not known.
    pub fn skip(&mut self) {
        self.unsampled = 0;
    }

    /// In bytes a second.
    pub fn now(&self) -> Option<f64> {
        (self.seconds >= ENOUGH).then(|| self.bytes / self.seconds)
    }

    /// The highest that [`Self::now`] has been.
    pub fn best(&self) -> f64 {
        self.best
    }

    pub fn silence(&self) -> Duration {
        self.silence
    }
}
