//! Realtime streams: resumed when they break, kept alive while quiet, and closed between events.

mod cursor;
mod follow;
pub mod framing;
mod gap;
mod json;
mod link;
pub mod position;
mod probe;
mod reconnect;
mod relay;
mod reply;

use std::sync::Arc;

use bytes::Bytes;
use cursor::Cursor;
use follow::Follower;
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header};
use relay::{AtEnd, Relay};
use reply::Reply;
use tokio::sync::watch;

pub(super) use self::reconnect::HEALTHY;
use super::send::Call;
use super::{Failure, Upstream};
use crate::config;
use crate::net::{Body, Cut};
use crate::wme::realtime;

const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");

/// Answers the requests for streams.
pub struct Streams {
    pub settings: config::Streams,
    pub upstream: Arc<Upstream>,
    pub draining: watch::Receiver<bool>,
}

/// Upstream's side of one caller's stream.
trait Source: Send + 'static {
    /// It may be cancelled and called again, and loses nothing.
    fn next(&mut self) -> impl Future<Output = Result<Step, Cut>> + Send;

    /// Whether what it has given so far ends with a whole event.
    fn is_between_events(&self) -> bool;

    /// An id for an SSE reader that has none yet, or one that is growing old.
    fn fresh_id(&mut self) -> Option<String>;

    /// If the reader's position has expired, an id that gets 410, or it would come back for ever.
    fn expired_id(&self) -> Option<String> {
        None
    }
}

/// What a [`Source`] has for the caller.
enum Step {
    /// Upstream has answered 200, for the first time or after a break.
    Opened(Parts),
    Bytes(Bytes),
    /// Upstream's own refusal.
    Refused(Response<Body>),
    Failed(Failure),
    Ended,
}

impl Streams {
    pub(super) async fn answer(
        &self,
        mut call: Call,
        id: HeaderValue,
    ) -> Result<Response<Body>, Failure> {
        if call.request.method == Method::HEAD {
            return self.upstream.send(&call).await;
        }
        let mut reply = Reply::new(self, &call.request.headers);
        if self.settings.resume || reply.has_heartbeat() {
            // Both need to see where events end.
            call.request.headers.remove(header::ACCEPT_ENCODING);
        }
        let upstream = self.upstream.clone();
        if !self.settings.resume {
            return reply.send(Relay::new(upstream, call, AtEnd::End)).await;
        }

        let now = upstream.clock.now();
        let last_id = call.request.headers.remove(LAST_EVENT_ID).filter(|id| !id.is_empty());
        let follower = match (realtime::bind(&call.request, now), last_id) {
            (Ok((selection, start)), None) => {
                Follower::begin(upstream, call, id, selection, &start)
            }
            (Ok((selection, _)), Some(last_id)) => {
                let cursor = Cursor::from_id(last_id.as_bytes(), &selection, now)?;
                reply.is_reconnect = true;
                Follower::go_on(upstream, call, id, selection, cursor)?
            }
            (Err(_), None) => return reply.send(Relay::new(upstream, call, AtEnd::Abort)).await,
            (Err(_), Some(_)) => return Err(cursor::BadId::OtherStream.into()),
        };
        reply.send(follower).await
    }
}

fn is_compressed(reply: &HeaderMap) -> bool {
    reply.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity")
}
