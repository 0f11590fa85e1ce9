//! Work on all of Redis, which a Cluster must be asked for node by node.

use std::collections::HashMap;

use futures_util::future::try_join_all;
use redis::cluster_routing::{MultipleNodeRoutingInfo, RoutingInfo, SingleNodeRoutingInfo};
use redis::{Value, cmd};

use super::connection::Connection;
use super::dial::Route;
use crate::base::health::Result;

const KEYS_AT_ONCE: usize = 1000;

pub async fn delete_all(route: &Route, pattern: &str) -> Result<()> {
    let primaries = primaries(route).await?;
    try_join_all(primaries.into_iter().map(|node| delete_on(route, node, pattern))).await?;
    Ok(())
}

/// A Cluster's client leaves the nodes that it could not connect to out of a ping, and out of a command
/// on several keys. So the `keys` are read one by one.
pub async fn reach_all(route: &Route, keys: &[String]) -> Result<()> {
    primaries(route).await?;
    let read = |key| async move {
        route.connection.run::<bool>(&route.address, cmd("EXISTS").arg(key)).await
    };
    try_join_all(keys.iter().map(read)).await?;
    Ok(())
}

/// They have all answered.
async fn primaries(route: &Route) -> Result<Vec<SingleNodeRoutingInfo>> {
    if matches!(route.connection, Connection::Server(_)) {
        route.connection.run::<Value>(&route.address, &cmd("PING")).await?;
        return Ok(vec![SingleNodeRoutingInfo::Random]);
    }
    let all = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
    let answers: HashMap<String, Value> =
        route.connection.run_on(&route.address, cmd("PING"), all).await?;
    let node = |address: &String| {
        let (host, port) = address.rsplit_once(':')?;
        Some(SingleNodeRoutingInfo::ByAddress { host: host.to_owned(), port: port.parse().ok()? })
    };
    Ok(answers.keys().filter_map(node).collect())
}

async fn delete_on(route: &Route, node: SingleNodeRoutingInfo, pattern: &str) -> Result<()> {
    let Route { connection, address, .. } = route;
    let mut cursor = 0;
    loop {
        let mut scan = cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(KEYS_AT_ONCE);
        let (next, keys): (u64, Vec<Vec<u8>>) =
            connection.run_on(address, scan, RoutingInfo::SingleNode(node.clone())).await?;
        // One by one, as a Cluster behind one address refuses keys of several slots.
        let unlink = async |key| connection.run::<Value>(address, cmd("UNLINK").arg(key)).await;
        try_join_all(keys.into_iter().map(unlink)).await?;
        if next == 0 {
            return Ok(());
        }
        cursor = next;
    }
}
