//! The services behind the proxy: their keys, permissions, rates, budgets and usage.

mod book;
mod budget;
mod ledger;
mod meter;
mod quota;
mod rate;
mod usage;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
pub use budget::{Booking, Budget};
use http::{HeaderMap, header};
pub use ledger::{Flush, Ledger};
pub use meter::{Figure, Meter};
pub use quota::AccountQuota;
pub use rate::{Pacer, Patience};
pub use usage::{Usage, next_month};

use crate::clock::Clock;
use crate::config::{self, Api, MAX_CLIENTS, Quota, sha256};
use crate::store::Store;
use crate::store::rate::Rate;
use crate::sync::lock;
use crate::telemetry::Metrics;

const MAX_QUEUEING: Duration = Duration::from_secs(60);

pub struct Clients {
    table: ArcSwap<Table>,
    /// By name, and kept over reloads, so that no count is lost.
    meters: Mutex<HashMap<String, Arc<Meter>>>,
    metrics: Arc<Metrics>,
    store: Arc<Store>,
    clock: Clock,
}

pub struct Client {
    pub settings: config::Client,
    pub meter: Arc<Meter>,
}

enum Table {
    /// No clients are defined, and every caller is this one.
    Anonymous(Arc<Client>),
    ByKeyHash(HashMap<[u8; 32], Arc<Client>>),
}

impl Clients {
    pub fn new(
        settings: &[config::Client],
        metrics: Arc<Metrics>,
        store: Arc<Store>,
        clock: Clock,
    ) -> Arc<Self> {
        let table = ArcSwap::from_pointee(Table::ByKeyHash(HashMap::new()));
        let clients = Self { table, meters: Mutex::default(), metrics, store, clock };
        clients.configure(settings);
        Arc::new(clients)
    }

    pub fn configure(&self, settings: &[config::Client]) {
        let client = |settings: config::Client| {
            Arc::new(Client { meter: self.meter(&settings.name), settings })
        };
        let table = if settings.is_empty() {
            Table::Anonymous(client(config::Client {
                name: "anonymous".to_owned(),
                apis: Api::ALL.to_vec(),
                key_sha256: [0; 32],
                rate: None,
                budget: [None; 3],
            }))
        } else {
            Table::ByKeyHash(
                settings
                    .iter()
                    .map(|settings| (settings.key_sha256, client(settings.clone())))
                    .collect(),
            )
        };
        self.table.store(Arc::new(table));
    }

    /// The look-up is by hash, so its timing tells nothing about a key.
    pub fn identify(&self, key: Option<&str>) -> Option<Arc<Client>> {
        match &**self.table.load() {
            Table::Anonymous(client) => Some(client.clone()),
            Table::ByKeyHash(clients) => clients.get(&sha256(key?.as_bytes())).cloned(),
        }
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(**self.table.load(), Table::Anonymous(_))
    }

    /// Takes a turn under the client's own rate, or says how long until there is one. A second's
    /// worth may come at once.
    pub async fn admit(&self, client: &Client, rate: f64) -> Result<(), Duration> {
        let interval = rate::interval(rate);
        let burst = Duration::from_secs(1).saturating_sub(interval);
        let name = format!("client:{}", client.settings.name);
        let rate = Rate { interval, burst };
        let wait = client.meter.schedule.take(&self.store, &name, rate, &self.clock).await;
        if wait.is_zero() { Ok(()) } else { Err(wait) }
    }

    /// The same, but waits for the turn, in the order of arrival, for up to a minute.
    pub async fn queue(&self, client: &Client, rate: f64) -> Result<(), Duration> {
        let deadline = self.clock.now() + MAX_QUEUEING;
        let _first = client.meter.queue.lock().await;
        loop {
            let Err(wait) = self.admit(client, rate).await else { return Ok(()) };
            let due = self.clock.now() + wait.max(Duration::from_millis(1));
            if due > deadline {
                return Err(wait);
            }
            self.clock.sleep_until(due).await;
        }
    }

    /// Every budget that any client has.
    pub fn budgets(&self) -> Vec<Budget> {
        let clients = self.all();
        let of = |client: &Arc<Client>| Quota::ALL.map(|quota| Budget::of(client, quota));
        clients.iter().flat_map(of).flatten().collect()
    }

    fn all(&self) -> Vec<Arc<Client>> {
        match &**self.table.load() {
            Table::Anonymous(client) => vec![client.clone()],
            Table::ByKeyHash(clients) => clients.values().cloned().collect(),
        }
    }

    fn meters(&self) -> Vec<Arc<Meter>> {
        lock(&self.meters).values().cloned().collect()
    }

    fn meter(&self, name: &str) -> Arc<Meter> {
        let mut meters = lock(&self.meters);
        // Only years of renaming reach this. Later names then share a metric label.
        let label = if meters.len() < 4 * MAX_CLIENTS { name } else { "-" };
        if meters.len() >= 8 * MAX_CLIENTS {
            meters.retain(|_, meter| Arc::strong_count(meter) > 1);
        }
        meters
            .entry(name.to_owned())
            .or_insert_with(|| Arc::new(Meter::new(name, label, self.metrics.clone())))
            .clone()
    }
}

/// The token in `Authorization: Bearer …`.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
