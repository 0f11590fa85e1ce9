//! Resumes as the proxy does, by offset and by time, and compares with the events that came live.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde_json::{Value, json};

use super::listen::{Closed, Event, Listener, ndjson, rfc3339};
use super::sample::{Replay, Sample};
use crate::assumptions::findings::{Obstacle, Trial, fails, fails_mildly, holds, obstacle};
use crate::assumptions::rows::Name;
use crate::assumptions::session::Session;
use crate::clock::secs;
use crate::net::Outbound;
use crate::wme::realtime::PARTS;

const TIMES: &str = "since_per_partition";
/// The lateness of a seek that the proxy allows for.
const EARLIER: Duration = secs(10);
/// Tells a late seek from one that is ignored. That backlog is too long to read, so it gets a glance.
const FAR_EARLIER: Duration = secs(300);
const GLANCE: Duration = secs(10);
const LATE: &str =
    "a partition sent nothing while the others were replayed, so it is lost or only late";

/// Where a seek by time starts, and how many of the sample's events that has cost.
enum Seek {
    Exact,
    SlightlyLate { missed: usize },
    Late { missed: usize },
    Ignored { missed: usize },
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
    let (honoured, exact) = match measure_seek(session, sample).await {
        Ok(Seek::Exact) => (again(), again()),
        Ok(Seek::SlightlyLate { missed }) => (
            again(),
            fails_mildly(format!(
                "it missed {missed} of {all} events of {path}, but none from 10 s earlier"
            )),
        ),
        Ok(Seek::Late { missed }) => (
            holds(format!("a resume from 5 minutes earlier went back on {path}")),
            fails(format!("it missed {missed} of {all} events of {path}, even from 10 s earlier")),
        ),
        Ok(Seek::Ignored { missed }) => (
            fails(format!("a resume by time missed {missed} of {all} events of {path}")),
            unusable(),
        ),
        Err(closed) => (refused(TIMES, closed), unusable()),
    };
    session.findings.note(Name::ResumeParameters, honoured);
    session.findings.note(Name::SeekByTime, exact);
}

/// Seeks ever further back, until the sample's events come again.
async fn measure_seek(session: &Session, sample: &Sample) -> Result<Seek, Closed> {
    let miss = async |earlier| {
        let replay = resume(session, sample, TIMES, times(sample, earlier)).await?;
        if replay.is_inconclusive(sample) {
            return Err(Closed::Failed(Obstacle(LATE.to_owned())));
        }
        Ok(replay.missing)
    };
    let missed = miss(Duration::ZERO).await?.len();
    if missed == 0 {
        return Ok(Seek::Exact);
    }
    let missing = miss(EARLIER).await?;
    if missing.is_empty() {
        return Ok(Seek::SlightlyLate { missed });
    }
    let missed = missing.len();
    let partitions = missing.into_iter().map(|(partition, _)| partition).collect();
    Ok(match goes_back(session, sample, partitions).await {
        Ok(true) => Seek::Late { missed },
        // Events were missed in any case, and both rows call for the same setting.
        Ok(false) | Err(_) => Seek::Ignored { missed },
    })
}

/// Whether a seek from far earlier brings an old event in each of these partitions.
async fn goes_back(
    session: &Session,
    sample: &Sample,
    mut partitions: BTreeSet<u64>,
) -> Result<bool, Closed> {
    let request = request(sample, TIMES, times(sample, FAR_EARLIER))?;
    let mut listener = Listener::open(session, &request, GLANCE).await?;
    while !partitions.is_empty() {
        let Some(event) = listener.next().await? else { return Ok(false) };
        if let Some((partition, _)) = event.place().filter(|_| sample.reaches(&event)) {
            partitions.remove(&partition);
        }
    }
    Ok(true)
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

fn request(sample: &Sample, parameter: &str, map: Value) -> Result<Outbound, Obstacle> {
    let parts = Vec::from_iter(0..PARTS);
    ndjson(sample.path, &json!({"fields": sample.fields, "parts": parts, parameter: map}))
}

fn refused(parameter: &str, closed: Closed) -> Trial {
    match closed.rejection() {
        Some(status) => fails(format!("upstream answered {status} to {parameter}")),
        None => Err(Obstacle::from(closed)),
    }
}
