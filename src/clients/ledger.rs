//! The month's counts: budgets of requests, which are exact, and all else, which is stored every few seconds.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::Instant;

use super::counters::{Counters, Scope};
use super::meter::name;
use super::{Budget, Client, Clients, Month, Reservation};
use crate::base::clock::{Clock, secs};
use crate::base::lock;
use crate::config::section_name;
use crate::store::{self, Counts, Spend, Store};
use crate::wme::{Api, Quota};

const FLUSH: Duration = secs(2);
/// The whole month is read at every 30th flush.
const FLUSHES_PER_READ: u32 = 30;
/// After a loss, every replica restores what it knew before any adds to it. The other way round,
/// a higher figure restored late would swallow the additions.
const RESTORING: Duration = secs(4);
/// Older months are dropped, even if the store stays down that long.
const MAX_MONTHS: usize = 3;

/// This replica's books, kept in step with the store.
pub struct Ledger {
    clients: Arc<Clients>,
    clock: Clock,
    months: Mutex<BTreeMap<String, Counters>>,
    /// Held during a flush.
    last_flush: tokio::sync::Mutex<LastFlush>,
    store: Arc<Store>,
}

#[derive(Default)]
struct LastFlush {
    failed: bool,
    /// The store's count of connections.
    connections: u64,
    /// Until then, counts are only restored and not added.
    restoring_until: Option<Instant>,
}

/// How much a flush reads, besides storing what was counted.
#[derive(Clone, Copy, PartialEq)]
pub enum Flush {
    /// The budgets, which other processes may have changed.
    Routine,
    /// The whole month.
    Full,
    /// The whole month, and nothing is held back for later.
    Last,
}

impl Ledger {
    pub async fn open(clients: Arc<Clients>, store: Arc<Store>, clock: Clock) -> Arc<Self> {
        let last_flush = tokio::sync::Mutex::default();
        let ledger = Self { clients, clock, months: Mutex::default(), last_flush, store };
        ledger.flush(Flush::Full).await;
        Arc::new(ledger)
    }

    pub async fn run(self: Arc<Self>) {
        for round in (1..=FLUSHES_PER_READ).cycle() {
            tokio::time::sleep(FLUSH).await;
            self.flush(if round == FLUSHES_PER_READ { Flush::Full } else { Flush::Routine }).await;
        }
    }

    /// What is used of a budget, as far as this replica knows.
    pub fn used(&self, budget: &Budget) -> u64 {
        self.counters(&self.month(), |counters| budget.used(counters))
    }

    /// The client's budget of bytes, if it has one and that is spent.
    pub fn spent_bytes(&self, client: &Arc<Client>) -> Option<Budget> {
        Budget::of_bytes(client).filter(|budget| self.used(budget) >= budget.limit)
    }

    /// For a client that has no budget of bytes now, it never ends.
    pub async fn until_bytes_are_spent(&self, client: &Arc<Client>) -> Budget {
        while client.meter.byte_budget().is_some() {
            let spent = client.meter.bytes_spent.notified();
            match self.spent_bytes(client) {
                Some(budget) => return budget,
                None => spent.await,
            }
        }
        std::future::pending().await
    }

    /// For a client that is known only by name, as its request may be on another replica.
    pub fn charge(&self, client: &str, api: Api, bytes: u64) {
        let is_a_name = client == "anonymous" || section_name(client).is_ok();
        self.clients.meter(if is_a_name { client } else { "-" }).charge(api, bytes);
    }

    /// This month's counted requests through the proxy.
    pub fn counted(&self, quota: Quota) -> u64 {
        self.collect();
        let sum = |counters: &mut Counters| {
            (1..=31)
                .map(|day| counters.value(&name::quota(day, quota)))
                .fold(0, u64::saturating_add)
        };
        self.counters(&self.month(), sum)
    }

    /// Every counter of this month, as far as this replica knows.
    pub(super) fn counts(&self) -> Counts {
        self.collect();
        self.counters(&self.month(), |counters| counters.values())
    }

    /// Every counter of a month that is over.
    pub(super) async fn earlier_counts(&self, month: Month) -> store::Result<Counts> {
        let month = month.to_string();
        let stored = self.store.earlier_counts(&month).await?;
        let mut counters = lock(&self.months).get(&month).cloned().unwrap_or_default();
        counters.learn(stored);
        Ok(counters.values())
    }

    /// Takes one request from a budget; `None` if it is spent.
    pub async fn spend(self: &Arc<Self>, budget: &Budget) -> Option<Reservation> {
        // In a task, so that what the store grants to a caller that has left is given back.
        tokio::spawn(self.clone().book_one(budget.clone())).await.ok()?
    }

    async fn book_one(self: Arc<Self>, budget: Budget) -> Option<Reservation> {
        let month = self.month();
        let spend = self.counters(&month, |counters| Spend {
            spent: counters.change(&budget.spent()),
            refunded: counters.change(&budget.refunded()),
            limit: budget.limit,
        });
        let answer = self.store.spend(&month, &spend).await;
        let granted = self.counters(&month, |counters| {
            let granted = match answer {
                Ok((granted, tallies)) => {
                    counters.learn(tallies);
                    granted
                }
                Err(_) => budget.used(counters) < budget.limit,
            };
            counters.add(&spend.spent.name, granted.into());
            granted
        });
        let reservation =
            granted.then(|| Reservation::new(self.clone(), month.clone(), &budget))?;
        // A store that forgot while this request was on its way knows less than we do.
        self.counters(&month, |counters| budget.used(counters) <= budget.limit)
            .then_some(reservation)
    }

    pub(super) fn add(&self, month: &str, counter: &str) {
        self.counters(month, |counters| counters.add(counter, 1));
    }

    /// If this fails, a flush stores them.
    pub(super) async fn store_refunds(&self, month: &str, counter: &str) {
        let change = self.counters(month, |counters| counters.change(counter));
        if let Ok(tallies) = self.store.refund(month, change).await {
            self.counters(month, |counters| counters.learn(tallies));
        }
    }

    /// Stores what was counted, and restores whatever the store is found to have lost.
    pub async fn flush(&self, how: Flush) {
        let mut last = self.last_flush.lock().await;
        self.collect();
        let connections = self.store.connections();
        let reconnected = std::mem::replace(&mut last.connections, connections) != connections;
        let read = self.read(how != Flush::Routine || reconnected || last.failed).await;
        if read == Ok(true) || (reconnected && connections > 1) {
            last.restoring_until = Some(Instant::now() + RESTORING);
        }
        let is_restoring = last.restoring_until.is_some_and(|until| Instant::now() < until);
        let holds_back = is_restoring && how != Flush::Last && !self.store.is_alone();
        let scope = if holds_back { Scope::Restorations } else { Scope::Everything };
        self.end_spent_streams();

        last.failed = read.is_err();
        let months: Vec<_> = lock(&self.months).keys().cloned().collect();
        for month in months {
            last.failed |= self.write(&month, scope).await.is_err();
        }
    }

    /// A busy stream notices by itself, at its next event.
    fn end_spent_streams(&self) {
        for budget in self.clients.all().iter().filter_map(|client| self.spent_bytes(client)) {
            budget.client.meter.bytes_spent.notify_waiters();
        }
    }

    /// Says whether the store has lost anything.
    async fn read(&self, whole: bool) -> store::Result<bool> {
        if whole {
            return self.compare(None).await;
        }
        if !self.compare(Some(&self.watched())).await? {
            return Ok(false);
        }
        self.compare(None).await.map(|_| true)
    }

    /// The budgets, and today's counted requests, which show a loss even where there is no budget.
    fn watched(&self) -> Vec<String> {
        let today = self.clock.now().date().day();
        let mut names = Vec::from(Quota::ALL.map(|quota| name::quota(today, quota)));
        for budget in self.clients.budgets() {
            names.extend([budget.spent(), budget.refunded()]);
        }
        names
    }

    async fn compare(&self, names: Option<&[String]>) -> store::Result<bool> {
        let month = self.month();
        let known = self.counters(&month, |counters| counters.known(names));
        let read = self.store.counts(&month, names).await?;
        Ok(self.counters(&month, |counters| counters.compare(&known, read)))
    }

    async fn write(&self, month: &str, scope: Scope) -> store::Result<()> {
        let changes = self.counters(month, |counters| counters.changes(scope));
        if !changes.is_empty() {
            let tallies = self.store.add(month, &changes).await?;
            self.counters(month, |counters| counters.confirm(tallies));
        }
        Ok(())
    }

    fn collect(&self) {
        let now = self.clock.now();
        let meters = self.clients.meters();
        self.counters(&Month::of(now).to_string(), |counters| {
            for meter in meters {
                meter.collect(now.date().day(), |name, amount| counters.add(&name, amount));
            }
        });
    }

    fn month(&self) -> String {
        Month::of(self.clock.now()).to_string()
    }

    fn counters<T>(&self, month: &str, work: impl FnOnce(&mut Counters) -> T) -> T {
        let mut months = lock(&self.months);
        if months.len() >= MAX_MONTHS && !months.contains_key(month) {
            months.pop_first();
        }
        work(months.entry(month.to_owned()).or_default())
    }
}
