//! Connections, inbound and outbound. Nothing here knows about Wikimedia.

mod body;
mod connect;
mod driver;
pub mod gather;
mod inbound;
mod mirror;
mod pool;
mod reply;
mod server;
pub mod tls;
mod watchdog;
mod wire;

use std::error::Error;
use std::time::Duration;

pub use body::{Body, Cut, read_request};
pub use connect::Connector;
pub use mirror::Mirror;
pub use pool::{Outbound, Patience, Pool, SendError, Sent};
pub use reply::Proof;
pub use server::{Handler, Peer, Server};

/// A silent peer is probed after this long and then at this interval, and given up after
/// `KEEPALIVE_PROBES`. The probes also keep NAT entries alive through hours of silence.
const KEEPALIVE: Duration = Duration::from_secs(20);
const KEEPALIVE_PROBES: u32 = 3;

/// The innermost cause of an error: "connection refused" rather than "error sending request".
pub fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
