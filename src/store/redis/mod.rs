//! The store that replicas share. All of an account's keys have one hash tag, so a Cluster keeps
//! them on one node.

mod scripts;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use redis::{Cmd, cmd};

use super::backend::{CounterPage, Document, LEASE, PAGE, REPORT_LIFE};
use super::rate::Rate;
use super::{Backend, Change, Result, Spend, Tallies, Tally};
use crate::base::clock::days;
use crate::base::health::Health;
use crate::base::{Secret, lock};
use crate::config;
use crate::redis::{Address, ConnectionManager, RedisKeyspace, Section, lease, memory, reports};

/// A month's counts stay this long after their last change.
const KEEP_COUNTS: Duration = days(366);
/// A process's shares matter only until it has heard the answer to its last write.
const KEEP_SHARES: Duration = days(1);
/// So many bytes at the end of a sealed document hold its authentication tag, which no other write has.
const SEAL_END: usize = 64;

pub struct Redis {
    manager: Arc<ConnectionManager>,
    prefix: String,
    /// Names this process as the holder of the lease, and as a writer of counts.
    replica: String,
    /// The last answer to [`memory::EVICTION`].
    pub eviction: Mutex<Option<String>>,
}

/// Whose share of the counts a change is.
#[derive(Clone, Copy)]
struct Writer<'a> {
    name: &'a str,
    keep: Duration,
}

impl Redis {
    pub fn new(
        url: &Secret,
        ca: Option<&str>,
        account: &str,
    ) -> std::result::Result<Self, config::Error> {
        let prefix = format!("wme-proxy:{{{account}}}");
        let address = Address::parse(Section::State, url, ca)?;
        Ok(Self {
            manager: Arc::new(ConnectionManager::new(address, &format!("{prefix}:probe"))),
            prefix,
            replica: format!("{:032x}", fastrand::u128(..)),
            eviction: Mutex::default(),
        })
    }

    pub fn configure(
        &self,
        url: &Secret,
        ca: Option<&str>,
    ) -> std::result::Result<(), config::Error> {
        Address::parse(Section::State, url, ca).map(|address| self.manager.configure(address))
    }

    /// The store's connection and prefix, for keys that expire by themselves.
    pub fn shared(&self, health: Arc<Health>) -> RedisKeyspace {
        RedisKeyspace::of_the_state(self.manager.clone(), self.prefix.clone(), health)
    }

    /// Whether the record was begun by a release that took nothing over from a folder.
    pub async fn predates_carry_over(&self) -> Result<bool> {
        self.manager.run(&self.script(scripts::PREDATES_CARRY_OVER, &["account", "begun"])).await
    }

    /// Adds counts from elsewhere. The same `writer` can add the same again, to no effect.
    pub async fn import(&self, month: &str, writer: &str, changes: &[Change]) -> Result<Tallies> {
        self.add_as(Writer { name: writer, keep: KEEP_COUNTS }, month, changes).await
    }

    fn writer(&self) -> Writer<'_> {
        Writer { name: &self.replica, keep: KEEP_SHARES }
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    fn script(&self, source: &str, keys: &[&str]) -> Cmd {
        let mut command = cmd("EVAL");
        command.arg(source).arg(keys.len());
        for key in keys {
            command.arg(self.key(key));
        }
        command
    }

    fn script_on_reports(&self, source: &str) -> Cmd {
        let mut command = self.script(&reports::script(source), &["reports:1", "clients"]);
        command.arg(&self.replica).arg(REPORT_LIFE.as_millis() as u64);
        command
    }

    /// The record carries its format version inside; the counts carry theirs in the key.
    fn script_on_counts(
        &self,
        source: &str,
        month: &str,
        writer: Writer,
        mark: Option<&str>,
    ) -> Cmd {
        let totals = format!("usage:1:{month}");
        let shares = format!("shares:1:{month}:{}", writer.name);
        let keys: Vec<_> = [totals.as_str(), &shares].into_iter().chain(mark).collect();
        self.script(source, &keys)
    }

    async fn add_as(&self, writer: Writer<'_>, month: &str, changes: &[Change]) -> Result<Tallies> {
        let mut tallies = Tallies::new();
        for some in changes.chunks(PAGE) {
            tallies.extend(self.apply(writer, month, some, None).await?.1);
        }
        Ok(tallies)
    }

    /// The counters with these names, or else those at a cursor of `HSCAN`.
    async fn page(&self, month: &str, cursor: &str, names: &[String]) -> Result<CounterPage> {
        let mut command = self.script_on_counts(scripts::COUNTS, month, self.writer(), None);
        let (next, counters): (String, Vec<(String, u64, u64)>) =
            self.manager.run(command.arg(cursor).arg(PAGE).arg(names)).await?;
        let tallies =
            counters.into_iter().map(|(name, total, share)| (name, Tally { total, share }));
        Ok(CounterPage {
            tallies: tallies.collect(),
            next: Some(next).filter(|cursor| cursor != "0"),
        })
    }

    async fn apply(
        &self,
        writer: Writer<'_>,
        month: &str,
        changes: &[Change],
        limit: Option<u64>,
    ) -> Result<(bool, Tallies)> {
        let mark = limit.map(|_| format!("granted:{:032x}", fastrand::u128(..)));
        let mut command = self.script_on_counts(scripts::ADD, month, writer, mark.as_deref());
        command.arg(KEEP_COUNTS.as_secs()).arg(writer.keep.as_secs());
        command.arg(limit.map_or("-1".to_owned(), |limit| limit.to_string()));
        for Change { name, known, share, .. } in changes {
            command.arg(name).arg(known.total).arg(known.share).arg(share);
        }
        let (granted, tallies): (bool, Vec<[u64; 2]>) = self.manager.run(&command).await?;
        let names = changes.iter().map(|change| change.name.clone());
        let tallies = tallies.into_iter().map(|[total, share]| Tally { total, share });
        Ok((granted, names.zip(tallies).collect()))
    }
}

#[async_trait]
impl Backend for Redis {
    fn place(&self, document: Document) -> String {
        format!("the Redis key {}", self.key(document.name()))
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn is_alone(&self) -> bool {
        false
    }

    fn connections(&self) -> u64 {
        self.manager.connections()
    }

    async fn poll_topology(&self) {
        self.manager.follow_sentinel().await;
    }

    async fn probe(&self) -> Result<()> {
        self.manager.probe().await?;
        *lock(&self.eviction) =
            self.manager.run(&self.script(memory::EVICTION, &["probe"])).await?;
        Ok(())
    }

    async fn read(&self, document: Document) -> Result<Option<Vec<u8>>> {
        self.manager.run(cmd("GET").arg(self.key(document.name()))).await
    }

    async fn swap(&self, document: Document, old: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        let mut command = match document {
            Document::Account => self.script(scripts::SWAP, &["account", "begun"]),
            Document::Clients => self.script(scripts::SWAP, &["clients"]),
        };
        self.manager.run(command.arg(old.unwrap_or_default()).arg(new)).await
    }

    async fn set_aside(&self, corrupt: &[u8]) -> Result<()> {
        let mut command = self.script(scripts::SET_ASIDE, &["account", "account:corrupt"]);
        self.manager.run(command.arg(corrupt)).await
    }

    async fn counts(&self, month: &str, names: &[String]) -> Result<Tallies> {
        let mut tallies = Tallies::new();
        for some in names.chunks(PAGE) {
            tallies.extend(self.page(month, "0", some).await?.tallies);
        }
        Ok(tallies)
    }

    async fn scan(&self, month: &str, next: Option<String>) -> Result<CounterPage> {
        self.page(month, next.as_deref().unwrap_or("0"), &[]).await
    }

    async fn add(&self, month: &str, changes: &[Change]) -> Result<Tallies> {
        self.add_as(self.writer(), month, changes).await
    }

    async fn spend(&self, month: &str, spend: &Spend) -> Result<(bool, Tallies)> {
        let changes = [spend.spent.clone(), spend.refunded.clone()];
        self.apply(self.writer(), month, &changes, Some(spend.limit)).await
    }

    async fn lease(&self) -> Result<bool> {
        self.manager.run(&lease::acquire(&self.key("lease"), &self.replica, LEASE)).await
    }

    async fn release(&self) -> Result<()> {
        self.manager.run(&lease::release(&self.key("lease"), &self.replica)).await
    }

    async fn pace(&self, name: &str, rate: Rate) -> Result<Duration> {
        let mut command = self.script(scripts::PACE, &[&format!("rate:{name}")]);
        command.arg(rate.interval.as_micros() as u64).arg(rate.burst.as_micros() as u64);
        self.manager.run(&command).await.map(Duration::from_micros)
    }

    async fn post_report(&self, report: Vec<u8>, clients: &[u8]) -> Result<bool> {
        let mut command = self.script_on_reports(scripts::POST_REPORT);
        let end = &clients[clients.len().saturating_sub(SEAL_END)..];
        self.manager.run(command.arg(report).arg(end).arg(SEAL_END)).await
    }

    async fn reports(&self) -> Result<Vec<(Duration, Vec<u8>)>> {
        let command = self.script_on_reports("return others(ARGV[2])");
        let reports: Vec<(Vec<u8>, u64, Vec<u8>)> = self.manager.run(&command).await?;
        Ok(reports
            .into_iter()
            .map(|(_, age, report)| (Duration::from_millis(age), report))
            .collect())
    }

    async fn positions(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.manager.run(cmd("GET").arg(self.key(&format!("positions:{name}")))).await
    }

    async fn swap_positions(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: &[u8],
        life: Duration,
    ) -> Result<bool> {
        let mut command = self.script(scripts::SWAP_EXPIRING, &[&format!("positions:{name}")]);
        self.manager.run(command.arg(old.unwrap_or_default()).arg(new).arg(life.as_secs())).await
    }
}
