//! Resumes as the proxy does, by offset and by time, and compares with the events that came live.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::{Value, json};

use super::listen::{Closed, Event, ndjson, rfc3339};
use super::sample::{Replay, Sample};
use crate::assumptions::findings::{Obstacle, Trial, fails, fails_mildly, holds, obstacle};
use crate::assumptions::rows::Name;
use crate::assumptions::session::Session;
use crate::clock::secs;
use crate::wme::realtime::PARTS;

/// How far a second seek goes back, to tell a late seek from one that is ignored.
const EARLIER: Duration = secs(10);
const LATE: &str =
    "a partition sent nothing while the others were replayed, so it is lost or only late";

pub async fn by_offset(session: &Session, sample: &Sample) {
    let findings = &session.findings;
    let firsts = sample.firsts();
    let named: BTreeSet<_> = firsts.iter().map(|(at, (offset, _))| (*at, *offset)).collect();
    let offsets = json!(BTreeMap::from_iter(named.clone()));
    let replay = resume(session, sample, "offsets", offsets).await;
    let all = sample.events.len();
    let (honoured, inclusive) = match replay {
        Ok(replay) if replay.missing.is_empty() => (
            holds(format!("a resume by offset brought all {all} events again")),
            rises(&replay.events),
        ),
        Ok(replay) if replay.missing == named => (
            holds("a resume by offset began where it was told to"),
            fails("a resume left out the event at each offset that it named"),
        ),
        Ok(replay) if replay.is_inconclusive(sample) => (obstacle(LATE), obstacle(LATE)),
        Ok(Replay { missing, .. }) => (
            fails(format!("a resume by offset missed {} of {all} events", missing.len())),
            obstacle("upstream does not honour offsets"),
        ),
        Err(closed) => (refused("offsets", closed), obstacle("the resume by offset did not run")),
    };
    findings.note(Name::ResumeParameters, honoured);
    findings.note(Name::InclusiveOffsets, inclusive);
}

pub async fn by_time(session: &Session, sample: &Sample) {
    let path = sample.path;
    let all = sample.events.len();
    let seek = async |earlier| {
        let date = |event: &Event| rfc3339(event.published().unwrap_or(sample.start) - earlier);
        let times = sample.firsts().into_iter().map(|(at, (_, event))| (at, date(event)));
        let times = json!(times.collect::<BTreeMap<_, _>>());
        let replay = resume(session, sample, "since_per_partition", times).await?;
        if replay.is_inconclusive(sample) {
            return Err(Closed::Failed(Obstacle(LATE.to_owned())));
        }
        Ok(replay.missing.len())
    };
    let again = || holds(format!("a resume by time brought all {all} events of {path} again"));
    let unusable = || obstacle(format!("the resume by time did not work on {path}"));
    let (honoured, exact) = match seek(Duration::ZERO).await {
        Ok(0) => (again(), again()),
        Ok(missed) => match seek(EARLIER).await {
            Ok(0) => (
                again(),
                fails_mildly(format!(
                    "it missed {missed} of {all} events of {path}, but none from 10 s earlier"
                )),
            ),
            Ok(missed) => (
                fails(format!("a resume by time missed {missed} of {all} events of {path}")),
                unusable(),
            ),
            Err(closed) => (refused("since_per_partition", closed), unusable()),
        },
        Err(closed) => (refused("since_per_partition", closed), unusable()),
    };
    session.findings.note(Name::ResumeParameters, honoured);
    session.findings.note(Name::SeekByTime, exact);
}

/// Whether each partition's offsets rise, in the order in which these came.
fn rises(events: &[Event]) -> Trial {
    let mut last = BTreeMap::new();
    for (partition, offset) in events.iter().filter_map(Event::place) {
        if last.insert(partition, offset).is_some_and(|earlier| earlier >= offset) {
            return fails("an offset was not above the one before it in its partition");
        }
    }
    holds("offsets rose, and a resume brought the event at each offset that it named")
}

async fn resume(
    session: &Session,
    sample: &Sample,
    parameter: &str,
    map: Value,
) -> Result<Replay, Closed> {
    let parts = Vec::from_iter(0..PARTS);
    let body = json!({"fields": sample.fields, "parts": parts, parameter: map});
    sample.replay(session, &ndjson(sample.path, &body)?, sample.places()).await
}

fn refused(parameter: &str, closed: Closed) -> Trial {
    match closed.rejection() {
        Some(status) => fails(format!("upstream answered {status} to {parameter}")),
        None => Err(Obstacle::from(closed)),
    }
}
