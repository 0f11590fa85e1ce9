//! Counts lost spans by their cause, until the log has told of them.

use std::time::SystemTime;

use prometheus_client::metrics::counter::Counter;
use tracing::warn;

use crate::base::Throttle;

const REJECTED: &str = "the collector rejected them; see its log";
const UNSENT: &str = "they could not be sent to the collector";
const OVERFLOW: &str = "the queue was full; sample fewer, or raise OTEL_BSP_MAX_QUEUE_SIZE";

/// The spans that were lost since the log last spoke of any.
#[derive(Default)]
pub struct Losses {
    /// The metric of all that were ever lost. The queue adds its overflow to it directly.
    total: Counter,
    logged: u64,
    rejected: u64,
    unsent: u64,
    throttle: Throttle<1, 60>,
}

impl Losses {
    pub fn new(total: Counter) -> Self {
        Self { total, ..Self::default() }
    }

    pub fn add_rejected(&mut self, spans: u64) {
        self.rejected += spans;
        self.total.inc_by(spans);
    }

    pub fn add_unsent(&mut self, spans: u64) {
        self.unsent += spans;
        self.total.inc_by(spans);
    }

    pub fn log_if_due(&mut self) {
        if self.total.get() > self.logged && self.throttle.allows(SystemTime::now().into()) {
            self.log();
        }
    }

    pub fn log(&mut self) {
        let rejected = std::mem::take(&mut self.rejected);
        let unsent = std::mem::take(&mut self.unsent);
        let total = self.total.get();
        let overflow = total.saturating_sub(self.logged + rejected + unsent);
        self.logged = total;
        for (spans, cause) in [(rejected, REJECTED), (unsent, UNSENT), (overflow, OVERFLOW)] {
            if spans > 0 {
                warn!(spans, cause, "spans were dropped");
            }
        }
    }
}
