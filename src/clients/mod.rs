//! The services behind the proxy: their credentials, permissions, rates, budgets and usage.

mod activity;
mod budget;
mod change;
mod counters;
mod grant;
mod inputs;
mod ledger;
mod listing;
mod meter;
mod month;
mod quota;
mod rate;
mod registry;
mod roster;
mod usage;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use activity::{Running, Spending};
use arc_swap::ArcSwap;
pub use budget::{Budget, Reservation};
pub use change::{Change, Rejection};
pub use grant::Grant;
use grant::Grants;
use inputs::{Inputs, Known};
pub use ledger::{Flush, Ledger};
pub use listing::{ClientInfo, PauseInfo};
use meter::NO_BUDGET;
pub use meter::{Figure, Meter};
pub use month::{Month, next_month};
pub use quota::AccountQuota;
pub use rate::{QueuePolicy, RateLimiter};
pub use registry::Registry;
use roster::Roster;
pub use roster::{Key, Pause};
pub use usage::{Allowance, Figures, Usage};

use crate::base::clock::{Clock, Time, secs};
use crate::base::lock;
use crate::config;
use crate::config::{Config, MAX_CLIENTS};
use crate::identity::{Directory, Issuers, Principal, Refusal};
use crate::store::Store;
use crate::telemetry::Metrics;

const DEFAULT_MAX_WAIT: Duration = secs(1);
const NEVER: u64 = u64::MAX;

/// All clients: those of the settings, and those that admins have stored.
pub struct Clients {
    all: ArcSwap<Vec<Arc<Client>>>,
    directory: ArcSwap<Directory<Arc<Grant>>>,
    inputs: Mutex<Inputs>,
    /// The `Time` when the next stored key expires, or `NEVER`.
    next_expiry: AtomicU64,
    /// By name, and kept over reloads, so that no count is lost.
    meters: Mutex<HashMap<String, Arc<Meter>>>,
    issuers: Arc<Issuers>,
    metrics: Arc<Metrics>,
    store: Arc<Store>,
    clock: Clock,
}

/// One client, as of one reading of the settings and the roster.
pub struct Client {
    pub settings: config::Client,
    pub meter: Arc<Meter>,
}

impl Clients {
    /// It has only the settings' clients, and is closed, until a [`Registry`] has read the store.
    pub fn new(
        config: &Arc<Config>,
        issuers: Arc<Issuers>,
        metrics: Arc<Metrics>,
        store: Arc<Store>,
        clock: Clock,
    ) -> Arc<Self> {
        let clients = Self {
            all: ArcSwap::default(),
            directory: ArcSwap::from_pointee(Directory::new(&issuers, [])),
            inputs: Inputs::new(config).into(),
            next_expiry: NEVER.into(),
            meters: Mutex::default(),
            issuers,
            metrics,
            store,
            clock,
        };
        clients.configure(config);
        Arc::new(clients)
    }

    pub fn configure(&self, config: &Arc<Config>) {
        let mut inputs = lock(&self.inputs);
        inputs.configure(config);
        self.rebuild(&mut inputs);
    }

    fn set_stored(&self, stored: &Known) {
        let mut inputs = lock(&self.inputs);
        if inputs.stored.replace(stored.clone()).as_ref() != Some(stored) {
            self.rebuild(&mut inputs);
        }
    }

    /// Withdraws the keys that have expired.
    pub fn expire_keys(&self) {
        let is_due = || match self.next_expiry.load(Acquire) {
            NEVER => false,
            at => Time(at) <= self.clock.now(),
        };
        if is_due() {
            // Requests that come at once wait here for the first of them.
            let mut inputs = lock(&self.inputs);
            if is_due() {
                self.rebuild(&mut inputs);
            }
        }
    }

    /// Puts the inputs in force, and ends the running requests that would now be refused.
    fn rebuild(&self, inputs: &mut Inputs) {
        let (is_open, now) = (inputs.is_open(), self.clock.now());
        let roster = inputs.stored.clone().unwrap_or_default().roster;
        let settings = [inputs.of_the_settings(), inputs.read_stored(&roster, now)].concat();
        let clients: Vec<_> = settings.into_iter().map(|it| self.client(it, &roster)).collect();

        let (mut new, grants) = (Grants::default(), &inputs.grants);
        let mut holders = Vec::new();
        for client in &clients {
            for credential in &client.settings.credentials {
                holders.push((credential.clone(), new.issue(client, Some(credential), grants)));
            }
        }
        let anonymous = clients.first().filter(|_| is_open).map(|it| new.issue(it, None, grants));
        self.directory.store(Arc::new(Directory::new(&self.issuers, holders).open_to(anonymous)));
        self.all.store(Arc::new(clients));
        inputs.grants.replace_with(new);

        let expiries =
            roster.defined().flat_map(|(.., entry)| &entry.keys).filter_map(|key| key.expires_at);
        self.next_expiry
            .store(expiries.filter(|at| *at > now).min().map_or(NEVER, |at| at.0), Release);
    }

    pub async fn identify(&self, credential: &[u8]) -> Result<Principal<Arc<Grant>>, Refusal> {
        self.expire_keys();
        match Directory::identify(&self.directory, credential).await {
            Err(Refusal::Unknown) if lock(&self.inputs).stored.is_none() => Err(Refusal::Unread),
            outcome => outcome,
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        lock(&self.inputs).warnings(self.all.load().is_empty())
    }

    /// Waits for a permit under the client's own rate, in the order of arrival, or says how long until there
    /// is one. A second's worth may come at once.
    pub async fn admit(&self, client: &Client, policy: QueuePolicy) -> Result<(), Duration> {
        let Client { settings, meter } = client;
        let Some(interval) = settings.rate.map(rate::interval) else { return Ok(()) };
        let name = format!("client:{}", settings.name);
        let max_wait = policy.extend(settings.max_wait.unwrap_or(DEFAULT_MAX_WAIT));
        let deadline = self.clock.steady() + max_wait;
        // The wait until the next try, and how much of it is only deference.
        let take = async || {
            let (rate, deference) =
                rate::deferring(interval, deadline - self.clock.steady(), max_wait);
            (meter.schedule.take(&self.store, &name, rate, &self.clock).await, deference)
        };

        let line = &meter.lines[policy as usize];
        if line.is_empty() && take().await.0.is_zero() {
            return Ok(());
        }
        let (place, ahead) = line.join();
        // No turn can come sooner, so a flood is refused at once and the line is bounded.
        let soonest = interval.saturating_mul(ahead);
        if ahead > 0 && soonest >= max_wait {
            return Err(soonest);
        }
        let _first = place.lock().await;
        loop {
            let (wait, deference) = take().await;
            let now = self.clock.steady();
            if wait.is_zero() {
                return Ok(());
            } else if wait.saturating_sub(deference) > deadline - now {
                return Err(wait);
            }
            self.clock.sleep_until(deadline.min(now + wait.max(Duration::from_millis(1)))).await;
        }
    }

    /// Every budget that any client has.
    pub fn budgets(&self) -> Vec<Budget> {
        self.all().iter().flat_map(Budget::each_kind).filter(|it| it.limit != NO_BUDGET).collect()
    }

    fn client(&self, settings: config::Client, roster: &Roster) -> Arc<Client> {
        let meter = self.meter(&settings.name);
        meter
            .pause
            .store(roster.get(&settings.name).and_then(|entry| entry.pause.clone()).map(Arc::new));
        meter.set_byte_budget(settings.byte_budget);
        Arc::new(Client { settings, meter })
    }

    fn all(&self) -> Arc<Vec<Arc<Client>>> {
        self.all.load_full()
    }

    fn get(&self, name: &str) -> Option<Arc<Client>> {
        self.all.load().iter().find(|client| client.settings.name == name).cloned()
    }

    fn config(&self) -> Arc<Config> {
        lock(&self.inputs).config.clone()
    }

    /// Also those of clients that have been removed, whose requests may still be ending.
    pub fn meters(&self) -> Vec<Arc<Meter>> {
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
