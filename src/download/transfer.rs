//! A range of one version of a file, read over as many connections as it takes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode, header};
use tracing::info;

use super::backoff::PAUSES;
use super::range::{self, Version};
use super::source::Source;
use super::storage::ContentHeaders;
use crate::clients::QueuePolicy;
use crate::net::{Body, BodyError};
use crate::upstream::headers::{CONDITIONS, REQUEST_ID};
use crate::upstream::{Call, headers};

pub const REPLACED: &str = "the file was replaced meanwhile";

pub struct Transfer {
    source: Arc<Source>,
    pub call: Call,
    pub version: Version,
    pub rest: Range<u64>,
    /// The open connection, which brings `rest`.
    pub body: Body,
    pub content_headers: ContentHeaders,
    tries: usize,
}

enum Setback {
    Passing(String),
    Final(String),
}

impl Transfer {
    /// Continues a reply that holds `range`.
    pub fn new(
        source: Arc<Source>,
        mut call: Call,
        version: Version,
        range: Range<u64>,
        body: Body,
    ) -> Self {
        // The caller's own preconditions were met; from here on the version is the only one.
        for name in CONDITIONS.into_iter().chain([header::IF_RANGE]) {
            call.request.headers.remove(name);
        }
        call.request.method = Method::GET;
        call.request.body = Bytes::new();
        // It has retries of its own.
        call.queue_policy = QueuePolicy::Usual;
        // A download that began as a hit finishes too.
        call.spent_bytes = None;
        Self { source, call, version, rest: range, body, content_headers: Vec::new(), tries: 0 }
    }

    /// One that connects when it is first read.
    pub fn unopened(source: Arc<Source>, call: Call, version: Version, range: Range<u64>) -> Self {
        Self::new(source, call, version, range, Body::empty())
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        while !self.rest.is_empty() {
            let cause = match self.body.chunk().await {
                Ok(Some(chunk)) if chunk.len() as u64 > self.rest.end - self.rest.start => {
                    return Err(self.source.give_up("storage sent more than it announced"));
                }
                Ok(Some(chunk)) => {
                    self.rest.start += chunk.len() as u64;
                    self.tries = 0;
                    return Ok(Some(chunk));
                }
                Ok(None) => "the transfer ended early".to_owned(),
                Err(cut) => cut.to_string(),
            };
            self.body = Body::empty();
            Box::pin(self.resume(cause)).await?;
        }
        Ok(None)
    }

    pub fn into_body(self) -> Body {
        Body::unfold(Box::new(self), |mut transfer| async {
            Ok(transfer.next().await?.map(|chunk| (chunk, transfer)))
        })
    }

    async fn resume(&mut self, mut cause: String) -> Result<(), BodyError> {
        let upstream = self.source.upstream.clone();
        while let Some(pause) = PAUSES.get(self.tries) {
            self.tries += 1;
            let id = headers::text(&self.call.request.headers, REQUEST_ID);
            info!(id, cause, from = self.rest.start, "resuming a download");
            upstream.clock.pause(Duration::from_millis(*pause)).await;
            match self.connect().await {
                Ok(()) => {
                    upstream.metrics.resume("download", "resumed");
                    return Ok(());
                }
                Err(Setback::Passing(why)) => cause = why,
                Err(Setback::Final(why)) => return Err(self.source.give_up(&why)),
            }
        }
        Err(self.source.give_up(&format!("{} tries brought no byte ({cause})", PAUSES.len())))
    }

    async fn connect(&mut self) -> Result<(), Setback> {
        let replaced = || Setback::Final(REPLACED.to_owned());
        let mut call = self.call.clone();
        call.request.headers.extend(range::request(&self.version, &self.rest));
        let (head, body) = match self.source.fetch(&call, false).await {
            Ok(response) => response.into_parts(),
            Err(failure) if failure.status == StatusCode::PRECONDITION_FAILED => {
                return Err(replaced());
            }
            Err(failure) if failure.is_passing() => return Err(Setback::Passing(failure.message)),
            Err(failure) => return Err(Setback::Final(failure.message)),
        };
        // `If-Match` should make this check needless. A splice is too costly to rest on "should".
        match range::extent(head.status, &head.headers) {
            Some((version, _)) if version != self.version => Err(replaced()),
            Some((_, range)) if range == self.rest => {
                self.body = body;
                Ok(())
            }
            _ if head.status.is_success() => {
                Err(Setback::Final("storage sent another range than was asked for".to_owned()))
            }
            _ => {
                let passing =
                    head.status.is_server_error() || head.status == StatusCode::TOO_MANY_REQUESTS;
                let why = format!("upstream answered {}", head.status.as_u16());
                Err(if passing { Setback::Passing(why) } else { Setback::Final(why) })
            }
        }
    }
}
