//! Serves one caller's connection, until it ends or has to.

use std::convert::Infallible;
use std::mem::replace;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::Request;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::time::Instant;

use super::activity::Activity;
use super::inbound::Inbound;
use super::kernel::Delivery;
use super::request_body::RequestBody;
use super::response_body::Running;
use super::server::{Shutdown, Stage};
use super::socket::Socket;
use super::watchdog::{Phase, Watchdog, WatchdogAction};
use super::{DownstreamHandle, Routes, Server};
use crate::base::clock::secs;
use crate::base::lock;

/// How often a connection that the drain waits for is looked at.
const DRAIN_POLL: Duration = Duration::from_millis(50);

/// How long a port that is closed waits for a caller that takes nothing.
const LAST_WAIT: Duration = Duration::from_millis(500);

/// The caller's connection, in the extensions of every request.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    pub downstream: DownstreamHandle,
}

pub async fn serve(server: Arc<Server>, socket: Socket, peer: SocketAddr, routes: impl Routes) {
    socket.fit_queue(Delivery::default());
    let Some(wire) = server.handshake(socket.clone(), peer).await else { return };
    let activity = Arc::new(Activity::default());
    let inbound = Inbound { wire, socket: socket.clone(), activity: activity.clone() };
    // hyper calls a service by shared reference, and tower by a mutable one.
    let routes = Mutex::new(routes);
    let service = service_fn(|request: Request<Incoming>| {
        let (mut request, body) = RequestBody::share(request, &server.clock);
        let running = Running::begin(activity.clone(), &request);
        if server.is_crowded() {
            running.make_last();
        }
        let downstream = DownstreamHandle { socket: socket.clone(), activity: activity.clone() };
        request.extensions_mut().insert(Peer { address: peer, downstream });
        let response = lock(&routes).call(request);
        async move {
            let Ok(response) = response.await;
            if let Some(body) = body
                && !Box::pin(body.discard()).await
            {
                running.make_last();
            }
            Ok::<_, Infallible>(running.reply(response))
        }
    });
    let mut connection = pin!(server.http.serve_connection(TokioIo::new(inbound), service));
    let mut watchdog = Watchdog::default();
    let mut tick = pin!(tokio::time::sleep(secs(1)));
    let mut shutdown = server.shutdown.subscribe();
    let Shutdown { mut stage, mut cuts } = *shutdown.borrow();
    // The drain waits until this is dropped. It does not wait for a connection that comes later.
    let mut awaited = (stage == Stage::Serving).then(|| server.awaited.subscribe());
    activity.is_last.store(stage > Stage::Serving, Relaxed);
    shutdown.mark_changed();
    let mut writes = 0;
    loop {
        let action = tokio::select! {
            biased;
            _ = &mut connection => return,
            _ = shutdown.changed() => {
                let signal = *shutdown.borrow_and_update();
                stage = signal.stage;
                if replace(&mut cuts, signal.cuts) != signal.cuts && activity.is_running() {
                    return;
                }
                obey(stage, &activity, awaited.is_some())
            }
            () = &mut tick => {
                let phase = activity.phase();
                let is_stalled = phase != Phase::Working && writes == activity.writes.load(Relaxed);
                if activity.reset_if_cancelled() || (stage == Stage::Retiring && is_stalled) {
                    return;
                }
                let delivery = socket.delivery().unwrap_or_default();
                socket.fit_queue(delivery);
                tick.as_mut().reset(Instant::now() + Watchdog::interval(phase));
                watchdog.judge(phase, delivery, server.clock.steady(), server.idle_limit())
            }
        };
        match action {
            WatchdogAction::Keep => {}
            WatchdogAction::Retire => connection.as_mut().graceful_shutdown(),
            WatchdogAction::Drop => return,
        }
        if stage == Stage::Draining && awaited.is_some() {
            // Nothing wakes this task when a reply ends, so it ticks faster.
            awaited.take_if(|_| !activity.is_finishing());
            tick.as_mut().reset(Instant::now() + DRAIN_POLL);
        } else if stage == Stage::Retiring {
            writes = activity.writes.load(Relaxed);
            tick.as_mut().reset(Instant::now() + LAST_WAIT);
        }
    }
}

/// What a new stage of the shutdown does to a connection.
fn obey(stage: Stage, activity: &Activity, is_awaited: bool) -> WatchdogAction {
    let has_outlasted = (is_awaited && activity.is_finishing()) || activity.has_an_endless_reply();
    match stage {
        Stage::Serving => WatchdogAction::Keep,
        Stage::Closing if has_outlasted => WatchdogAction::Drop,
        // HTTP/2 can be retired without failing a request that is on its way.
        Stage::Draining | Stage::Closing if activity.http2.load(Relaxed) => WatchdogAction::Retire,
        Stage::Draining | Stage::Closing => {
            activity.is_last.store(true, Relaxed);
            WatchdogAction::Keep
        }
        Stage::Retiring => WatchdogAction::Retire,
        Stage::Stopped => WatchdogAction::Drop,
    }
}
