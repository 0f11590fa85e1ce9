//! Keeps a connection to wherever the primary is.
//!
//! Only the probe connects. Everything else fails at once while there is no connection, so nothing
//! waits twice for a Redis that is down or frozen.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{Cmd, ConnectionInfo, FromRedisValue};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::address::{Address, Topology};
use super::connection::Connection;
use super::sentinel::Sentinel;
use crate::store::{Error, Result};
use crate::sync::lock;

/// Between asking one sentinel or node and the next, so that a silent one costs little.
const STAGGER: Duration = Duration::from_millis(250);
/// While there is a connection, a better one is looked for this often, and for no longer than this.
const RECONNECT: Duration = Duration::from_secs(3);

pub struct Link {
    address: watch::Sender<Arc<Address>>,
    current: ArcSwapOption<Route>,
    connections: AtomicU64,
    /// Why there is no connection.
    failure: Mutex<Error>,
    reconnect_at: Mutex<Instant>,
}

/// A connection, and how it was found.
struct Route {
    address: Arc<Address>,
    connection: Connection,
    sentinel: Option<Sentinel>,
}

/// A route that answered the probe, and its answer.
type Candidate = (Route, Result<()>);

impl Link {
    pub fn new(address: Address) -> Self {
        Self {
            failure: Mutex::new(address.unreachable("not connected yet")),
            address: watch::Sender::new(Arc::new(address)),
            current: ArcSwapOption::empty(),
            connections: AtomicU64::default(),
            reconnect_at: Mutex::new(Instant::now()),
        }
    }

    /// The old connection serves until the next probe has tried the new address.
    pub fn configure(&self, address: Address) {
        self.address.send_replace(Arc::new(address));
    }

    pub fn connections(&self) -> u64 {
        self.connections.load(Relaxed)
    }

    pub async fn run<T: FromRedisValue>(&self, command: &Cmd) -> Result<T> {
        let route = self.current.load_full().ok_or_else(|| lock(&self.failure).clone())?;
        let outcome = route.connection.run(&route.address, command).await;
        if let Err(error @ Error::Unreachable(_)) = &outcome {
            self.disconnect(route, error.clone());
        }
        outcome
    }

    /// Runs `write`, connecting first if need be.
    pub async fn probe(&self, write: &Cmd) -> Result<()> {
        let mut addresses = self.address.subscribe();
        let address = addresses.borrow_and_update().clone();
        if self.current.load().as_ref().is_some_and(|route| Arc::ptr_eq(&route.address, &address)) {
            match self.run(write).await {
                // A primary that has become a replica refuses for ever, so look for another. Until
                // there is one, reading from this is better than nothing.
                Err(refusal @ Error::Refused(_)) => {
                    return if self.improve(&address, write).await { Ok(()) } else { Err(refusal) };
                }
                outcome => return outcome,
            }
        }
        let found = tokio::select! {
            found = connect(&address, write) => found,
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
    pub async fn follow_sentinel(&self, write: &Cmd) {
        let Some(route) = self.current.load_full() else { return };
        let Some(sentinel) = &route.sentinel else { return };
        match sentinel.confirms(&route.address).await {
            Ok(true) => {}
            Ok(false) => self.disconnect(route.clone(), route.address.unreachable("it fails over")),
            // The primary serves on without its sentinels.
            Err(_) => drop(self.improve(&route.address, write).await),
        }
    }

    /// Changes to a new connection if one can be had that takes writes.
    async fn improve(&self, address: &Arc<Address>, write: &Cmd) -> bool {
        if Instant::now() < *lock(&self.reconnect_at) {
            return false;
        }
        let found = timeout(RECONNECT, connect(address, write)).await;
        *lock(&self.reconnect_at) = Instant::now() + RECONNECT;
        let Ok(Ok((route, Ok(())))) = found else { return false };
        self.install(route);
        true
    }

    fn install(&self, route: Route) {
        self.connections.fetch_add(1, Relaxed);
        self.current.store(Some(Arc::new(route)));
    }

    fn disconnect(&self, route: Arc<Route>, why: Error) {
        *lock(&self.failure) = why;
        self.current.compare_and_swap(&Some(route), None);
    }
}

/// The first route that takes writes, or failing that one that answers.
async fn connect(address: &Arc<Address>, write: &Cmd) -> Result<Candidate> {
    let ways = match &address.topology {
        Topology::Single(_) => 1,
        Topology::Sentinel { sentinels: hosts, .. } | Topology::Cluster(hosts) => hosts.len(),
    };
    let attempt = async |way: usize| {
        sleep(STAGGER * way as u32).await;
        let route = route(address, way).await?;
        match route.connection.run(address, write).await {
            Err(error @ Error::Unreachable(_)) => Err(error),
            answer => Ok((route, answer)),
        }
    };
    let mut attempts: FuturesUnordered<_> = (0..ways).map(attempt).collect();
    let mut best = Err(address.unreachable("it has no address"));
    while let Some(outcome) = attempts.next().await {
        match outcome {
            Ok((route, Ok(()))) => return Ok((route, Ok(()))),
            outcome if best.is_err() => best = outcome,
            _ => {}
        }
    }
    best
}

/// `way` is the number of the sentinel or node to ask.
async fn route(address: &Arc<Address>, way: usize) -> Result<Route> {
    let mut sentinel = None;
    let connection = match &address.topology {
        Topology::Single(info) => {
            Connection::to_server(address, Ok(ConnectionInfo::clone(info))).await?
        }
        Topology::Sentinel { sentinels, name, database } => {
            let asked = sentinel.insert(Sentinel::ask(address, &sentinels[way], name).await?);
            Connection::to_server(address, address.server(&asked.primary, *database)).await?
        }
        Topology::Cluster(nodes) => Connection::to_cluster(address, &nodes[way]).await?,
    };
    Ok(Route { address: address.clone(), connection, sentinel })
}
