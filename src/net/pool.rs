//! HTTP/1.1 connections to one origin, kept for reuse.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use http::{HeaderValue, Response};

use super::driver::Driver;
use super::reply::Reply;
use super::{Body, Connector, Outbound, SendError, Sent};
use crate::config::Origin;
use crate::sync::lock;

const MAX_IDLE: usize = 256;
/// An idle connection is closed at its fifth sweep: before the minute that load balancers allow.
const SWEEP: Duration = Duration::from_secs(10);
const MAX_SWEEPS: u8 = 5;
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
    idle: Mutex<Vec<Idle>>,
}

/// How long upstream may be silent.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// Before the reply's head.
    pub response: Duration,
    /// Within its body.
    pub idle: Duration,
}

struct Idle {
    connection: Driver,
    sweeps: u8,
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
        request: &Outbound,
        bearer: Option<&HeaderValue>,
    ) -> Result<Response<Body>, SendError> {
        self.send_noting(request, bearer, &Sent::default()).await
    }

    /// A request that meets a stale connection is sent once more, on a new one.
    pub async fn send_noting(
        self: &Arc<Self>,
        request: &Outbound,
        bearer: Option<&HeaderValue>,
        sent: &Sent,
    ) -> Result<Response<Body>, SendError> {
        if let Some(connection) = self.checkout() {
            sent.set(true);
            match self.exchange(connection, request, bearer).await {
                Err(SendError::Broken(_)) => {}
                // Whatever lost this connection has probably lost the others, and each costs a wait.
                Err(SendError::Unacknowledged) => lock(&self.idle).clear(),
                outcome => return outcome,
            }
            sent.set(false);
        }
        // Boxed, because a TLS handshake's state would be copied with every request's future.
        let connection = Box::pin(self.open()).await?;
        sent.set(true);
        self.exchange(connection, request, bearer).await
    }

    fn checkout(&self) -> Option<Driver> {
        std::iter::from_fn(|| lock(&self.idle).pop())
            .find_map(|mut idle| idle.connection.is_usable().then_some(idle.connection))
    }

    async fn open(&self) -> Result<Driver, SendError> {
        let buffer = if self.timeouts.is_some() { BUFFER } else { QUIET_BUFFER };
        Driver::open(&self.connector, &self.origin, buffer).await
    }

    async fn exchange(
        self: &Arc<Self>,
        mut connection: Driver,
        request: &Outbound,
        bearer: Option<&HeaderValue>,
    ) -> Result<Response<Body>, SendError> {
        let request = request.to_request(self.host.as_ref(), bearer);
        let timeout = self.timeouts.map(|timeouts| timeouts.response);
        let response = connection.exchange(request, timeout).await?;
        let pool = self.timeouts.is_some().then(|| self.clone());
        Ok(response.map(|body| Body::Upstream(Reply::new(body, connection, pool))))
    }

    /// Takes back a connection whose reply has ended.
    pub(super) fn check_in(&self, connection: Driver) {
        let mut idle = lock(&self.idle);
        if idle.len() < MAX_IDLE {
            idle.push(Idle { connection, sweeps: 0 });
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP).await;
        let Some(pool) = pool.upgrade() else { return };
        lock(&pool.idle).retain_mut(|idle| {
            idle.sweeps += 1;
            idle.sweeps < MAX_SWEEPS && idle.connection.is_usable()
        });
    }
}
