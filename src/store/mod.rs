//! Durable state, in a folder or in Redis: the account's record, the stored clients and the month's counts.
//!
//! Everything goes through [`Store`], so that every read and write feeds the one account of its health.

mod backend;
mod carry_over;
mod clients_mark;
mod counts;
pub mod disk;
mod envelope;
mod folder;
pub mod rate;
mod redis;
mod stamped;

use std::sync::Arc;
use std::time::Duration;

pub use backend::{Backend, Document, PAGE};
#[cfg(test)]
pub use backend::{CounterPage, LEASE};
use carry_over::CarryOver;
pub use carry_over::Legacy;
pub use clients_mark::ClientsMark;
#[cfg(test)]
pub use counts::GCounter;
pub use counts::{Change, Counts, Spend, Tallies, Tally};
pub use envelope::{Envelope, Unreadable, format_of};
pub use stamped::{Stamp, Stamped};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use self::folder::Folder;
use self::redis::Redis;
pub use crate::base::health::{Error, Result};
use crate::base::health::{Health, Messages, Operation};
use crate::base::{Secret, lock};
use crate::config;
use crate::config::Config;
use crate::redis::RedisKeyspace;

/// What the names of positions begin with that no sweep removes.
pub const LASTING_POSITIONS: &str = "client-";
/// A probe shows a store that refuses writes, before a write that matters does.
const PROBE_REDIS: Duration = Duration::from_secs(2);
/// Seldom, as it syncs the disk.
const PROBE_FOLDER: Duration = Duration::from_secs(60);
const LAST_CONNECT: Duration = Duration::from_millis(1500);

/// What a process may do to the stored state.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Owner,
    /// `check`. It keeps the tokens that it gets, and erases, seals and sets aside nothing.
    Guest,
}

/// The state that all processes of one account share.
pub struct Store {
    backend: Arc<dyn Backend>,
    /// `backend`, if it is Redis.
    redis: Option<Arc<Redis>>,
    carry_over: Option<CarryOver>,
    health: Arc<Health>,
    /// Whether the first attempt to reach it has ended.
    tried: watch::Sender<bool>,
}

impl Store {
    /// Redis is not reached until [`Self::run`] runs.
    pub fn open(config: &Config, role: Role) -> std::result::Result<Arc<Self>, config::Error> {
        let account = config.account_id();
        let state = &config.state;
        let Some(url) = &state.redis_url else {
            let folder = Folder::new(&state.store_dir, &account, role);
            return Ok(Arc::new(Self::over(Arc::new(folder))));
        };
        let redis = Arc::new(Redis::new(url, state.redis_ca_file.0.as_deref(), &account)?);
        Ok(Arc::new(Self {
            redis: Some(redis.clone()),
            carry_over: Some(CarryOver::new(&state.store_dir, &account, redis.clone(), role)),
            ..Self::over(redis)
        }))
    }

    pub fn over(backend: Arc<dyn Backend>) -> Self {
        Self {
            backend,
            redis: None,
            carry_over: None,
            health: Arc::new(Health::new(Messages {
                failing: "the state cannot be stored; running from memory until it can",
                mended: "the state is stored again",
            })),
            tried: watch::Sender::new(false),
        }
    }

    /// Where replicas share links and agree on who fetches, if the store is Redis.
    pub fn shared(&self) -> Option<RedisKeyspace> {
        Some(self.redis.as_ref()?.shared(self.health.clone()))
    }

    /// What is wrong with the store, if anything is.
    pub fn error(&self) -> Option<String> {
        self.health.error()
    }

    /// Warns of a Redis that may evict the state. Many ACLs lack `INFO`, so only a guest, which is `check`,
    /// warns of one that does not tell.
    pub fn warning(&self, role: Role) -> Option<String> {
        let policy = lock(&self.redis.as_ref()?.eviction).clone()?;
        let risk = "When it is full, it may drop a month's usage and budgets, and clients' places in streams";
        match policy.as_str() {
            "unknown" if role == Role::Owner => None,
            "unknown" => Some(format!(
                "The Redis in state.redis_url does not tell by INFO whether it evicts keys. {risk} \
                 unless its maxmemory-policy is noeviction."
            )),
            _ => Some(format!(
                "The Redis in state.redis_url evicts keys by {policy}. {risk}. Set its \
                 maxmemory-policy to noeviction."
            )),
        }
    }

    /// Notes that the store holds the record, which only the record's keeper can tell.
    pub fn report_synced(&self) {
        self.health.set(Operation::Open, None);
        self.health.set(Operation::Sync, None);
    }

    /// Notes that it may not. A Redis that answers again may have come back empty.
    pub fn report_unsynced(&self, error: &Error) {
        self.health.set(Operation::Sync, Some(error.to_string()));
    }

    /// Notes that the record that was read could not be used.
    pub fn report_unusable(&self, fault: String) {
        self.health.set(Operation::Open, Some(fault));
    }

    /// Where a document is, for messages.
    pub fn place(&self, document: Document) -> String {
        self.backend.place(document)
    }

    pub fn is_remote(&self) -> bool {
        self.backend.is_remote()
    }

    /// Whether no other process uses the store. Redis cannot tell, and says no.
    pub fn is_alone(&self) -> bool {
        self.backend.is_alone()
    }

    /// How often it has connected. After each time, the store may have lost data.
    pub fn connections(&self) -> u64 {
        self.backend.connections()
    }

    /// Connects to Redis with these settings from now on.
    pub fn configure(
        &self,
        url: &Secret,
        ca: Option<&str>,
    ) -> std::result::Result<(), config::Error> {
        self.redis.as_ref().map_or(Ok(()), |redis| redis.configure(url, ca))
    }

    pub async fn read(&self) -> Result<Option<Vec<u8>>> {
        self.health.note(Operation::Read, self.backend.read(Document::Account).await)
    }

    pub async fn swap(&self, old: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        self.health.note(Operation::Write, self.backend.swap(Document::Account, old, new).await)
    }

    pub async fn set_aside(&self, corrupt: &[u8]) -> Result<()> {
        self.health.note(Operation::Write, self.backend.set_aside(corrupt).await)
    }

    /// Its outcome, and that of [`Self::swap_clients`], are told by [`Self::report_clients`].
    pub async fn clients(&self) -> Result<Option<Vec<u8>>> {
        self.backend.read(Document::Clients).await
    }

    pub async fn swap_clients(&self, old: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        self.backend.swap(Document::Clients, old, new).await
    }

    /// Notes whether the store holds the clients that this process knows of.
    pub fn report_clients(&self, fault: Option<String>) {
        self.health.set(Operation::Clients, fault);
    }

    pub async fn post_report(&self, report: Vec<u8>, clients: &[u8]) -> Result<bool> {
        self.health.note(Operation::Report, self.backend.post_report(report, clients).await)
    }

    pub async fn reports(&self) -> Result<Vec<(Duration, Vec<u8>)>> {
        self.backend.reports().await
    }

    /// The state folder's record, if it has yet to be carried over to Redis.
    pub async fn legacy(&self) -> Result<Option<Legacy>> {
        let Some(carry_over) = &self.carry_over else { return Ok(None) };
        carry_over.pending().await.or_else(|error| self.health.note(Operation::Read, Err(error)))
    }

    /// Carries the folder's counts over too, once its record is stored, and notes that it is done.
    pub async fn finish_carry_over(&self) -> Result<()> {
        let Some(carry_over) = &self.carry_over else { return Ok(()) };
        self.health.note(Operation::CarryOver, carry_over.finish().await)
    }

    pub async fn counts(&self, month: &str, names: &[String]) -> Result<Tallies> {
        self.health.note(Operation::ReadCounts, self.backend.counts(month, names).await)
    }

    /// Reads a whole month, with a `pause` between its pages. Its failure says nothing of the store's health.
    pub async fn scan(
        &self,
        month: &str,
        pause: Duration,
        mut take: impl FnMut(Tallies),
    ) -> Result<()> {
        let (mut next, connections) = (None, self.connections());
        loop {
            let page = self.backend.scan(month, next).await?;
            if self.connections() != connections {
                return Err(Error::Unreachable("the connection to Redis broke; try again".into()));
            }
            take(page.tallies);
            next = page.next;
            match next {
                None => return Ok(()),
                // Even a sleep of zero takes a millisecond.
                Some(_) if pause.is_zero() => {}
                Some(_) => sleep(pause).await,
            }
        }
    }

    pub async fn add(&self, month: &str, changes: &[Change]) -> Result<Tallies> {
        self.health.note(Operation::Add, self.backend.add(month, changes).await)
    }

    pub async fn spend(&self, month: &str, spend: &Spend) -> Result<(bool, Tallies)> {
        self.health.note(Operation::Spend, self.backend.spend(month, spend).await)
    }

    pub async fn refund(&self, month: &str, refunded: Change) -> Result<Tallies> {
        self.health.note(Operation::Spend, self.backend.add(month, &[refunded]).await)
    }

    pub async fn lease(&self) -> Result<bool> {
        self.health.note(Operation::Lease, self.backend.lease().await)
    }

    /// If this fails, the lease lapses.
    pub async fn release(&self) {
        let _ = self.health.note(Operation::Release, self.backend.release().await);
    }

    pub async fn pace(&self, name: &str, rate: rate::Rate) -> Result<Duration> {
        self.health.note(Operation::Pace, self.backend.pace(name, rate).await)
    }

    pub async fn positions(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.health.note(Operation::Find, self.backend.positions(name).await)
    }

    pub async fn swap_positions(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: &[u8],
        life: Duration,
    ) -> Result<bool> {
        self.health
            .note(Operation::Publish, self.backend.swap_positions(name, old, new, life).await)
    }

    /// If this fails, the next shutdown tries again.
    pub async fn sweep_positions(&self, life: Duration) {
        let _ = self.backend.sweep_positions(life).await;
    }

    /// The store's own task: it connects, follows a failover and makes the test writes.
    pub async fn health_check(self: Arc<Self>) {
        let interval = if self.is_remote() { PROBE_REDIS } else { PROBE_FOLDER };
        let probe = || async {
            let _ = self.health.note(Operation::Probe, self.backend.probe().await);
            self.tried.send_replace(true);
        };
        self.health.keep_checking(interval, || self.backend.poll_topology(), probe).await;
    }

    /// Before the last writes: Redis may have come back since the last probe.
    pub async fn reconnect(&self) {
        if self.is_remote() && self.error().is_some() {
            let _ = timeout(LAST_CONNECT, self.backend.probe()).await;
        }
    }

    /// Waits until the first attempt to reach the store has ended, one way or the other.
    pub async fn first_attempt(&self) {
        let _ = self.tried.subscribe().wait_for(|tried| *tried).await;
    }
}
