//! Serves one of the simulation's hosts.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use http::{HeaderValue, Request};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use super::deviation::Deviation;
use super::world::{Seen, World};
use super::{Host, api, auth, faults, realtime, reply, storage};

const MAX_CONNECTIONS: usize = 20_000;

pub async fn run(world: Arc<World>, host: Host, listener: TcpListener, tls: Option<TlsAcceptor>) {
    let mut connections = JoinSet::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            continue;
        }
        let _ = socket.set_nodelay(true);
        let (world, tls) = (world.clone(), tls.clone());
        world.state().add(&format!("connections.{}", name(host)), 1);
        connections.spawn(async move {
            match tls {
                None => serve(world, host, socket).await,
                Some(tls) => {
                    if let Ok(stream) = tls.accept(socket).await {
                        serve(world, host, stream).await;
                    }
                }
            }
        });
    }
}

pub fn name(host: Host) -> &'static str {
    ["auth", "api", "realtime", "storage"][host as usize]
}

async fn serve(
    world: Arc<World>,
    host: Host,
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
) {
    let mut hang_up = world.hang_up.subscribe();
    let service = hyper::service::service_fn(|request| handle(world.clone(), host, request));
    tokio::select! {
        biased;
        // A broken login would leave the counts of logins in doubt, so auth has its own faults.
        _ = hang_up.changed(), if host != Host::Auth => {}
        _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service) => {}
    }
}

/// An error closes the connection without a reply.
async fn handle(world: Arc<World>, host: Host, request: Request<Incoming>) -> io::Result<Response> {
    let (head, body) = request.into_parts();
    let body = axum::body::to_bytes(Body::new(body), 4 << 20).await.map_err(io::Error::other)?;
    let request = Seen {
        host,
        method: head.method,
        target: head.uri.to_string(),
        headers: head.headers,
        body,
    };
    #[cfg(feature = "internals")]
    {
        // Copied, or each would keep its connection's buffer alive.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let headers = request
            .headers
            .iter()
            .filter_map(|(name, value)| Some((name.clone(), copy(value)?)))
            .collect();
        super::world::keep(&mut world.state().seen, Seen { headers, ..request.clone() });
    }
    let answer = async {
        match host {
            _ if request.path() == "/sandbox/counters" => {
                reply::ok(&serde_json::json!(world.state().counters))
            }
            _ if let Some(project) = request.path().strip_prefix("/sandbox/wikis/") => {
                reply::ok(&world.state().files.story.revisions(project))
            }
            Host::Auth => auth::answer(&mut world.state(), &request),
            Host::Api => api::answer(&world, &request),
            Host::Realtime => realtime::answer(&world, &request).await,
            Host::Storage => Ok(storage::answer(&world, &request)),
        }
        .unwrap_or_else(|refusal| refusal.reply_to(&request))
    };
    let mut response = faults::apply(&world, &request, answer).await?;
    let allows_any = host != Host::Storage && !world.state().deviates(Deviation::AllowsNoOrigin);
    if allows_any && request.headers.contains_key("origin") {
        response.headers_mut().insert("access-control-allow-origin", HeaderValue::from_static("*"));
    }
    let date = httpdate::fmt_http_date(world.state().now());
    response
        .headers_mut()
        .extend(HeaderValue::try_from(date).ok().map(|date| (http::header::DATE, date)));
    response.headers_mut().insert(
        "x-simulation",
        HeaderValue::from_static("wme-proxy sandbox; not the real service"),
    );
    Ok(response)
}
