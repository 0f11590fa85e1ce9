//! Connections to Redis: one server, a primary behind sentinels, or a Cluster.

mod address;
mod commands;
mod connection;
mod dial;
pub mod keyspace;
pub mod lease;
mod manager;
pub mod memory;
pub mod reports;
mod scan;
mod sentinel;

pub use address::{Address, Section};
pub use commands::try_commands;
pub use keyspace::RedisKeyspace;
pub use manager::ConnectionManager;
