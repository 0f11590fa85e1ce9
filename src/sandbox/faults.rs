//! Faults that tests inject, and the counting of what is served.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use futures_util::StreamExt;
use http::header;
use tokio::time::sleep;

use super::Host;
use super::listener::name;
use super::reply::{Refusal, reply};
use super::world::{Seen, World};

#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "internals"), expect(dead_code, reason = "only tests inject faults"))]
pub enum Fault {
    /// Upstream's JSON error with this status.
    Status(u16),
    /// Answers with this status after a wait.
    LateStatus(u16, Duration),
    /// Exactly this status, these headers and this body.
    Reply(u16, Vec<(&'static str, String)>, Vec<u8>),
    /// Waits, then answers as usual.
    Delay(Duration),
    Hang,
    /// Closes the connection without doing anything.
    Close,
    /// Does what was asked, then closes the connection without a reply.
    LoseAnswer,
    /// Breaks the connection after this many bytes of the body.
    CutAfter(u64),
    StallAfter(u64),
    /// Ends the body cleanly after this many bytes.
    EndAfter(u64),
    /// Pauses this long before each chunk of the body.
    Throttle(Duration),
}

pub struct Injection {
    pub host: Host,
    pub prefix: &'static str,
    pub times: u32,
    pub fault: Fault,
}

/// Counts a request as open until its reply ends or its caller leaves.
struct Open(Arc<World>, Host);

pub async fn apply(
    world: &Arc<World>,
    request: &Seen,
    answer: impl Future<Output = Response>,
) -> io::Result<Response> {
    let fault = {
        let mut state = world.state();
        state.add(&format!("requests.{}", name(request.host)), 1);
        state.add(&format!("open.{}", name(request.host)), 1);
        state.injections.retain(|injection| injection.times > 0);
        let due = state.injections.iter_mut().find(|injection| {
            injection.host == request.host && request.path().starts_with(injection.prefix)
        });
        due.map(|injection| {
            injection.times -= 1;
            injection.fault.clone()
        })
    };
    let open = Open(world.clone(), request.host);
    let response = match &fault {
        Some(Fault::Status(status)) => Refusal(*status, "Injected fault.").reply_to(request),
        Some(Fault::LateStatus(status, delay)) => {
            sleep(*delay).await;
            Refusal(*status, "Injected fault.").reply_to(request)
        }
        Some(Fault::Reply(status, headers, body)) => {
            let mut response = reply(*status, "text/html", body.clone());
            for (name, value) in headers {
                response.headers_mut().insert(*name, value.parse().map_err(io::Error::other)?);
            }
            response
        }
        Some(Fault::Hang) => std::future::pending().await,
        Some(Fault::Close) => return Err(broken()),
        Some(Fault::LoseAnswer) => {
            answer.await;
            return Err(broken());
        }
        Some(Fault::Delay(delay)) => {
            sleep(*delay).await;
            answer.await
        }
        _ => answer.await,
    };
    Ok(meter(response, fault, open))
}

fn meter(response: Response, fault: Option<Fault>, open: Open) -> Response {
    let (mut head, body) = response.into_parts();
    if let Some(length) = http_body::Body::size_hint(&body).exact().filter(|length| *length > 0) {
        head.headers.insert(header::CONTENT_LENGTH, length.into());
    } else if http_body::Body::is_end_stream(&body) {
        return Response::from_parts(head, body);
    }
    let allowed = match fault {
        Some(Fault::CutAfter(bytes) | Fault::StallAfter(bytes) | Fault::EndAfter(bytes)) => bytes,
        _ => u64::MAX,
    };

    let chunks = futures_util::stream::try_unfold(
        (body.into_data_stream(), allowed, open, fault),
        move |(mut body, allowed, open, fault)| async move {
            match fault {
                Some(Fault::Throttle(pause)) => sleep(pause).await,
                Some(Fault::StallAfter(_)) if allowed == 0 => std::future::pending().await,
                Some(Fault::EndAfter(_)) if allowed == 0 => return Ok(None),
                Some(Fault::CutAfter(_)) if allowed == 0 => {
                    // Lets what came before reach the socket.
                    sleep(Duration::from_millis(1)).await;
                    return Err(broken());
                }
                _ => {}
            }
            let Some(mut chunk) = body.next().await.transpose().map_err(io::Error::other)? else {
                return Ok(None);
            };
            chunk.truncate(usize::try_from(allowed).unwrap_or(usize::MAX));
            open.0.state().add(&format!("bytes.{}", name(open.1)), chunk.len() as i64);
            let allowed = allowed - chunk.len() as u64;
            Ok(Some((chunk, (body, allowed, open, fault))))
        },
    );
    Response::from_parts(head, Body::from_stream(chunks))
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.state().add(&format!("open.{}", name(self.1)), -1);
    }
}

fn broken() -> io::Error {
    io::ErrorKind::ConnectionAborted.into()
}
