//! The one task that changes tokens. It does one thing at a time, so nothing can race a refresh.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::handle::{Message, Tokens};
use super::password::{self, Saved, SlowHash};
use super::policy::{self, Action, Event};
use super::record::hash_of;
use super::replica::Replica;
use super::status::View;
use crate::clock::{Clock, Time};
use crate::config::{self, Account, Config, Secret};
use crate::store::{Envelope, Store};
use crate::telemetry::Metrics;
use crate::wme::{AuthClient, AuthError, Login};

/// How often the wall clock and a shared store are looked at.
const TICK: Duration = Duration::from_millis(500);
const LEASE_RETRY: Duration = Duration::from_millis(50);

pub(super) struct Keeper {
    pub replica: Replica,
    pub auth: AuthClient,
    pub clock: Clock,
    /// Set during an admin's login, whose success ends a suspension and any backoff.
    pub resuming: bool,
    account: Account,
    /// `account` has yet to be applied to the record.
    account_is_new: bool,
    /// A hash known to be that of the configured password, since hashing is slow.
    configured_hash: Option<SlowHash>,
    leased: bool,
    rejected_at: Time,
    tokens: Arc<Tokens>,
    metrics: Arc<Metrics>,
}

/// Loads the stored state, and returns the handle with the keeper's task. Only a wrong `state.key`
/// is an error: the proxy starts whatever else the store and the upstream do.
pub async fn start(
    config: &Config,
    store: Arc<dyn Store>,
    auth: AuthClient,
    metrics: Arc<Metrics>,
    clock: Clock,
) -> Result<(Arc<Tokens>, impl Future<Output = ()> + use<>), config::Error> {
    let (tokens, inbox) = Tokens::new(clock.clone());
    let mut keeper = Keeper {
        replica: Replica::new(store, Envelope::new(config)),
        auth,
        clock,
        resuming: false,
        account: config.account.clone(),
        account_is_new: true,
        configured_hash: None,
        leased: false,
        rejected_at: Time::default(),
        tokens: tokens.clone(),
        metrics,
    };
    keeper.sync().await;
    if let Some(trouble) = keeper.replica.trouble.as_ref().filter(|trouble| trouble.wrong_key) {
        return Err(config::Error(trouble.message.clone()));
    }
    keeper.log_warnings();
    Ok((tokens, keeper.run(inbox)))
}

impl Keeper {
    async fn run(mut self, mut inbox: mpsc::Receiver<Message>) {
        let mut tick = tokio::time::interval(TICK);
        loop {
            self.catch_up().await;
            let due = self
                .view()
                .next_attempt()
                .map_or(TICK, |at| (at - self.clock.now()).max(LEASE_RETRY));
            tokio::select! {
                            Some(message) = inbox.recv() => self.receive(message).await,
                            () = sleep(due), if due < TICK => {}
                            _ = tick.tick() => {
                                if self.replica.is_shared() || self.replica.trouble.is_some() {
                                    self.sync().await;
                                }
                                self.retry_revocations().await;
            // Leaves time for messages even when the store takes long to fail.
            tick.reset();
                            }
                        }
        }
    }

    async fn receive(&mut self, message: Message) {
        match message {
            Message::Renew { rejected, done } => {
                let current =
                    self.replica.record.session.value.access.as_ref().map(|access| access.id);
                if let Some(id) = rejected.filter(|id| Some(*id) == current) {
                    // Another replica may have replaced the token already.
                    if self.replica.is_shared() && self.replica.trouble.is_none() {
                        self.sync().await;
                    }
                    self.rejected_at = self.clock.now();
                    self.note(Event::Rejected(id)).await;
                    self.tokens.publish(self.view());
                }
                self.catch_up().await;
                let _ = done.send(());
            }
            Message::Cured => self.note(Event::Cured).await,
            Message::Configure(account, key) => {
                self.replica.set_key(key);
                self.account = Account { username: self.account.username.clone(), ..account };
                (self.account_is_new, self.configured_hash) = (true, None);
                self.sync().await;
            }
            Message::Flow(flow, reply) => {
                let _ = reply.send(self.run_flow(flow).await);
            }
        }
    }

    /// Does what is due. Two steps cover a refused refresh and the login after it.
    async fn catch_up(&mut self) {
        for _ in 0..2 {
            if self.due().is_none() {
                break;
            }
            self.lease(|keeper| keeper.due().is_some()).await;
            // The outcome is in the record.
            match self.due() {
                Some(Action::Login) => drop(self.login(None).await),
                Some(Action::Refresh) => drop(self.refresh().await),
                None => {}
            }
        }
        self.release().await;
    }

    fn due(&self) -> Option<Action> {
        let (at, action) = policy::next(&self.replica.record, self.has_password())?;
        (self.replica.may_act() && at <= self.clock.now()).then_some(action)
    }

    /// Logs in with `given`, or else the passwords that we know, and takes up the tokens.
    /// A challenge is `Ok`.
    pub async fn login(&mut self, given: Option<Secret>) -> Result<Login, AuthError> {
        let (asked, before) = (self.clock.now(), self.replica.record.session.stamp);
        let mut outcome =
            Err(AuthError::Unreachable("there is no password to log in with".to_owned()));
        for password in given.clone().map_or_else(|| self.passwords(), |given| vec![given]) {
            let auth = self.auth.clone();
            outcome = self.during(auth.login(&password)).await;
            match &outcome {
                Ok(_) => self.settle_password(password).await,
                Err(error) if error.refusal().is_some() => continue,
                Err(_) => {}
            }
            break;
        }
        let event = match &outcome {
            Ok(Login::Granted { grant, refresh }) => {
                Event::LoggedIn { grant: grant.clone(), refresh: refresh.clone() }
            }
            Ok(Login::Challenged { .. }) => Event::Challenged,
            // An admin's typo says nothing about the account.
            Err(_) if given.is_some() => return outcome,
            Err(error) => Event::Failed(Action::Login, error.clone()),
        };
        self.conclude(Action::Login, event, asked, before).await;
        outcome
    }

    pub async fn refresh(&mut self) -> Result<(), AuthError> {
        let (asked, before) = (self.clock.now(), self.replica.record.session.stamp);
        let token =
            self.replica.record.session.value.refresh.as_ref().map(|refresh| refresh.token.clone());
        let token =
            token.ok_or_else(|| AuthError::Unreachable("there is no refresh token".to_owned()))?;
        let auth = self.auth.clone();
        let outcome = self.during(auth.refresh(&token)).await;
        let event = outcome
            .clone()
            .map_or_else(|error| Event::Failed(Action::Refresh, error), Event::Refreshed);
        self.conclude(Action::Refresh, event, asked, before).await;
        outcome.map(drop)
    }

    /// Records, stores, publishes and logs the outcome of a call, in that order.
    pub async fn conclude(
        &mut self,
        action: Action,
        event: Event,
        asked: Time,
        before: (Time, u32),
    ) {
        let failure = match &event {
            Event::Failed(_, error) => Some(error.clone()),
            _ => None,
        };
        let challenged = matches!(event, Event::Challenged);
        let refused = challenged || failure.as_ref().is_some_and(|error| error.refusal().is_some());
        self.metrics.renewal(
            action.name(),
            if refused {
                "refused"
            } else if failure.is_some() {
                "failed"
            } else {
                "ok"
            },
        );
        if self.replica.is_shared() {
            self.sync().await;
        }
        if self.replica.record.session.stamp != before {
            return info!("another replica changed the tokens meanwhile; keeping those");
        }
        if self.resuming && matches!(event, Event::LoggedIn { .. }) {
            self.replica.record.suspended.update(asked, |suspended| *suspended = false);
            policy::apply(&mut self.replica.record, Event::Cured, asked, asked, 0.0);
        }
        policy::apply(&mut self.replica.record, event, asked, self.clock.now(), fastrand::f64());
        self.sync().await;

        let status = self.tokens.status();
        let (next_attempt, advice) = (status.next_attempt_at, status.advice.unwrap_or_default());
        match failure {
            Some(error) => warn!(%error, next_attempt, "{} failed. {advice}", action.name()),
            None if challenged => error!("upstream answered the login with a challenge. {advice}"),
            None => {
                let (expires_at, refreshes_left) = (status.token_expires_at, status.refreshes_left);
                info!(expires_at, refreshes_left, "{} succeeded", action.name());
                self.log_warnings();
            }
        }
    }

    async fn note(&mut self, event: Event) {
        let (now, before) = (self.clock.now(), self.replica.record.attempts.stamp);
        policy::apply(&mut self.replica.record, event, now, now, 0.0);
        if self.replica.record.attempts.stamp != before {
            self.sync().await;
        }
    }

    /// Stores the record, takes in what other replicas stored, and only then shows it to requests.
    pub async fn sync(&mut self) {
        let now = self.clock.now();
        self.replica.sync(now).await;
        if self.replica.may_act() && std::mem::take(&mut self.account_is_new) {
            self.forget_superseded_password().await;
            policy::apply(
                &mut self.replica.record,
                Event::Configured(self.account.refresh_token.clone()),
                now,
                now,
                0.0,
            );
            self.replica.sync(now).await;
        }
        self.tokens.publish(self.view());
    }

    /// Awaits a call while keeping the lease and following the other replicas.
    pub async fn during<T>(&mut self, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        loop {
            match tokio::time::timeout(TICK, &mut call).await {
                Ok(outcome) => return outcome,
                Err(_) if self.replica.is_shared() => {
                    self.try_lease().await;
                    self.sync().await;
                }
                Err(_) => {}
            }
        }
    }

    /// Waits for the lease while it is still `wanted`, and leaves the record up to date.
    pub async fn lease(&mut self, wanted: impl Fn(&Self) -> bool) {
        while self.replica.is_shared() {
            let held = self.try_lease().await;
            self.sync().await;
            if held || !wanted(self) {
                break;
            }
            sleep(LEASE_RETRY).await;
        }
    }

    /// With Redis down, every replica acts for itself.
    async fn try_lease(&mut self) -> bool {
        let Some(shared) = self.replica.store.shared() else { return true };
        self.leased = shared.lease().await.unwrap_or(true);
        self.leased
    }

    pub async fn release(&mut self) {
        if let Some(shared) =
            self.replica.store.shared().filter(|_| std::mem::take(&mut self.leased))
        {
            shared.release().await;
        }
    }

    fn passwords(&self) -> Vec<Secret> {
        password::candidates(
            self.replica.record.password.value.as_ref(),
            self.account.password.as_ref(),
        )
    }

    pub fn has_password(&self) -> bool {
        self.account.password.is_some() || self.replica.record.password.value.is_some()
    }

    pub fn has_new_refresh_token(&self) -> bool {
        self.account
            .refresh_token
            .as_ref()
            .is_some_and(|token| self.replica.record.session.value.seed != Some(hash_of(token)))
    }

    /// Ends a suspension, and takes up the refresh token that was configured during it.
    pub fn resume(&mut self) {
        self.replica.record.suspended.set(false, self.clock.now());
        self.account_is_new = true;
    }

    /// Notes the password that is now known to be right.
    pub async fn settle_password(&mut self, password: Secret) {
        let known = self.replica.record.password.value.as_ref();
        if known.is_some_and(|saved| !saved.in_doubt && saved.candidates.first() == Some(&password))
        {
            return;
        }
        let saved = match self.account.password.as_ref() == Some(&password) {
            true => None,
            false => Some(Saved {
                candidates: vec![password],
                in_doubt: false,
                supersedes: self.configured_hash().await,
            }),
        };
        self.replica.record.password.update(self.clock.now(), |value| *value = saved);
    }

    pub async fn configured_hash(&mut self) -> Option<SlowHash> {
        if self.configured_hash.is_none() {
            let password = self.account.password.clone()?;
            self.configured_hash = self.during(SlowHash::of(&password)).await.ok();
        }
        self.configured_hash.clone()
    }

    /// Checked only when the settings are read, so replicas with older ones do not erase it again.
    async fn forget_superseded_password(&mut self) {
        let (Some(saved), Some(configured)) =
            (&self.replica.record.password.value, &self.account.password)
        else {
            return;
        };
        let unchanged = match &saved.supersedes {
            Some(hash) => hash.matches(configured).await.unwrap_or(true),
            None => false,
        };
        if unchanged {
            self.configured_hash = saved.supersedes.clone();
        } else {
            info!("the configured password has changed; erasing the stored one");
            self.replica.record.password.set(None, self.clock.now());
        }
    }

    fn view(&self) -> View {
        View {
            record: self.replica.record.clone(),
            username: self.account.username.clone(),
            has_password: self.has_password(),
            may_act: self.replica.may_act(),
            rejected_at: self.rejected_at,
            store_error: self.replica.trouble.as_ref().map(|trouble| trouble.message.clone()),
        }
    }

    fn log_warnings(&self) {
        for warning in self.view().warnings(self.clock.now()) {
            warn!("{warning}");
        }
    }
}
