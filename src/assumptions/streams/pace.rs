//! Trials of when a stream's events come: its backlog, its silence, and how long they are kept.

use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::listen::{Closed, Event, Listener, ndjson, rfc3339};
use super::sample::Sample;
use crate::assumptions::findings::{Obstacle, Trial, fails, holds, obstacle};
use crate::assumptions::rows::Name;
use crate::assumptions::session::Session;
use crate::clock::{Time, roughly, secs};
use crate::wme::realtime::RETENTION;
use crate::wme::realtime::pace::{COUNTED_PAUSE, FLOW, FRESH, SCAN_SPEED};

/// How long a stream that seems to have no backlog is watched for one.
const WATCH: Duration = secs(8);
/// How much of the past a filter has to read through.
const SCAN: Duration = secs(120);
const CONNECTING: Duration = secs(2);
/// Longer than heartbeats are usually apart.
const SILENCE: Duration = secs(20);

/// A live event, which tells upstream's time.
struct Present {
    event: Event,
    published: Time,
    came: Instant,
}

pub async fn backlog(session: &Session, sample: &Sample) {
    let findings = &session.findings;
    let present = match Present::read(session, sample).await {
        Ok(present) => present,
        Err(obstacle) => return findings.give_up(&[Name::Backlog], &obstacle),
    };
    findings.note(Name::Backlog, old_events_come_first(session, sample, &present).await);
    findings.note(Name::Backlog, filters_are_fast(session, sample, &present).await);
}

impl Present {
    async fn read(session: &Session, sample: &Sample) -> Result<Self, Obstacle> {
        let request = ndjson(sample.path, &json!({"fields": sample.fields}))?;
        let mut listener = Listener::open(session, &request, secs(15)).await?;
        while let Some(event) = listener.next().await? {
            if let Some(published) = event.published().filter(|_| event.value()["name"].is_string())
            {
                return Ok(Self { event, published, came: Instant::now() });
            }
        }
        Err(Closed::Silent.into())
    }

    fn now(&self) -> Time {
        self.published + self.came.elapsed()
    }
}

/// Starts a little in the past, and judges the backlog as a shared stream does.
async fn old_events_come_first(session: &Session, sample: &Sample, present: &Present) -> Trial {
    let since = rfc3339(present.published - secs(5));
    let request = ndjson(sample.path, &json!({"fields": sample.fields, "since": since}))?;
    let mut listener = Listener::open(session, &request, secs(35)).await?;
    let mut has_seen_the_past = false;
    // How long only live events have come, and when the last did.
    let mut flow: Option<(Duration, Instant)> = None;
    while let Some(event) = listener.next().await? {
        let published = event.published().unwrap_or_default();
        let lasted = flow.map(|(lasted, came)| lasted + came.elapsed().min(COUNTED_PAUSE));
        if published <= present.published {
            if lasted >= Some(FLOW) {
                return fails("an old event came after 3 s of live ones");
            }
            has_seen_the_past = true;
        }
        let is_live = published > present.published && present.now() - published <= FRESH;
        flow = is_live.then(|| (lasted.unwrap_or_default(), Instant::now()));
        if is_live && lasted >= Some(WATCH) {
            return match has_seen_the_past {
                true => holds("old events came before the live ones"),
                false => fails("8 s of live events came, and none of the old ones that were due"),
            };
        }
    }
    obstacle("the stream did not settle on live events in 35 s")
}

/// Asks for one title's events of the last minutes, which upstream must pick from all the others.
async fn filters_are_fast(session: &Session, sample: &Sample, present: &Present) -> Trial {
    let filter = json!({"field": "name", "value": present.event.value()["name"]});
    let since = rfc3339(present.published - SCAN);
    let body = json!({"fields": sample.fields, "filters": [filter], "since": since});
    let allowed = SCAN / SCAN_SPEED + CONNECTING;
    let began = Instant::now();
    let find = async {
        let mut listener = Listener::open(session, &ndjson(sample.path, &body)?, allowed).await?;
        while listener.next().await?.ok_or(Closed::Silent)?.place() != present.event.place() {}
        Ok(())
    };
    match find.await {
        Ok(()) => {
            let took = began.elapsed().as_secs_f64();
            holds(format!("a filter read through 2 minutes of events in {took:.1} s"))
        }
        Err(Closed::Silent) => {
            fails(format!("a filter took over {} for 2 minutes of events", roughly(allowed)))
        }
        Err(closed) => Err(closed.into()),
    }
}

pub async fn retention(session: &Session, sample: &Sample) -> Trial {
    let since = rfc3339(sample.latest - (RETENTION - secs(900)));
    let request = ndjson(sample.path, &json!({"fields": sample.fields, "since": since}))?;
    let mut listener = match Listener::open(session, &request, secs(10)).await {
        Err(closed) if closed.rejection().is_some() => {
            return fails("upstream refused to start 48 hours ago");
        }
        listener => listener?,
    };
    let mut oldest = None;
    while let Some(event) = listener.next().await? {
        let age = event.published().map(|published| sample.latest - published);
        oldest = oldest.max(age);
        if oldest >= Some(RETENTION - secs(3600)) {
            return holds("an event of over 47 hours ago was still there");
        }
    }
    match oldest {
        Some(age) => fails(format!("the oldest event was from {} ago", roughly(age))),
        None => Err(Closed::Silent.into()),
    }
}

/// Listens under a filter that nothing matches.
pub async fn silence(session: &Session, path: &str) -> Trial {
    let title = format!("No such title {:x}", fastrand::u64(..));
    let body = json!({"fields": ["name"], "filters": [{"field": "name", "value": title}]});
    let request = ndjson(path, &body)?;
    let wait = session.wait_until(session.now() + SILENCE, "on a stream with no events");
    tokio::select! {
        biased;
        opened = Listener::open(session, &request, SILENCE * 2) => {
            opened?;
            fails("the headers came with no event")
        }
        () = wait => holds("nothing came in 20 s with no event"),
    }
}
