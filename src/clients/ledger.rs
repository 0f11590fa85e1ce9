//! The month's counts: budgets of requests, which are exact, and all else, which is stored every few seconds.
//!
//! A flush writes what has changed, and reads the budgets. The whole month is read apart from that: for the
//! usage, and as a copy from which to restore a store that has lost it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::counters::{Counter, Counters};
use super::meter::{NO_BUDGET, name};
use super::{Allowance, Budget, Client, Clients, Month, Reservation};
use crate::base::clock::{Clock, secs};
use crate::base::lock;
use crate::config::section_name;
use crate::store::{self, Spend, Store};
use crate::wme::{Api, Quota};

const FLUSH: Duration = secs(2);
/// Between two readings of the whole month, and between their pages.
const COPY: Duration = secs(60);
const COPY_PAGE: Duration = Duration::from_millis(500);
/// The pages that one flush restores, in about a second. The first after a loss restores twice as many.
const RESTORE_PAGES: usize = 200;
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
    /// The store's count of connections.
    connections: u64,
    /// While the store is being restored: the name of the last counter that has been, at first empty.
    restored_up_to: Option<String>,
    /// Until then, counts are only restored and not added.
    holds_back_until: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Flush {
    Routine,
    /// Nothing is held back for later.
    Last,
}

impl Ledger {
    pub async fn open(clients: Arc<Clients>, store: Arc<Store>, clock: Clock) -> Arc<Self> {
        let last_flush = tokio::sync::Mutex::default();
        let ledger = Self { clients, clock, months: Mutex::default(), last_flush, store };
        let _ = ledger.flush(Flush::Routine).await;
        Arc::new(ledger)
    }

    pub async fn run(self: Arc<Self>) {
        let flush = async {
            loop {
                sleep(FLUSH).await;
                let _ = self.flush(Flush::Routine).await;
            }
        };
        let copy = async {
            // In a hurry until there is a copy, as the replicas that have one may be about to stop.
            while self.read_month(Duration::ZERO).await.is_err() {
                sleep(FLUSH).await;
            }
            loop {
                sleep(COPY).await;
                let _ = self.read_month(COPY_PAGE).await;
            }
        };
        tokio::join!(flush, copy);
    }

    /// What is used of a budget, as far as this replica knows.
    pub fn used(&self, budget: &Budget) -> u64 {
        self.counters(&self.month(), |counters| budget.used(counters))
    }

    /// What a client has used of each quota and of bytes, whether or not it has a budget. If the store
    /// fails, it is what this replica knows.
    pub async fn use_of(&self, client: &Arc<Client>) -> [(&'static str, Allowance); 4] {
        let (month, budgets) = (self.month(), Budget::each_kind(client));
        let names = Vec::from_iter(budgets.iter().flat_map(|it| [it.spent(), it.refunded()]));
        self.collect();
        if let Ok(read) = self.store.counts(&month, &names).await {
            self.counters(&month, |counters| counters.learn(read));
        }
        budgets.map(|budget| {
            let limit = Some(budget.limit).filter(|limit| *limit != NO_BUDGET);
            (budget.name(), Allowance { used: self.used(&budget), limit })
        })
    }

    /// The client's budget of bytes, if it has one and that is spent.
    pub fn spent_bytes(&self, client: &Arc<Client>) -> Option<Budget> {
        Budget::of_bytes(client).filter(|budget| self.used(budget) >= budget.limit)
    }

    /// Names the first few budgets that are spent. One of zero is a ban, and no news.
    pub fn warning(&self) -> Option<String> {
        let mut spent = self.clients.budgets();
        spent.retain(|budget| budget.limit > 0 && self.used(budget) >= budget.limit);
        let setting = |it: &Budget| format!("clients.{}.budget.{}", it.client_name(), it.name());
        let mut names = Vec::from_iter(spent.iter().take(5).map(setting));
        names.extend((spent.len() > 5).then(|| format!("and {} more", spent.len() - 5)));
        (!spent.is_empty()).then(|| {
            format!("A client gets 429 for a budget that is spent, until it is raised or the month ends: {}.", names.join(", "))
        })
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

    /// Brings this replica's copy of the month up to date with the store.
    pub(super) async fn read_month(&self, pause: Duration) -> store::Result<()> {
        let month = self.month();
        let learn = |tallies| self.counters(&month, |counters| counters.learn(tallies));
        self.store.scan(&month, pause, learn).await
    }

    /// A page of this month, as far as this replica knows.
    pub(super) fn page_after(&self, name: &str) -> Vec<(String, Counter)> {
        self.counters(&self.month(), |counters| counters.page_after(name))
    }

    /// Every counter of a month that is over.
    pub(super) async fn earlier_counts(&self, month: Month) -> store::Result<Counters> {
        let month = month.to_string();
        let mut counters = lock(&self.months).get(&month).cloned().unwrap_or_default();
        self.store.scan(&month, Duration::ZERO, |tallies| counters.learn(tallies)).await?;
        Ok(counters)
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

    /// Stores what was counted, and restores the store if it may have lost anything. What fails is sent
    /// again by the next flush.
    pub async fn flush(&self, how: Flush) -> store::Result<()> {
        let mut last = self.last_flush.lock().await;
        self.collect();
        let earlier = std::mem::replace(&mut last.connections, self.store.connections());
        let has_reconnected = last.connections > earlier.max(1);
        let has_lost = self.read_budgets().await;
        if has_reconnected || (has_lost == Ok(true) && last.restored_up_to.is_none()) {
            last.restored_up_to = Some(String::new());
            last.holds_back_until = Some(Instant::now() + RESTORING);
            // The others add only to the budgets, whose names sort first, and to today's counters, which
            // therefore cannot wait for their turn.
            let _ = self.restore(&mut last.restored_up_to, RESTORE_PAGES / 2).await;
            if last.restored_up_to.is_some() {
                let today = name::figures_of(self.clock.now().date().day());
                let _ = self.restore(&mut Some(today), RESTORE_PAGES / 2).await;
            }
        }
        self.end_spent_streams();

        let mut outcome = has_lost.map(drop);
        let holds_back = last.holds_back_until.is_some_and(|until| Instant::now() < until);
        if !holds_back || how == Flush::Last || self.store.is_alone() {
            let months: Vec<_> = lock(&self.months).keys().cloned().collect();
            for month in months {
                outcome = outcome.and(self.write(&month).await);
            }
        }
        let pages = if how == Flush::Last { usize::MAX } else { RESTORE_PAGES };
        outcome.and(self.restore(&mut last.restored_up_to, pages).await)
    }

    /// A busy stream notices by itself, at its next event.
    fn end_spent_streams(&self) {
        for budget in self.clients.all().iter().filter_map(|client| self.spent_bytes(client)) {
            budget.client.meter.bytes_spent.notify_waiters();
        }
    }

    /// Reads the budgets and the counted requests, and says whether the store has lost anything.
    async fn read_budgets(&self) -> store::Result<bool> {
        let month = self.month();
        let of_day = |day| Quota::ALL.map(|quota| name::quota(day, quota));
        let mut names = Vec::from_iter((1..=31).flat_map(of_day));
        for budget in self.clients.budgets() {
            names.extend([budget.spent(), budget.refunded()]);
        }
        // A read that begins later must show as much as is known now.
        let known = self.counters(&month, |counters| {
            names.extend(counters.latest.clone());
            Vec::from_iter(names.iter().map(|name| counters.get(name).known.total))
        });
        let read = self.store.counts(&month, &names).await?;
        let total = |name| read.get(name).map_or(0, |tally| tally.total);
        let has_lost = names.iter().zip(known).any(|(name, known)| total(name) < known);
        self.counters(&month, |counters| counters.learn(read));
        Ok(has_lost)
    }

    async fn write(&self, month: &str) -> store::Result<()> {
        let changes = self.counters(month, Counters::changes);
        let Some(latest) = changes.last().map(|change| change.name.clone()) else { return Ok(()) };
        let tallies = self.store.add(month, &changes).await?;
        self.counters(month, |counters| {
            counters.latest = Some(latest);
            counters.learn(tallies);
        });
        Ok(())
    }

    /// Restores the pages that follow the name in `restored`. The budgets' names come first.
    async fn restore(&self, restored: &mut Option<String>, pages: usize) -> store::Result<()> {
        let month = self.month();
        for _ in 0..pages {
            let Some(name) = restored else { break };
            let page = self.counters(&month, |counters| counters.page_after(name));
            let changes = Vec::from_iter(page.iter().map(|(name, it)| it.restoration(name)));
            if !changes.is_empty() {
                let tallies = self.store.add(&month, &changes).await?;
                self.counters(&month, |counters| counters.learn(tallies));
            }
            *restored = changes.last().map(|change| change.name.clone());
        }
        Ok(())
    }

    fn collect(&self) {
        let (now, steady) = (self.clock.now(), self.clock.steady());
        let meters = self.clients.meters();
        self.counters(&Month::of(now).to_string(), |counters| {
            for meter in meters {
                meter.collect(now.date().day(), steady, |name, amount| counters.add(&name, amount));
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
