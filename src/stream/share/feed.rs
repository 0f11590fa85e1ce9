//! The task that fills one lane from upstream, for as long as the hub says so.

use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use http::Response;
use tokio::sync::watch;
use tokio::time::timeout;

use super::event::SharedEvent;
use super::group::{Group, State};
use super::hub::{Arrival, LaneId, Order};
use crate::net::Body;
use crate::stream::follow::{Follower, Item};
use crate::stream::gap::{Gap, Stop};
use crate::stream::{Subscription, link};

const MAX_REFUSAL: usize = 64 << 10;
/// How long upstream may take over a refusal's body.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(10);
/// Readers who came this recently to another replica's unanswered connection still get a refusal's status.
const OWED_AN_ANSWER: Duration = Duration::from_secs(10);

/// One lane's way to upstream.
pub struct Feed {
    pub group: Arc<Group>,
    pub lane: LaneId,
    pub orders: watch::Receiver<()>,
}

impl Feed {
    pub async fn run(mut self, subscription: Arc<Subscription>) {
        let Err(stop) = self.follow(subscription).await else { return };
        self.group.change(|state| {
            if let Some(wire) = state.wires.get_mut(&self.lane) {
                wire.stop = Some(stop);
            }
            state.hub.end(self.lane, self.group.now());
        });
    }

    async fn follow(&mut self, subscription: Arc<Subscription>) -> Result<(), Stop> {
        self.until_it_may_read().await;
        let Some(mut follower) = self.connect(subscription)? else { return Ok(()) };
        self.pass_on(&follower, None);
        while self.until_it_may_read().await {
            let reread = self.group.with(|hub, _| hub.take_reread(self.lane));
            let turn = match reread.is_empty() {
                false => follower.reread(reread),
                true => tokio::select! {
                    biased;
                    _ = self.orders.changed() => continue,
                    turn = follower.turn() => turn,
                },
            };
            match turn {
                Ok(Some(Item::Refused(response))) => return Err(refusal(response).await),
                Ok(item) => self.pass_on(&follower, item),
                Err(stop) => {
                    // Its position may have expired, and the readers' last id is to say so.
                    self.pass_on(&follower, None);
                    return Err(stop);
                }
            }
        }
        Ok(())
    }

    /// `None` if the lane is not to be read.
    fn connect(&self, subscription: Arc<Subscription>) -> Result<Option<Box<Follower>>, Stop> {
        let lane = self.group.with(|hub, now| {
            let lane = hub.lane(self.lane).filter(|lane| lane.is_running())?;
            let is_owed =
                lane.is_inherited && !lane.is_open && now.abs_diff(lane.opened) < OWED_AN_ANSWER;
            Some((lane.start.clone(), lane.head(now), is_owed))
        });
        let Some((start, cursor, is_owed)) = lane else { return Ok(None) };
        let upstream = self.group.upstream.clone();
        let follower = match start {
            Some(start) => Follower::begin(upstream, subscription, &start),
            None => Follower::go_on(upstream, subscription, cursor)
                .map_err(|gap| Stop::Failed(gap.into()))?,
        };
        Ok(Some(Box::new(if is_owed { follower.owing_an_answer() } else { follower })))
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

    /// Gives the lane the follower's position, and what has led there.
    fn pass_on(&self, follower: &Follower, item: Option<Item>) {
        let cursor = follower.cursor().clone();
        let mut arrival = match &item {
            Some(Item::Event(format, bytes, place)) => {
                Some(Arrival { event: SharedEvent::new(*format, bytes), place: *place })
            }
            _ => None,
        };
        self.group.change(|state| {
            if let Some(arrival) = &mut arrival {
                arrival.event.payer = self.group.payer(state, self.lane).map(|(reader, _)| reader);
            }
            let (State { hub, wires, .. }, now) = (state, self.group.now());
            hub.advance(self.lane, cursor, arrival, now);
            match item {
                Some(Item::Opened(headers)) => {
                    hub.answer(self.lane, link::date(&headers), now);
                    if let Some(wire) = wires.get_mut(&self.lane) {
                        wire.head.get_or_insert(headers);
                    }
                }
                Some(Item::Repeat(place)) => hub.confirm(self.lane, place),
                _ => {}
            }
        });
    }
}

async fn refusal(response: Response<Body>) -> Stop {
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
        Some(bytes) => Stop::Refused(head.status, head.headers, bytes),
        None => Gap::Refused(head.status).into(),
    }
}
