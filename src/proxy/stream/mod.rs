//! Realtime streams: resumed when they break, and closed between events at shutdown.

mod cursor;
mod follow;
pub mod framing;
pub mod position;

use std::sync::Arc;

use follow::Follower;
use framing::Format;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use tokio::sync::watch;

use super::send::Call;
use super::{Failure, Upstream, headers};
use crate::net::{Body, Cut};

pub struct Streams {
    pub resume: bool,
    pub upstream: Arc<Upstream>,
    pub draining: watch::Receiver<bool>,
}

impl Streams {
    pub(super) async fn answer(
        &self,
        call: Call,
        id: HeaderValue,
    ) -> Result<Response<Body>, Failure> {
        let mut draining = self.draining.clone();
        let mut response = tokio::select! {
            response = self.open(call, id) => response?,
            () = drain(&mut draining) => return Err(Failure::draining()),
        };
        // Keeps an nginx in front of us from holding events back.
        response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
        Ok(response)
    }

    async fn open(&self, call: Call, id: HeaderValue) -> Result<Response<Body>, Failure> {
        let asked = call.request.headers.clone();
        if !self.resume || call.request.method == Method::HEAD {
            return Ok(self.pass_through(self.upstream.send(&call).await?, &asked));
        }
        let mut follower = Box::new(Follower::new(self.upstream.clone(), call, id));
        let response = follower.connect().await?;
        if !follow::can_follow(&response) {
            return Ok(self.pass_through(response, &asked));
        }
        let head = follower.follow(response);
        let body = Body::unfold(
            (follower, self.draining.clone()),
            |(mut follower, mut draining)| async move {
                let event = tokio::select! {
                    biased;
                    () = drain(&mut draining) => return Err(shutting_down()),
                    event = follower.next() => event?,
                };
                Ok(Some((event, (follower, draining))))
            },
        );
        Ok(Response::from_parts(head, body))
    }

    /// Bytes as they come. At shutdown it stops after a chunk that ends an event.
    fn pass_through(&self, response: Response<Body>, asked: &HeaderMap) -> Response<Body> {
        if response.status() != StatusCode::OK || response.body().remaining().is_some() {
            return response;
        }
        let opaque = is_compressed(response.headers());
        let ending: &[u8] =
            if format(response.headers(), asked) == Format::Sse { b"\n\n" } else { b"\n" };
        response.map(|body| {
            Body::unfold((body, self.draining.clone(), *b"\n\n"), move |(mut body, mut draining, mut tail)| async move {
                let chunk = tokio::select! {
                    biased;
                    () = drain(&mut draining), if opaque || tail.ends_with(ending) => return Err(shutting_down()),
                    chunk = body.chunk() => chunk?,
                };
                Ok(chunk.map(|chunk| {
                    for byte in chunk[chunk.len().saturating_sub(4)..].iter().filter(|byte| **byte != b'\r') {
                        tail = [tail[1], *byte];
                    }
                    (chunk, (body, draining, tail))
                }))
            })
        })
    }
}

async fn drain(draining: &mut watch::Receiver<bool>) {
    let _ = draining.wait_for(|draining| *draining).await;
}

fn shutting_down() -> Cut {
    Cut::GivenUp("the proxy is shutting down".to_owned())
}

fn format(reply: &HeaderMap, request: &HeaderMap) -> Format {
    let says =
        |headers, name, word| headers::text(headers, name).is_some_and(|text| text.contains(word));
    let ndjson =
        says(reply, header::CONTENT_TYPE, "ndjson") || says(request, header::ACCEPT, "ndjson");
    if ndjson && !says(reply, header::CONTENT_TYPE, "event-stream") {
        Format::Ndjson
    } else {
        Format::Sse
    }
}

fn is_compressed(reply: &HeaderMap) -> bool {
    reply.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity")
}
