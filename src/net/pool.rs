//! HTTP/1.1 connections to one origin, kept for reuse.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use http_body_util::Full;

use super::driver::Driver;
use super::reply::Reply;
use super::{Body, Connector, root_cause};
use crate::config::Origin;
use crate::sync::lock;

const MAX_IDLE: usize = 256;
/// An idle connection is closed at its fifth sweep: before the minute that load balancers allow.
const SWEEP: Duration = Duration::from_secs(10);
const MAX_SWEEPS: u8 = 5;
const BUFFER: usize = 256 << 10;
/// A connection that may fall silent keeps its last buffer, so that is small.
const QUIET_BUFFER: usize = 16 << 10;

pub struct Pool {
    pub origin: Origin,
    connector: Arc<Connector>,
    pub patience: Patience,
    host: Option<HeaderValue>,
    /// With the number of sweeps that each has seen.
    idle: Mutex<Vec<(Driver, u8)>>,
}

#[derive(Clone, Copy)]
pub enum Patience {
    Limited {
        response: Duration,
        idle: Duration,
    },
    /// Its connections are never used again. A stale one could not be told from one that broke after
    /// hours of waiting, and sending the request once more would hide that break.
    Endless,
}

/// A request that can be sent more than once.
#[derive(Clone)]
pub struct Outbound {
    pub method: Method,
    pub target: PathAndQuery,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// Whether the other side may have a request, as of this moment.
#[derive(Default)]
pub struct Sent(AtomicBool);

impl Sent {
    pub fn get(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub fn set(&self, sent: bool) {
        self.0.store(sent, Relaxed);
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum SendError {
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("no connection within upstream.connect_timeout")]
    ConnectTimeout,
    #[error("the connection broke before a reply: {0}")]
    Broken(String),
    #[error("no reply within upstream.response_timeout")]
    Timeout,
}

impl Pool {
    pub fn new(origin: Origin, connector: Arc<Connector>, patience: Patience) -> Arc<Self> {
        let host = HeaderValue::from_str(origin.authority.as_str()).ok();
        let pool = Arc::new(Self { origin, connector, patience, host, idle: Mutex::default() });
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        pool
    }

    pub async fn send(
        self: &Arc<Self>,
        request: &Outbound,
        bearer: Option<&HeaderValue>,
    ) -> Result<Response<Body>, SendError> {
        self.send_noting(request, bearer, &Sent::default()).await
    }

    /// Every request of ours only reads, so one that meets a stale connection is sent once more.
    pub async fn send_noting(
        self: &Arc<Self>,
        request: &Outbound,
        bearer: Option<&HeaderValue>,
        sent: &Sent,
    ) -> Result<Response<Body>, SendError> {
        if let Some(connection) = self.checkout() {
            sent.set(true);
            match self.exchange(connection, request, bearer).await {
                Err(SendError::Broken(_)) => sent.set(false),
                outcome => return outcome,
            }
        }
        // Boxed, because a TLS handshake's state would be copied with every request's future.
        let connection = Box::pin(self.open()).await?;
        sent.set(true);
        self.exchange(connection, request, bearer).await
    }

    fn checkout(&self) -> Option<Driver> {
        std::iter::from_fn(|| lock(&self.idle).pop())
            .find_map(|(mut driver, _)| driver.is_usable().then_some(driver))
    }

    async fn open(&self) -> Result<Driver, SendError> {
        let wire = self.connector.connect(&self.origin).await?;
        let buffer = if matches!(self.patience, Patience::Endless) { QUIET_BUFFER } else { BUFFER };
        Driver::new(wire, buffer).await.map_err(|error| SendError::Connect(root_cause(&error)))
    }

    async fn exchange(
        self: &Arc<Self>,
        mut connection: Driver,
        outbound: &Outbound,
        bearer: Option<&HeaderValue>,
    ) -> Result<Response<Body>, SendError> {
        let mut request = Request::new(Full::new(outbound.body.clone()));
        *request.method_mut() = outbound.method.clone();
        *request.uri_mut() = outbound.target.clone().into();
        *request.headers_mut() = outbound.headers.clone();
        let headers = request.headers_mut();
        headers.extend(self.host.clone().map(|host| (header::HOST, host)));
        headers.extend(bearer.map(|bearer| (header::AUTHORIZATION, bearer.clone())));
        if !outbound.body.is_empty() || outbound.method == Method::POST {
            headers.insert(header::CONTENT_LENGTH, outbound.body.len().into());
        }

        let mut reply = pin!(connection.send(request));
        let reply = std::future::poll_fn(|cx| connection.poll(cx, |cx| reply.as_mut().poll(cx)));
        let reply = match self.patience {
            Patience::Endless => reply.await,
            Patience::Limited { response, .. } => {
                tokio::time::timeout(response, reply).await.map_err(|_| SendError::Timeout)?
            }
        };
        let reply = reply.map_err(|error| SendError::Broken(root_cause(&error)))?;
        Ok(reply.map(|body| Body::Upstream(Reply::new(body, connection, self.clone()))))
    }

    /// Takes back a connection whose reply has ended.
    pub(super) fn check_in(&self, connection: Driver) {
        if matches!(self.patience, Patience::Limited { .. }) {
            let mut idle = lock(&self.idle);
            if idle.len() < MAX_IDLE {
                idle.push((connection, 0));
            }
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP).await;
        let Some(pool) = pool.upgrade() else { return };
        lock(&pool.idle).retain_mut(|(connection, sweeps)| {
            *sweeps += 1;
            *sweeps < MAX_SWEEPS && connection.is_usable()
        });
    }
}
