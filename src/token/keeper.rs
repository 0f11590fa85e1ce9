//! The one task that changes tokens. It does one thing at a time, so nothing can race a refresh.
//!
//! This is its loop. What it does is in `renew`, `flows`, `revoke`, `credentials` and `lease`.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::warn;

use super::handle::{Message, Tokens};
use super::password::SlowHash;
use super::policy::{self, Action, Event};
use super::replica::Replica;
use super::status::View;
use crate::clock::{Clock, Time};
use crate::config::{self, Account, Config};
use crate::store::{Envelope, Store};
use crate::telemetry::Metrics;
use crate::wme::AuthClient;

/// How often the wall clock and a shared store are looked at.
pub(super) const TICK: Duration = Duration::from_millis(500);
/// The shortest wait before trying again.
pub(super) const SOON: Duration = Duration::from_millis(50);

pub(super) struct Keeper {
    pub replica: Replica,
    pub auth: AuthClient,
    pub clock: Clock,
    /// Set during an admin's login, whose success ends a suspension and any backoff.
    pub resuming: bool,
    pub account: Account,
    /// `account` has yet to be applied to the record.
    pub account_is_new: bool,
    /// A hash known to be that of the configured password, since hashing is slow.
    pub configured_hash: Option<SlowHash>,
    pub leased: bool,
    rejected_at: Time,
    pub tokens: Arc<Tokens>,
    pub metrics: Arc<Metrics>,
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
            let due =
                self.view().next_attempt().map_or(TICK, |at| (at - self.clock.now()).max(SOON));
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
                let current = self.replica.record.access().map(|access| access.id);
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

    pub fn log_warnings(&self) {
        for warning in self.view().warnings(self.clock.now()) {
            warn!("{warning}");
        }
    }
}
