//! A few live events, and what a replay brings of them. The live ones are the truth to compare with.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep};

use super::listen::{Closed, Event, Listener, ndjson};
use crate::base::clock::{Time, secs};
use crate::cli::assumptions::findings::{Obstacle, obstacle};
use crate::cli::assumptions::session::Session;
use crate::net::UpstreamRequest;

/// A partition and an offset.
pub type Place = (u64, u64);

/// Small ones that every article has. The last brings the position.
pub const FIELDS: [&str; 4] =
    ["name", "namespace.identifier", "in_language.identifier", "event.date_published"];
const ENOUGH: usize = 12;
/// A sample this long reaches most partitions, and its start is too old to come again by chance.
pub const LONG: Duration = secs(6);
const TRIES: u32 = 3;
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
    /// By upstream's dates, a little before the first came.
    pub start: Time,
    /// The newest date among them.
    pub latest: Time,
    /// When the latest came.
    taken: Instant,
}

/// Events as they came live.
pub struct Heard {
    pub events: Vec<Event>,
    /// When each came, counted from the first.
    arrivals: Vec<Duration>,
}

/// What a replay brought.
pub struct Replay {
    pub headers: http::HeaderMap,
    pub events: Vec<Event>,
    pub missing: BTreeSet<Place>,
}

/// Reads for at least `span`, and until there is enough for a [`Sample`]. Many trials rest on that, so a
/// passing fault gets another try.
pub async fn listen(
    session: &Session,
    path: &str,
    fields: &[&str],
    span: Duration,
) -> Result<Heard, Closed> {
    let request = ndjson(path, &json!({"fields": fields}))?;
    let mut outcome = listen_once(session, &request, span).await;
    for _ in 1..TRIES {
        if !outcome.as_ref().is_err_and(Closed::may_pass) {
            break;
        }
        sleep(Duration::from_millis(500)).await;
        outcome = listen_once(session, &request, span).await;
    }
    outcome
}

async fn listen_once(
    session: &Session,
    request: &UpstreamRequest,
    span: Duration,
) -> Result<Heard, Closed> {
    let mut listener = Listener::open(session, request, SAMPLE_TIME).await?;
    let began = Instant::now();
    let mut heard = Heard { events: Vec::new(), arrivals: Vec::new() };
    while let Some(event) = listener.next().await? {
        heard.events.push(event);
        heard.arrivals.push(began.elapsed());
        let is_hopeless = || heard.events.iter().all(|event| event.published().is_none());
        let is_enough = || began.elapsed() >= span && heard.usable().is_some();
        if heard.events.len() >= ENOUGH && (is_hopeless() || is_enough()) {
            break;
        }
    }
    Ok(heard)
}

/// Whether two events share a partition.
fn has_a_pair(events: &[&Event]) -> bool {
    let mut places = events.iter().filter_map(|event| event.place());
    let mut partitions = BTreeSet::new();
    places.any(|(partition, _)| !partitions.insert(partition))
}

impl Heard {
    /// The events that a replay must bring again, and the span of their dates. `None` if they are too few.
    fn usable(&self) -> Option<(Vec<&Event>, RangeInclusive<Time>)> {
        let mut events = self.not_dated_ahead();
        let latest = events.iter().filter_map(|event| event.published()).max()?;
        // An odd event may be dated long before it came. A seek would rightly pass it by.
        let start = latest - *self.arrivals.last()? - secs(2);
        events.retain(|event| event.published() >= Some(start));
        has_a_pair(&events).then_some((events, start..=latest))
    }

    /// Leaves out an odd event that has no date, or one far ahead of those around it. Upstream refuses
    /// to seek into the future.
    fn not_dated_ahead(&self) -> Vec<&Event> {
        let origin = |(event, came): (&Event, &Duration)| Some(event.published()? - *came);
        let origins: Vec<_> = self.events.iter().zip(&self.arrivals).map(origin).collect();
        let mut sorted: Vec<_> = origins.iter().flatten().collect();
        sorted.sort();
        let Some(&&usual) = sorted.get(sorted.len() / 2) else { return Vec::new() };
        let is_usable = |origin: &Option<Time>| origin.is_some_and(|time| time <= usual + secs(1));
        let pairs = self.events.iter().zip(&origins);
        pairs.filter(|(_, origin)| is_usable(origin)).map(|(event, _)| event).collect()
    }
}

impl Replay {
    /// Whether all that is missing is of partitions that sent nothing while others were replayed. Those may
    /// only be late.
    pub fn is_inconclusive(&self, sample: &Sample) -> bool {
        let heard: BTreeSet<_> =
            self.events.iter().filter_map(|event| Some(event.place()?.0)).collect();
        !self.missing.is_empty()
            && self.events.iter().any(|event| sample.reaches(event))
            && self.missing.iter().all(|(partition, _)| !heard.contains(partition))
    }
}

impl Sample {
    pub async fn take(
        session: &Session,
        path: &'static str,
        fields: &'static [&'static str],
        span: Duration,
    ) -> Result<Self, Obstacle> {
        Self::of(path, fields, &listen(session, path, fields, span).await?)
    }

    pub fn of(
        path: &'static str,
        fields: &'static [&'static str],
        heard: &Heard,
    ) -> Result<Self, Obstacle> {
        let Some((usable, dates)) = heard.usable() else {
            return obstacle(format!("{path} brought too few events with a date and a position"));
        };
        let placed = |event: &Event| Some((event.place()?, event.clone()));
        let events = usable.into_iter().filter_map(placed).collect();
        let (start, latest) = dates.into_inner();
        Ok(Self { path, fields, events, start, latest, taken: Instant::now() })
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
        request: &UpstreamRequest,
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

    /// Whether it is no newer than the last that the sample has of its partition. Offsets tell that for
    /// certain, where dates may lag.
    pub fn reaches(&self, event: &Event) -> bool {
        let has_later =
            |place: Place| self.events.range(place..=(place.0, u64::MAX)).next().is_some();
        event.place().is_some_and(has_later)
    }

    /// Whether it is new, and no older than [`LIVE`]. That goes by upstream's dates, since this machine's
    /// clock may be off.
    fn is_live(&self, event: &Event) -> bool {
        let now = self.latest + self.taken.elapsed();
        event.published().is_some_and(|date| date > self.latest && now - date <= LIVE)
    }
}
