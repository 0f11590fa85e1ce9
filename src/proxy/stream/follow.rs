//! One caller's stream, over as many upstream connections as it takes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::response::Parts;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use tracing::info;

use super::cursor::Cursor;
use super::framing::{Format, Framer, MAX_EVENT};
use super::position::{Position, position};
use crate::clock::{Time, secs};
use crate::net::{Body, Cut};
use crate::proxy::send::Call;
use crate::proxy::{Failure, Upstream, headers};

const MAX_OUTAGE: Duration = secs(5 * 60);
/// Upstream sends nothing, not even headers, until it has an event. So a connection that lasts this
/// long counts as working.
const HEALTHY: Duration = secs(30);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = secs(10);

pub struct Follower {
    upstream: Arc<Upstream>,
    call: Call,
    id: HeaderValue,
    cursor: Cursor,
    format: Format,
    framer: Framer,
    body: Body,
    /// When the stream began, by our clock.
    began: Time,
    /// The same by upstream's clock, once a `Date` header has shown how the two differ.
    began_there: Option<Time>,
    /// When the latest attempt began, unless it never reached upstream.
    connected_at: Option<Time>,
    outage: Option<Outage>,
}

struct Outage {
    since: Time,
    retry: Duration,
}

impl Follower {
    pub fn new(upstream: Arc<Upstream>, mut call: Call, id: HeaderValue) -> Self {
        // Events must be readable here.
        call.request.headers.remove(header::ACCEPT_ENCODING);
        let (now, format) = (upstream.clock.now(), Format::Sse);
        let (cursor, framer, body) =
            (Cursor::default(), Framer::new(format, MAX_EVENT), Body::empty());
        Self {
            upstream,
            call,
            id,
            cursor,
            format,
            framer,
            body,
            began: now,
            began_there: None,
            connected_at: None,
            outage: None,
        }
    }

    /// Upstream's first reply. A connection that breaks before it is resumed like any other.
    pub async fn connect(&mut self) -> Result<Response<Body>, Failure> {
        match self.upstream.send(&self.call).await {
            Ok(response) => {
                self.calibrate(response.headers());
                Ok(response)
            }
            Err(failure) if failure.was_sent() => {
                Ok(Box::pin(self.reconnect(failure.message)).await?)
            }
            Err(failure) => Err(failure),
        }
    }

    /// Takes over a reply's body, and returns its head for the caller.
    pub fn follow(&mut self, response: Response<Body>) -> Parts {
        let (mut head, body) = response.into_parts();
        head.headers.remove(header::CONTENT_LENGTH);
        self.format = super::format(&head.headers, &self.call.request.headers);
        (self.body, self.framer) = (body, Framer::new(self.format, MAX_EVENT));
        head
    }

    /// The next event that the caller has not had.
    pub async fn next(&mut self) -> Result<Bytes, Cut> {
        loop {
            while let Some(event) =
                self.framer.pop().map_err(|_| self.give_up("an event is over 64 MiB"))?
            {
                let position = position(self.format, &event);
                if self.cursor.admit(&position) {
                    self.outage.take_if(|_| position != Position::NotAnEvent);
                    return Ok(event);
                }
            }
            let cause = match self.body.chunk().await {
                Ok(Some(chunk)) => {
                    self.framer.push(chunk);
                    continue;
                }
                Ok(None) => "upstream ended it".to_owned(),
                Err(cut) => cut.to_string(),
            };
            self.body = Body::empty();
            // Half an event goes with the old framer; it comes again whole.
            let (format, response) = (self.format, Box::pin(self.reconnect(cause)).await?);
            let compressed = super::is_compressed(response.headers());
            self.follow(response);
            if self.format != format || compressed {
                return Err(self.give_up("upstream changed its format"));
            }
        }
    }

    async fn reconnect(&mut self, mut cause: String) -> Result<Response<Body>, Cut> {
        loop {
            let guessed = self.began_there.is_none();
            let request = self
                .cursor
                .resume(&self.call.request, self.began_there.unwrap_or(self.began - secs(1)));
            let call = Call {
                request: request.map_err(|why| self.give_up(&format!("{why} ({cause})")))?,
                ..self.call.clone()
            };
            info!(id = self.id.to_str().unwrap_or_default(), cause, "resuming a stream");
            self.back_off(&cause).await?;
            let response = match self.upstream.send(&call).await {
                Ok(response) => response,
                Err(failure) => {
                    self.connected_at.take_if(|_| !failure.was_sent());
                    cause = failure.message;
                    continue;
                }
            };
            self.calibrate(response.headers());
            let status = response.status();
            cause = format!("upstream answered {}", status.as_u16());
            // A start by our clock may have been in upstream's future, or have skipped events.
            let misjudged = guessed
                && self.began_there.is_some_and(|there| {
                    !(self.began - secs(1)..self.began + secs(2)).contains(&there)
                });
            match status.as_u16() {
                _ if misjudged => cause = "upstream's clock differs from ours".to_owned(),
                200 => {
                    self.upstream.metrics.resume("stream", "resumed");
                    return Ok(response);
                }
                408 | 429 | 500.. => {}
                _ => {
                    return Err(self.give_up(&format!(
                        "upstream refused to resume it with {}",
                        status.as_u16()
                    )));
                }
            }
        }
    }

    async fn back_off(&mut self, cause: &str) -> Result<(), Cut> {
        let now = self.upstream.clock.now();
        self.outage.take_if(|_| self.connected_at.is_some_and(|at| now - at >= HEALTHY));
        let outage = self.outage.get_or_insert(Outage { since: now, retry: Duration::ZERO });
        let (down, wait) = (now - outage.since, outage.retry.mul_f64(0.5 + fastrand::f64() / 2.0));
        outage.retry = (outage.retry * 2).clamp(FIRST_RETRY, LAST_RETRY);
        if down >= MAX_OUTAGE {
            return Err(self.give_up(&format!("upstream has been down for 5 minutes ({cause})")));
        }
        self.upstream.clock.sleep_until(now + wait).await;
        self.connected_at = Some(self.upstream.clock.now());
        Ok(())
    }

    /// `Date` is rounded down and arrives late, so the result errs early: towards no gap.
    fn calibrate(&mut self, headers: &HeaderMap) {
        let date = headers::text(headers, header::DATE)
            .and_then(|date| httpdate::parse_http_date(date).ok());
        let began = date.map(|date| Time::from(date) - (self.upstream.clock.now() - self.began));
        self.began_there = self.began_there.or(began);
    }

    fn give_up(&self, why: &str) -> Cut {
        self.upstream.metrics.resume("stream", "aborted");
        Cut::GivenUp(format!("the stream cannot go on without a gap: {why}"))
    }
}

/// Whether the reply is a stream of events that can be read here.
pub fn can_follow(response: &Response<Body>) -> bool {
    response.status() == StatusCode::OK && !super::is_compressed(response.headers())
}
