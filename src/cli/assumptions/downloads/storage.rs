//! Trials of object storage, all on one presigned link.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header};
use tokio::time::timeout;

use crate::base::clock::{Time, secs};
use crate::cli::assumptions::findings::{Obstacle, Trial, fails, holds, obstacle};
use crate::cli::assumptions::rows::Name;
use crate::cli::assumptions::session::{REPLY_TIMEOUT, Session};
use crate::net::{Body, SendError, UpstreamRequest};
use crate::wme::Location;

pub const ROWS: [Name; 4] =
    [Name::LinkLife, Name::UnreadConnection, Name::HeadMatchesStorage, Name::Ranges];
/// More than the buffers on the way hold, so that reading it shows that storage still sends.
pub const TRANSFER: u64 = 16 << 20;
/// How near to a link's end it is tried, and how long after it a transfer goes on.
const MARGIN: Duration = secs(5);
pub const UNREAD: Duration = secs(120);
const READ_TIMEOUT: Duration = secs(45);
const TOO_SMALL: &str = "the chunk is under 16 MiB, so the network's buffers would hide a cut";

pub struct PresignedUrl {
    pub location: Location,
    /// The link is no older than this.
    pub asked_at: Time,
}

/// How a transfer ended.
enum Transfer {
    Whole,
    Cut,
}

pub async fn run(session: &Session, link: &PresignedUrl, head: Option<Response<Bytes>>) {
    let findings = &session.findings;
    let first = link.get(session, "bytes=1-10", None).await.and_then(accepted);
    let first = match first {
        Ok(first) => first.map(drop),
        Err(obstacle) => return findings.give_up(&ROWS, &obstacle),
    };
    let length = length_of(&first);
    findings.note(Name::HeadMatchesStorage, matches(head.as_ref(), first.headers(), length));
    findings.note(Name::Ranges, honours_range(&first));
    findings.note(Name::Ranges, honours_if_match(session, link, first.headers()).await);

    let is_large = length >= Some(TRANSFER);
    let range = if is_large { format!("bytes=0-{}", TRANSFER - 1) } else { "bytes=0-0".into() };
    let parked = match is_large {
        true => link.get(session, &range, None).await.and_then(accepted),
        false => obstacle(TOO_SMALL),
    };
    let parked_at = session.now();
    let mut is_cut_at_expiry = false;
    match use_late(session, link, &range).await {
        Ok(Some(late)) if is_large => {
            let transfer = run_on(session, link, late).await;
            is_cut_at_expiry = matches!(transfer, Ok(Transfer::Cut));
            findings.note(Name::LinkLife, transfer.and_then(judge_running_on));
        }
        Ok(Some(_)) => findings.note(Name::LinkLife, obstacle(TOO_SMALL)),
        Ok(None) => {}
        Err(obstacle) => findings.note(Name::LinkLife, Err(obstacle)),
    }
    let trial = match parked {
        Ok(_) if is_cut_at_expiry => obstacle("storage cuts every transfer when its link ends"),
        Ok(parked) => left_unread(session, parked, parked_at).await,
        Err(obstacle) => Err(obstacle),
    };
    findings.note(Name::UnreadConnection, trial);
}

impl PresignedUrl {
    async fn get(
        &self,
        session: &Session,
        range: &str,
        if_match: Option<HeaderValue>,
    ) -> Result<Response<Body>, Obstacle> {
        let mut request = UpstreamRequest::new(Method::GET, self.location.target.clone());
        request.headers.extend(HeaderValue::try_from(range).map(|range| (header::RANGE, range)));
        request.headers.extend(if_match.map(|etag| (header::IF_MATCH, etag)));
        let reply = timeout(REPLY_TIMEOUT, session.begin(&self.location.origin, &request)).await;
        reply.or(Err(SendError::Timeout))?
    }

    fn ends_at(&self) -> Time {
        self.asked_at + self.location.life()
    }
}

fn accepted(reply: Response<Body>) -> Result<Response<Body>, Obstacle> {
    match reply.status().as_u16() {
        200 | 206 => Ok(reply),
        status => obstacle(format!("storage answered {status}")),
    }
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// Of the whole file.
fn length_of(reply: &Response<()>) -> Option<u64> {
    match text(reply.headers(), header::CONTENT_RANGE) {
        Some(range) => range.rsplit('/').next()?.parse().ok(),
        None => text(reply.headers(), header::CONTENT_LENGTH)?.parse().ok(),
    }
}

fn matches(head: Option<&Response<Bytes>>, storage: &HeaderMap, length: Option<u64>) -> Trial {
    let Some(head) = head.filter(|head| head.status() == 200).map(Response::headers) else {
        return obstacle("the chunk's HEAD failed");
    };
    let etag = text(head, header::ETAG).map(|etag| etag.trim_matches('"'));
    if etag.is_none() || etag != text(storage, header::ETAG).map(|etag| etag.trim_matches('"')) {
        return fails("the ETags differ, or one is missing");
    }
    let declared = text(head, header::CONTENT_LENGTH).and_then(|text| text.parse().ok());
    if declared.is_none() || declared != length {
        return fails("the lengths differ, or one is missing");
    }
    holds("both were the same for one chunk")
}

fn honours_range(reply: &Response<()>) -> Trial {
    let range = text(reply.headers(), header::CONTENT_RANGE).unwrap_or_default();
    match reply.status() == 206 && range.starts_with("bytes 1-10/") {
        true => holds("it sent the range that was asked for"),
        false => fails("it did not send the range that was asked for"),
    }
}

async fn honours_if_match(session: &Session, link: &PresignedUrl, first: &HeaderMap) -> Trial {
    let Some(etag) = first.get(header::ETAG).cloned() else { return fails("it sent no ETag") };
    let right = link.get(session, "bytes=0-0", Some(etag)).await?;
    if right.status() == 412 {
        return fails("it refused If-Match with the file's own ETag");
    }
    accepted(right)?;
    let other = HeaderValue::from_static("\"00000000000000000000000000000000\"");
    let wrong = link.get(session, "bytes=0-0", Some(other)).await?;
    if wrong.status() == 412 {
        return holds("it refused If-Match with another ETag");
    }
    accepted(wrong)?;
    fails("it ignored If-Match")
}

/// Tries the link just before its end, and notes the result. Returns the reply if it was accepted.
async fn use_late(
    session: &Session,
    link: &PresignedUrl,
    range: &str,
) -> Result<Option<Response<Body>>, Obstacle> {
    session.wait_until(link.ends_at() - MARGIN, "for the link to grow old").await;
    let age = (session.now() - link.asked_at).as_secs();
    let reply = link.get(session, range, None).await?;
    if !matches!(reply.status().as_u16(), 400 | 401 | 403) {
        let reply = accepted(reply)?;
        session.findings.note(Name::LinkLife, holds(format!("it worked after {age} s")));
        return Ok(Some(reply));
    }
    if session.now() >= link.ends_at() {
        return obstacle("the link could not be tried in time");
    }
    session.findings.note(Name::LinkLife, fails(format!("it was refused after {age} s")));
    Ok(None)
}

async fn run_on(
    session: &Session,
    link: &PresignedUrl,
    reply: Response<Body>,
) -> Result<Transfer, Obstacle> {
    session.wait_until(link.ends_at() + MARGIN, "for the link to end").await;
    finish(reply.into_body()).await
}

fn judge_running_on(transfer: Transfer) -> Trial {
    match transfer {
        Transfer::Whole => holds("a transfer ran on after its end"),
        Transfer::Cut => fails("a transfer was cut when the link ended"),
    }
}

async fn left_unread(session: &Session, reply: Response<Body>, since: Time) -> Trial {
    session.wait_until(since + UNREAD, "with a transfer left unread").await;
    match finish(reply.into_body()).await? {
        Transfer::Whole => holds("a transfer went on after 2 minutes"),
        Transfer::Cut => fails("a transfer that was unread for 2 minutes had been cut"),
    }
}

async fn finish(mut body: Body) -> Result<Transfer, Obstacle> {
    let read = async {
        let mut left = TRANSFER;
        while left > 0 {
            let Ok(Some(chunk)) = body.chunk().await else { return Transfer::Cut };
            left = left.saturating_sub(chunk.len() as u64);
        }
        Transfer::Whole
    };
    timeout(READ_TIMEOUT, read).await.or(obstacle("storage took over 45 s for 16 MiB"))
}
