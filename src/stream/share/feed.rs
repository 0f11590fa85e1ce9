//! The task that fills one lane from upstream, for as long as the hub says so.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::{HeaderMap, Response, StatusCode};
use tokio::sync::watch;
use tokio::time::timeout;

use super::event::SharedEvent;
use super::group::{Group, State};
use super::hub::{Arrival, LaneId, Order};
use crate::base::clock::Time;
use crate::net::{Body, BodyError};
use crate::stream::follow::Follower;
use crate::stream::gap::Gap;
use crate::stream::subscription::Subscription;
use crate::stream::{Step, link};
use crate::upstream::Failure;
use crate::wme::realtime::{Format, Start};

const MAX_REFUSAL: usize = 64 << 10;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(10);

/// One lane's way to upstream.
pub struct Feed {
    pub group: Arc<Group>,
    pub lane: LaneId,
    pub orders: watch::Receiver<()>,
}

/// Why a lane cannot go on, in a form that each of its readers can have.
#[derive(Clone)]
pub enum Ending {
    Refused(StatusCode, HeaderMap, Bytes),
    Failed(Failure),
    GivenUp(String),
}

impl Feed {
    pub async fn run(mut self, subscription: Arc<Subscription>, start: Option<Start>) {
        let Err(ending) = self.follow(subscription, start).await else { return };
        self.group.change(|state| {
            if let Some(wire) = state.wires.get_mut(&self.lane) {
                wire.ending = Some(ending);
            }
            state.hub.end(self.lane, self.group.now());
        });
    }

    async fn follow(
        &mut self,
        subscription: Arc<Subscription>,
        start: Option<Start>,
    ) -> Result<(), Ending> {
        if !self.until_it_may_read().await {
            return Ok(());
        }
        let upstream = self.group.upstream.clone();
        let follower = match (start, self.group.with(|hub, now| hub.head(self.lane, now))) {
            (Some(start), _) => Follower::begin(upstream, subscription, &start),
            (None, Some(cursor)) => Follower::go_on(upstream, subscription, cursor)
                .map_err(|gap| Ending::Failed(gap.into()))?,
            (None, None) => return Ok(()),
        };
        let is_owed = self.group.with(|hub, now| hub.awaits_an_answer(self.lane, now));
        let follower = if is_owed { follower.owing_an_answer() } else { follower };
        let mut follower = Box::new(follower.without_ids());
        let mut format = None;
        while self.until_it_may_read().await {
            let resumes = follower.resumes();
            let step = tokio::select! {
                biased;
                _ = self.orders.changed() => continue,
                step = follower.turn() => step,
            };
            let (mut arrival, outcome) =
                match self.digest(step, follower.last_place(), &mut format).await {
                    Ok(arrival) => (arrival, Ok(())),
                    Err(ending) => (None, Err(ending)),
                };
            let cursor = follower.cursor().clone();
            self.group.change(|State { hub, readers, .. }| {
                if let Some(arrival) = &mut arrival {
                    let payer = readers.payer_of(self.lane, hub, &self.group.upstream.ledger);
                    arrival.event.payer = payer.map(|(reader, _)| reader);
                }
                let now = self.group.now();
                hub.advance(self.lane, cursor, arrival, now);
                if follower.resumes() != resumes {
                    hub.reconnect(self.lane, follower.connects_at());
                }
            });
            outcome?;
        }
        Ok(())
    }

    /// False once the lane is closed.
    async fn until_it_may_read(&mut self) -> bool {
        loop {
            self.orders.mark_unchanged();
            match self.group.change(|state| state.hub.order(self.lane)) {
                Order::Read => return true,
                Order::Wait if self.orders.changed().await.is_ok() => {}
                Order::Wait | Order::Close => return false,
            }
        }
    }

    async fn digest(
        &self,
        step: Result<Option<Step>, BodyError>,
        place: Option<(u8, Option<Time>)>,
        format: &mut Option<Format>,
    ) -> Result<Option<Arrival>, Ending> {
        match step? {
            Some(Step::Bytes(bytes)) => Ok(format.map(|format| Arrival {
                event: SharedEvent::new(format, &bytes),
                partition: place.map(|(partition, _)| partition),
                published: place.and_then(|(_, published)| published),
            })),
            Some(Step::Opened(head)) => {
                let answered = Format::of_reply(&head.headers);
                if *format.get_or_insert(answered) != answered {
                    return Err(BodyError::from(Gap::Format).into());
                }
                self.open(head.headers);
                Ok(None)
            }
            Some(Step::Refused(response)) => Err(refusal(response).await),
            Some(Step::Failed(failure)) => Err(Ending::Failed(failure)),
            Some(Step::Joined | Step::Ended) | None => Ok(None),
        }
    }

    fn open(&self, headers: HeaderMap) {
        self.group.change(|state| {
            state.hub.answer(self.lane, link::date(&headers), self.group.now());
            if let Some(wire) = state.wires.get_mut(&self.lane) {
                wire.head.get_or_insert(headers);
            }
        });
    }
}

async fn refusal(response: Response<Body>) -> Ending {
    let (head, mut body) = response.into_parts();
    let read = async {
        let mut bytes = BytesMut::new();
        while let Some(chunk) = body.chunk().await.ok()? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > MAX_REFUSAL {
                return None;
            }
        }
        Some(bytes.freeze())
    };
    match timeout(REFUSAL_TIMEOUT, read).await.ok().flatten() {
        Some(bytes) => Ending::Refused(head.status, head.headers, bytes),
        None => BodyError::from(Gap::Refused(head.status)).into(),
    }
}

impl Ending {
    pub(super) fn into_step(self) -> Result<Step, BodyError> {
        match self {
            Self::Refused(status, headers, bytes) => {
                let mut response = Response::new(Body::Full(bytes));
                *response.status_mut() = status;
                *response.headers_mut() = headers;
                Ok(Step::Refused(response))
            }
            Self::Failed(failure) => Ok(Step::Failed(failure)),
            Self::GivenUp(reason) => Err(BodyError::GivenUp(reason)),
        }
    }
}

impl From<BodyError> for Ending {
    fn from(cut: BodyError) -> Self {
        Self::GivenUp(cut.to_string())
    }
}
