//! The proxy's behaviour over real sockets, against the sandbox.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod admin;
mod clients;
mod connections;
mod download_cache;
mod downloads;
mod formats;
mod limits;
mod lookup_cache;
mod metrics;
mod overload;
mod page;
mod passwords;
mod recordings;
mod reload;
mod replicas;
mod sandbox;
mod shipped;
mod soak;
mod stores;
mod stream_differential;
mod stream_heartbeats;
mod stream_ids;
mod stream_retention;
mod streams;

mod forwarding;
mod running;
mod settings;
mod state;
mod tls;
mod tokens;
