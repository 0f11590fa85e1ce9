//! Connections to Redis: one server, a primary behind sentinels, or a Cluster.

mod address;
mod connection;
mod dial;
pub mod keyspace;
mod link;
mod scan;
mod sentinel;

pub use address::{Address, Section};
pub use keyspace::Shared;
pub use link::Link;
