//! HTTP/1.1 connections to one origin, kept for reuse.

use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use http_body::Body as _;
use http_body_util::Full;
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep};

use super::driver::Driver;
use super::{Body, Connector, Cut, gather, root_cause};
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
        let (reply, idle) = match self.patience {
            Patience::Endless => (reply.await, None),
            Patience::Limited { response, idle } => (
                tokio::time::timeout(response, reply).await.map_err(|_| SendError::Timeout)?,
                Some(idle),
            ),
        };
        let reply = reply.map_err(|error| SendError::Broken(root_cause(&error)))?;
        let connection = Some(connection);
        let pool = self.clone();
        Ok(reply.map(|body| {
            Body::Upstream(Reply {
                body,
                connection,
                pool,
                idle,
                timer: None,
                waiting: false,
                ended: false,
            })
        }))
    }
}

/// A reply's body, with the connection that it arrives on.
pub struct Reply {
    body: Incoming,
    connection: Option<Driver>,
    pool: Arc<Pool>,
    idle: Option<Duration>,
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
    ended: bool,
}

impl Reply {
    pub(super) fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Cut>>> {
        let Some(connection) = &mut self.connection else { return Poll::Ready(None) };
        let frame = connection.poll(cx, |cx| Pin::new(&mut self.body).poll_frame(cx));
        let Poll::Ready(frame) = frame else {
            return self.poll_stall(cx).map(|cut| Some(Err(cut)));
        };
        self.waiting = false;
        // Trailers, like the end, come after the last byte.
        let chunk = frame.and_then(|frame| frame.map(|frame| frame.into_data().ok()).transpose());
        self.ended = chunk.is_none();
        Poll::Ready(chunk.map(|chunk| chunk.map_err(|error| Cut::Broken(root_cause(&error)))))
    }

    pub(super) fn remaining(&self) -> Option<u64> {
        self.body.size_hint().exact()
    }

    /// Only time spent waiting for upstream counts, never time spent waiting for a slow caller.
    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<Cut> {
        let began = !std::mem::replace(&mut self.waiting, true);
        if began {
            gather::expect_more();
        }
        let Some(idle) = self.idle else { return Poll::Pending };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(idle)));
        if began {
            timer.as_mut().reset(Instant::now() + idle);
        }
        timer.as_mut().poll(cx).map(|()| Cut::Stalled)
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        let is_reusable = matches!(self.pool.patience, Patience::Limited { .. })
            && (self.ended || self.body.is_end_stream());
        if let Some(connection) = self.connection.take().filter(|_| is_reusable) {
            let mut idle = lock(&self.pool.idle);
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
