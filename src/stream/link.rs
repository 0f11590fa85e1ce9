//! One upstream connection of a stream, from its request to its end, as whole events.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Response, header};

use crate::base::clock::Time;
use crate::net::{Body, BodyError};
use crate::upstream::{Call, Failure, Upstream, headers};
use crate::wme::realtime::Format;
use crate::wme::realtime::framing::{Framer, MAX_EVENT};

/// Dropping it closes the connection, and forgets half an event if it holds one.
pub enum Link {
    Asking(BoxFuture<'static, Result<Response<Body>, Failure>>),
    Reading(Body, Framer),
    Closed,
}

/// What happens on a link.
pub enum Input {
    Reply(Response<Body>),
    Failure(Failure),
    Event(Format, Bytes),
    TooLarge,
    Broken(BodyError),
    /// The body ended between two events.
    End,
}

impl Link {
    /// Sends the request once the steady clock shows `at`.
    pub fn ask(upstream: Arc<Upstream>, call: Call, at: Time) -> Self {
        Self::Asking(Box::pin(async move {
            upstream.clock.sleep_until(at).await;
            upstream.send(&call).await
        }))
    }

    pub fn read(format: Format, body: Body) -> Self {
        Self::Reading(body, Framer::new(format, MAX_EVENT))
    }

    /// It may be cancelled and called again, and loses nothing.
    pub async fn next(&mut self) -> Input {
        let last = match self {
            Self::Closed => Input::End,
            Self::Asking(reply) => reply.await.map_or_else(Input::Failure, Input::Reply),
            Self::Reading(body, framer) => loop {
                match framer.pop() {
                    Ok(Some(event)) => return Input::Event(framer.format, event),
                    Ok(None) => {}
                    Err(_) => break Input::TooLarge,
                }
                match body.chunk().await {
                    Ok(Some(chunk)) => framer.push(chunk),
                    Ok(None) if framer.is_empty() => break Input::End,
                    Ok(None) => break Input::Broken(BodyError::Broken("in mid-event".to_owned())),
                    Err(cut) => break Input::Broken(cut),
                }
            },
        };
        *self = Self::Closed;
        last
    }
}

/// Upstream's clock, rounded down to the second.
pub fn date(reply: &HeaderMap) -> Option<Time> {
    headers::date(reply, header::DATE).map(Time::from)
}
