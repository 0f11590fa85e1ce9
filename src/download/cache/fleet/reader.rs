//! One caller's range of a file in the bucket, served as its blocks arrive, whichever replica fills it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tracing::warn;

use super::super::feed::{Exit, Purchase};
use super::message::{Damage, End, Refusal, Tag};
use super::prefetch::{Prefetch, Unreadable};
use super::session::{Session, Stage};
use super::view::Step;
use crate::clients::QueuePolicy;
use crate::download::transfer::Transfer;
use crate::upstream::{Call, Failure};

pub struct Reader {
    tag: Tag,
    pub rest: Range<u64>,
    call: Call,
    session: Arc<Session>,
    stage: watch::Receiver<Stage>,
    prefetch: Prefetch,
    /// In a task, as a place in the account's queue must not wait for this caller to read.
    purchase: JoinSet<Purchase>,
    /// What its last purchase brought in place of a link.
    refusal: Option<Exit>,
    /// Where it last met a damaged block, and how often.
    damaged: (u64, u32),
    /// Whether some of its range had to be fetched for it.
    pub has_missed: bool,
    /// Whether it made a counted request.
    pub has_paid: bool,
}

/// A block that is still damaged after it was fetched again this often will not get better.
const MAX_REPAIRS: u32 = 2;

impl Reader {
    /// `None` if the session has failed or ended.
    pub async fn join(
        session: Arc<Session>,
        tag: Tag,
        call: &Call,
        range: Range<u64>,
    ) -> Option<Self> {
        let mut reader = Self {
            tag,
            rest: range,
            call: call.clone(),
            stage: session.stage.subscribe(),
            session,
            prefetch: Prefetch::default(),
            purchase: JoinSet::new(),
            refusal: None,
            damaged: (0, 0),
            has_missed: false,
            has_paid: false,
        };
        let stage = *reader.stage.wait_for(|stage| *stage != Stage::Opening).await.ok()?;
        (stage == Stage::Open).then_some(reader)
    }

    pub fn is_held(&self) -> bool {
        self.session.view().holds(&self.rest)
    }

    /// Waits until the headers may go out, and returns those that describe the content.
    pub async fn begin(&mut self) -> Result<Vec<(String, String)>, Exit> {
        let was_held = self.is_held();
        self.session.news.notify_one();
        self.advance().await?;
        // From here on, its backoff does the retrying.
        self.call.queue_policy = QueuePolicy::Usual;
        self.call.spent_bytes = None;
        let view = self.session.view();
        self.has_missed = !was_held && view.is_first(self.tag);
        Ok(view.stock.as_ref().map(|stock| stock.headers.clone()).unwrap_or_default())
    }

    pub async fn read(&mut self) -> Result<Bytes, Exit> {
        loop {
            let readable = self.advance().await?;
            let copy = self.session.view().stock.as_ref().ok_or(Exit::Bypass)?.copy;
            match self.prefetch.next(&self.session.fleet, copy, readable).await {
                Ok(chunk) => {
                    let length = chunk.len() as u64;
                    self.call.saved(0, self.session.view().served(self.tag, length));
                    self.rest.start += length;
                    return Ok(chunk);
                }
                Err(Unreadable::Damaged { copy, block }) => {
                    self.report(Damage { tag: fastrand::u64(..), copy, block })?;
                }
                Err(Unreadable::Bucket) => return Err(Exit::Bypass),
            }
        }
    }

    pub fn transfer(&self) -> Transfer {
        let source = self.session.fleet.supply.source.clone();
        let version = self.session.current.version.clone();
        Transfer::unopened(source, self.call.clone(), version, self.rest.clone())
    }

    /// Waits for bytes that it may read, or at first for leave to answer.
    async fn advance(&mut self) -> Result<Range<u64>, Exit> {
        loop {
            if let Some(Ok(purchase)) = self.purchase.try_join_next() {
                self.take(purchase)?;
            }
            let has_ended = *self.stage.borrow_and_update() == Stage::Failed;
            let now = self.session.now();
            let step = self.session.view().step(self.tag, now);
            match step {
                Some(Step::Answer) => return Ok(0..0),
                Some(Step::Read(range)) => return Ok(range),
                Some(Step::Buy) => self.buy(),
                Some(Step::End(end)) => return Err(self.exit(end)),
                None if has_ended => return Err(Exit::Bypass),
                None => tokio::select! {
                    Some(Ok(purchase)) = self.purchase.join_next() => self.take(purchase)?,
                    _ = self.stage.changed() => {}
                },
            }
        }
    }

    /// With its own request, so that the client that needs the link is the one that pays for it.
    fn buy(&mut self) {
        let session = self.session.clone();
        let call = self.call.clone();
        self.purchase.spawn(async move {
            let upstream = &session.fleet.supply.source.upstream;
            session.slot.share_again(&upstream.clock).await;
            Purchase::of(session.slot.lead(upstream, &call).await)
        });
    }

    fn take(&mut self, purchase: Purchase) -> Result<(), Exit> {
        let refusal = match purchase {
            Purchase::Link { is_paid } => {
                self.has_paid |= is_paid;
                None
            }
            Purchase::File(reply) => return Err(Exit::Answered(reply)),
            Purchase::Refused { failure, is_passing, exit } => {
                self.refusal = Some(exit);
                Some(Refusal { failure: failure.relayed(), is_passing })
            }
        };
        self.session.view().bought(self.tag, refusal);
        self.session.news.notify_one();
        Ok(())
    }

    fn report(&mut self, damage: Damage) -> Result<(), Exit> {
        warn!(
            block = damage.block,
            "a block in downloads.cache_url is missing or damaged; fetching it again"
        );
        let (block, times) = self.damaged;
        self.damaged = (damage.block, if block == damage.block { times + 1 } else { 1 });
        self.session.view().damaged(damage);
        self.session.news.notify_one();
        if self.damaged.1 > MAX_REPAIRS { Err(Exit::Bypass) } else { Ok(()) }
    }

    fn exit(&mut self, end: End) -> Exit {
        let supply = &self.session.fleet.supply;
        match end {
            End::Bypass => Exit::Bypass,
            End::NoRoom => {
                let cure = "the files being read take up downloads.cache_size; raise that";
                supply.does_not_fit(&self.call, self.session.current.version.size, cure);
                Exit::Bypass
            }
            End::Replaced => Exit::Replaced,
            End::Refused => self.refusal.take().unwrap_or(Exit::Bypass),
            End::LinksFail(status) => {
                let status = status.and_then(|status| StatusCode::from_u16(status).ok());
                Exit::Failed(supply.source.links_fail(status))
            }
            End::Fail(failure) => Exit::Failed(Failure::from(failure)),
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.session.view().leave(self.tag, self.session.now());
        self.session.news.notify_one();
    }
}
