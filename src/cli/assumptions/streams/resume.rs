//! Resumes as the proxy does, by offset and by time, and compares with the events that came live.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::{Value, json};

use super::listen::{Closed, Event, Listener, ndjson, rfc3339};
use super::sample::{Place, Replay, Sample};
use crate::base::clock::secs;
use crate::cli::assumptions::findings::{Obstacle, Trial, fails, fails_mildly, holds, obstacle};
use crate::cli::assumptions::rows::Name;
use crate::cli::assumptions::session::Session;
use crate::net::UpstreamRequest;
use crate::wme::realtime::PARTS;

const TIMES: &str = "since_per_partition";
/// The lateness of a seek that the proxy allows for.
const EARLIER: Duration = secs(10);
/// Tells a late seek from one that is ignored. That backlog is too long to read, so it gets a glance.
const FAR_EARLIER: Duration = secs(300);
const GLANCE: Duration = secs(10);
const LATE: &str =
    "a partition sent nothing while the others were replayed, so it is lost or only late";

/// Why a seek by time has missed events.
enum Cause {
    SlightlyLate,
    Late,
    Ignored,
}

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
    let again = || holds(format!("a resume by time brought all {all} events of {path} again"));
    let unusable = || obstacle(format!("the resume by time did not work on {path}"));
    let (honoured, exact) = match missed_by_a_seek(session, sample, Duration::ZERO).await {
        Ok(missing) if missing.is_empty() => (again(), again()),
        Ok(missing) => {
            let loss = format!("missed {} of {all} events of {path}", missing.len());
            match cause_of_the_loss(session, sample).await {
                Ok(Cause::SlightlyLate) => {
                    (again(), fails_mildly(format!("it {loss}, but none from 10 s earlier")))
                }
                Ok(Cause::Late) => (
                    holds(format!("a resume from 5 minutes earlier went back on {path}")),
                    fails(format!("it {loss}, and some even from 10 s earlier")),
                ),
                Ok(Cause::Ignored) => (fails(format!("a resume by time {loss}")), unusable()),
                Err(closed) => (refused(TIMES, closed), fails(format!("it {loss}"))),
            }
        }
        Err(closed) => (refused(TIMES, closed), unusable()),
    };
    session.findings.note(Name::ResumeParameters, honoured);
    session.findings.note(Name::SeekByTime, exact);
}

async fn missed_by_a_seek(
    session: &Session,
    sample: &Sample,
    earlier: Duration,
) -> Result<BTreeSet<Place>, Closed> {
    let replay = resume(session, sample, TIMES, times(sample, earlier)).await?;
    if replay.is_inconclusive(sample) {
        return Err(Closed::Failed(Obstacle(LATE.to_owned())));
    }
    Ok(replay.missing)
}

/// Seeks further back, until old events come again.
async fn cause_of_the_loss(session: &Session, sample: &Sample) -> Result<Cause, Closed> {
    let missing = missed_by_a_seek(session, sample, EARLIER).await?;
    if missing.is_empty() {
        return Ok(Cause::SlightlyLate);
    }
    let has_lost = |(partition, _): Place| missing.iter().any(|place| place.0 == partition);
    let request = request(sample, TIMES, times(sample, FAR_EARLIER))?;
    let mut listener = Listener::open(session, &request, GLANCE).await?;
    while let Some(event) = listener.next().await? {
        if sample.reaches(&event) && event.place().is_some_and(has_lost) {
            return Ok(Cause::Late);
        }
    }
    Ok(Cause::Ignored)
}

/// For each partition, so much before its first event in the sample.
fn times(sample: &Sample, earlier: Duration) -> Value {
    let date = |event: &Event| rfc3339(event.published().unwrap_or(sample.start) - earlier);
    let times = sample.firsts().into_iter().map(|(at, (_, event))| (at, date(event)));
    json!(times.collect::<BTreeMap<_, _>>())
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
    sample.replay(session, &request(sample, parameter, map)?, sample.places()).await
}

fn request(sample: &Sample, parameter: &str, map: Value) -> Result<UpstreamRequest, Obstacle> {
    let parts = Vec::from_iter(0..PARTS);
    ndjson(sample.path, &json!({"fields": sample.fields, "parts": parts, parameter: map}))
}

fn refused(parameter: &str, closed: Closed) -> Trial {
    match closed.rejection() {
        Some(status) => fails(format!("upstream answered {status} to {parameter}")),
        None => Err(Obstacle::from(closed)),
    }
}
