//! How the realtime streams stand, for the status and the metrics.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What upstream documents. It may refuse more.
const MAX_STREAM_CONNECTIONS: u64 = 10;
const MAX_LISTED: usize = 20;

/// This process's realtime streams.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct StreamStatus {
    /// Shared or not.
    pub upstream_connections: u64,
    /// How many shared selections are being read.
    pub selections: u64,
    /// Their readers.
    pub readers: u64,
    /// Those who do not read in step with the others of their selection.
    pub readers_apart: u64,
    /// How far the last of them is behind the live end.
    pub lag_seconds: f64,
    pub buffered_bytes: u64,
    /// The 20 selections with the most readers.
    pub busiest: Vec<SharedSelection>,
}

/// One selection, and its readers in this process.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct SharedSelection {
    /// The path, parts, fields and filters, as a caller gave them.
    pub selection: String,
    pub readers: u64,
    pub readers_apart: u64,
    /// Why its readers have more than one connection.
    pub why_apart: Option<String>,
    pub upstream_connections: u64,
    /// Another replica has its connection.
    pub from_redis: bool,
    pub lag_seconds: f64,
    pub buffered_bytes: u64,
}

impl StreamStatus {
    pub fn new(upstream_connections: u64, mut selections: Vec<SharedSelection>) -> Self {
        let sum = |figure: fn(&SharedSelection) -> u64| selections.iter().map(figure).sum();
        let totals = Self {
            upstream_connections,
            selections: selections.len() as u64,
            readers: sum(|selection| selection.readers),
            readers_apart: sum(|selection| selection.readers_apart),
            lag_seconds: selections
                .iter()
                .map(|selection| selection.lag_seconds)
                .fold(0.0, f64::max),
            buffered_bytes: sum(|selection| selection.buffered_bytes),
            busiest: Vec::new(),
        };
        selections.sort_by_cached_key(|one| (Reverse(one.readers), one.selection.clone()));
        selections.truncate(MAX_LISTED);
        Self { busiest: selections, ..totals }
    }

    pub fn warning(&self) -> Option<String> {
        (self.upstream_connections > MAX_STREAM_CONNECTIONS).then(|| {
            format!(
                "{} realtime connections are open, and upstream allows {MAX_STREAM_CONNECTIONS}. Readers \
                 share one if they ask for the same parts, fields and filters, and keep up.",
                self.upstream_connections
            )
        })
    }
}
