//! Logs and metrics. Any module may record them.

pub mod log;
mod metrics;
mod process;
mod sink;

pub use metrics::{Metrics, Open, Series, gauge};
