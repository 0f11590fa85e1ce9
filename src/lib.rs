//! An authenticating reverse proxy for the Wikimedia Enterprise APIs.
//!
//! The product is the `wme-proxy` command. The library's whole interface is [`run`];
//! `docs/architecture.md` describes what is behind it.

mod admin;
mod app;
mod assumptions;
mod cli;
mod clients;
mod clock;
mod config;
mod identity;
mod net;
mod proxy;
#[cfg(feature = "sandbox")]
mod sandbox;
#[cfg(test)]
mod simulation;
mod store;
mod sync;
mod telemetry;
mod token;
mod traces;
mod wme;

pub use cli::run;

/// For this package's tests and fuzz targets. It may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::app::App;
    pub use crate::assumptions::{Download, Step};
    pub use crate::cli::try_assumptions;
    pub use crate::clients::next_month;
    pub use crate::clock::Clock;
    pub use crate::config::keys::KEYS;
    pub use crate::config::{Config, Sources};
    pub use crate::proxy::{framing, position};
    pub use crate::sandbox::{
        Deviation, Fault, Feed, Host, Interruption, Message, Options, Plan, Sandbox, Seen,
        file_bytes,
    };
    pub use crate::wme::classify;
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
