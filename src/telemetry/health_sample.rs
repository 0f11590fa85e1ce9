//! One request's evidence of how its host is doing.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use super::{Host, Metrics};
use crate::base::clock::{Clock, Time, secs};
use crate::net::{BodyError, Observer};

/// Callers often give up before our own timeouts do. After this much silence, that is the host's doing.
const TOO_SLOW: Duration = secs(5);

/// A request whose host has yet to be judged. Dropping it passes no judgement.
pub struct HealthSample {
    host: Host,
    silent_since: Time,
    metrics: Arc<Metrics>,
    clock: Clock,
}

impl Observer for HealthSample {
    fn began_waiting(&mut self) {
        self.silent_since = self.clock.steady();
    }

    fn ended(self: Box<Self>, error: Option<&BodyError>) {
        match error {
            Some(error) => self.fail(error),
            None => self.succeed(),
        }
    }

    fn abandoned(self: Box<Self>) {
        self.abandon();
    }
}

impl HealthSample {
    pub fn begin(host: Host, metrics: Arc<Metrics>, clock: Clock) -> Self {
        Self { host, silent_since: clock.steady(), metrics, clock }
    }

    pub fn silence(&self) -> Duration {
        self.clock.steady() - self.silent_since
    }

    pub fn succeed(self) {
        self.metrics.hosts.answered(self.host, None);
    }

    pub fn refused(self, status: u16) {
        self.metrics.hosts.answered(self.host, Some((self.clock.steady(), status)));
    }

    pub fn fail(self, cause: impl Display) {
        self.metrics.hosts.failed(self.host, cause.to_string(), self.clock.steady());
    }

    /// The caller left while it waited for the host.
    pub fn abandon(self) {
        let silence = self.silence();
        if silence >= TOO_SLOW {
            self.fail(format_args!(
                "it had been silent for {} s when it was given up",
                silence.as_secs()
            ));
        }
    }
}
