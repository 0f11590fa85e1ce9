//! Trials of downloads. HEADs are free. All the others share one counted GET of one chunk.

mod storage;

use bytes::Bytes;
use http::{HeaderValue, Method, Response, header};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use storage::PresignedUrl;
pub use storage::TRANSFER;
use tokio::time::timeout;

use super::Download;
use super::account::{BUSY, Counted, Counter};
use super::findings::{Obstacle, Trial, fails, holds, obstacle, unexpected};
use super::rows::Name;
use super::session::{REPLY_TIMEOUT, Session, request};
use crate::net::SendError;
use crate::wme::{Location, Quota, is_redirect};

const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');
/// Enough HEADs to tell their count from that of another download.
const HEADS: u64 = 3;

pub async fn run(session: &Session, download: Download, counted: Counted) {
    let findings = &session.findings;
    session.announce("a chunk's HEAD");
    let path = match choose_chunk(session).await {
        Ok(path) => path,
        Err(obstacle) => {
            findings.give_up(&[Name::HeadFindsFiles, Name::DownloadCounts], &obstacle);
            findings.give_up(&[Name::Redirect], &obstacle);
            return findings.give_up(&storage::ROWS, &obstacle);
        }
    };
    let mut counter = match counted {
        Ok(()) => Counter::read(session, Quota::Chunks).await,
        Err(obstacle) => Err(obstacle),
    };
    let head = head(session, &path).await;
    findings.note(Name::HeadFindsFiles, head.as_ref().map_err(Clone::clone).and_then(finds_it));
    let heads_are_free = async { heads_are_free(session, &path, borrow(&mut counter)?).await };
    findings.note(Name::DownloadCounts, heads_are_free.await);

    let link = match download {
        Download::Allowed => buy(session, &path).await,
        Download::Declined => obstacle("the chunk download was declined"),
    };
    let link = match link {
        Ok(link) => link,
        Err(obstacle) => {
            findings.give_up(&[Name::Redirect, Name::DownloadCounts], &obstacle);
            return findings.give_up(&storage::ROWS, &obstacle);
        }
    };
    let get_counts = async { borrow(&mut counter)?.expect_one("the GET").await };
    findings.note(Name::DownloadCounts, get_counts.await);
    match link {
        Some(link) => storage::run(session, &link, head.ok()).await,
        None => findings.give_up(&storage::ROWS, &Obstacle("upstream gave no link".to_owned())),
    }
}

fn borrow<T>(result: &mut Result<T, Obstacle>) -> Result<&mut T, Obstacle> {
    result.as_mut().map_err(|obstacle| obstacle.clone())
}

/// The download of the largest chunk of the largest snapshot, as some trials need a large file.
async fn choose_chunk(session: &Session) -> Result<String, Obstacle> {
    for snapshot in largest(session, "snapshots", "/v2/snapshots").await? {
        if let [chunk, ..] = &largest(session, "chunks", &format!("{snapshot}/chunks")).await?[..] {
            return Ok(format!("{chunk}/download"));
        }
    }
    obstacle("upstream lists no snapshots with chunks")
}

/// The paths of the three largest in a listing, the largest first.
async fn largest(session: &Session, what: &str, listing: &str) -> Result<Vec<String>, Obstacle> {
    let reply = session.ask(&request(Method::GET, listing)?).await?;
    if !matches!(reply.status().as_u16(), 200 | 404) {
        return unexpected(what, reply.status());
    }
    let mut records: Vec<Value> = serde_json::from_slice(reply.body()).unwrap_or_default();
    let size = |record: &Value| record["size"]["value"].as_f64().unwrap_or_default();
    records.sort_by(|one, other| size(other).total_cmp(&size(one)));
    let path = |identifier| format!("{listing}/{}", utf8_percent_encode(identifier, SEGMENT));
    Ok(records
        .iter()
        .filter_map(|record| record["identifier"].as_str())
        .take(3)
        .map(path)
        .collect())
}

async fn head(session: &Session, path: &str) -> Result<Response<Bytes>, Obstacle> {
    session.ask(&request(Method::HEAD, path)?).await
}

fn finds_it(head: &Response<Bytes>) -> Trial {
    match head.status().as_u16() {
        200 => holds("the HEAD of a listed chunk answered 200"),
        404 => fails("the HEAD of a listed chunk answered 404"),
        _ => unexpected("a chunk's HEAD", head.status()),
    }
}

/// One HEAD has been sent since `counter` was read.
async fn heads_are_free(session: &Session, path: &str, counter: &mut Counter<'_>) -> Trial {
    if counter.rise().await? == 0 {
        return holds("a HEAD was not counted");
    }
    for _ in 0..HEADS {
        head(session, path).await?;
    }
    match counter.rise().await? {
        0 => holds("a HEAD was not counted"),
        HEADS if counter.rise().await? == 0 => fails("each HEAD was counted"),
        _ => obstacle(BUSY),
    }
}

/// The one counted GET. It asks for a single byte, in case upstream sends the file itself.
async fn buy(session: &Session, path: &str) -> Result<Option<PresignedUrl>, Obstacle> {
    session.has_time_for(storage::UNREAD)?;
    session.announce("the chunk download");
    let api = &session.parts.api;
    let mut request = session.authorized(&request(Method::GET, path)?).await?;
    request.headers.insert(header::RANGE, HeaderValue::from_static("bytes=0-0"));
    let asked_at = session.now();
    let reply = timeout(REPLY_TIMEOUT, session.begin(api, &request)).await;
    let reply = reply.or(Err(SendError::Timeout))??;
    let status = reply.status();
    if !status.is_success() && !is_redirect(status) {
        return unexpected("chunk downloads", status);
    }
    let location = Location::of(reply.headers(), api).ok().filter(|_| is_redirect(status));
    let trial = match location {
        Some(_) => holds(format!("it answered {} with a link", status.as_u16())),
        None => {
            fails(format!("it answered {}, with no link that can be followed", status.as_u16()))
        }
    };
    session.findings.note(Name::Redirect, trial);
    Ok(location.map(|location| PresignedUrl { location, asked_at }))
}
