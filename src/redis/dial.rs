//! Finds the primary, and connects to it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use redis::{Cmd, ConnectionInfo};
use tokio::sync::OnceCell;
use tokio::time::sleep;

use super::Address;
use super::address::Topology;
use super::connection::Connection;
use super::sentinel::Sentinel;
use crate::base::health::{Error, Result};
use crate::base::printable;

/// Between asking one sentinel or node and the next, so that a silent one costs little.
const STAGGER: Duration = Duration::from_millis(250);
/// While one round of attempts hangs, another begins this often: the primary may have moved.
const OVERLAP: Duration = Duration::from_secs(1);

/// A connection, and how it was found.
pub struct Route {
    pub address: Arc<Address>,
    pub connection: Connection,
    pub sentinel: Option<Sentinel>,
    /// What came of the one attempt to replace it when it broke.
    pub successor: OnceCell<Option<Arc<Route>>>,
}

/// A route that answered the test write, and its answer.
type Candidate = (Route, Result<()>);

/// The first route that takes writes, or failing that one that answers.
pub async fn connect(address: &Arc<Address>, write: &Cmd) -> Result<Candidate> {
    let later_rounds = async {
        let mut rounds = FuturesUnordered::new();
        let mut pause = std::pin::pin!(sleep(OVERLAP));
        loop {
            tokio::select! {
                () = &mut pause => {
                    rounds.push(round(address, write));
                    pause.set(sleep(OVERLAP));
                }
                Some(found) = rounds.next() => if matches!(found, Ok((_, Ok(())))) {
                    return found;
                },
            }
        }
    };
    tokio::select! {
        found = round(address, write) => found,
        found = later_rounds => found,
    }
}

/// One attempt by each sentinel or node.
async fn round(address: &Arc<Address>, write: &Cmd) -> Result<Candidate> {
    let ways = match &address.topology {
        Topology::Single(_) => 1,
        Topology::Sentinel { sentinels: hosts, .. } | Topology::Cluster(hosts) => hosts.len(),
    };
    let attempt = async |way: usize| {
        sleep(STAGGER * way as u32).await;
        let route = route(address, way).await?;
        match route.connection.run(address, write).await.map_err(Error::from) {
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
            let asked = Sentinel::ask(address, &sentinels[way], name).await;
            let asked = sentinel.insert(asked.map_err(met_at("sentinel", &sentinels[way]))?);
            let primary = Connection::to_server(address, address.server(&asked.primary, *database));
            primary.await.map_err(met_at("primary", &asked.primary))?
        }
        Topology::Cluster(nodes) => Connection::to_cluster(address, &nodes[way], nodes).await?,
    };
    Ok(Route { address: address.clone(), connection, sentinel, successor: OnceCell::new() })
}

/// Says which server an error is from, since sentinels and their primary may have different passwords.
fn met_at(role: &str, host: &str) -> impl Fn(Error) -> Error {
    move |error| Error::Unreachable(format!("{error} (at the {role} {})", printable(host)))
}
