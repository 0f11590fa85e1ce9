//! Connections, inbound and outbound. Nothing here knows about Wikimedia.

mod activity;
mod alarm;
mod attempts;
mod body;
mod caller;
mod client;
mod connect;
mod dial;
mod downstream;
pub mod egress;
mod http1;
mod http2;
mod idle;
mod inbound;
mod kernel;
mod low_water;
mod no_proxy;
pub mod pem;
mod pool;
mod reply;
mod request;
mod request_body;
mod response_body;
mod server;
mod socket;
pub mod tls;
mod tls_client;
pub mod tls_failure;
mod tunnel;
mod watchdog;

use std::error::Error;

pub use body::{Body, BodyError};
pub use caller::Peer;
pub use client::{Client, Limits, read_reply};
pub use connect::Connector;
pub use downstream::{DownstreamHandle, Endless};
pub use egress::{Egress, ForwardProxy};
pub use pool::{Pool, Timeouts};
pub use reply::{ByteCounter, Evidence, Observer};
pub use request::{SendError, Sent, UpstreamRequest};
pub use request_body::read_request;
pub use server::{Routes, Server, local_url};
pub use socket::keepalive;
use tokio::io::{AsyncRead, AsyncWrite};

/// A connection's bytes, whatever carries them.
pub(crate) trait Wire: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Wire for T {}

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
