//! An authenticating reverse proxy for the Wikimedia Enterprise APIs.
//!
//! The product is the `wme-proxy` command. The library's whole interface is [`run`];
//! `docs/architecture.md` describes what is behind it.

mod admin;
mod app;
mod base;
mod cli;
mod clients;
mod config;
mod download;
mod identity;
mod lookup;
mod net;
mod proxy;
mod redis;
#[cfg(feature = "sandbox")]
mod sandbox;
mod shared;
mod store;
mod stream;
mod telemetry;
mod token;
mod upstream;
mod wme;

pub use cli::run;

/// For this package's tests and fuzz targets. It may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::app::{App, Sockets};
    pub use crate::base::clock::Clock;
    pub use crate::cli::assumptions::Download;
    pub use crate::cli::assumptions::Step;
    pub use crate::cli::try_assumptions;
    pub use crate::clients::next_month;
    pub use crate::config::keys::KEYS;
    pub use crate::config::{Config, Sources};
    pub use crate::sandbox::{
        Deviation, Fault, Feed, Host, Interruption, Message, Options, Plan, Sandbox, Seen,
        file_bytes,
    };
    pub use crate::wme::classify;
    pub use crate::wme::realtime::framing;
    pub use crate::wme::realtime::position;
    pub use crate::wme::realtime::{Added, Format};
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// How many seeds a simulation runs: a few, unless `WME_PROXY_SEEDS` asks for more, as CI does.
#[cfg(test)]
fn seeds(few: u64) -> u64 {
    std::env::var("WME_PROXY_SEEDS").map_or(few, |text| text.parse().unwrap())
}
