//! HTTP/1.1 connections to one origin, kept for reuse.
//!
//! A connection has no task of its own: whoever waits for its reply drives it. That saves a
//! hand-over between tasks for every chunk, and dropping a reply closes its connection at once.

use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, header};
use http_body::Body as _;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, Sleep};

use super::wire::Wire;
use super::{Body, Connector, Cut, root_cause};
use crate::config::Origin;
use crate::sync::lock;

const MAX_IDLE: usize = 256;
/// An idle connection is closed at its fifth sweep: before the minute that load balancers allow.
const SWEEP: Duration = Duration::from_secs(10);
const MAX_SWEEPS: u8 = 5;
/// Bounds a reply's headers, and each chunk of its body.
const BUFFER: usize = 256 << 10;
/// A connection that may fall silent keeps its last buffer, so that is small.
const QUIET_BUFFER: usize = 16 << 10;

pub struct Pool {
    pub origin: Origin,
    connector: Arc<Connector>,
    pub patience: Patience,
    host: Option<HeaderValue>,
    #[expect(
        clippy::vec_box,
        reason = "connections are large, and move in and out with every request"
    )]
    idle: Mutex<Vec<Box<Connection>>>,
}

#[derive(Clone, Copy)]
pub enum Patience {
    Limited { response: Duration, idle: Duration },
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

    /// Every request of ours only reads, so one that meets a stale connection is sent once more.
    pub async fn send(
        self: &Arc<Self>,
        request: &Outbound,
        bearer: Option<&HeaderValue>,
    ) -> Result<Response<Body>, SendError> {
        if let Some(connection) = std::future::poll_fn(|cx| Poll::Ready(self.checkout(cx))).await {
            match self.exchange(connection, request, bearer).await {
                Err(SendError::Broken(_)) => {}
                outcome => return outcome,
            }
        }
        // Boxed, because a TLS handshake's state would be copied with every request's future.
        let connection = Box::pin(self.open()).await?;
        self.exchange(connection, request, bearer).await
    }

    fn checkout(&self, cx: &mut Context<'_>) -> Option<Box<Connection>> {
        loop {
            let mut connection = lock(&self.idle).pop()?;
            if connection.is_usable(cx) {
                return Some(connection);
            }
        }
    }

    async fn open(&self) -> Result<Box<Connection>, SendError> {
        let wire = TokioIo::new(self.connector.connect(&self.origin).await?);
        let buffer = if matches!(self.patience, Patience::Endless) { QUIET_BUFFER } else { BUFFER };
        let handshake = http1::Builder::new().max_buf_size(buffer).handshake(wire).await;
        let (sender, driver) = handshake.map_err(|error| SendError::Connect(root_cause(&error)))?;
        Ok(Box::new(Connection { sender, driver: Some(driver), sweeps: 0 }))
    }

    async fn exchange(
        self: &Arc<Self>,
        mut connection: Box<Connection>,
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

        let mut reply = pin!(connection.sender.send_request(request));
        let reply = std::future::poll_fn(|cx| {
            connection.drive(cx);
            reply.as_mut().poll(&mut unwatched())
        });
        let (reply, idle) = match self.patience {
            Patience::Endless => (reply.await, None),
            Patience::Limited { response, idle } => (
                tokio::time::timeout(response, reply).await.map_err(|_| SendError::Timeout)?,
                Some(idle),
            ),
        };
        let reply = reply.map_err(|error| SendError::Broken(root_cause(&error)))?;
        let (connection, pool) = (Some(connection), self.clone());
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
    connection: Option<Box<Connection>>,
    pool: Arc<Pool>,
    idle: Option<Duration>,
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
    ended: bool,
}

impl Reply {
    pub(super) fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Cut>>> {
        let mut frame = Pin::new(&mut self.body).poll_frame(&mut unwatched());
        if let (Poll::Pending, Some(connection)) = (&frame, &mut self.connection) {
            connection.drive(cx);
            frame = Pin::new(&mut self.body).poll_frame(&mut unwatched());
        }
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
        let Some(idle) = self.idle else { return Poll::Pending };
        let timer = self.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(idle)));
        if !std::mem::replace(&mut self.waiting, true) {
            timer.as_mut().reset(Instant::now() + idle);
        }
        timer.as_mut().poll(cx).map(|()| Cut::Stalled)
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(mut connection) =
            self.connection.take().filter(|_| self.ended || self.body.is_end_stream())
        {
            connection.sweeps = 0;
            let mut idle = lock(&self.pool.idle);
            if idle.len() < MAX_IDLE {
                idle.push(connection);
            }
        }
    }
}

type Driver = http1::Connection<TokioIo<Box<dyn Wire>>, Full<Bytes>>;

struct Connection {
    sender: http1::SendRequest<Full<Bytes>>,
    driver: Option<Driver>,
    sweeps: u8,
}

impl Connection {
    /// An error reaches the request through its reply or body, once the driver is dropped.
    fn drive(&mut self, cx: &mut Context<'_>) {
        if self.driver.as_mut().is_some_and(|driver| Pin::new(driver).poll(cx).is_ready()) {
            self.driver = None;
        }
    }

    fn is_usable(&mut self, cx: &mut Context<'_>) -> bool {
        self.drive(cx);
        self.driver.is_some() && self.sender.is_ready()
    }
}

/// For polling what only `drive` can advance, and `drive` has the real waker.
fn unwatched() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP).await;
        let Some(pool) = pool.upgrade() else { return };
        lock(&pool.idle).retain_mut(|connection| {
            connection.sweeps += 1;
            connection.sweeps < MAX_SWEEPS && connection.is_usable(&mut unwatched())
        });
    }
}
