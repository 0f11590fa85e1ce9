//! HTTP/1.1 connections to one origin, kept for reuse.
//!
//! A request is sent again, on a new connection, only if upstream had closed the idle one or if the next hop
//! does not acknowledge it within `upstream.connect_timeout`. One that upstream is slow to answer never is.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use http::{HeaderValue, Response};
use hyper::body::Incoming;

use super::attempts::{Attempts, Opening};
use super::http1::Http1Connection;
use super::idle::IdleConnections;
use super::reply::Reply;
use super::{Body, Connector, SendError, Sent, UpstreamRequest};
use crate::base::{Origin, lock};

const SWEEP: Duration = Duration::from_secs(10);
const BUFFER: usize = 256 << 10;
/// A connection that may fall silent keeps its last buffer, so that is small.
const QUIET_BUFFER: usize = 16 << 10;

/// The way to one origin, for requests that only read.
pub struct Pool {
    pub origin: Origin,
    /// `None` for streams, whose connections are also never used again. A stale one could not be told
    /// from one that broke after hours of waiting, and sending once more would hide that break.
    pub timeouts: Option<Timeouts>,
    connector: Arc<Connector>,
    host: Option<HeaderValue>,
    idle: Mutex<IdleConnections>,
}

/// How long upstream may be silent.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// Before the reply's head.
    pub response: Duration,
    /// Within its body.
    pub idle: Duration,
}

/// A connection for one request.
enum Lease {
    New(Box<Http1Connection>),
    /// A connection that has been open for a while, and may be stale.
    Used(Box<Http1Connection>),
}

impl Pool {
    pub fn new(origin: Origin, connector: Arc<Connector>, timeouts: Option<Timeouts>) -> Arc<Self> {
        let host = HeaderValue::from_str(origin.authority.as_str()).ok();
        let pool = Arc::new(Self { origin, connector, timeouts, host, idle: Mutex::default() });
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        pool
    }

    pub async fn send(
        self: &Arc<Self>,
        request: &UpstreamRequest,
        bearer: Option<&HeaderValue>,
    ) -> Result<Response<Body>, SendError> {
        self.send_noting(request, bearer, &Sent::default()).await
    }

    /// A request that meets a stale connection is sent once more, on a new one.
    pub async fn send_noting(
        self: &Arc<Self>,
        request: &UpstreamRequest,
        bearer: Option<&HeaderValue>,
        sent: &Sent,
    ) -> Result<Response<Body>, SendError> {
        // Boxed, because most requests find an idle connection and need no room for the rest.
        let mut lease = match self.take_idle() {
            Some(connection) => Lease::Used(connection),
            None => Box::pin(self.first_to_come()).await?,
        };
        loop {
            let may_be_stale = matches!(lease, Lease::Used(_));
            let (Lease::New(mut connection) | Lease::Used(mut connection)) = lease;
            let timeout = self.timeouts.map(|timeouts| timeouts.response);
            sent.set(true);
            match connection.exchange(request.to_request(self.host.as_ref(), bearer), timeout).await
            {
                Ok(response) => return Ok(response.map(|body| self.body(body, connection))),
                Err(SendError::Broken(_)) if may_be_stale => {}
                // Whatever lost this connection has probably lost the others, and each costs a wait.
                Err(SendError::Unacknowledged) if may_be_stale => lock(&self.idle).close_all(),
                Err(error) => return Err(error),
            }
            drop(connection);
            sent.set(false);
            lease = Lease::New(Box::pin(self.open_or_finish()).await?);
        }
    }

    fn take_idle(&self) -> Option<Box<Http1Connection>> {
        std::iter::from_fn(|| lock(&self.idle).take_idle())
            .find_map(|mut connection| connection.is_usable().then_some(connection))
    }

    /// A new connection, or one that another request frees first. A busy server may keep new ones
    /// waiting for seconds while it answers promptly on those that it has.
    async fn first_to_come(&self) -> Result<Lease, SendError> {
        if self.timeouts.is_none() {
            return self.open().await.map(Lease::New);
        }
        let freed = lock(&self.idle).wait();
        let mut attempts = self.attempts();
        tokio::select! {
            biased;
            Ok(connection) = freed => {
                let mut idle = lock(&self.idle);
                attempts.unfinished().for_each(|opening| idle.leave_unfinished(opening));
                Ok(Lease::Used(connection))
            }
            opened = attempts.first(|| self.open()) => opened.map(Lease::New),
        }
    }

    async fn open_or_finish(&self) -> Result<Box<Http1Connection>, SendError> {
        self.attempts().first(|| self.open()).await
    }

    fn attempts(&self) -> Attempts {
        Attempts::new(lock(&self.idle).take_unfinished())
    }

    fn open(&self) -> Opening {
        let buffer = if self.timeouts.is_some() { BUFFER } else { QUIET_BUFFER };
        let connector = self.connector.clone();
        let origin = self.origin.clone();
        Box::pin(async move { Http1Connection::open(&connector, &origin, buffer).await })
    }

    fn body(self: &Arc<Self>, body: Incoming, connection: Box<Http1Connection>) -> Body {
        let pool = self.timeouts.is_some().then(|| self.clone());
        Body::Upstream(Reply::new(body, connection, pool))
    }

    /// Takes back a connection whose reply has ended.
    pub(super) fn check_in(&self, connection: Box<Http1Connection>) {
        lock(&self.idle).free(connection);
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP).await;
        let Some(pool) = pool.upgrade() else { return };
        lock(&pool.idle).sweep();
    }
}
