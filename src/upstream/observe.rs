//! What a request's outcome says about its host.

use std::pin::Pin;

use http::Response;

use super::{Upstream, spans};
use crate::base::clock::{Clock, secs};
use crate::net::{Body, Evidence, SendError, Sent};
use crate::telemetry::traces::Span;
use crate::telemetry::{HealthSample, Host};
use crate::wme::Kind;

type SendResult = Result<Response<Body>, SendError>;

/// Judges the host if it is dropped before the reply, which is how a caller leaves.
struct Waiting<'a> {
    sample: Option<HealthSample>,
    kind: Kind,
    sent: &'a Sent,
}

/// Upstream sends nothing, not even headers, until it has an event. So a connection that lasts this
/// long counts as working.
pub const HEALTHY: std::time::Duration = secs(30);

/// Awaits a reply, and notes how the host did for the status, the metrics and the call's span.
pub async fn observe(
    upstream: &Upstream,
    host: Host,
    kind: Kind,
    sent: &Sent,
    span: Span,
    mut reply: Pin<&mut impl Future<Output = SendResult>>,
) -> SendResult {
    let sample = HealthSample::begin(host, upstream.metrics.clone(), upstream.clock.clone());
    let mut waiting = Waiting { sample: Some(sample), kind, sent };
    let mut outcome = tokio::select! {
        biased;
        outcome = &mut reply => outcome,
        () = until_idle(&upstream.clock, &mut waiting), if kind == Kind::Stream => reply.await,
    };
    spans::end_call(span, &outcome);
    let Some(sample) = waiting.sample.take() else { return outcome };
    match &mut outcome {
        _ if waiting.awaits_an_event() && sample.silence() >= HEALTHY => sample.succeed(),
        Err(error) => sample.fail(error),
        Ok(response) => judge(sample, host, kind, response),
    }
    outcome
}

/// A stream that has long waited for its first event works, even if a balancer then ends it.
async fn until_idle(clock: &Clock, waiting: &mut Waiting<'_>) {
    Box::pin(clock.pause(HEALTHY)).await;
    if waiting.awaits_an_event()
        && let Some(sample) = waiting.sample.take()
    {
        sample.succeed();
    }
}

fn judge(sample: HealthSample, host: Host, kind: Kind, response: &mut Response<Body>) {
    let has_body = response.body().remaining() != Some(0);
    match (response.status().as_u16(), kind) {
        (status @ 500.., _) => sample.fail(format_args!("it answered {status}")),
        // The link may be old. The download blames storage if a new one fares no better.
        (400 | 401 | 403, _) if matches!(host, Host::Storage) => {}
        (status @ (403 | 429), _) => sample.refused(status),
        // An empty stream may be the request's fault, which only the stream's follower can tell.
        (200, Kind::Stream) if !has_body => {}
        (200..300, Kind::Lookup) if has_body => {
            response.body_mut().judge_by(sample, Evidence::WholeBody)
        }
        // A download is resumed if it is cut, so any progress will do.
        (200..300, Kind::Download) if has_body => {
            response.body_mut().judge_by(sample, Evidence::FirstByte)
        }
        _ => sample.succeed(),
    }
}

impl Waiting<'_> {
    /// A stream has no headers until its first event.
    fn awaits_an_event(&self) -> bool {
        self.kind == Kind::Stream && self.sent.get()
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some(sample) = self.sample.take().filter(|_| !self.awaits_an_event()) {
            sample.abandon();
        }
    }
}
