//! `check --assumptions`: tries what the proxy assumes about upstream against the configured account.
//!
//! The check only reads. It uses the token that a running proxy has stored, sends a few requests a second,
//! and holds at most one stream open.

mod account;
pub mod command;
mod downloads;
mod findings;
mod lookups;
mod rows;
mod session;
mod streams;

pub use findings::{AssumptionVerdict, Line, Obstacle};
use session::Session;
pub use session::{Parts, Step};

/// The on-demand lookups that a run makes at most.
pub const LOOKUPS: u32 = 4;
/// What a run reads at most of the one chunk.
pub const DOWNLOAD_BYTES: u64 = 2 * downloads::TRANSFER + 1024;

/// Whether the one chunk download may be made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Download {
    Allowed,
    Declined,
}

/// Every assumption, with its result. It fails if the API cannot be used at all.
pub async fn run(parts: Parts, download: Download) -> Result<Vec<Line>, Obstacle> {
    let session = Session::open(parts).await?;
    account::token_life(&session);
    let counted = lookups::run(&session).await;
    // Side by side, as the download's trials mostly wait.
    tokio::join!(downloads::run(&session, download, counted), streams::run(&session));
    Ok(session.findings.report())
}
