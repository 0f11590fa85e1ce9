//! Serves one caller's connection, until it ends or has to.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use axum::Router;
use futures_util::TryFutureExt;
use http::{HeaderValue, Request, Version, header};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;
use tower::Service;

use super::activity::Activity;
use super::inbound::Inbound;
use super::response_body::Running;
use super::server::Shutdown;
use super::socket::Socket;
use super::watchdog::{Watchdog, WatchdogAction};
use super::{DownstreamHandle, Server};
use crate::base::clock::secs;

/// The caller's connection, in the extensions of every request.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    pub downstream: DownstreamHandle,
}

pub async fn serve(server: Arc<Server>, socket: Socket, peer: SocketAddr, routes: Router) {
    let Some(wire) = server.handshake(socket.clone(), peer).await else { return };
    let activity = Arc::new(Activity::default());
    let inbound = Inbound { wire, socket: socket.clone(), activity: activity.clone() };
    let service = service_fn(|mut request: Request<Incoming>| {
        let running = Running::begin(activity.clone(), &request);
        let is_last = request.version() != Version::HTTP_2 && server.is_crowded();
        let downstream = DownstreamHandle { socket: socket.clone(), activity: activity.clone() };
        request.extensions_mut().insert(Peer { address: peer, downstream });
        // A router is always ready.
        routes.clone().call(request).map_ok(move |mut response| {
            if is_last {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(header::CONNECTION, close);
            }
            running.reply(response)
        })
    });
    let mut connection = pin!(server.http.serve_connection(TokioIo::new(inbound), service));
    let mut watchdog = Watchdog::default();
    let mut tick = pin!(tokio::time::sleep(secs(1)));
    let mut shutdown = server.shutdown.subscribe();
    let mut cuts = shutdown.borrow().cuts;
    shutdown.mark_changed();
    loop {
        let verdict = tokio::select! {
            biased;
            _ = &mut connection => return,
            _ = shutdown.changed() => {
                let signal = *shutdown.borrow_and_update();
                let is_cut = std::mem::replace(&mut cuts, signal.cuts) != signal.cuts;
                obey(signal, is_cut && activity.is_running())
            }
            () = &mut tick => {
                if activity.reset_if_cancelled() {
                    return;
                }
                let phase = activity.phase();
                let delivery = socket.delivery().unwrap_or_default();
                tick.as_mut().reset(Instant::now() + Watchdog::interval(phase));
                watchdog.judge(phase, delivery, server.clock.steady(), server.idle_limit())
            }
        };
        match verdict {
            WatchdogAction::Keep => {}
            WatchdogAction::Retire => connection.as_mut().graceful_shutdown(),
            WatchdogAction::Drop => return,
        }
    }
}

fn obey(signal: Shutdown, is_cut: bool) -> WatchdogAction {
    if is_cut || signal.stopped {
        WatchdogAction::Drop
    } else if signal.draining {
        WatchdogAction::Retire
    } else {
        WatchdogAction::Keep
    }
}
