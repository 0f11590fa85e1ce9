//! What a folder and Redis both do.

use std::time::Duration;

use async_trait::async_trait;

use super::rate::Rate;
use super::{Change, Result, Spend, Tallies};

/// How long a paused or killed holder of the lease keeps the others waiting.
pub const LEASE: Duration = Duration::from_secs(3);

/// How many counters are read or written at once. Redis does nothing else meanwhile.
pub const PAGE: usize = 500;

/// How long a replica's report outlasts the replica.
pub const REPORT_LIFE: Duration = Duration::from_secs(30);

/// What is stored whole, and changed by compare and swap.
#[derive(Clone, Copy, PartialEq)]
pub enum Document {
    /// The record of the tokens.
    Account,
    /// The clients that admins have made or paused.
    Clients,
}

impl Document {
    pub(super) fn name(self) -> &'static str {
        ["account", "clients"][self as usize]
    }
}

/// Some of a month's counters.
pub struct CounterPage {
    pub tallies: Tallies,
    /// Where the rest begins, if there is any.
    pub next: Option<String>,
}

/// One process's way to the state. While the store does not answer, every call fails at once.
#[async_trait]
pub trait Backend: Send + Sync {
    fn place(&self, document: Document) -> String;

    fn is_remote(&self) -> bool;

    fn is_alone(&self) -> bool;

    fn connections(&self) -> u64;

    /// Notices what changes unannounced: a failover, or another process. Called twice a second.
    async fn poll_topology(&self);

    /// Reaches the store if need be, and tries a write.
    async fn probe(&self) -> Result<()>;

    async fn read(&self, document: Document) -> Result<Option<Vec<u8>>>;

    /// Writes the document only if it is still `old`, and says whether it was.
    async fn swap(&self, document: Document, old: Option<&[u8]>, new: &[u8]) -> Result<bool>;

    /// Moves a corrupt record out of the way, if it is still there.
    async fn set_aside(&self, corrupt: &[u8]) -> Result<()>;

    /// One that does not exist may be left out.
    async fn counts(&self, month: &str, names: &[String]) -> Result<Tallies>;

    /// A month's first page, or its `next`. It changes nothing, and fails if the month is damaged.
    async fn scan(&self, month: &str, next: Option<String>) -> Result<CounterPage>;

    /// Applies the changes, and returns those counters.
    async fn add(&self, month: &str, changes: &[Change]) -> Result<Tallies>;

    /// Says whether the budget had room, and returns both of its counters.
    async fn spend(&self, month: &str, spend: &Spend) -> Result<(bool, Tallies)>;

    /// Takes or extends the right to change tokens. It lapses after [`LEASE`].
    async fn lease(&self) -> Result<bool>;

    async fn release(&self) -> Result<()>;

    /// Takes a permit and returns zero, or returns how long until there is one.
    async fn pace(&self, name: &str, rate: Rate) -> Result<Duration>;

    /// Leaves this process's report for the others. An empty one withdraws it. Says whether the stored
    /// clients may differ from `clients`, so that one command a second does both.
    async fn post_report(&self, report: Vec<u8>, clients: &[u8]) -> Result<bool>;

    /// The other processes' reports, each with its age.
    async fn reports(&self) -> Result<Vec<(Duration, Vec<u8>)>>;

    /// Where the streams that go by this name stood.
    async fn positions(&self, name: &str) -> Result<Option<Vec<u8>>>;

    /// Writes them only if they are still `old`, and says whether they were. They may go after `life`.
    async fn swap_positions(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: &[u8],
        life: Duration,
    ) -> Result<bool>;

    /// Removes the positions that are older than `life`, unless they go by themselves or are lasting.
    async fn sweep_positions(&self, _life: Duration) -> Result<()> {
        Ok(())
    }
}
