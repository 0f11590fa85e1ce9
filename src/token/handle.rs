//! The keeper as everyone else sees it: a cell to read, and a queue of messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use http::HeaderValue;
use tokio::sync::{mpsc, oneshot, watch};

use super::flows::{Flow, FlowError};
use super::policy::Rejection;
use super::record::Access;
use super::status::{Status, View};
use crate::base::Secret;
use crate::base::clock::{Clock, Time, secs};
use crate::config::Account;
use crate::shared::{Evictions, PathId};
use crate::store::Store;

/// How long a request waits for a renewal.
const RENEWAL_TIMEOUT: Duration = secs(10);
const QUEUE: usize = 256;

/// The current token, and the way to the keeper.
pub struct Tokens {
    cell: ArcSwapOption<Token>,
    view: ArcSwap<View>,
    suspended: AtomicBool,
    /// Suspensions still in the queue. They stop requests without waiting for the keeper.
    suspending: AtomicUsize,
    halts: watch::Sender<()>,
    clearings: watch::Sender<Clearings>,
    messages: mpsc::Sender<Message>,
    /// See [`Self::has_unverified_401`].
    has_unverified_401: AtomicBool,
    store: Arc<Store>,
    clock: Clock,
}

/// What admins have cleared from the caches, here or on another replica.
#[derive(Clone, Default)]
pub struct Clearings {
    /// How often they have emptied them while this process ran.
    pub purges: u64,
    pub evictions: Evictions,
}

/// An access token, ready to send.
#[derive(Debug)]
pub struct Token {
    /// `Bearer …`, marked sensitive.
    pub header: HeaderValue,
    pub id: u32,
    expires_at: Time,
}

#[derive(Clone, Debug)]
pub enum Unavailable {
    NoToken {
        reason: String,
        retry_after: Duration,
    },
    /// Upstream answers 401 even to a new token.
    StillRefused,
}

pub(super) enum Message {
    /// Do whatever is due, having noted a 401 if there was one.
    Renew {
        rejection: Option<Rejection>,
        done: oneshot::Sender<()>,
    },
    ResetBackoff,
    Accepted(u32),
    /// Store whatever the store lacks.
    Settle(oneshot::Sender<()>),
    /// The account's credentials, and `state.key`.
    Configure(Account, Option<Secret>),
    Flow(Flow, oneshot::Sender<Result<(), FlowError>>),
}

impl Tokens {
    pub(super) fn new(store: Arc<Store>, clock: Clock) -> (Arc<Self>, mpsc::Receiver<Message>) {
        let (messages, inbox) = mpsc::channel(QUEUE);
        let tokens = Self {
            cell: ArcSwapOption::empty(),
            view: ArcSwap::default(),
            suspended: AtomicBool::new(false),
            suspending: AtomicUsize::new(0),
            halts: watch::Sender::default(),
            clearings: watch::Sender::default(),
            messages,
            has_unverified_401: AtomicBool::new(false),
            store,
            clock,
        };
        (Arc::new(tokens), inbox)
    }

    /// The token, if there is a valid one. Takes no lock.
    pub fn current(&self) -> Option<Arc<Token>> {
        self.cell
            .load_full()
            .filter(|token| self.clock.now() < token.expires_at && !self.is_suspended())
    }

    /// The token, waiting for one if a renewal is due: at the start, or after the machine slept.
    pub async fn get(&self) -> Result<Arc<Token>, Unavailable> {
        if let Some(token) = self.current() {
            return Ok(token);
        }
        if !self.is_suspended()
            && self.view.load().next_attempt().is_some_and(|at| at <= self.clock.now())
        {
            Box::pin(self.renew(None)).await;
        }
        self.current().ok_or_else(|| self.unavailable())
    }

    /// A token other than one that got 401. Only the current token's 401 can cause a renewal.
    pub async fn replace(&self, refused: &Token) -> Result<Arc<Token>, Unavailable> {
        self.reject(refused, false).await
    }

    /// Replaces a token that even a path which every account may use has refused.
    pub async fn replace_dead(&self, refused: &Token) -> Result<Arc<Token>, Unavailable> {
        self.reject(refused, true).await
    }

    async fn reject(&self, refused: &Token, is_confirmed: bool) -> Result<Arc<Token>, Unavailable> {
        let newer = || self.current().filter(|token| token.id != refused.id);
        if let Some(token) = newer() {
            return Ok(token);
        }
        let answered = self.renew(Some(Rejection { token: refused.id, is_confirmed })).await;
        let is_renewing = self.view.load().record.attempts.value.rejected == Some(refused.id);
        if answered && is_renewing {
            // Another request's 401 may have begun a renewal just after ours was turned down.
            self.renew(None).await;
        }
        newer().ok_or_else(|| {
            if answered && !is_renewing && self.current().is_some() {
                Unavailable::StillRefused
            } else {
                self.unavailable()
            }
        })
    }

    /// Reports that a replay went through, so the next 401 may renew at once.
    pub fn reset_backoff(&self) {
        self.has_unverified_401.store(false, Relaxed);
        // A full queue holds other requests that will report the same.
        let _ = self.messages.try_send(Message::ResetBackoff);
    }

    /// Whether renewals after a 401 are held back, with no sign yet that the API accepts any token.
    pub fn has_unverified_401(&self) -> bool {
        self.has_unverified_401.load(Relaxed)
    }

    /// Reports that a path that every account may use accepted this token.
    pub async fn accepted(&self, token: &Token) {
        let _ = self.messages.send(Message::Accepted(token.id)).await;
    }

    pub fn is_suspended(&self) -> bool {
        self.suspended.load(SeqCst) || self.suspending.load(SeqCst) > 0
    }

    pub fn unavailable(&self) -> Unavailable {
        let status = self.status();
        let now = self.clock.now();
        let cause = status.last_error.map(|error| format!(" ({error})")).unwrap_or_default();
        let advice = status.advice.unwrap_or_else(|| "Try again shortly.".to_owned());
        Unavailable::NoToken {
            reason: format!(
                "the proxy has no usable token: it is {}{cause}. {advice}",
                status.state.name()
            ),
            retry_after: self.view.load().next_attempt().map_or(secs(30), |at| at - now),
        }
    }

    pub fn status(&self) -> Status {
        self.view.load().status(self.clock.now(), self.is_suspended(), self.store.error())
    }

    /// A configured refresh token counts as issued when it was taken up.
    pub fn refresh_token_issued_at(&self) -> Option<Time> {
        self.view.load().record.refresh().map(|refresh| refresh.issued_at)
    }

    #[cfg(test)]
    pub fn record(&self) -> super::Record {
        self.view.load().record.clone()
    }

    /// For the one auth call that is not the keeper's: reading the quota.
    pub fn access_token(&self) -> Option<Secret> {
        self.current()?;
        Some(self.view.load().record.access()?.token.clone())
    }

    /// The life that upstream gave the access token.
    pub fn access_life(&self) -> Option<Duration> {
        self.view.load().record.access().map(|access| access.expires_at - access.issued_at)
    }

    /// Runs an admin's flow to its end. The caller must not be cancelled.
    pub async fn run(&self, flow: Flow) -> Result<(), FlowError> {
        let suspends = usize::from(matches!(flow, Flow::Suspend(_)));
        if self.suspending.fetch_add(suspends, SeqCst) == 0 && suspends > 0 {
            self.halts.send_replace(());
        }
        let (reply, outcome) = oneshot::channel();
        let _ = self.messages.send(Message::Flow(flow, reply)).await;
        let outcome = outcome
            .await
            .unwrap_or_else(|_| Err(FlowError::unavailable("the proxy is shutting down")));
        self.suspending.fetch_sub(suspends, SeqCst);
        outcome
    }

    /// Waits for the keeper to finish what it is doing and to store it, so that shutting down
    /// loses nothing.
    pub async fn settle(&self) {
        let (done, finished) = oneshot::channel();
        let _ = self.messages.send(Message::Settle(done)).await;
        let _ = finished.await;
    }

    pub async fn configure(&self, account: Account, key: Option<Secret>) {
        let _ = self.messages.send(Message::Configure(account, key)).await;
    }

    /// Changes when a suspension begins, here or on another replica.
    pub fn halts(&self) -> watch::Receiver<()> {
        self.halts.subscribe()
    }

    pub fn clearings(&self) -> watch::Receiver<Clearings> {
        self.clearings.subscribe()
    }

    /// The last purge by the stored record, so that replicas agree on it. `None` until the record is known.
    pub fn purged_at(&self) -> Option<Time> {
        let view = self.view.load();
        view.may_act.then_some(view.record.purged_at)
    }

    /// Zero if the path was never evicted.
    pub fn evicted_at(&self, path: PathId) -> Time {
        self.view.load().record.evictions.of(path)
    }

    /// Like [`Self::purged_at`], but an eviction of this path counts too.
    pub fn cleared_at(&self, path: PathId) -> Option<Time> {
        Some(self.purged_at()?.max(self.evicted_at(path)))
    }

    pub(super) fn publish(&self, view: View) {
        let access = view.record.access().filter(|_| view.may_act);
        if self.cell.load().as_ref().map(|token| token.id) != access.map(|access| access.id) {
            self.cell.store(access.and_then(Token::new).map(Arc::new));
        }
        let attempts = &view.record.attempts.value;
        let is_held_back = self.clock.now() < attempts.rejection.not_before;
        self.has_unverified_401.store(is_held_back && !attempts.api_accepts, Relaxed);
        let suspended = view.record.suspended.value;
        let (purged_at, evictions) = (view.record.purged_at, view.record.evictions.clone());
        let before = self.view.swap(Arc::new(view));
        if !self.suspended.swap(suspended, SeqCst) && suspended {
            self.halts.send_replace(());
        }
        // The purge in the first record that a process reads is no news.
        let is_purged = before.may_act && before.record.purged_at < purged_at;
        if is_purged || before.record.evictions != evictions {
            self.clearings.send_modify(|known| {
                *known = Clearings { purges: known.purges + u64::from(is_purged), evictions };
            });
        }
    }

    async fn renew(&self, rejection: Option<Rejection>) -> bool {
        let (done, finished) = oneshot::channel();
        let ask = async {
            self.messages.send(Message::Renew { rejection, done }).await.is_ok()
                && finished.await.is_ok()
        };
        tokio::time::timeout(RENEWAL_TIMEOUT, ask).await.unwrap_or(false)
    }
}

impl Token {
    fn new(access: &Access) -> Option<Self> {
        let mut header = HeaderValue::try_from(format!("Bearer {}", access.token.expose())).ok()?;
        header.set_sensitive(true);
        Some(Self { header, id: access.id, expires_at: access.expires_at })
    }
}
