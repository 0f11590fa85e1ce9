//! Logs and metrics. Any module may record them.

mod health_sample;
mod hosts;
pub mod log;
mod metrics;
mod process;
mod recent;
mod sink;
mod streams;
pub mod traces;

pub use health_sample::HealthSample;
pub use hosts::Host;
pub use metrics::{Metrics, Open, Series, SharedCache, gauge};
pub use recent::Recent;
pub use streams::{SharedSelection, StreamStatus};
