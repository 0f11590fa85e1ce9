//! Asks the sentinels where the primary is.
//!
//! The redis crate's own Sentinel client has fixed timeouts of a second or less, which slow DNS
//! defeats, and asks the sentinels one after another.

use redis::cmd;

use super::Address;
use super::connection::Connection;
use crate::base::health::Result;

/// A sentinel, and the primary that it named.
#[derive(Clone)]
pub struct Sentinel {
    connection: Connection,
    name: String,
    /// `HOST:PORT`.
    pub primary: String,
}

impl Sentinel {
    /// Sentinels may or may not want the primary's password, and refuse one that they do not want.
    pub async fn ask(address: &Address, host: &str, name: &str) -> Result<Self> {
        let ask = async |server| {
            let connection = Connection::to_server(address, server).await?;
            let primary = primary(address, &connection, name).await?;
            Ok((connection, primary))
        };
        let (connection, primary) = match ask(address.server_without_password(host)).await {
            Err(crate::base::health::Error::Refused(_)) => ask(address.server(host, 0)).await?,
            outcome => outcome?,
        };
        let unknown = || address.unreachable(format!("the sentinel knows no primary named {name}"));
        Ok(Self { connection, name: name.to_owned(), primary: primary.ok_or_else(unknown)? })
    }

    /// Whether it still names the same primary.
    pub async fn confirms(&self, address: &Address) -> Result<bool> {
        let now = primary(address, &self.connection, &self.name).await?;
        Ok(now.as_ref() == Some(&self.primary))
    }
}

async fn primary(address: &Address, sentinel: &Connection, name: &str) -> Result<Option<String>> {
    let mut command = cmd("SENTINEL");
    command.arg("get-master-addr-by-name").arg(name);
    let answer: Option<(String, u16)> = sentinel.run(address, &command).await?;
    Ok(answer.map(|(host, port)| match host.contains(':') {
        true => format!("[{host}]:{port}"),
        false => format!("{host}:{port}"),
    }))
}
