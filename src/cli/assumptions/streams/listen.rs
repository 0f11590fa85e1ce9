//! One connection to the realtime host, read event by event for a limited time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde_json::Value;
use tokio::time::{Instant, timeout_at};

use crate::base::clock::Time;
use crate::cli::assumptions::findings::{Obstacle, obstacle};
use crate::cli::assumptions::session::{Session, post};
use crate::net::{Body, UpstreamRequest};
use crate::wme::realtime::framing::Framer;
use crate::wme::realtime::position::Position;
use crate::wme::realtime::{Format, position};

/// What one connection may bring. Only small fields are asked for, so this is thousands of events.
const MAX_BYTES: usize = 4 << 20;

/// An open stream.
pub struct Listener<'a> {
    session: &'a Session,
    pub headers: HeaderMap,
    body: Body,
    framer: Framer,
    deadline: Instant,
    bytes: usize,
}

#[derive(Clone)]
pub struct Event {
    pub json: Bytes,
    pub position: Option<Position>,
}

/// Why a stream did not open.
pub enum Closed {
    Refused(StatusCode),
    /// No event came in time. Upstream sends no header before one.
    Silent,
    Failed(Obstacle),
}

/// A request for NDJSON, in the form that the proxy sends.
pub fn ndjson(path: &str, body: &Value) -> Result<UpstreamRequest, Obstacle> {
    let mut request = post(path, body)?;
    request.headers.insert(header::ACCEPT, HeaderValue::from_static("application/x-ndjson"));
    Ok(request)
}

pub fn rfc3339(time: Time) -> String {
    time.timestamp().to_string()
}

impl<'a> Listener<'a> {
    /// Opens a stream, which is read for at most `time` from now.
    pub async fn open(
        session: &'a Session,
        request: &UpstreamRequest,
        time: Duration,
    ) -> Result<Self, Closed> {
        let request = session.authorized(request).await?;
        let deadline = Instant::now() + time;
        let reply = timeout_at(deadline, session.begin(&session.parts.realtime, &request));
        let (head, body) = reply.await.or(Err(Closed::Silent))??.into_parts();
        if head.status != 200 {
            return Err(Closed::Refused(head.status));
        }
        let framer = Framer::new(Format::of_reply(&head.headers), MAX_BYTES);
        Ok(Self { session, headers: head.headers, body, framer, deadline, bytes: 0 })
    }

    /// `None` when the time is up. A stream that ends before that proves nothing.
    pub async fn next(&mut self) -> Result<Option<Event>, Obstacle> {
        loop {
            while let Some(bytes) = self.framer.pop().or(obstacle("an event was too large"))? {
                if let Some(event) = position::Event::parse(self.framer.format, &bytes) {
                    let json = Bytes::copy_from_slice(event.json().trim_ascii());
                    let position = event.position();
                    let partition = position.map_or(0, |position| position.partition);
                    self.session.highest_partition.fetch_max(partition, Relaxed);
                    return Ok(Some(Event { json, position }));
                }
            }
            if Instant::now() >= self.deadline {
                return Ok(None);
            }
            let Ok(chunk) = timeout_at(self.deadline, self.body.chunk()).await else {
                return Ok(None);
            };
            let Ok(Some(chunk)) = chunk else { return obstacle("upstream ended the stream") };
            self.bytes += chunk.len();
            if self.bytes > MAX_BYTES {
                return obstacle("the stream brought over 4 MiB");
            }
            self.framer.push(chunk);
        }
    }
}

impl Event {
    pub fn value(&self) -> Value {
        serde_json::from_slice(&self.json).unwrap_or_default()
    }

    pub fn published(&self) -> Option<Time> {
        self.position?.published
    }

    /// Its partition and offset.
    pub fn place(&self) -> Option<(u64, u64)> {
        self.position.map(|position| (position.partition, position.offset))
    }
}

impl Closed {
    /// Whether it may go better a moment later.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Refused(status) => status.is_server_error(),
            Self::Silent => false,
            Self::Failed(_) => true,
        }
    }

    /// The status, if upstream refused the request's parameters.
    pub fn rejection(&self) -> Option<u16> {
        let Self::Refused(status) = self else { return None };
        Some(status.as_u16()).filter(|status| matches!(status, 400 | 422))
    }
}

impl From<Obstacle> for Closed {
    fn from(obstacle: Obstacle) -> Self {
        Self::Failed(obstacle)
    }
}

impl From<Closed> for Obstacle {
    fn from(closed: Closed) -> Self {
        match closed {
            // 403 is also the API host's answer to a stream's path.
            Closed::Refused(StatusCode::FORBIDDEN) => Self(
                "the account's plan lacks realtime, or upstream.realtime_url is wrong".to_owned(),
            ),
            Closed::Refused(status) => Obstacle::of_status("realtime", status),
            Closed::Silent => Self("no event came in time".to_owned()),
            Closed::Failed(obstacle) => obstacle,
        }
    }
}
