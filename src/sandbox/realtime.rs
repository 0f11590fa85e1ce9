//! The realtime host.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::SystemTime;

use axum::body::Body;
use bytes::Bytes;
use futures_util::StreamExt;
use jiff::Timestamp;
use serde_json::{Value, json};

use super::auth;
use super::content::{self, LANGUAGES};
use super::params::Params;
use super::reply::{Answer, INVALID, NOT_FOUND, Refusal, reply};
use super::world::{Seen, World, keep};

pub const PARTITIONS: u64 = 50;

#[derive(Default)]
pub struct Log {
    events: VecDeque<Arc<Event>>,
    /// The number of the next event.
    next: u64,
}

struct Event {
    partition: u64,
    /// Also its number in the log, so each partition's offsets have gaps.
    offset: u64,
    time: SystemTime,
    record: Value,
}

/// Where a subscription starts in one partition.
enum Start {
    Offset(u64),
    Time(SystemTime),
}

struct Subscription {
    world: Arc<World>,
    params: Params,
    starts: BTreeMap<u64, Start>,
    default: Start,
    ndjson: bool,
    next: u64,
}

pub fn publish(world: &World, partition: u64, size: usize) -> Bytes {
    let mut state = world.state();
    let (offset, time) = (state.log.next, state.now());
    let mut record = content::article(
        &format!("Simulated edit {offset}"),
        LANGUAGES[offset as usize % LANGUAGES.len()].0,
        size,
    );
    let published = Timestamp::try_from(time).unwrap_or_default().to_string();
    record["event"] = json!({"identifier": offset.to_string(), "type": "update", "date_published": published, "partition": partition, "offset": offset});
    let json = record.to_string().into();
    keep(&mut state.log.events, Arc::new(Event { partition, offset, time, record }));
    state.log.next += 1;
    world.published.send_replace(());
    json
}

pub async fn answer(world: &Arc<World>, request: &Seen) -> Answer {
    if !matches!(request.path(), "/v2/articles" | "/v2/wikidata") {
        return Err(NOT_FOUND);
    }
    let mut subscription = subscribe(world, request)?;
    // Not even the headers go out before the first event.
    let first = subscription.next().await;
    let content_type =
        if subscription.ndjson { "application/x-ndjson" } else { "text/event-stream" };
    let rest = futures_util::stream::unfold(subscription, async |mut subscription| {
        Some((subscription.next().await, subscription))
    });
    Ok(reply(
        200,
        content_type,
        Body::from_stream(futures_util::stream::iter([first]).chain(rest).map(Ok::<_, Infallible>)),
    ))
}

fn subscribe(world: &Arc<World>, request: &Seen) -> Result<Subscription, Refusal> {
    let mut state = world.state();
    auth::authorize(&state, request)?;
    let (params, now) = (Params::of(request)?, state.now());
    let time = |text: &String| {
        text.parse::<Timestamp>()
            .ok()
            .and_then(|time| SystemTime::try_from(time).ok())
            .filter(|time| *time <= now)
            .map(Start::Time)
            .ok_or(INVALID)
    };
    let in_both =
        params.offsets.keys().any(|partition| params.since_per_partition.contains_key(partition));
    if in_both
        || (params.since.is_some() && !params.parts.is_empty())
        || params.parts.iter().any(|part| *part >= PARTITIONS / 5)
    {
        return Err(INVALID);
    }
    let mut starts = BTreeMap::new();
    for (partition, text) in &params.since_per_partition {
        starts.insert(*partition, time(text)?);
    }
    starts.extend(
        params.offsets.iter().map(|(partition, offset)| (*partition, Start::Offset(*offset))),
    );
    // Silently, as upstream does.
    starts.retain(|_, _| !params.parts.is_empty());
    let default = params.since.as_ref().map_or(Ok(Start::Offset(state.log.next)), time)?;
    state.add("subscriptions", 1);
    Ok(Subscription {
        world: world.clone(),
        params,
        starts,
        default,
        ndjson: request.header("accept") == Some("application/x-ndjson"),
        next: 0,
    })
}

impl Subscription {
    async fn next(&mut self) -> Bytes {
        let mut published = self.world.published.subscribe();
        loop {
            let Some(event) = self.take() else {
                let _ = published.changed().await;
                continue;
            };
            match self.params.apply(&event.record) {
                Some(record) if self.ndjson => return format!("{record}\n").into(),
                Some(record) => return format!("event: message\ndata: {record}\n\n").into(),
                None => {}
            }
        }
    }

    fn take(&mut self) -> Option<Arc<Event>> {
        let state = self.world.state();
        let unread = state
            .log
            .events
            .range(state.log.events.partition_point(|event| event.offset < self.next)..);
        let event = unread
            .filter(|event| {
                self.params.parts.is_empty() || self.params.parts.contains(&(event.partition / 5))
            })
            .find(|event| match self.starts.get(&event.partition).unwrap_or(&self.default) {
                Start::Offset(offset) => event.offset >= *offset,
                Start::Time(time) => event.time >= *time,
            });
        self.next = event.map_or(state.log.next, |event| event.offset + 1);
        event.cloned()
    }
}
