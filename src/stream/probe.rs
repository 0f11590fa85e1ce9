//! Finds out whether upstream has the offsets that a caller asked to start from.
//!
//! It answers one that it lacks with the live end, so asking for it again after a break would skip
//! what came meanwhile. A quiet partition would show that only with its next event. So two short
//! side requests look at where each partition's log begins, and where it stood at the start.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::cursor::{Findings, OwnOffsets};
use super::link::{self, Input, Link};
use crate::base::clock::{Time, secs};
use crate::telemetry::Open;
use crate::upstream::{Call, Upstream};
use crate::wme::realtime::Selection;
use crate::wme::realtime::position::Event;

/// Spares an upstream that is failing, as the next break cancels the probe.
const DELAY: Duration = secs(1);
/// An empty partition never answers.
const LIMIT: Duration = secs(5);
const RETRY: Duration = Duration::from_millis(500);

/// One side request, and what it has seen.
struct Look {
    call: Call,
    waiting: BTreeSet<u8>,
    first_offsets: BTreeMap<u8, u64>,
    clocks: Option<(Time, Time)>,
}

/// Runs beside the stream's own connection, from just after `at`.
pub fn run(
    upstream: Arc<Upstream>,
    call: &Call,
    selection: &Selection,
    own: OwnOffsets,
    at: Time,
) -> impl Future<Output = Findings> + use<> {
    let look = |time| Look {
        call: Call {
            request: selection.positions_from(&own.partitions, time, call.request.headers.clone()),
            ..call.clone()
        },
        waiting: own.partitions.clone(),
        first_offsets: BTreeMap::new(),
        clocks: None,
    };
    let mut oldest = look(Time(0));
    let mut at_origin = look(own.origin);
    async move {
        upstream.clock.sleep_until(at + DELAY).await;
        let both = futures_util::future::join(oldest.run(&upstream), at_origin.run(&upstream));
        let _ = tokio::time::timeout(LIMIT, both).await;
        Findings {
            origin: own.origin,
            clocks: at_origin.clocks,
            oldest: oldest.first_offsets,
            at_origin: at_origin.first_offsets,
        }
    }
}

impl Look {
    async fn run(&mut self, upstream: &Arc<Upstream>) {
        let _connection = Open::new(&upstream.metrics.stream_connections);
        let ask = |call: &Call, wait| {
            Link::ask(upstream.clone(), call.clone(), upstream.clock.now() + wait)
        };
        let mut link = ask(&self.call, Duration::ZERO);
        while !self.waiting.is_empty() {
            match link.next().await {
                Input::Reply(reply) if reply.status() == StatusCode::OK => {
                    let (head, body) = reply.into_parts();
                    self.clocks =
                        link::date(&head.headers).map(|date| (date, upstream.clock.now()));
                    link = Link::read(&head.headers, body);
                }
                // The follower repeats the probe, and backs off.
                Input::Reply(_) => return,
                Input::Failure(failure) if !failure.was_sent() => return,
                Input::Event(format, bytes) => {
                    if let Some(position) = Event::parse(format, &bytes).and_then(|e| e.position())
                        && let Ok(partition) = u8::try_from(position.partition)
                        && self.waiting.remove(&partition)
                    {
                        self.first_offsets.insert(partition, position.offset);
                    }
                }
                _ => link = ask(&self.call, RETRY),
            }
        }
    }
}
