//! One process: the real store facade, keeper and ledger. Dropping it is a crash.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::auth::Host;
use super::store::Connection;
use crate::base::Secret;
use crate::base::clock::Clock;
use crate::clients::{Budget, Clients, Ledger};
use crate::config::{Account, Config, Sources};
use crate::identity::Issuers;
use crate::store::{Envelope, Role, Store};
use crate::telemetry::Metrics;
use crate::token::{self, Tokens};

pub struct Process {
    pub id: u64,
    pub tokens: Arc<Tokens>,
    pub ledger: Arc<Ledger>,
    pub budget: Budget,
    pub connection: Arc<Connection>,
    /// When it started, or last could not read and write the store.
    pub troubled_at: Instant,
    /// Its memory may hold a suspension or a password that the store lacks.
    pub may_hold_unstored: bool,
    pub tasks: JoinSet<()>,
}

/// What all processes of a run start from.
pub struct Setup {
    pub config: Arc<Config>,
    pub auth: Arc<Host>,
    pub clock: Clock,
}

impl Setup {
    pub fn new(auth: Arc<Host>) -> Self {
        let env = [
            ("WME_USERNAME", "simulated"),
            ("WME_PASSWORD", "each process is given its own"),
            ("WME_PROXY__UPSTREAM__AUTH_URL", "http://127.0.0.1:1"),
            ("WME_PROXY__CLIENTS__A__KEY", "the-key-of-the-client"),
            ("WME_PROXY__CLIENTS__A__BUDGET__ON_DEMAND", "1"),
        ];
        let env = env.map(|(name, value)| (name.to_owned(), value.to_owned())).into();
        let config = Config::load(&Sources { env, ..Sources::default() }).unwrap();
        Self { config: Arc::new(config), auth, clock: Clock::simulated("2027-01-02T00:00:00Z") }
    }

    pub fn account(&self, password: &Secret) -> Account {
        Account { password: Some(password.clone()), ..self.config.account.clone() }
    }

    pub async fn start(
        &self,
        id: u64,
        connection: Arc<Connection>,
        password: &Secret,
        role: Role,
    ) -> Process {
        let mut tasks = JoinSet::new();
        let store = Arc::new(Store::over(connection.clone()));
        tasks.spawn(store.clone().health_check());
        store.first_attempt().await;
        let metrics = Metrics::new();
        let parts = token::Parts {
            account: self.account(password),
            envelope: Envelope::new(&self.config),
            store: store.clone(),
            auth: self.auth.clone(),
            metrics: metrics.clone(),
            clock: self.clock.clone(),
            role,
        };
        let (tokens, keeper) = token::start(parts).await.unwrap();
        let issuers = Issuers::new(&self.config, metrics.clone(), self.clock.clone()).unwrap();
        let clients =
            Clients::new(&self.config, issuers, metrics, store.clone(), self.clock.clone());
        let ledger = Ledger::open(clients.clone(), store, self.clock.clone()).await;
        tasks.spawn(keeper);
        tasks.spawn(ledger.clone().run());
        Process {
            id,
            tokens,
            ledger,
            budget: clients.budgets().remove(0),
            connection,
            troubled_at: Instant::now(),
            may_hold_unstored: false,
            tasks,
        }
    }
}

/// Its detached tasks must not reach the store either.
impl Drop for Process {
    fn drop(&mut self) {
        self.connection.is_cut.store(true, Relaxed);
    }
}
