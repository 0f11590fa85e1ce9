//! Connections, inbound and outbound. Nothing here knows about Wikimedia.

mod activity;
mod alarm;
mod attempts;
mod body;
mod caller;
mod channel;
mod connect;
mod dial;
mod driver;
pub mod egress;
mod fetch;
mod http2;
mod inbound;
mod kernel;
mod low_water;
mod no_proxy;
mod outbound;
mod outflow;
mod outgoing;
pub mod pem;
mod pool;
mod reply;
mod server;
mod socket;
mod spares;
pub mod tls;
pub mod tls_failure;
mod tunnel;
mod watchdog;
mod wire;

use std::error::Error;

pub use body::{Body, Cut, read_request};
pub use caller::Peer;
pub use channel::Channel;
pub use connect::Connector;
pub use egress::{Egress, ForwardProxy};
pub use fetch::{Allowance, read_reply};
pub use outbound::{Outbound, SendError, Sent};
pub use outflow::Outflow;
pub use pool::{Pool, Timeouts};
pub use reply::{Proof, Tally};
pub use server::Server;
pub use socket::keepalive;

/// The innermost cause of an error: "connection refused" rather than "error sending request".
pub fn root_cause(mut error: &(dyn Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    match error.to_string() {
        // rustls adds a link to its manual.
        text if text.contains("close_notify") => "it was closed without warning".to_owned(),
        text => text,
    }
}
