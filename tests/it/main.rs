//! The proxy's behaviour over real sockets, against the sandbox.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod admin;
mod admin_schema;
mod assumptions;
mod broken_settings;
mod byte_budgets;
mod carry_over;
mod clients;
mod connections;
mod counts;
mod demo;
mod download_cache;
mod download_fills;
mod download_rates;
mod download_room;
mod download_storage;
mod download_versions;
mod downloads;
mod egress;
mod failover;
mod formats;
mod forwarding;
mod health;
mod issuer_keys;
mod issuer_tokens;
mod key_command;
mod limits;
mod lookup_cache;
mod metrics;
mod named_admins;
#[cfg(target_os = "linux")]
mod networks;
mod overload;
mod page;
mod passwords;
#[cfg(target_os = "linux")]
mod pool;
mod real_issuers;
mod recordings;
mod redis_faults;
mod reload;
mod replicas;
mod running;
mod sandbox;
mod settings;
mod shared_downloads;
mod shared_faults;
mod shared_links;
mod shared_lookup_faults;
mod shared_lookups;
mod shared_room;
mod shared_s3;
mod shipped;
mod soak;
mod soak_streams;
mod state;
mod stores;
mod stream_differential;
mod stream_fleet;
mod stream_heartbeats;
mod stream_ids;
mod stream_joining;
mod stream_retention;
mod stream_rollouts;
mod stream_sharing;
mod streams;
mod systemd;
mod tls;
mod tokens;
mod traces;
mod upstream_bytes;
mod upstream_health;
mod withdrawal;
