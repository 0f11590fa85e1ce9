//! The month's counts: budgets, which are exact, and usage, which is stored every few seconds.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing::warn;

use super::meter::name;
use super::{Client, Clients};
use crate::clock::{Clock, Time, secs};
use crate::config::Quota;
use crate::store::{Change, Counts, Store};
use crate::sync::lock;

const FLUSH: Duration = secs(2);
/// With replicas, the whole month is read at every 30th flush and after an outage.
const FLUSHES_PER_READ: u32 = 30;
/// After an outage, every replica restores what it knew before any adds to it. The other way round,
/// a higher figure restored late would swallow the additions.
const RESTORING: Duration = secs(4);
/// Older months are dropped if the store stays down that long.
const MAX_MONTHS: usize = 3;

pub struct Ledger {
    pub(super) clients: Arc<Clients>,
    pub(super) clock: Clock,
    books: Mutex<BTreeMap<String, Book>>,
    /// Held during a flush.
    link: tokio::sync::Mutex<Link>,
    store: Arc<dyn Store>,
}

#[derive(Default)]
struct Link {
    failing: bool,
    /// The store's count of connections at the last flush.
    connections: u64,
    /// Until then, counts are only restored and not added.
    restoring_until: Time,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Flush {
    /// Stores what was counted.
    Add,
    /// Also takes in the whole month, and restores whatever the store has lost of it.
    AddAndRead,
    /// Stores what was counted without waiting for anything.
    Last,
}

#[derive(Default)]
struct Book {
    /// As last heard from the store.
    stored: Counts,
    /// Counted here and not yet confirmed by the store.
    pending: Counts,
}

/// A request taken from a budget, which can be given back.
pub struct Booking {
    month: String,
    refunded: String,
}

impl Ledger {
    pub async fn open(clients: Arc<Clients>, store: Arc<dyn Store>, clock: Clock) -> Arc<Self> {
        let ledger =
            Self { clients, clock, books: Mutex::default(), link: Default::default(), store };
        ledger.flush(Flush::AddAndRead).await;
        Arc::new(ledger)
    }

    pub async fn run(self: Arc<Self>) {
        for round in (1..=FLUSHES_PER_READ).cycle() {
            tokio::time::sleep(FLUSH).await;
            let read = round == FLUSHES_PER_READ && self.store.shared().is_some();
            self.flush(if read { Flush::AddAndRead } else { Flush::Add }).await;
        }
    }

    /// What the client has used of a budget, as far as this replica knows.
    pub fn used(&self, client: &Client, quota: Quota) -> u64 {
        let (spent, refunded) = names(client, quota);
        self.book(&month_of(self.clock.now()), |book| {
            book.value(&spent).saturating_sub(book.value(&refunded))
        })
    }

    /// Takes one request from a budget of `limit`; `None` if it is spent.
    pub async fn spend(&self, client: &Client, quota: Quota, limit: u64) -> Option<Booking> {
        let (month, (spent, refunded)) = (month_of(self.clock.now()), names(client, quota));
        if let Some(shared) = self.store.shared() {
            let (changes, unstored) = self.book(&month, |book| {
                let unstored =
                    get(&book.pending, &spent).saturating_sub(get(&book.pending, &refunded));
                ([book.change(&spent, 0), book.change(&refunded, 0)], unstored)
            });
            if let Ok((granted, counts)) =
                shared.spend(&month, &changes[0], &changes[1], limit.saturating_sub(unstored)).await
            {
                self.book(&month, |book| book.learn(counts));
                return granted.then_some(Booking { month, refunded });
            }
        }
        let granted = self.book(&month, |book| {
            let granted = book.value(&spent).saturating_sub(book.value(&refunded)) < limit;
            book.add(spent, u64::from(granted));
            granted
        });
        granted.then_some(Booking { month, refunded })
    }

    pub async fn refund(&self, Booking { month, refunded }: Booking) {
        if self.store.shared().is_some() {
            let change = self.book(&month, |book| book.change(&refunded, 1));
            if let Ok(counts) = self.store.add(&month, &[change]).await {
                return self.book(&month, |book| book.learn(counts));
            }
        }
        self.book(&month, |book| book.add(refunded, 1));
    }

    /// The caller must not be cancelled, or counts may be stored twice.
    pub async fn flush(&self, how: Flush) {
        let (mut link, now) = (self.link.lock().await, self.clock.now());
        let connections = self.store.shared().map_or(0, |shared| shared.connections());
        let reconnected =
            std::mem::replace(&mut link.connections, connections) != connections && connections > 1;
        if reconnected {
            link.restoring_until = now + RESTORING;
        }
        let read = how == Flush::AddAndRead || reconnected || link.failing;
        let add = how == Flush::Last || now >= link.restoring_until;
        self.collect();
        let (current, months) =
            (month_of(now), lock(&self.books).keys().cloned().collect::<Vec<_>>());
        let mut outcome = Ok(());
        for month in months {
            outcome = outcome.and(self.flush_month(&month, read && month == current, add).await);
        }
        lock(&self.books).retain(|month, book| *month == current || !book.pending.is_empty());
        if let (Err(error), false) = (&outcome, link.failing) {
            warn!(%error, "usage cannot be stored; counting in memory until it can");
        }
        link.failing = outcome.is_err();
    }

    /// Every counter of this month, as far as this replica knows.
    pub(super) fn counts(&self) -> Counts {
        self.collect();
        self.book(&month_of(self.clock.now()), |book| {
            book.stored
                .keys()
                .chain(book.pending.keys())
                .map(|name| (name.clone(), book.value(name)))
                .collect()
        })
    }

    fn collect(&self) {
        let (now, meters) = (self.clock.now(), self.clients.meters());
        self.book(&month_of(now), |book| {
            meters.iter().for_each(|meter| {
                meter.collect(now.date().day(), |name, amount| book.add(name, amount))
            });
        });
    }

    async fn flush_month(&self, month: &str, read: bool, add: bool) -> crate::store::Result<()> {
        let in_store = if read { Some(self.store.counts(month).await?) } else { None };
        let changes: Vec<_> = self.book(month, |book| {
            let mut amounts = if add { book.pending.clone() } else { Counts::new() };
            if let Some(in_store) = in_store {
                for (name, _) in
                    book.stored.iter().filter(|(name, known)| get(&in_store, name) < **known)
                {
                    amounts.entry(name.clone()).or_default();
                }
                book.learn(in_store);
            }
            amounts.iter().map(|(name, amount)| book.change(name, *amount)).collect()
        });
        if changes.is_empty() {
            return Ok(());
        }
        let counts = self.store.add(month, &changes).await?;
        self.book(month, |book| {
            book.learn(counts);
            for change in &changes {
                book.pending
                    .entry(change.name.clone())
                    .and_modify(|amount| *amount = amount.saturating_sub(change.add));
            }
            book.pending.retain(|_, amount| *amount > 0);
        });
        Ok(())
    }

    fn book<T>(&self, month: &str, work: impl FnOnce(&mut Book) -> T) -> T {
        let mut books = lock(&self.books);
        let outcome = work(books.entry(month.to_owned()).or_default());
        if books.len() > MAX_MONTHS {
            books.pop_first();
        }
        outcome
    }
}

impl Book {
    fn value(&self, name: &str) -> u64 {
        get(&self.stored, name).saturating_add(get(&self.pending, name))
    }

    fn add(&mut self, name: String, amount: u64) {
        if amount > 0 {
            *self.pending.entry(name).or_default() += amount;
        }
    }

    fn change(&self, name: &str, add: u64) -> Change {
        Change { name: name.to_owned(), floor: get(&self.stored, name), add }
    }

    /// Answers may arrive out of order, and counters only rise.
    fn learn(&mut self, counts: Counts) {
        for (name, value) in counts {
            let known = self.stored.entry(name).or_default();
            *known = value.max(*known);
        }
    }
}

pub(super) fn month_of(time: Time) -> String {
    let date = time.date();
    format!("{:04}-{:02}", date.year(), date.month())
}

fn names(client: &Client, quota: Quota) -> (String, String) {
    (name::spent(&client.settings.name, quota), name::refunded(&client.settings.name, quota))
}

fn get(counts: &Counts, name: &str) -> u64 {
    counts.get(name).copied().unwrap_or(0)
}
