//! Trials of when a stream's events come: its backlog, its silence, and how long they are kept.

use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::listen::{Closed, Listener, ndjson, rfc3339};
use super::sample::Sample;
use crate::base::clock::{roughly, secs};
use crate::cli::assumptions::findings::{Trial, fails, fails_mildly, holds, obstacle};
use crate::cli::assumptions::session::Session;
use crate::wme::realtime::RETENTION;
use crate::wme::realtime::pace::{COUNTED_PAUSE, FLOW, FRESH, SCAN_SPEED};

/// How long a stream that seems to have no backlog is watched for one.
const WATCH: Duration = secs(8);
/// How much of the past a filter has to read through.
const SCAN: Duration = secs(120);
const CONNECTING: Duration = secs(2);
/// Longer than heartbeats are usually apart.
const SILENCE: Duration = secs(20);

/// Replays a fresh sample among the live events, and judges the backlog as a shared stream does.
pub async fn old_events_come_first(session: &Session, sample: &Sample) -> Trial {
    let body = json!({"fields": sample.fields, "since": rfc3339(sample.start)});
    let mut listener = Listener::open(session, &ndjson(sample.path, &body)?, secs(40)).await?;
    let mut awaited = sample.places();
    // How long only live events have come, and when the last did.
    let mut flow: Option<(Duration, Instant)> = None;
    while let Some(event) = listener.next().await? {
        let lasted = flow.map(|(lasted, came)| lasted + came.elapsed().min(COUNTED_PAUSE));
        if let Some(place) = event.place() {
            awaited.remove(&place);
        }
        if sample.reaches(&event) && lasted >= Some(FLOW) {
            return fails("an old event came after 3 s of live ones");
        }
        if awaited.is_empty() {
            return holds(format!("all {} old events came in time", sample.events.len()));
        }
        if lasted >= Some(WATCH) {
            return fails(format!(
                "{} old events had not come after 8 s of live ones",
                awaited.len()
            ));
        }
        if event.published().is_some() {
            let is_live = sample.is_live(&event, FRESH);
            flow = is_live.then(|| (lasted.unwrap_or_default(), Instant::now()));
        }
    }
    obstacle("the stream did not catch up in 40 s")
}

/// Asks for one title's events of the last minutes, which upstream must pick from all the others.
pub async fn filters_are_fast(session: &Session, sample: &Sample) -> Trial {
    let named = sample.events.values().filter(|event| event.value()["name"].is_string());
    let Some(target) = named.max_by_key(|event| event.published()) else {
        return obstacle("no event had a name to filter by");
    };
    let filter = json!({"field": "name", "value": target.value()["name"]});
    let since = rfc3339(sample.latest - SCAN);
    let body = json!({"fields": sample.fields, "filters": [filter], "since": since});
    let allowed = SCAN / SCAN_SPEED + CONNECTING;
    let began = Instant::now();
    let find = async {
        let mut listener = Listener::open(session, &ndjson(sample.path, &body)?, allowed).await?;
        while listener.next().await?.ok_or(Closed::Silent)?.place() != target.place() {}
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
    let mut ages = Vec::new();
    let mut oldest = None;
    while let Some(event) = listener.next().await? {
        ages.extend(event.published().map(|published| sample.latest - published));
        // Several in a row, as an odd event may be dated long before it was written.
        oldest = oldest.max(ages.last_chunk::<4>().and_then(|last| last.iter().copied().min()));
        if oldest >= Some(RETENTION - secs(3600)) {
            return holds("events of over 47 hours ago were still there");
        }
    }
    let oldest = oldest.ok_or(Closed::Silent)?;
    if oldest.is_zero() {
        return fails("`since` brought only live events");
    }
    let evidence = format!("the oldest events were from {} ago", roughly(oldest));
    if oldest >= RETENTION / 2 { fails_mildly(evidence) } else { fails(evidence) }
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
