//! The owner of the record. It does one thing at a time, so nothing can race a refresh.
//!
//! `task` is its loop. `renew`, `flows` and `revoke` say what to do, through these methods alone.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::credentials::{Baseline, Credentials};
use super::handle::Tokens;
use super::password::SlowHash;
use super::policy::{self, Action, Event, Password};
use super::record::Record;
use super::replica::{Fault, Replica};
use super::status::{Status, View};
use crate::base::Secret;
use crate::base::clock::{Clock, Time};
use crate::config::Account;
use crate::store::{Envelope, Role, Store};
use crate::telemetry::Metrics;
use crate::wme::Auth;

/// How often the wall clock and the store are looked at.
pub const TICK: Duration = Duration::from_millis(500);
/// The shortest wait before trying again.
pub const SOON: Duration = Duration::from_millis(50);

/// What a keeper works with.
pub struct Parts {
    pub account: Account,
    pub envelope: Envelope,
    pub store: Arc<Store>,
    pub auth: Arc<dyn Auth>,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,
    pub role: Role,
}

pub struct Keeper {
    replica: Replica,
    credentials: Credentials,
    /// The credentials have yet to be applied to the record.
    reconfigured: bool,
    leased: bool,
    /// When the API last answered 401 to the current token.
    rejected_at: Time,
    /// How far the wall clock was behind the steady one at the last sync.
    set_back: Duration,
    tokens: Arc<Tokens>,
    store: Arc<Store>,
    auth: Arc<dyn Auth>,
    metrics: Arc<Metrics>,
    clock: Clock,
    role: Role,
}

impl Keeper {
    /// Fails only for a wrong `state.key`.
    pub async fn load(parts: Parts, tokens: Arc<Tokens>) -> Result<Self, Fault> {
        let Parts { account, envelope, store, auth, metrics, clock, role } = parts;
        let mut replica = Replica::new(store.clone(), envelope, role);
        if let Some(fault) = replica.sync(clock.now()).await.err().filter(Fault::is_wrong_key) {
            return Err(fault);
        }
        let mut keeper = Self {
            replica,
            credentials: Credentials::new(account),
            reconfigured: true,
            leased: false,
            rejected_at: Time::default(),
            set_back: clock.steady() - clock.now(),
            tokens,
            store,
            auth,
            metrics,
            clock,
            role,
        };
        keeper.sync().await;
        Ok(keeper)
    }

    pub fn record(&self) -> &Record {
        &self.replica.record
    }

    /// What the store held when it was last read or written.
    pub fn stored(&self) -> &Record {
        self.replica.stored()
    }

    /// Changes the record in memory. The next sync stores and publishes it.
    pub fn edit<T>(&mut self, change: impl FnOnce(&mut Record, Time) -> T) -> T {
        change(&mut self.replica.record, self.clock.now())
    }

    pub fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    pub fn has_password(&self) -> bool {
        self.credentials.password(self.record()) != Password::Absent
    }

    pub fn may_act(&self) -> bool {
        self.replica.may_act()
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn baseline(&self) -> Baseline {
        Baseline::of(self.record(), self.now())
    }

    pub fn auth(&self) -> Arc<dyn Auth> {
        self.auth.clone()
    }

    pub fn status(&self) -> Status {
        self.tokens.status()
    }

    pub fn count_renewal(&self, action: Action, outcome: &'static str) {
        self.metrics.renewal(action.name(), outcome);
    }

    /// What to do next, and when.
    pub fn next(&self) -> Option<(Time, Action)> {
        let password = self.credentials.password(self.record());
        policy::next(self.record(), password).filter(|_| self.may_act())
    }

    pub fn note_rejection(&mut self) {
        self.rejected_at = self.now();
    }

    pub fn configure(&mut self, account: Account, key: Option<Secret>) {
        let username = self.credentials.account().username.clone();
        self.credentials = Credentials::new(Account { username, ..account });
        self.replica.set_key(key);
        self.reconfigured = true;
    }

    /// A hash of the configured password, if there is one.
    pub async fn configured_hash(&mut self) -> Option<SlowHash> {
        if self.credentials.hash().is_none() {
            let password = self.credentials.account().password.clone()?;
            let hash = self.during(SlowHash::of(password, None)).await.ok()?;
            self.credentials.remember(hash);
        }
        self.credentials.hash().cloned()
    }

    /// Stores the record, takes in what other processes stored, and only then shows it to requests.
    pub async fn sync(&mut self) {
        self.exchange().await;
        while let Some(hash) = self.credentials.uncompared(self.record()) {
            if self.hash_like(hash).await.is_none() {
                break;
            }
        }
        if self.may_act() && self.reconcile() {
            self.exchange().await;
        }
        self.tokens.publish(View {
            record: self.record().clone(),
            username: self.credentials.account().username.clone(),
            password: self.credentials.password(self.record()),
            standing: self.credentials.standing(self.record()),
            is_password_stored: self.record().passwords_are_in(self.stored()),
            may_act: self.may_act(),
            rejected_at: self.rejected_at,
        });
    }

    /// Awaits a call while keeping the lease and following the other processes.
    pub async fn during<T>(&mut self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        loop {
            if let Ok(outcome) = timeout(TICK, &mut call).await {
                return outcome;
            }
            let meanwhile = async {
                self.try_lease().await;
                self.sync().await;
            };
            // The call goes on meanwhile, or a slow store would use up its timeout.
            let mut meanwhile = pin!(meanwhile);
            tokio::select! {
                biased;
                () = &mut meanwhile => {}
                outcome = &mut call => {
                    meanwhile.await;
                    return outcome;
                }
            }
        }
    }

    /// Waits for the lease while it is still `wanted`, and leaves the record up to date.
    pub async fn lease(&mut self, wanted: impl Fn(&Self) -> bool) {
        loop {
            self.try_lease().await;
            self.sync().await;
            if self.leased || !wanted(self) {
                return;
            }
            sleep(SOON).await;
        }
    }

    pub async fn release(&mut self) {
        if std::mem::take(&mut self.leased) {
            self.store.release().await;
        }
    }

    pub fn log_warnings(&self) {
        for warning in self.status().warnings {
            warn!("{warning}");
        }
    }

    /// While the store fails, every process acts for itself.
    async fn try_lease(&mut self) {
        self.leased = self.store.lease().await.unwrap_or(true);
    }

    async fn exchange(&mut self) {
        self.follow_the_clock();
        match self.replica.sync(self.clock.now()).await {
            Ok(()) => self.store.report_synced(),
            Err(Fault::Store(error)) => self.store.report_unsynced(&error),
            Err(fault) => self.store.report_unusable(fault.to_string()),
        }
        self.follow_the_clock();
    }

    /// Before a sync, a step moves only the times from before it. After one, it bounds those of other clocks.
    fn follow_the_clock(&mut self) {
        let set_back = self.clock.steady() - self.clock.now();
        let step = set_back.saturating_sub(std::mem::replace(&mut self.set_back, set_back));
        // Less is only the rounding of the two readings.
        let step = if step > SOON { step } else { Duration::ZERO };
        self.rejected_at = self.rejected_at - step;
        self.edit(|record, now| policy::rewind(record, now, step));
    }

    async fn hash_like(&mut self, like: SlowHash) -> Option<()> {
        let password = self.credentials.account().password.clone()?;
        self.credentials.remember(SlowHash::of(password, Some(like)).await.ok()?);
        Some(())
    }

    /// Applies the settings to the record, and says whether there was anything to apply.
    fn reconcile(&mut self) -> bool {
        let is_owner = self.role == Role::Owner;
        let reconfigured = std::mem::take(&mut self.reconfigured);
        if reconfigured {
            let seed = self.credentials.account().refresh_token.clone();
            let seed = seed.filter(|_| is_owner || self.record().refresh().is_none());
            self.edit(|record, now| policy::apply(record, Event::Configured(seed), now, now, 0.0));
        }
        // Another process may have older settings, and nothing but the stored password.
        let is_redundant = is_owner
            && self.store.is_alone()
            && self.credentials.has_stored_password(self.record());
        if is_redundant {
            info!("the settings have the current password; erasing the stored one");
            self.edit(|record, now| record.password.set(None, now));
        }
        reconfigured || is_redundant
    }
}
