//! A listener: accepts HTTP/1.1 and HTTP/2, bounds its connections, and drains.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{HeaderValue, Request, Response, Version, header};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use super::inbound::{Activity, Socket};
use super::tls::Identity;
use super::watchdog::{Verdict, Watchdog};
use super::wire::Wire;
use super::{KEEPALIVE, KEEPALIVE_PROBES};
use crate::clock::{Clock, secs};
use crate::config;

/// A request head that does not fit gets 431, and more of a reply is read only while less than this
/// waits for the caller.
const BUFFER: usize = 32 << 10;
const HANDSHAKE_LIMIT: Duration = secs(5);

pub trait Handler: Send + Sync + 'static {
    type Body: http_body::Body<Data = Bytes> + Send + Unpin + 'static;

    fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: Peer,
    ) -> impl Future<Output = Response<Self::Body>> + Send + 'static;
}

/// The caller's address, as text for the log.
#[derive(Clone)]
pub struct Peer(pub Arc<str>);

pub struct Server {
    pub address: SocketAddr,
    pub identity: Option<Arc<Identity>>,
    tls: Option<TlsAcceptor>,
    http: auto::Builder<TokioExecutor>,
    max_connections: u32,
    places: Arc<Semaphore>,
    orders: watch::Sender<Orders>,
    clock: Clock,
}

#[derive(Clone, Copy, Default)]
struct Orders {
    draining: bool,
    stopped: bool,
    cuts: u64,
}

impl Server {
    pub fn bind(
        settings: &config::Listener,
        max_connections: u32,
        clock: Clock,
    ) -> io::Result<(Arc<Self>, TcpListener)> {
        let socket =
            if settings.address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(settings.address)?;
        let listener = socket.listen(4096)?;
        let mut http = auto::Builder::new(TokioExecutor::new());
        http.http1().header_read_timeout(None).max_buf_size(BUFFER);
        http.http2().max_header_list_size(BUFFER as u32).max_send_buf_size(BUFFER);
        let identity = settings.identity.clone().map(|key| Arc::new(Identity(key.into())));
        let server = Self {
            address: listener.local_addr()?,
            tls: identity.clone().map(Identity::acceptor).transpose()?,
            identity,
            http,
            max_connections,
            places: Arc::new(Semaphore::new(max_connections as usize)),
            orders: watch::Sender::default(),
            clock,
        };
        Ok((Arc::new(server), listener))
    }

    pub fn url(&self) -> String {
        config::local_url(self.address, self.tls.is_some())
    }

    /// Accepts until the drain begins.
    pub async fn run<H: Handler>(self: Arc<Self>, listener: TcpListener, handler: Arc<H>) {
        let accept = async {
            while let Ok(place) = self.places.clone().acquire_owned().await {
                match listener.accept().await {
                    Ok((stream, peer)) => {
                        let connection = self.clone().connection(stream, peer, handler.clone());
                        tokio::spawn(connection.map(|()| drop(place)));
                    }
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        warn!(%error, "cannot accept a connection; if this lasts, raise the limit on open files");
                        tokio::time::sleep(Duration::from_millis(250)).await;
                    }
                }
            }
        };
        let mut orders = self.orders.subscribe();
        tokio::select! {
            () = accept => {}
            _ = orders.wait_for(|orders| orders.draining) => {}
        }
    }

    /// Aborts every request in progress.
    pub fn cut(&self) {
        self.orders.send_modify(|orders| orders.cuts += 1);
    }

    /// Stops accepting, lets running requests finish for up to `limit`, and aborts the rest.
    pub async fn drain(&self, limit: Duration) {
        self.orders.send_modify(|orders| orders.draining = true);
        let mut closed = pin!(self.places.acquire_many(self.max_connections));
        if tokio::time::timeout(limit, &mut closed).await.is_err() {
            warn!("aborting the requests that outlasted server.drain");
            self.orders.send_modify(|orders| orders.stopped = true);
            let _ = tokio::time::timeout(secs(1), closed).await;
        }
    }

    /// The last eighth of the places turns over quickly, so that probes always find one.
    fn is_crowded(&self) -> bool {
        self.places.available_permits() < self.max_connections as usize / 8
    }

    async fn connection<H: Handler>(
        self: Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        handler: Arc<H>,
    ) {
        let keepalive = socket2::TcpKeepalive::new()
            .with_time(KEEPALIVE)
            .with_interval(KEEPALIVE)
            .with_retries(KEEPALIVE_PROBES);
        // These fail only on a connection that is already gone.
        let _ = socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive);
        let _ = stream.set_nodelay(true);
        let activity = Activity::new(self.tls.is_some());
        let socket = Socket { stream, activity: activity.clone() };
        let wire: Box<dyn Wire> = match &self.tls {
            None => Box::new(socket),
            Some(tls) => {
                match tokio::time::timeout(HANDSHAKE_LIMIT, Box::pin(tls.accept(socket))).await {
                    Ok(Ok(stream)) => Box::new(stream),
                    _ => return,
                }
            }
        };

        let peer = Peer(peer.to_string().into());
        let service = service_fn(|request: Request<Incoming>| {
            let running = activity.begin(request.version());
            let close = request.version() != Version::HTTP_2 && self.is_crowded();

            // Boxed, or its kilobytes would be copied at each layer on the way into hyper.
            Box::pin(handler.clone().handle(request, peer.clone())).map(move |mut response| {
                if close {
                    response
                        .headers_mut()
                        .insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
                Ok::<_, Infallible>(running.reply(response))
            })
        });
        let mut connection = pin!(self.http.serve_connection(TokioIo::new(wire), service));
        let mut watchdog = Watchdog::default();
        let mut tick = pin!(tokio::time::sleep(secs(1)));
        let mut orders = self.orders.subscribe();
        let mut cuts = orders.borrow().cuts;
        orders.mark_changed();
        loop {
            let verdict = tokio::select! {
                biased;
                _ = &mut connection => return,
                _ = orders.changed() => {
                    let orders = *orders.borrow_and_update();
                    let cut = std::mem::replace(&mut cuts, orders.cuts) != orders.cuts && activity.is_running();
                    match orders {
                        _ if cut || orders.stopped => Verdict::Drop,
                        Orders { draining: true, .. } => Verdict::Retire,
                        _ => Verdict::Keep,
                    }
                }
                () = &mut tick => {
                    let phase = activity.phase();
                    tick.as_mut().reset(Instant::now() + Watchdog::interval(phase));
                    watchdog.judge(phase, self.clock.now(), self.is_crowded())
                }
            };
            match verdict {
                Verdict::Keep => {}
                Verdict::Retire => connection.as_mut().graceful_shutdown(),
                Verdict::Drop => return,
            }
        }
    }
}
