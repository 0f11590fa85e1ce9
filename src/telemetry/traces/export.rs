//! The queue of finished spans, and the task that sends them in batches.
//!
//! The SDK's own batching has a thread, blocks at shutdown, and does not count what it drops.

use std::sync::Arc;
use std::time::Duration;

use opentelemetry::Context;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::transform::common::tonic::ResourceAttributesWithSchema;
use opentelemetry_proto::transform::trace::tonic::group_spans_by_resource_and_scope;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{Span, SpanData, SpanProcessor};
use prometheus_client::metrics::counter::Counter;
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::Traces;
use super::collector::{Collector, Error};
use super::losses::Losses;
use crate::base::Backoff;
use crate::base::clock::secs;
use crate::telemetry::Metrics;

/// Before a batch is sent again.
const RETRY: Backoff = Backoff { first: secs(1), longest: secs(3), factor: 3.0 };
const MAX_RETRIES: u32 = 2;

/// Takes spans as they end. It never makes a request wait.
#[derive(Debug)]
pub struct Queue {
    spans: mpsc::Sender<SpanData>,
    dropped: Counter,
}

/// The task that sends spans, if tracing is on. Dropping it ends that at once.
#[derive(Default)]
pub struct Export {
    task: JoinSet<()>,
    stop: CancellationToken,
}

struct Exporter {
    spans: mpsc::Receiver<SpanData>,
    collector: Collector,
    resource: ResourceAttributesWithSchema,
    delay: Duration,
    batch_size: usize,
    metrics: Arc<Metrics>,
    is_failing: bool,
    losses: Losses,
}

pub fn start(
    settings: &Traces,
    collector: Collector,
    resource: &Resource,
    metrics: Arc<Metrics>,
) -> (Queue, Export) {
    let (sender, spans) = mpsc::channel(settings.queue_size);
    let queue = Queue { spans: sender, dropped: metrics.spans_dropped.clone() };
    let exporter = Exporter {
        spans,
        collector,
        resource: resource.into(),
        delay: settings.delay,
        batch_size: settings.batch_size,
        losses: Losses::new(metrics.spans_dropped.clone()),
        metrics,
        is_failing: false,
    };
    let mut export = Export::default();
    export.task.spawn(exporter.run(export.stop.clone()));
    (queue, export)
}

impl Export {
    /// Sends what is still queued.
    pub async fn finish(mut self) {
        self.stop.cancel();
        self.task.join_next().await;
    }
}

impl Exporter {
    async fn run(mut self, stop: CancellationToken) {
        loop {
            let mut batch = Vec::new();
            if stop.run_until_cancelled(self.gather(&mut batch)).await != Some(true) {
                self.spans.close();
                let room = self.batch_size.saturating_sub(batch.len());
                self.spans.recv_many(&mut batch, room).await;
            }
            if batch.is_empty() {
                return self.losses.log();
            }
            self.export(batch, &stop).await;
        }
    }

    /// Waits for a span, and then for a full batch or the delay. False if no span can come any more.
    async fn gather(&mut self, batch: &mut Vec<SpanData>) -> bool {
        if self.spans.recv_many(batch, self.batch_size).await == 0 {
            return false;
        }
        let fill =
            async { while self.spans.recv_many(batch, self.batch_size - batch.len()).await > 0 {} };
        let _ = timeout(self.delay, fill).await;
        true
    }

    async fn export(&mut self, batch: Vec<SpanData>, stop: &CancellationToken) {
        let count = batch.len() as u64;
        let resource_spans = group_spans_by_resource_and_scope(batch, &self.resource);
        let message = ExportTraceServiceRequest { resource_spans }.encode_to_vec().into();
        let mut outcome = self.collector.send(&message).await;
        for pause in (0..MAX_RETRIES).map(|retries| RETRY.pause(retries)) {
            let error = outcome.as_ref().err().filter(|error| error.may_pass());
            let Some(error) = error.filter(|_| !stop.is_cancelled()) else { break };
            stop.run_until_cancelled(sleep(error.retry_after().unwrap_or(pause).max(pause))).await;
            outcome = self.collector.send(&message).await;
        }
        self.account_for(count, outcome);
    }

    /// Counts a batch's spans, and logs the start and the end of an outage.
    fn account_for(&mut self, spans: u64, outcome: Result<u64, Error>) {
        let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
        match outcome {
            Ok(rejected) => {
                let rejected = rejected.min(spans);
                self.metrics.spans_exported.inc_by(spans - rejected);
                self.losses.add_rejected(rejected);
                if was_failing {
                    info!("the trace collector works again");
                }
            }
            Err(error) => {
                self.losses.add_unsent(spans);
                if !was_failing {
                    warn!(%error, "cannot send traces; dropping them");
                }
            }
        }
        self.losses.log_if_due();
    }
}

impl SpanProcessor for Queue {
    fn on_start(&self, _: &mut Span, _: &Context) {}

    fn on_end(&self, span: SpanData) {
        if self.spans.try_send(span).is_err() {
            self.dropped.inc();
        }
    }

    /// Nothing calls it: the exporter is told to stop instead.
    fn force_flush(&self) -> OTelSdkResult {
        Ok(())
    }

    fn shutdown_with_timeout(&self, _: Duration) -> OTelSdkResult {
        Ok(())
    }
}
