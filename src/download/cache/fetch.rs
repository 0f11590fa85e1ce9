//! One request to storage, whose bytes go into the cache.

use std::ops::Range;
use std::sync::Arc;

use http::StatusCode;
use tokio::sync::watch;

use super::entry::Entry;
use super::plan::{Id, WaitsFor};
use super::store::bucket::block::BLOCK;
use crate::base::lock;
use crate::download::link::{Link, Slot};
use crate::download::source::Source;
use crate::download::{range, storage};
use crate::net::{Body, BodyError};
use crate::upstream::Failure;

pub struct Fetch {
    pub id: Id,
    pub rest: Range<u64>,
    /// Where the planner has it pause. The driver stops it by dropping the sender.
    pub until: watch::Receiver<u64>,
    /// Whether it goes on where another was cut.
    pub is_resume: bool,
    pub source: Arc<Source>,
    pub entry: Arc<Entry>,
    pub slot: Arc<Slot>,
}

pub enum Connection {
    New(Arc<Link>),
    /// A reader's own, whose bytes are charged to its client already.
    Adopted(Body),
}

/// Why a fetch ended early. Each has its own cure.
pub enum Error {
    /// The connection broke or stalled at this position.
    Cut(u64, BodyError),
    /// Storage did not answer, or with an error. The link may still be good.
    Unavailable(Failure),
    /// The link is no good: it got this status, or else it leads to an older version.
    Refused(Arc<Link>, Option<StatusCode>),
    /// Storage no longer has this version.
    Replaced,
    /// Storage sent other bytes than were asked for.
    Unusable,
}

impl Fetch {
    /// Once bytes have arrived, being stopped does not keep them from being stored.
    pub async fn run(&mut self, connection: Connection) -> Result<(), Error> {
        let is_charged = matches!(connection, Connection::Adopted(_));
        let mut until = self.until.clone();
        let mut body = match connection {
            Connection::Adopted(body) => body,
            Connection::New(link) => tokio::select! {
                body = self.connect(&link) => body?,
                _ = until.wait_for(|_| false) => return Ok(()),
            },
        };
        while !self.rest.is_empty() && self.may_go_on().await {
            let at = self.rest.start;
            self.entry.state().progress.set_waiting(self.id, WaitsFor::Storage);
            let chunk = tokio::select! {
                chunk = body.chunk() => chunk.map_err(|cut| Error::Cut(at, cut))?,
                _ = until.wait_for(|_| false) => break,
            };
            let mut chunk = chunk
                .ok_or_else(|| Error::Cut(at, BodyError::Broken("it ended early".to_owned())))?;
            if !is_charged {
                let payer = self.entry.state().progress.payer(at).to_owned();
                self.source.upstream.ledger.charge(&payer, self.slot.api, chunk.len() as u64);
            }
            if chunk.len() as u64 > self.rest.end - at {
                return Err(Error::Unusable);
            }
            while !chunk.is_empty() {
                let at = self.rest.start;
                let part = chunk.split_to(chunk.len().min((BLOCK - at % BLOCK) as usize));
                self.rest.start += part.len() as u64;
                self.entry.store(Some(self.id), at, part).await;
            }
        }
        Ok(())
    }

    async fn connect(&self, link: &Arc<Link>) -> Result<Body, Error> {
        let source = &self.source;
        let asked = range::request(&self.entry.version, &self.rest);
        let trace = lock(&self.slot.trace).clone();
        let reply = source.storage.get(&link.location, &asked, 1, &trace).await;
        let (head, body) = reply.map_err(Error::Unavailable)?.into_parts();
        if storage::is_refusal(head.status, link.has_worked()) {
            return Err(Error::Refused(link.clone(), Some(head.status)));
        }
        let is_outdated = self.slot.is_outdated(link, range::etag(&head.headers));
        let other_version = || match is_outdated && self.is_of_the_current_version() {
            true => Error::Refused(link.clone(), None),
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
        self.entry.copies.set_headers(&storage::content_headers(&head.headers));
        self.entry.state().progress.opened(self.id);
        self.entry.replan.notify_one();
        Ok(body)
    }

    fn is_of_the_current_version(&self) -> bool {
        let versions = lock(&self.slot.versions);
        versions.current().is_some_and(|current| current.version == self.entry.version)
    }

    /// Waits while the planner has it pause.
    async fn may_go_on(&mut self) -> bool {
        let at = self.rest.start;
        if *self.until.borrow() <= at {
            self.entry.state().progress.set_waiting(self.id, WaitsFor::Planner);
            self.entry.replan.notify_one();
        }
        self.until.wait_for(|until| *until > at).await.is_ok()
    }
}
