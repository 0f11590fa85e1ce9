//! One request to storage, whose bytes go into the cache.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use tokio::sync::watch;

use super::entry::Entry;
use super::places::Place;
use super::progress::Id;
use super::volume;
use crate::base::lock;
use crate::download::link::{Link, Slot};
use crate::download::source::Source;
use crate::download::{range, storage};
use crate::net::{Body, BodyError};
use crate::upstream::{Failure, headers};

/// The headers that describe the content, and are kept with it.
const DESCRIBING: [header::HeaderName; 3] =
    [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_DISPOSITION];

pub struct Fill {
    pub id: Id,
    pub rest: Range<u64>,
    /// Where the planner has it pause.
    pub until: watch::Receiver<u64>,
    /// Whether it goes on where another was cut.
    pub is_resume: bool,
    pub source: Arc<Source>,
    pub entry: Arc<Entry>,
    pub sink: Arc<dyn Sink>,
    pub slot: Arc<Slot>,
    pub link: Arc<Link>,
    pub _place: Place,
}

/// Where a fill's bytes go.
#[async_trait]
pub trait Sink: Send + Sync {
    /// Keeps the bytes, and tells the entry's state that the fill has stored them.
    async fn store(&self, fill: Id, at: u64, chunk: Bytes) -> Result<(), Error>;

    /// Whether fills have lately had to wait for it.
    fn is_backed_up(&self) -> bool {
        false
    }
}

/// Why a fill ended early. Each has its own cure.
pub enum Error {
    /// The connection broke or stalled at this position.
    Cut(u64, BodyError),
    /// Storage did not answer, or with an error. The link may still be good.
    Unavailable(Failure),
    /// The link is no good: it got this status, or else it leads to an older version.
    Refused(Option<StatusCode>),
    /// Storage no longer has this version.
    Replaced,
    /// Storage sent other bytes than were asked for.
    Unusable,
    NoRoom,
    Volume(volume::Error),
}

impl Fill {
    pub async fn run(&mut self) -> Result<(), Error> {
        let mut body = self.connect().await?;
        while !self.rest.is_empty() {
            self.wait_for_the_planner().await;
            let at = self.rest.start;
            let chunk = body.chunk().await.map_err(|cut| Error::Cut(at, cut))?;
            let ended_early = || Error::Cut(at, BodyError::Broken("it ended early".to_owned()));
            self.store(chunk.ok_or_else(ended_early)?).await?;
        }
        Ok(())
    }

    async fn connect(&self) -> Result<Body, Error> {
        let source = &self.source;
        let asked = range::request(&self.entry.version, &self.rest);
        let trace = lock(&self.slot.trace).clone();
        let reply = source.storage.get(&self.link.location, &asked, 1, &trace).await;
        let (head, body) = reply.map_err(Error::Unavailable)?.into_parts();
        if storage::is_refusal(head.status, self.link.has_worked()) {
            return Err(Error::Refused(Some(head.status)));
        }
        let is_outdated = self.slot.is_outdated(&self.link, range::etag(&head.headers));
        let other_version = || match is_outdated && self.is_of_the_current_version() {
            true => Error::Refused(None),
            false => Error::Replaced,
        };
        // `If-Match` should make comparing needless. A splice is too costly to rest on "should".
        match (head.status.as_u16(), range::extent(head.status, &head.headers)) {
            (404 | 412 | 416, _) => return Err(other_version()),
            (_, Some((version, _))) if version != self.entry.version => return Err(other_version()),
            (_, Some((_, range))) if range == self.rest => {}
            (200..400, _) => return Err(Error::Unusable),
            _ => return Err(Error::Unavailable(storage::failed_with(head.status))),
        }
        if self.is_resume {
            source.upstream.metrics.resume("download", "resumed");
        }
        self.entry.state().opened(self.id, describing(&head.headers));
        Ok(body)
    }

    fn is_of_the_current_version(&self) -> bool {
        let versions = lock(&self.slot.versions);
        versions.current().is_some_and(|current| current.version == self.entry.version)
    }

    async fn wait_for_the_planner(&mut self) {
        let at = self.rest.start;
        if *self.until.borrow() <= at {
            self.entry.replan.notify_one();
            // The driver ends this task when it drops the sender.
            let _ = self.until.wait_for(|until| *until > at).await;
        }
    }

    fn charge(&self, range: Range<u64>) {
        let shares = self.entry.state().payers.split(range);
        for (client, bytes) in shares {
            self.source.upstream.ledger.charge(&client, self.slot.api, bytes);
        }
    }

    async fn store(&mut self, chunk: Bytes) -> Result<(), Error> {
        let end = self.rest.start + chunk.len() as u64;
        self.charge(self.rest.start..end);
        if end > self.rest.end {
            return Err(Error::Unusable);
        }
        self.sink.store(self.id, self.rest.start, chunk).await?;
        self.rest.start = end;
        Ok(())
    }
}

fn describing(reply: &HeaderMap) -> Vec<(String, String)> {
    let pair =
        |name: header::HeaderName| Some((name.to_string(), headers::text(reply, name)?.to_owned()));
    DESCRIBING.into_iter().filter_map(pair).collect()
}
