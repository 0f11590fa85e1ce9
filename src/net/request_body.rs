//! A caller's request body: read whole for those who want it, and cleared away where nobody did.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::Body;
use bytes::{Bytes, BytesMut};
use http::{Request, StatusCode, header};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::base::clock::{Clock, secs};
use crate::base::lock;

/// The whole of a request's body must arrive in this time.
const BODY_LIMIT: Duration = secs(10);
/// A reply waits this long, for this much of a body that nobody read.
const DISCARD_WAIT: Duration = secs(1);
const MAX_DISCARD: u64 = 64 << 10;

/// The connection's own hold on a request's body.
///
/// A refusal often comes before the body has arrived. If the body were just dropped, hyper would close the
/// connection after a reply that does not say so, and the caller's next request would fail.
#[derive(Clone)]
pub struct RequestBody {
    body: Arc<Mutex<Incoming>>,
    /// The caller sends it only when told to, and reading it tells the caller so.
    awaits_continue: bool,
    clock: Clock,
}

impl RequestBody {
    /// The request for the routes, and its body if it has one.
    pub fn share(request: Request<Incoming>, clock: &Clock) -> (Request<Body>, Option<Self>) {
        if request.body().is_end_stream() {
            return (request.map(|_| Body::empty()), None);
        }
        let (head, body) = request.into_parts();
        let awaits_continue = head.headers.contains_key(header::EXPECT);
        let shared = Self { body: Arc::new(body.into()), awaits_continue, clock: clock.clone() };
        (Request::from_parts(head, Body::new(shared.clone())), Some(shared))
    }

    /// Reads what is left. Says whether the connection can then take another request.
    pub async fn discard(self) -> bool {
        if self.awaits_continue {
            return self.is_end_stream();
        }
        let clock = self.clock.clone();
        let rest = tokio::time::timeout(DISCARD_WAIT, read_request(self, MAX_DISCARD, &clock));
        matches!(rest.await, Ok(Ok(_)))
    }
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        Pin::new(&mut *lock(&self.body)).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        lock(&self.body).is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        lock(&self.body).size_hint()
    }
}

/// The whole body, so that the request can be replayed; or the status and reason to refuse it with.
pub async fn read_request<B>(
    mut body: B,
    limit: u64,
    clock: &Clock,
) -> Result<Bytes, (StatusCode, String)>
where
    B: http_body::Body<Data = Bytes> + Unpin,
{
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    let too_large = || {
        (
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the request's body is over {limit} bytes; send less"),
        )
    };
    if body.size_hint().lower() > limit {
        return Err(too_large());
    }
    let read = async {
        let mut bytes = BytesMut::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|_| {
                (StatusCode::BAD_REQUEST, "the request's body is broken; send it again".to_owned())
            })?;
            let Some(chunk) = frame.data_ref() else { continue };
            if (bytes.len() + chunk.len()) as u64 > limit {
                return Err(too_large());
            }
            bytes.extend_from_slice(chunk);
        }
        Ok(bytes.freeze())
    };
    // Timed from the first real wait, as nearly every body is already here.
    let late = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        clock.pause(BODY_LIMIT - Duration::from_secs(1)).await;
    };
    tokio::select! {
        biased;
        outcome = read => outcome,
        () = late => Err((StatusCode::REQUEST_TIMEOUT, "the request's body took over 10 s; send it at once".to_owned())),
    }
}
