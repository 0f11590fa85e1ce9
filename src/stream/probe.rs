//! Short side requests that show whether a connection began where it was asked to.
//!
//! Upstream starts at the live end if it lacks an offset, or if a seek by time finds nothing, and what came
//! meanwhile is then skipped. A quiet partition would show that only with its next event. So a probe asks,
//! with no filter, for the positions of the partitions' first events.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::StatusCode;
use tokio::time::timeout;

use super::Subscription;
use super::cursor::{Doubts, Findings};
use super::link::{self, Input, Link};
use crate::base::clock::{Time, secs};
use crate::base::lock;
use crate::telemetry::Open;
use crate::upstream::headers::REQUEST_ID;
use crate::upstream::{Call, Upstream};
use crate::wme::realtime::Format;
use crate::wme::realtime::position::{Event, Position};

/// Spares an upstream that is failing, as the next break cancels the probe.
const DELAY: Duration = secs(1);
/// An empty partition never answers.
const LIMIT: Duration = secs(5);
/// A look that has had events ends after this much silence.
const PAUSE: Duration = secs(1);
const RETRY: Duration = Duration::from_millis(500);

/// What all probes of one feed share.
#[derive(Default)]
pub struct Probes {
    /// Upstream allows few connections, and a break leaves every selection with doubts at once.
    turn: tokio::sync::Mutex<()>,
    /// For each partition, the latest time from which a probe has found an event.
    found: Mutex<BTreeMap<u8, Time>>,
}

/// One side request, and what it has seen.
struct Look {
    call: Call,
    waiting: BTreeMap<u8, Time>,
    first: BTreeMap<u8, Position>,
    clocks: Option<(Time, Time)>,
}

impl Probes {
    pub fn has_one_since(&self, partition: u8) -> Option<Time> {
        lock(&self.found).get(&partition).copied()
    }

    fn note(&self, partition: u8, since: Time) {
        let mut found = lock(&self.found);
        found.entry(partition).and_modify(|time| *time = since.max(*time)).or_insert(since);
    }
}

/// Runs beside the stream's own connection, from just after `at`.
pub fn run(
    upstream: Arc<Upstream>,
    subscription: &Subscription,
    doubts: Doubts,
    at: Time,
) -> impl Future<Output = Findings> + use<> {
    let [mut oldest, mut recent] = [doubts.oldest, doubts.recent].map(|waiting| {
        let Subscription { call, selection, .. } = subscription;
        let mut request = selection.positions_from(&waiting, call.request.headers.clone());
        if let Some(id) = request.headers.get_mut(REQUEST_ID)
            && let Ok(marked) = format!("{}-probe", subscription.request_id).parse()
        {
            *id = marked;
        }
        Look {
            call: Call { request, ..call.clone() },
            waiting,
            first: BTreeMap::new(),
            clocks: None,
        }
    });
    let probes = subscription.probes.clone();
    async move {
        upstream.clock.sleep_until(at + DELAY).await;
        let _turn = probes.turn.lock().await;
        let both = futures_util::future::join(
            oldest.run(&upstream, &probes),
            recent.run(&upstream, &probes),
        );
        let _ = timeout(LIMIT, both).await;
        let origin = doubts.origin;
        Findings { origin, clocks: recent.clocks, oldest: oldest.first, recent: recent.first }
    }
}

impl Look {
    async fn run(&mut self, upstream: &Arc<Upstream>, probes: &Probes) {
        let _connection = Open::new(&upstream.metrics.stream_connections);
        let ask = |call: &Call, wait| {
            Link::ask(upstream.clone(), call.clone(), upstream.clock.steady() + wait)
        };
        let mut link = ask(&self.call, Duration::ZERO);
        while !self.waiting.is_empty() {
            let patience = if self.first.is_empty() { LIMIT } else { PAUSE };
            let Ok(input) = timeout(patience, link.next()).await else { return };
            match input {
                Input::Reply(reply) => {
                    let (head, body) = reply.into_parts();
                    self.clocks =
                        link::date(&head.headers).map(|date| (date, upstream.clock.now()));
                    // The follower repeats the probe, and backs off.
                    if head.status != StatusCode::OK {
                        return;
                    }
                    link = Link::read(Format::of_reply(&head.headers), body);
                }
                Input::Failure(failure) if !failure.was_sent() => return,
                Input::Event(format, bytes) => {
                    if let Some(position) = Event::parse(format, &bytes).and_then(|e| e.position())
                        && let Ok(partition) = u8::try_from(position.partition)
                        && let Some(since) = self.waiting.remove(&partition)
                    {
                        probes.note(partition, since);
                        self.first.insert(partition, position);
                    }
                }
                _ => link = ask(&self.call, RETRY),
            }
        }
    }
}
