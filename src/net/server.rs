//! A listener: accepts HTTP/1.1 and HTTP/2, bounds its connections, and drains.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::extract::Request;
use axum::response::Response;
use futures_util::FutureExt;
use hyper_util::server::conn::auto;
use rustls::sign::CertifiedKey;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tower::Service;
use tracing::warn;

use super::Wire;
use super::http2::Executor;
use super::socket::Socket;
use super::tls::Identity;
use super::{caller, tls_failure};
use crate::base::Throttle;
use crate::base::clock::{Clock, secs};

/// A request head that does not fit gets 431, and more of a reply is read only while less than this
/// waits for the caller.
const BUFFER: usize = 32 << 10;
const HANDSHAKE_LIMIT: Duration = secs(5);
/// The stages that close a port, each with the longest time that it lasts.
const CLOSE: [(Stage, Duration); 3] = [
    (Stage::Closing, Duration::from_millis(200)),
    (Stage::Retiring, secs(5)),
    (Stage::Stopped, secs(1)),
];

/// What answers on a port, such as an axum `Router`. It must always be ready.
pub trait Routes:
    Service<Request, Response = Response, Error = Infallible, Future: Send> + Clone + Send + 'static
{
}

impl<S> Routes for S where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send>
        + Clone
        + Send
        + 'static
{
}

/// One port. The service port and the admin port differ only in their routes.
pub struct Server {
    pub address: SocketAddr,
    pub identity: Option<Arc<Identity>>,
    pub(super) http: auto::Builder<Executor>,
    pub(super) shutdown: watch::Sender<Shutdown>,
    /// Each connection that the drain waits for has a receiver.
    pub(super) awaited: watch::Sender<()>,
    pub(super) clock: Clock,
    tls: Option<TlsAcceptor>,
    max_connections: u32,
    places: Arc<Semaphore>,
    idle_timeout_ms: AtomicU64,
    /// Anyone can fail a handshake.
    handshake_warnings: Throttle<1, 10>,
}

/// The signal that ends connections.
#[derive(Clone, Copy, Default)]
pub(super) struct Shutdown {
    pub stage: Stage,
    /// How often the requests in progress were to be aborted.
    pub cuts: u64,
}

/// How far a port's shutdown has come.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) enum Stage {
    #[default]
    Serving,
    /// The port still serves, and tells each caller not to use its connection again.
    Draining,
    /// No connection is accepted, and those that outlasted the drain are aborted. An idle one stays open,
    /// as a request may be on its way.
    Closing,
    /// Each connection closes after its last reply, or as soon as it only waits for its caller.
    Retiring,
    Stopped,
}

impl Server {
    pub fn new(
        socket: std::net::TcpListener,
        identity: Option<Arc<CertifiedKey>>,
        max_connections: u32,
        clock: Clock,
    ) -> io::Result<(Arc<Self>, TcpListener)> {
        socket.set_nonblocking(true)?;
        let listener = TcpListener::from_std(socket)?;
        let mut http = auto::Builder::new(Executor);
        http.http1().header_read_timeout(None).max_buf_size(BUFFER);
        http.http2().max_header_list_size(BUFFER as u32).max_send_buf_size(BUFFER);
        let identity = identity.map(|key| Arc::new(Identity(key.into())));
        let server = Self {
            address: listener.local_addr()?,
            tls: identity.clone().map(Identity::acceptor).transpose()?,
            identity,
            http,
            max_connections,
            places: Arc::new(Semaphore::new(max_connections as usize)),
            shutdown: watch::Sender::default(),
            awaited: watch::Sender::default(),
            idle_timeout_ms: AtomicU64::default(),
            handshake_warnings: Throttle::default(),
            clock,
        };
        Ok((Arc::new(server), listener))
    }

    pub fn url(&self) -> String {
        local_url(self.address, self.tls.is_some())
    }

    pub fn set_idle_timeout(&self, timeout: Duration) {
        self.idle_timeout_ms.store(timeout.as_millis() as u64, Relaxed);
    }

    /// Accepts until the port closes.
    pub async fn run(self: Arc<Self>, listener: TcpListener, routes: impl Routes) {
        let server = self.clone();
        let accept = async move {
            while let Ok(place) = server.places.clone().acquire_owned().await {
                match listener.accept().await {
                    Ok((stream, peer)) => {
                        let connection = caller::serve(
                            server.clone(),
                            Socket::new(stream),
                            peer,
                            routes.clone(),
                        );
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
        let mut shutdown = self.shutdown.subscribe();
        tokio::select! {
            () = accept => {}
            _ = shutdown.wait_for(|shutdown| shutdown.stage >= Stage::Closing) => {}
        }
    }

    /// Aborts every request in progress.
    pub fn cut(&self) {
        self.shutdown.send_modify(|shutdown| shutdown.cuts += 1);
    }

    /// Serves on until the requests that are running now have ended, or for `limit`. It does not wait for
    /// [endless](super::DownstreamHandle::endless) ones.
    pub async fn drain(&self, limit: Duration) {
        self.shutdown.send_modify(|shutdown| shutdown.stage = Stage::Draining);
        if timeout(limit, self.awaited.closed()).await.is_err() {
            warn!(port = self.address.port(), "aborting the requests that outlasted the drain");
        }
    }

    /// Follows the drain. It is brief, since nobody is served who connects meanwhile.
    pub async fn close(&self) {
        let mut closed = pin!(self.places.acquire_many(self.max_connections));
        for (stage, limit) in CLOSE {
            if stage == Stage::Stopped {
                warn!(port = self.address.port(), "aborting the last requests");
            }
            self.shutdown.send_modify(|shutdown| shutdown.stage = stage);
            if timeout(limit, &mut closed).await.is_ok() {
                return;
            }
        }
    }

    /// The last eighth of the places turns over quickly, so that probes always find one.
    pub(super) fn is_crowded(&self) -> bool {
        self.places.available_permits() < self.max_connections as usize / 8
    }

    /// In a crowded server, idle connections make room at once.
    pub(super) fn idle_limit(&self) -> Duration {
        match self.is_crowded() {
            true => Duration::ZERO,
            false => Duration::from_millis(self.idle_timeout_ms.load(Relaxed)),
        }
    }

    /// Shakes hands, if the port has TLS.
    pub(super) async fn handshake(
        &self,
        socket: Socket,
        peer: SocketAddr,
    ) -> Option<Box<dyn Wire>> {
        let Some(tls) = &self.tls else { return Some(Box::new(socket)) };
        // Boxed, or every connection would keep room for a handshake.
        let handshake = Box::pin(tls.accept(socket));
        let mut shutdown = self.shutdown.subscribe();
        let outcome = tokio::select! {
            outcome = timeout(HANDSHAKE_LIMIT, handshake) => outcome.ok()?,
            _ = shutdown.wait_for(|shutdown| shutdown.stage >= Stage::Retiring) => return None,
        };
        let error = match outcome {
            Ok(stream) => return Some(Box::new(stream)),
            Err(error) => tls_failure::of_caller(&error)?,
        };
        if self.handshake_warnings.allows(self.clock.now()) {
            warn!(port = self.address.port(), %peer, error, "a caller's TLS handshake failed");
        }
        None
    }
}

/// The URL at which this machine reaches a listener of its own.
pub fn local_url(mut address: SocketAddr, https: bool) -> String {
    if address.ip().is_unspecified() {
        let loopback =
            if address.is_ipv4() { [127, 0, 0, 1].into() } else { Ipv6Addr::LOCALHOST.into() };
        address.set_ip(loopback);
    }
    format!("{}://{address}", if https { "https" } else { "http" })
}
