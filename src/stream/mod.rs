//! Realtime streams: shared, resumed when they break, kept alive while quiet, and closed between events.

mod cursor;
mod follow;
mod gap;
mod link;
mod probe;
mod reconnect;
mod relay;
mod reply;
mod rollout;
mod sent_id;
mod share;
mod subscription;

use std::sync::Arc;

use bytes::Bytes;
use cursor::Cursor;
use follow::Follower;
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header};
use relay::{AtEnd, Relay};
use reply::Reply;
use rollout::Rollouts;
use share::Selections;
use subscription::Subscription;
use tokio::sync::watch;
use tracing::warn;

use crate::config;
use crate::net::{Body, BodyError, DownstreamHandle};
use crate::shared::Sharing;
use crate::store::Store;
use crate::telemetry::StreamStatus;
use crate::upstream::{Call, Failure, Upstream};
use crate::wme::realtime::{self, Binding, Start};

const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");

/// Answers the requests for streams.
pub struct Streams {
    settings: config::Streams,
    upstream: Arc<Upstream>,
    draining: watch::Receiver<bool>,
    selections: Arc<Selections>,
    rollouts: Arc<Rollouts>,
}

/// Where a caller's stream begins.
enum Begin {
    /// Where its request says.
    At(Start),
    /// Where an earlier one stood.
    After(Box<Cursor>),
}

/// Upstream's side of one caller's stream.
trait Source: Send + 'static {
    /// It may be cancelled and called again, and loses nothing.
    fn next(&mut self) -> impl Future<Output = Result<Step, BodyError>> + Send;

    /// Whether what it has given so far ends with a whole event.
    fn is_between_events(&self) -> bool;

    /// An id for an SSE reader that has none yet, or one that is growing old.
    fn fresh_id(&mut self) -> Option<String> {
        None
    }

    /// If the reader's position has expired, an id that gets 410, or it would come back for ever.
    fn expired_id(&self) -> Option<String> {
        None
    }

    /// The reader's position now, as an id, if the stream can be resumed.
    fn position(&mut self) -> Option<String> {
        None
    }

    /// The same, but it may leave out the silence since the last event.
    fn last_position(&self) -> Option<Bytes> {
        None
    }
}

/// What a [`Source`] has for the caller.
enum Step {
    /// Upstream has answered 200, for the first time or after a break.
    Opened(Parts),
    /// It has answered 200 to another reader's request, which stands for this one's.
    Joined,
    Bytes(Bytes),
    /// Upstream's own refusal.
    Refused(Response<Body>),
    Failed(Failure),
    Ended,
}

impl Streams {
    pub fn new(
        settings: config::Streams,
        upstream: Arc<Upstream>,
        sharing: &Sharing,
        store: Arc<Store>,
        draining: watch::Receiver<bool>,
    ) -> Self {
        Self {
            selections: Selections::new(upstream.clone(), sharing.cache.clone(), settings.buffer),
            rollouts: Rollouts::new(store, upstream.clock.clone(), draining.clone()),
            settings,
            upstream,
            draining,
        }
    }

    pub async fn answer(
        &self,
        mut call: Call,
        id: HeaderValue,
        downstream: Option<DownstreamHandle>,
    ) -> Result<Response<Body>, Failure> {
        if call.request.method == Method::HEAD {
            return self.upstream.send(&call).await;
        }
        self.upstream.check_bytes(&call)?;
        let mut reply = Reply::new(self, &call);
        if self.settings.resume || reply.has_heartbeat() {
            // Both need to see where events end.
            call.request.headers.remove(header::ACCEPT_ENCODING);
        }
        let upstream = self.upstream.clone();
        let now = upstream.clock.now();
        let binding = realtime::bind(&call.request, now);
        let last_id = self.settings.resume.then(|| call.request.headers.remove(LAST_EVENT_ID));
        let last_id = last_id.flatten().filter(|id| !id.is_empty());
        if let (Ok(Binding { warning: Some(warning), .. }), None) = (&binding, &last_id) {
            let client = call.client.settings.name.as_str();
            warn!(id = id.to_str().unwrap_or_default(), client, warning, "a stream may have a gap");
            reply.warning = warning.parse().ok();
        }
        if !self.settings.resume {
            return reply.send(Relay::new(upstream, call, AtEnd::End)).await;
        }
        let (selection, begin) = match (binding, last_id) {
            (Ok(Binding { selection, start, .. }), None) => (selection, Begin::At(start)),
            (Ok(Binding { selection, .. }), Some(last_id)) => {
                let cursor = Cursor::from_id(last_id.as_bytes(), &selection, now)?;
                reply.is_reconnect = true;
                (selection, Begin::After(Box::new(cursor)))
            }
            (Err(_), None) => return reply.send(Relay::new(upstream, call, AtEnd::Abort)).await,
            (Err(_), Some(_)) => return Err(cursor::BadId::OtherStream.into()),
        };
        let subscription = Subscription::new(call, id, selection);
        let (begin, resumed) = match begin {
            Begin::At(Start::Live) => self.rollouts.find(&subscription).await,
            begin => (begin, Vec::new()),
        };
        let bookmark = |downstream| self.rollouts.bookmark(&subscription, downstream, resumed);
        reply.bookmark = downstream.map(bookmark);
        self.follow(reply, subscription, begin).await
    }

    async fn follow(
        &self,
        reply: Reply,
        subscription: Arc<Subscription>,
        begin: Begin,
    ) -> Result<Response<Body>, Failure> {
        // Upstream ends a stream that names a part twice, though its events would be the same.
        if self.settings.share && !subscription.selection.repeats_a_part() {
            return reply.send(self.selections.join(subscription, begin)).await;
        }
        let upstream = self.upstream.clone();
        let follower = match begin {
            Begin::At(start) => Follower::begin(upstream, subscription, &start),
            Begin::After(cursor) => Follower::go_on(upstream, subscription, *cursor)?,
        };
        reply.send(follower).await
    }

    pub async fn close(&self) {
        tokio::join!(self.rollouts.close(), self.selections.close());
    }

    pub fn status(&self) -> StreamStatus {
        let connections = self.upstream.metrics.stream_connections.get().unsigned_abs();
        StreamStatus::new(connections, self.selections.summaries())
    }
}

fn is_compressed(reply: &HeaderMap) -> bool {
    reply.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity")
}
