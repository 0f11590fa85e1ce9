//! Trials of the realtime host, one connection at a time. Those that guard against silent loss come first.

mod listen;
mod pace;
mod resume;
mod sample;
mod shape;

use http::StatusCode;
use listen::Closed;
use sample::{FIELDS, Sample};

use super::findings::{Obstacle, fails, holds};
use super::rows::Name;
use super::session::Session;

const ARTICLES: &str = "/v2/articles";
const WIKIDATA: &str = "/v2/wikidata";
const WIKIDATA_FIELDS: [&str; 2] = ["name", "event.date_published"];
/// The rows whose trials compare with a sample of live events.
const SAMPLED: [Name; 8] = [
    Name::StreamFormats,
    Name::SameEvents,
    Name::Backlog,
    Name::SeekByTime,
    Name::Partitions,
    Name::Retention,
    Name::InclusiveOffsets,
    Name::ResumeParameters,
];

pub async fn run(session: &Session) {
    let findings = &session.findings;
    session.announce("live events");
    let events = match sample::listen(session, ARTICLES, &FIELDS).await {
        Ok(events) => events,
        Err(closed) => return give_up(session, closed),
    };
    findings.note(Name::Hosts, holds("the realtime host served /v2/articles"));
    match Sample::of(ARTICLES, &FIELDS, events.clone()) {
        Ok(sample) => compare_with(session, &sample).await,
        Err(obstacle) => findings.give_up(&SAMPLED, &obstacle),
    }
    session.announce("the ways to ask for a stream");
    findings.note(Name::DateField, shape::date_field(session, ARTICLES, &events).await);
    findings.note(Name::StreamParameters, shape::parameters(session, ARTICLES).await);
    findings.note(Name::SilentStart, pace::silence(session, ARTICLES).await);
}

async fn compare_with(session: &Session, sample: &Sample) {
    let findings = &session.findings;
    session.announce("a resume by offset");
    resume::by_offset(session, sample).await;
    session.announce("a resume by time");
    resume::by_time(session, sample).await;
    session.announce("formats, filters and parts");
    shape::formats(session, sample).await;
    findings.note(Name::SameEvents, shape::filter_order(session, sample).await);
    findings.note(Name::Partitions, shape::partitions(session, sample).await);
    session.announce("a resume by time on Wikidata");
    wikidata(session).await;
    session.announce("old events");
    findings.note(Name::Retention, pace::retention(session, sample).await);
    pace::backlog(session, sample).await;
}

/// Its stream has no `offsets`, so every resume is by time.
async fn wikidata(session: &Session) {
    let events = match sample::listen(session, WIKIDATA, &WIKIDATA_FIELDS).await {
        // Then no reader of this account depends on it.
        Err(Closed::Refused(StatusCode::FORBIDDEN)) => return,
        events => events.map_err(Obstacle::from),
    };
    match events.and_then(|events| Sample::of(WIKIDATA, &WIKIDATA_FIELDS, events)) {
        Ok(sample) => resume::by_time(session, &sample).await,
        Err(Obstacle(reason)) => {
            let obstacle = Obstacle(format!("on Wikidata, {reason}"));
            session.findings.give_up(&[Name::SeekByTime, Name::ResumeParameters], &obstacle);
        }
    }
}

fn give_up(session: &Session, closed: Closed) {
    let findings = &session.findings;
    if let Closed::Refused(StatusCode::NOT_FOUND) = closed {
        findings.note(Name::Hosts, fails("the realtime host answered 404 for /v2/articles"));
    }
    if let Some(status) = closed.rejection() {
        findings.note(Name::DateField, fails(format!("upstream answered {status} to the fields")));
    }
    let obstacle = closed.into();
    findings.give_up(&SAMPLED, &obstacle);
    let others = [Name::Hosts, Name::DateField, Name::StreamParameters, Name::SilentStart];
    findings.give_up(&others, &obstacle);
}
