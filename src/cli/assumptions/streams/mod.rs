//! Trials of the realtime host, one connection at a time. Those that guard against silent loss come first.

mod listen;
mod pace;
mod resume;
mod sample;
mod shape;

use std::time::Duration;

use http::StatusCode;
use listen::Closed;
use sample::{FIELDS, Heard, LONG, Sample};

use super::findings::{Obstacle, fails, holds, obstacle};
use super::rows::Name;
use super::session::Session;

const ARTICLES: &str = "/v2/articles";
const WIKIDATA: &str = "/v2/wikidata";
const WIKIDATA_FIELDS: [&str; 2] = ["name", "event.date_published"];
const RESUMES: [Name; 3] = [Name::SeekByTime, Name::InclusiveOffsets, Name::ResumeParameters];
const SHAPES: [Name; 4] =
    [Name::StreamFormats, Name::SameEvents, Name::Partitions, Name::Retention];
const OTHERS: [Name; 4] = [Name::Hosts, Name::DateField, Name::StreamParameters, Name::SilentStart];

/// Each group of trials takes a new sample, since a replay is throttled and must catch up with the present.
pub async fn run(session: &Session) {
    let findings = &session.findings;
    session.announce("live events");
    let heard = match sample::listen(session, ARTICLES, &FIELDS, LONG).await {
        Ok(heard) => heard,
        Err(closed) => return give_up(session, closed),
    };
    findings.note(Name::Hosts, holds("the realtime host served /v2/articles"));
    if let Err(obstacle) = resumes(session, &heard).await {
        findings.give_up(&RESUMES, &obstacle);
    }
    session.announce("a resume by time on Wikidata");
    if let Err(Obstacle(reason)) = wikidata(session).await {
        let obstacle = Obstacle(format!("on Wikidata, {reason}"));
        findings.give_up(&[Name::SeekByTime, Name::ResumeParameters], &obstacle);
    }
    session.announce("the ways to ask for a stream");
    findings.note(Name::DateField, shape::date_field(session, ARTICLES, &heard.events).await);
    findings.note(Name::StreamParameters, shape::parameters(session, ARTICLES).await);
    if let Err(obstacle) = shapes(session).await {
        findings.give_up(&SHAPES, &obstacle);
    }
    findings.note(Name::Partitions, shape::partition_count(session));
    findings.note(Name::SilentStart, pace::silence(session, ARTICLES).await);
}

async fn resumes(session: &Session, heard: &Heard) -> Result<(), Obstacle> {
    let sample = Sample::of(ARTICLES, &FIELDS, heard)?;
    session.announce("a resume by offset");
    resume::by_offset(session, &sample).await;
    session.announce("a resume by time");
    resume::by_time(session, &sample).await;
    Ok(())
}

/// Its stream has no `offsets`, so every resume is by time.
async fn wikidata(session: &Session) -> Result<(), Obstacle> {
    let served = |trial| session.findings.note(Name::Hosts, trial);
    match sample::listen(session, WIKIDATA, &WIKIDATA_FIELDS, LONG).await {
        // No reader of this account can resume it, so the other rows do not depend on it.
        Err(Closed::Refused(StatusCode::FORBIDDEN)) => served(obstacle(
            "/v2/wikidata got 403, which means that the plan lacks it or that the host has no such route",
        )),
        Err(Closed::Refused(StatusCode::NOT_FOUND)) => {
            served(fails("the realtime host answered 404 for /v2/wikidata"))
        }
        heard => resume::by_time(session, &Sample::of(WIKIDATA, &WIKIDATA_FIELDS, &heard?)?).await,
    }
    Ok(())
}

async fn shapes(session: &Session) -> Result<(), Obstacle> {
    let findings = &session.findings;
    session.announce("formats, filters, parts and the oldest events");
    let sample = Sample::take(session, ARTICLES, &FIELDS, Duration::ZERO).await?;
    shape::formats(session, &sample).await;
    findings.note(Name::SameEvents, shape::filter_order(session, &sample).await);
    findings.note(Name::Partitions, shape::parts(session, &sample).await);
    findings.note(Name::Retention, pace::retention(session, &sample).await);
    Ok(())
}

fn give_up(session: &Session, closed: Closed) {
    let findings = &session.findings;
    if let Closed::Refused(StatusCode::NOT_FOUND) = closed {
        findings.note(Name::Hosts, fails("the realtime host answered 404 for /v2/articles"));
    }
    if let Some(status) = closed.rejection() {
        findings.note(Name::DateField, fails(format!("upstream answered {status} to the fields")));
    }
    findings.give_up(&[&RESUMES[..], &SHAPES, &OTHERS].concat(), &closed.into());
}
