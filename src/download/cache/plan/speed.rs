//! What a connection brings while it is waited for, averaged over a file's fetches and the last seconds.

use std::time::Duration;

use crate::base::clock::secs;

const MEMORY: Duration = secs(2);
/// TCP is still gathering speed for about this long.
const WARM_UP: Duration = secs(1);

#[derive(Default)]
pub struct Speed {
    bytes: f64,
    seconds: f64,
    measured_for: Duration,
}

impl Speed {
    pub fn received(&mut self, bytes: u64) {
        self.bytes += bytes as f64;
    }

    /// Notes that so many connections have been waited for during `elapsed`.
    pub fn listened(&mut self, elapsed: Duration, connections: u32) {
        if connections > 0 {
            let weight = (-elapsed.div_duration_f64(MEMORY)).exp();
            self.bytes *= weight;
            self.seconds = (self.seconds + (elapsed * connections).as_secs_f64()) * weight;
            self.measured_for += elapsed;
        }
    }

    /// In bytes a second.
    pub fn get(&self) -> Option<f64> {
        (self.measured_for >= WARM_UP).then(|| self.bytes / self.seconds)
    }
}
