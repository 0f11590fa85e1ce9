//! A few live events, and what a replay brings of them. The live ones are the truth to compare with.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::listen::{Closed, Event, Listener, ndjson};
use crate::assumptions::findings::{Obstacle, obstacle};
use crate::assumptions::session::Session;
use crate::clock::{Time, secs};
use crate::net::Outbound;

/// A partition and an offset.
pub type Place = (u64, u64);

/// Small ones that every article has. The last brings the position.
pub const FIELDS: [&str; 4] =
    ["name", "namespace.identifier", "in_language.identifier", "event.date_published"];
const ENOUGH: usize = 12;
const MOST: usize = 200;
const SAMPLE_TIME: Duration = secs(30);
const REPLAY_TIME: Duration = secs(30);
/// An event that is no older than this came live.
const LIVE: Duration = secs(3);
/// A replay that has brought only live events for this long has nothing older left.
const SETTLED: Duration = secs(8);

/// Events as they came live, at least two of them in one partition.
pub struct Sample {
    pub path: &'static str,
    pub fields: &'static [&'static str],
    pub events: BTreeMap<Place, Event>,
    pub earliest: Time,
    pub latest: Time,
    /// When the latest came.
    taken: Instant,
}

/// What a replay brought.
pub struct Replay {
    pub headers: http::HeaderMap,
    pub events: Vec<Event>,
    pub missing: BTreeSet<Place>,
}

/// Reads until there is enough for a [`Sample`], or an event has no date or position.
pub async fn listen(session: &Session, path: &str, fields: &[&str]) -> Result<Vec<Event>, Closed> {
    let request = ndjson(path, &json!({"fields": fields}))?;
    let mut listener = Listener::open(session, &request, SAMPLE_TIME).await?;
    let mut events = Vec::new();
    while let Some(event) = listener.next().await? {
        let is_usable = event.published().is_some();
        events.push(event);
        if !is_usable || events.len() >= MOST || (events.len() >= ENOUGH && has_a_pair(&events)) {
            break;
        }
    }
    Ok(events)
}

fn has_a_pair(events: &[Event]) -> bool {
    let partitions = events.iter().filter_map(|event| Some(event.place()?.0));
    partitions.collect::<BTreeSet<_>>().len() < events.len()
}

impl Sample {
    pub fn of(
        path: &'static str,
        fields: &'static [&'static str],
        events: Vec<Event>,
    ) -> Result<Self, Obstacle> {
        let Some(dates) = events.iter().map(Event::published).collect::<Option<BTreeSet<_>>>()
        else {
            return obstacle(format!("the events of {path} have no date or position"));
        };
        let span = dates.first().zip(dates.last()).filter(|_| has_a_pair(&events));
        let Some((&earliest, &latest)) = span else {
            return obstacle(format!("{path} brought too few events in 30 s"));
        };
        let events = events.into_iter().filter_map(|event| Some((event.place()?, event))).collect();
        Ok(Self { path, fields, events, earliest, latest, taken: Instant::now() })
    }

    /// The first event of each partition.
    pub fn firsts(&self) -> BTreeMap<u64, (u64, &Event)> {
        let mut firsts = BTreeMap::new();
        for ((partition, offset), event) in &self.events {
            firsts.entry(*partition).or_insert((*offset, event));
        }
        firsts
    }

    pub fn places(&self) -> BTreeSet<Place> {
        self.events.keys().copied().collect()
    }

    /// Reads until each of `wanted` has come or its partition has gone past it, or only live events are left.
    pub async fn replay(
        &self,
        session: &Session,
        request: &Outbound,
        wanted: BTreeSet<Place>,
    ) -> Result<Replay, Closed> {
        let mut listener = Listener::open(session, request, REPLAY_TIME).await?;
        let mut missing = wanted.clone();
        let mut awaited = wanted;
        let mut events = Vec::new();
        let mut live_since: Option<Instant> = None;
        while !awaited.is_empty() && live_since.is_none_or(|since| since.elapsed() < SETTLED) {
            let Some(event) = listener.next().await? else {
                return Err(Obstacle("a replay did not catch up in 30 s".to_owned()).into());
            };
            if let Some((partition, offset)) = event.place() {
                missing.remove(&(partition, offset));
                awaited.retain(|place| place.0 != partition || place.1 > offset);
            }
            live_since = self.is_live(&event).then(|| live_since.unwrap_or_else(Instant::now));
            events.push(event);
        }
        Ok(Replay { headers: listener.headers, events, missing })
    }

    /// By upstream's dates, since this machine's clock may be off.
    fn is_live(&self, event: &Event) -> bool {
        let now = self.latest + self.taken.elapsed();
        event.published().is_some_and(|date| date > self.latest && now - date <= LIVE)
    }
}
