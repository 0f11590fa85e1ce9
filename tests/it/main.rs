//! The proxy's behaviour over real sockets, against the sandbox.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod connections;
mod forwarding;
mod running;
mod settings;
mod state;
mod tls;
mod tokens;
