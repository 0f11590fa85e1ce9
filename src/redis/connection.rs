//! One connection to a server or to a Cluster, and its timeouts.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::cluster::{ClusterClient, NodeAddress};
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::RoutingInfo;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, Cmd, ConnectionInfo, FromRedisValue, RedisError, Value, cmd};
use tokio::net::lookup_host;
use tokio::time::{Instant, sleep, timeout};

use super::Address;
use super::address::is_slot_moving;
use crate::base::health::{Error, Result};
use crate::net;

/// Long enough for a DNS query that is lost once. No request waits for it.
const CONNECT: Duration = Duration::from_secs(10);
/// Requests wait for this.
pub const RESPONSE: Duration = Duration::from_secs(1);
/// While a Cluster moves a slot, it asks for any script on several keys to be sent again. That is
/// done for this long, which leaves time to report the refusal itself.
const SLOT_MOVE: Duration = Duration::from_millis(700);
const SLOT_MOVE_PAUSE: Duration = Duration::from_millis(20);

/// Why a command failed.
pub struct CommandError {
    pub error: Error,
    /// The connection is broken, as opposed to silent or refusing. Redis itself may be well.
    pub is_broken: bool,
}

#[derive(Clone)]
pub enum Connection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    pub async fn to_server(
        address: &Address,
        server: std::result::Result<ConnectionInfo, RedisError>,
    ) -> Result<Self> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let connect = async {
            let client = address.client(server?.set_tcp_settings(tcp_settings()))?;
            client.get_multiplexed_async_connection_with_config(&config).await
        };
        in_time(address, connect).await.map(Self::Server)
    }

    /// Through one of the `nodes`, which names the others.
    pub async fn to_cluster(address: &Address, node: &str, nodes: &[String]) -> Result<Self> {
        let names = match address.has_tls() {
            true => names_for_tls(address, node, nodes).await?,
            false => HashMap::new(),
        };
        let connect = async {
            // Enough to follow a slot that has moved. Anything worse is met by connecting anew.
            let mut builder = ClusterClient::builder([address.server(node, 0)?])
                .tcp_settings(tcp_settings())
                .node_address_map(names)
                .retries(3)
                .min_retry_wait(10)
                .max_retry_wait(100)
                .connection_timeout(CONNECT / 3)
                .response_timeout(CONNECT / 3);
            if let Some(certificates) = address.certificates() {
                builder = builder.certs(certificates);
            }
            builder.build()?.get_async_connection().await
        };
        match in_time(address, connect).await {
            Ok(connection) => Ok(Self::Cluster(connection)),
            // The Cluster client keeps only the text of an error, so the node is asked for the cause.
            Err(error) => {
                let alone = timeout(RESPONSE, Self::to_server(address, address.server(node, 0)));
                Err(alone.await.ok().and_then(Result::err).unwrap_or(error))
            }
        }
    }

    pub async fn run<T: FromRedisValue>(
        &self,
        address: &Address,
        command: &Cmd,
    ) -> std::result::Result<T, CommandError> {
        let query = async {
            match self.clone() {
                Self::Server(mut connection) => command.query_async(&mut connection).await,
                Self::Cluster(connection) => query_cluster(connection, command).await,
            }
        };
        answer(address, query).await
    }

    /// In a Cluster, on these nodes rather than on the one that has the command's key.
    pub async fn run_on<T: FromRedisValue>(
        &self,
        address: &Address,
        command: Cmd,
        nodes: RoutingInfo,
    ) -> std::result::Result<T, CommandError> {
        let Self::Cluster(mut connection) = self.clone() else {
            return self.run(address, &command).await;
        };
        let query =
            async { Ok(T::from_redis_value(connection.route_command(command, nodes).await?)?) };
        answer(address, query).await
    }
}

/// A Cluster may announce IP addresses that its certificates lack. Such a node is reached by a name among
/// the `nodes`, if that name and its port lead to it and to no other node.
async fn names_for_tls(
    address: &Address,
    node: &str,
    nodes: &[String],
) -> Result<HashMap<NodeAddress, NodeAddress>> {
    let connection = Connection::to_server(address, address.server(node, 0)).await?;
    let slots: Vec<Vec<Value>> = connection.run(address, cmd("CLUSTER").arg("SLOTS")).await?;
    let resolve = async |node| {
        let found = timeout(CONNECT / 3, lookup_host(node)).await.ok()?.ok()?;
        let (name, _) = str::rsplit_once(node, ':')?;
        Some(Vec::from_iter(found.map(|socket| (socket.ip(), name.trim_matches(['[', ']'])))))
    };
    let found = join_all(nodes.iter().map(|node| resolve(node.as_str()))).await;
    let names: HashMap<IpAddr, &str> = found.into_iter().rev().flatten().flatten().collect();
    let rename = |server: &Value| {
        let [host, port, ..] = server.as_sequence()? else { return None };
        let (host, port) =
            (String::from_redis_value_ref(host).ok()?, u16::from_redis_value_ref(port).ok()?);
        let name = names.get(&host.parse().ok()?)?;
        Some((NodeAddress::new(host, port), NodeAddress::new(*name, port)))
    };
    let all: HashMap<_, _> = slots.iter().flatten().filter_map(rename).collect();
    let mut unique = all.clone();
    unique.retain(|_, name| all.values().filter(|other| *other == name).count() == 1);
    Ok(unique)
}

async fn answer<T>(
    address: &Address,
    query: impl Future<Output = std::result::Result<T, RedisError>>,
) -> std::result::Result<T, CommandError> {
    Err(match timeout(RESPONSE, query).await {
        Ok(Ok(value)) => {
            address.has_answered.store(true, Relaxed);
            return Ok(value);
        }
        Ok(Err(error)) if is_refusal(&error) => {
            CommandError { error: address.refused(&error), is_broken: false }
        }
        Ok(Err(error)) => CommandError { error: address.failed(&error), is_broken: true },
        Err(_) => {
            CommandError { error: address.unreachable("no answer within 1 s"), is_broken: false }
        }
    })
}

impl From<CommandError> for Error {
    fn from(miss: CommandError) -> Self {
        miss.error
    }
}

/// The TCP options that all our connections have. The crate tries all of a host's addresses itself.
fn tcp_settings() -> TcpSettings {
    TcpSettings::default().set_nodelay(true).set_keepalive(net::keepalive())
}

async fn query_cluster<T: FromRedisValue>(
    mut connection: ClusterConnection,
    command: &Cmd,
) -> std::result::Result<T, RedisError> {
    let deadline = Instant::now() + SLOT_MOVE;
    loop {
        match command.query_async(&mut connection).await {
            Err(error) if is_slot_moving(&error) && Instant::now() < deadline => {}
            outcome => return outcome,
        }
        sleep(SLOT_MOVE_PAUSE).await;
    }
}

/// An answer that makes no sense counts too: connecting anew would not change it.
fn is_refusal(error: &RedisError) -> bool {
    use redis::ErrorKind::{Parse, UnexpectedReturnType};
    error.code().is_some() || matches!(error.kind(), Parse | UnexpectedReturnType)
}

async fn in_time<T>(
    address: &Address,
    connect: impl Future<Output = std::result::Result<T, RedisError>>,
) -> Result<T> {
    match timeout(CONNECT, connect).await {
        Ok(outcome) => outcome.map_err(|error| address.failed(&error)),
        Err(_) if address.has_tls() && !address.has_answered.load(Relaxed) => {
            Err(address
                .unreachable("no connection within 10 s (with TLS, which its port may lack)"))
        }
        Err(_) => Err(address.unreachable("no connection within 10 s")),
    }
}
