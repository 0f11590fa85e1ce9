//! The services behind the proxy: their credentials, permissions, rates, budgets and usage.

mod budget;
mod counters;
mod grant;
mod ledger;
mod meter;
mod month;
mod quota;
mod rate;
mod usage;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
pub use budget::{Budget, Reservation};
pub use grant::Grant;
use grant::Grants;
pub use ledger::{Flush, Ledger};
pub use meter::{Figure, Meter};
pub use month::{Month, next_month};
pub use quota::AccountQuota;
pub use rate::{QueuePolicy, RateLimiter};
pub use usage::{Allowance, Figures, Usage};

use crate::base::clock::Clock;
use crate::base::lock;
use crate::config;
use crate::config::{Config, MAX_CLIENTS};
use crate::identity::{Directory, Issuers, Principal, Refusal};
use crate::store::Store;
use crate::store::rate::Rate;
use crate::telemetry::Metrics;
use crate::wme::Quota;

const MAX_QUEUEING: Duration = Duration::from_secs(60);

/// All clients, as the settings have them now.
pub struct Clients {
    all: ArcSwap<Vec<Arc<Client>>>,
    directory: ArcSwap<Directory<Arc<Grant>>>,
    grants: Mutex<Grants>,
    /// By name, and kept over reloads, so that no count is lost.
    meters: Mutex<HashMap<String, Arc<Meter>>>,
    /// The proxy began on loopback with no clients, and has had none since.
    was_always_open: AtomicBool,
    issuers: Arc<Issuers>,
    metrics: Arc<Metrics>,
    store: Arc<Store>,
    clock: Clock,
}

/// One client, as of one reading of the settings.
pub struct Client {
    pub settings: config::Client,
    pub meter: Arc<Meter>,
}

impl Clients {
    pub fn new(
        config: &Config,
        issuers: Arc<Issuers>,
        metrics: Arc<Metrics>,
        store: Arc<Store>,
        clock: Clock,
    ) -> Arc<Self> {
        let clients = Self {
            all: ArcSwap::default(),
            directory: ArcSwap::from_pointee(Directory::new(&issuers, [])),
            grants: Mutex::default(),
            meters: Mutex::default(),
            was_always_open: config.server.listener.is_on_loopback().into(),
            issuers,
            metrics,
            store,
            clock,
        };
        clients.configure(config);
        Arc::new(clients)
    }

    /// Applies the settings, and ends the running requests that the new settings would refuse.
    pub fn configure(&self, config: &Config) {
        let has_none = config.clients.is_empty();
        let was_always_open = self.was_always_open.fetch_and(has_none, Relaxed);
        let is_open = has_none && (was_always_open || config.server.allow_anonymous);
        let settings = match is_open {
            true => [&[config::Client::anonymous()], &config.example_clients[..]].concat(),
            false => config.clients.clone(),
        };
        let clients: Vec<_> = settings.into_iter().map(|settings| self.client(settings)).collect();

        let mut grants = lock(&self.grants);
        let mut new = Grants::default();
        let mut holders = Vec::new();
        for client in &clients {
            for credential in &client.settings.credentials {
                holders.push((credential.clone(), new.issue(client, Some(credential), &grants)));
            }
        }
        let anonymous = clients.first().filter(|_| is_open).map(|it| new.issue(it, None, &grants));
        self.directory.store(Arc::new(Directory::new(&self.issuers, holders).open_to(anonymous)));
        self.all.store(Arc::new(clients));
        grants.replace_with(new);
    }

    pub async fn identify(&self, credential: &[u8]) -> Result<Principal<Arc<Grant>>, Refusal> {
        Directory::identify(&self.directory, credential).await
    }

    /// Whether a reload has left no client, and so nobody gets in.
    pub fn is_closed(&self) -> bool {
        self.all.load().is_empty()
    }

    /// Takes a permit under the client's own rate, or says how long until there is one. A second's
    /// worth may come at once.
    pub async fn admit(&self, client: &Client, rate: f64) -> Result<(), Duration> {
        let interval = rate::interval(rate);
        let burst = Duration::from_secs(1).saturating_sub(interval);
        let name = format!("client:{}", client.settings.name);
        let rate = Rate { interval, burst };
        let wait = client.meter.schedule.take(&self.store, &name, rate, &self.clock).await;
        if wait.is_zero() { Ok(()) } else { Err(wait) }
    }

    /// Waits for a permit under the client's rate, in the order of arrival, for up to a minute.
    pub async fn queue(&self, client: &Client, rate: f64) -> Result<(), Duration> {
        let deadline = self.clock.steady() + MAX_QUEUEING;
        let _first = client.meter.queue.lock().await;
        loop {
            let Err(wait) = self.admit(client, rate).await else { return Ok(()) };
            let due = self.clock.steady() + wait.max(Duration::from_millis(1));
            if due > deadline {
                return Err(wait);
            }
            self.clock.sleep_until(due).await;
        }
    }

    /// Every budget that any client has.
    pub fn budgets(&self) -> Vec<Budget> {
        let clients = self.all();
        let of_requests = |client| Quota::ALL.map(|quota| Budget::of(client, quota));
        let of = |client| of_requests(client).into_iter().chain([Budget::of_bytes(client)]);
        clients.iter().flat_map(of).flatten().collect()
    }

    fn client(&self, settings: config::Client) -> Arc<Client> {
        let meter = self.meter(&settings.name);
        meter.set_byte_budget(settings.byte_budget);
        Arc::new(Client { settings, meter })
    }

    fn all(&self) -> Arc<Vec<Arc<Client>>> {
        self.all.load_full()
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
