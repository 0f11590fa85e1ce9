//! Realtime streams: shared, resumed when they break, kept alive while quiet, and closed between events.

mod bookmarks;
mod cursor;
mod follow;
mod gap;
mod link;
mod probe;
mod reconnect;
mod relay;
mod reply;
mod share;

use std::sync::Arc;
use std::time::Duration;

use bookmarks::{Bookmark, Bookmarks, Stored};
use bytes::Bytes;
use cursor::Cursor;
use http::response::Parts;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, header};
use probe::Probes;
use relay::{AtEnd, Relay};
use reply::Reply;
use share::Selections;
use tokio::sync::watch;

use crate::config;
use crate::net::{Body, BodyError, DownstreamHandle};
use crate::shared::Sharing;
use crate::store::Store;
use crate::telemetry::StreamStatus;
use crate::upstream::headers::is_compressed;
use crate::upstream::{Call, Failure, Upstream};
use crate::wme::realtime::{self, Binding, Selection, Start};

const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");

/// Answers the requests for streams.
pub struct Streams {
    settings: config::Streams,
    upstream: Arc<Upstream>,
    /// True once a shutdown ends the streams. Each reply and each bookmark has a receiver.
    ending: watch::Sender<bool>,
    selections: Arc<Selections>,
    bookmarks: Arc<Bookmarks>,
    /// By feed.
    probes: [Arc<Probes>; 2],
}

/// A caller's request for a stream that can be resumed.
#[derive(Clone)]
struct Subscription {
    call: Call,
    request_id: String,
    selection: Selection,
    /// The selection's key.
    key: String,
    probes: Arc<Probes>,
}

/// Upstream's side of one caller's stream.
trait Source: Send + 'static {
    /// It may be cancelled and called again, and loses nothing.
    fn next(&mut self) -> impl Future<Output = Result<Step, BodyError>> + Send;

    /// Whether what it has given so far ends with a whole event.
    fn is_between_events(&self) -> bool;

    /// The reader's position after what it has been given, as an id, if the stream can be resumed.
    fn position(&self) -> Option<Bytes> {
        None
    }

    /// Renews the position of a reader that has had no event for long. True if it has expired.
    fn refresh(&mut self) -> bool {
        false
    }

    /// The end of an SSE event with the position's id, unless the reader has had that.
    fn unsent_id(&mut self) -> Option<Bytes> {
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

impl Subscription {
    fn client(&self) -> &str {
        &self.call.client.settings.name
    }

    fn redeliver(&self) -> Option<Duration> {
        self.call.client.settings.redeliver
    }
}

impl Streams {
    pub fn new(
        settings: config::Streams,
        upstream: Arc<Upstream>,
        sharing: &Sharing,
        store: Arc<Store>,
    ) -> Self {
        let ending = watch::Sender::new(false);
        Self {
            selections: Selections::new(upstream.clone(), sharing.cache.clone(), settings.buffer),
            bookmarks: Bookmarks::new(store, upstream.clock.clone(), ending.clone()),
            probes: Default::default(),
            settings,
            upstream,
            ending,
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
        let mut reply = Reply::new(self, &call, downstream.as_ref());
        if self.settings.resume || reply.has_heartbeat() {
            // Both need to see where events end.
            call.request.headers.remove(header::ACCEPT_ENCODING);
        }
        let upstream = self.upstream.clone();
        let now = upstream.clock.now();
        let request_id = id.to_str().unwrap_or_default().to_owned();
        let binding = realtime::bind(&call.request, now);
        let last_id = self.settings.resume.then(|| call.request.headers.remove(LAST_EVENT_ID));
        let last_id = last_id.flatten().filter(|id| !id.is_empty());
        if let (Ok(Binding { warning: Some(warning), .. }), None) = (&binding, &last_id) {
            reply.warn(&request_id, warning);
        }
        if !self.settings.resume {
            return reply.send(Relay::new(upstream, call, AtEnd::End)).await;
        }
        let Binding { selection, start, .. } = match binding {
            Ok(binding) => binding,
            Err(_) if last_id.is_some() => return Err(cursor::BadId::OtherStream.into()),
            Err(_) => return reply.send(Relay::new(upstream, call, AtEnd::Abort)).await,
        };
        let (key, probes) = (selection.key(), self.probes[selection.feed as usize].clone());
        let subscription = Arc::new(Subscription { key, probes, call, request_id, selection });
        reply.is_reconnect = last_id.is_some();
        let may_be_stored = last_id.is_none() && start == Start::Live;
        let outcome = async {
            let selection = &subscription.selection;
            let Stored { cursor, closings, warning } = match last_id {
                Some(id) => Stored::at(Cursor::from_id(id.as_bytes(), selection, now)?),
                None if may_be_stored => self.bookmarks.find(&subscription).await?,
                None => Stored::default(),
            };
            if let Some(warning) = warning {
                reply.warn(&subscription.request_id, warning);
            }
            reply.bookmark = downstream.map(|downstream| {
                Bookmark::new(self.bookmarks.clone(), subscription.clone(), downstream, closings)
            });
            let (cursor, start) = match cursor {
                Some(cursor) => (cursor, None),
                None => (Cursor::new(selection, &start, now), Some(start)),
            };
            // Upstream ends a stream that names a part twice, though its events would be the same.
            let may_share = self.settings.share && !selection.repeats_a_part();
            reply.send(self.selections.join(subscription.clone(), cursor, start, may_share)).await
        };
        let has_a_place = may_be_stored && subscription.redeliver().is_some();
        match outcome.await {
            Err(gone) if has_a_place && gone.status == StatusCode::GONE => {
                Err(self.bookmarks.forget(&subscription, gone).await)
            }
            outcome => outcome,
        }
    }

    /// Ends each stream between two events and stores its position, and refuses new ones.
    pub async fn end(&self) {
        self.ending.send_replace(true);
        self.ending.closed().await;
    }

    pub async fn close(&self) {
        tokio::join!(self.bookmarks.close(), self.selections.close());
    }

    pub fn status(&self) -> StreamStatus {
        let connections = self.upstream.metrics.stream_connections.get().unsigned_abs();
        StreamStatus::new(connections, self.selections.summaries())
    }
}
