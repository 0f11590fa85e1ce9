//! Trials of when a stream's events come: its silence, and how long they are kept.

use std::time::Duration;

use serde_json::json;

use super::listen::{Closed, Listener, ndjson, rfc3339};
use super::sample::Sample;
use crate::base::clock::{roughly, secs};
use crate::cli::assumptions::findings::{Trial, fails, fails_mildly, holds};
use crate::cli::assumptions::session::Session;
use crate::wme::realtime::RETENTION;

/// Longer than heartbeats are usually apart.
const SILENCE: Duration = secs(20);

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
