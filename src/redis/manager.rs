//! Keeps a connection to wherever the primary is.
//!
//! A connection that breaks gets one quick replacement. After that only the probe connects, and
//! everything else fails at once, so nothing waits twice for a Redis that is down or frozen.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use redis::{Cmd, FromRedisValue, cmd};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::connection::RESPONSE;
use super::dial::{Route, connect};
use super::{Address, scan};
use crate::base::health::{Error, Result};
use crate::base::lock;

/// While there is a connection, a better one is looked for this often, and for no longer than this.
const RECONNECT: Duration = Duration::from_secs(3);

/// A script, so that an account that may not run them fails the probe.
const PROBE: &str = "redis.call('SET', KEYS[1], 1, 'PX', 10000)";

/// This process's way to the primary.
pub struct ConnectionManager {
    /// Tests that a server takes writes.
    write: Cmd,
    address: watch::Sender<Arc<Address>>,
    current: ArcSwapOption<Route>,
    connections: AtomicU64,
    /// Why there is no connection.
    failure: Mutex<Error>,
    reconnect_at: Mutex<Instant>,
}

impl ConnectionManager {
    /// `probe_key` takes the test writes.
    pub fn new(address: Address, probe_key: &str) -> Self {
        let mut write = cmd("EVAL");
        write.arg(PROBE).arg(1).arg(probe_key);
        Self {
            write,
            failure: Mutex::new(address.unreachable("not connected yet")),
            address: watch::Sender::new(Arc::new(address)),
            current: ArcSwapOption::empty(),
            connections: AtomicU64::default(),
            reconnect_at: Mutex::new(Instant::now()),
        }
    }

    pub fn is_cluster(&self) -> bool {
        self.address.borrow().is_cluster()
    }

    /// The old connection serves until the next probe has tried the new address.
    pub fn configure(&self, address: Address) {
        self.address.send_replace(Arc::new(address));
    }

    pub fn connections(&self) -> u64 {
        self.connections.load(Relaxed)
    }

    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        let mut route = self.current.load_full().ok_or_else(|| lock(&self.failure).clone())?;
        let mut outcome = route.connection.run(&route.address, command).await;
        if outcome.as_ref().is_err_and(|miss| miss.is_broken)
            && let Some(successor) = Box::pin(self.replace(&route)).await
        {
            route = successor;
            outcome = route.connection.run(&route.address, command).await;
        }
        let outcome = outcome.map_err(Error::from);
        if let Err(error @ Error::Unreachable(_)) = &outcome {
            self.disconnect(route, error.clone());
        }
        outcome
    }

    /// Deletes the keys that match a pattern, on every primary.
    pub async fn delete_all(&self, pattern: &str) -> Result<()> {
        let route = self.current.load_full().ok_or_else(|| lock(&self.failure).clone())?;
        scan::delete_all(&route, pattern).await
    }

    /// Fails unless every primary answers in time, and each of the `keys` can be read. The next probe then
    /// connects anew, and so learns of a failover.
    pub async fn reach_all(&self, keys: &[String], limit: Duration) -> Result<()> {
        let route = self.current.load_full().ok_or_else(|| lock(&self.failure).clone())?;
        let outcome = timeout(limit, scan::reach_all(&route, keys)).await;
        let outcome = outcome.unwrap_or_else(|_| Err(self.too_slow(limit)));
        if let Err(error) = &outcome {
            self.disconnect(route, error.clone());
        }
        outcome
    }

    /// For a wait that the caller has given up.
    pub fn too_slow(&self, limit: Duration) -> Error {
        self.address.borrow().unreachable(format_args!("no answer within {} ms", limit.as_millis()))
    }

    /// Tries a write, connecting first if need be.
    pub async fn probe(&self) -> Result<()> {
        let mut addresses = self.address.subscribe();
        let address = addresses.borrow_and_update().clone();
        if self.current.load().as_ref().is_some_and(|route| Arc::ptr_eq(&route.address, &address)) {
            match self.run(&self.write).await {
                // A primary that has become a replica refuses for ever, so look for another. Until
                // there is one, reading from this is better than nothing.
                Err(refusal @ Error::Refused(_)) => {
                    return if self.improve(&address).await { Ok(()) } else { Err(refusal) };
                }
                outcome => return outcome,
            }
        }
        let found = tokio::select! {
            found = connect(&address, &self.write) => found,
            _ = addresses.changed() => return Err(lock(&self.failure).clone()),
        };
        match found {
            Ok((route, answer)) => {
                self.install(route);
                answer
            }
            Err(error) => {
                *lock(&self.failure) = error.clone();
                self.current.store(None);
                Err(error)
            }
        }
    }

    /// A primary that was replaced while it ran takes writes for seconds more, and then loses them.
    pub async fn follow_sentinel(&self) {
        let Some(route) = self.current.load_full() else { return };
        let Some(sentinel) = &route.sentinel else { return };
        match sentinel.confirms(&route.address).await {
            Ok(true) => {}
            Ok(false) => self.disconnect(route.clone(), route.address.unreachable("it fails over")),
            // The primary serves on without its sentinels.
            Err(_) => drop(self.improve(&route.address).await),
        }
    }

    /// Changes to a new connection if one can be had that takes writes.
    async fn improve(&self, address: &Arc<Address>) -> bool {
        if Instant::now() < *lock(&self.reconnect_at) {
            return false;
        }
        let found = timeout(RECONNECT, connect(address, &self.write)).await;
        *lock(&self.reconnect_at) = Instant::now() + RECONNECT;
        let Ok(Ok((route, Ok(())))) = found else { return false };
        self.install(route);
        true
    }

    /// All who meet the broken connection share one attempt.
    async fn replace(&self, broken: &Route) -> Option<Arc<Route>> {
        let attempt = async || {
            let found = timeout(RESPONSE, connect(&broken.address, &self.write)).await;
            let (route, _) = found.ok()?.ok()?;
            Some(self.install(route))
        };
        broken.successor.get_or_init(attempt).await.clone()
    }

    fn install(&self, route: Route) -> Arc<Route> {
        let route = Arc::new(route);
        self.connections.fetch_add(1, Relaxed);
        self.current.store(Some(route.clone()));
        route
    }

    fn disconnect(&self, route: Arc<Route>, why: Error) {
        *lock(&self.failure) = why;
        self.current.compare_and_swap(&Some(route), None);
    }
}
