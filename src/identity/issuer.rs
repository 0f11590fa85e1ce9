//! One issuer's keys, and the task that keeps them fresh.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;
use tracing::{info, warn};

use super::verify::Token;
use super::{Fetcher, Reason, discovery};
use crate::base::clock::{Clock, Time, secs};
use crate::base::{Backoff, SigningKeys, UnusableKeys};
use crate::config::{self, KeySource};

/// Between fetches. A key that the issuer has withdrawn is accepted for no longer than this.
const REFRESH: Duration = secs(300);
const RETRY: Backoff = Backoff::doubling(secs(1), secs(16));
/// Tokens with unknown keys cause one fetch in this time.
const REFETCH: Duration = secs(10);
/// How long a request waits for a fetch.
const MAX_WAIT: Duration = secs(5);

/// An issuer of tokens, and the keys that it was last seen to have.
pub struct Issuer {
    pub settings: config::Issuer,
    state: watch::Sender<State>,
    /// Rises whenever the keys change.
    generation: AtomicU64,
    clock: Clock,
}

#[derive(Default)]
struct State {
    keys: Option<Arc<SigningKeys>>,
    /// Why the last fetch failed.
    error: Option<String>,
    /// A fetch is under way, or asked for.
    is_fetching: bool,
    refetched_at: Option<Time>,
}

/// For how long a verified token is good.
#[derive(Clone, Copy)]
pub struct Validity {
    pub ends_at: Time,
    generation: u64,
}

impl Issuer {
    /// `earlier` is the issuer that it replaces. Its keys serve on if they came from the same place.
    pub fn new(settings: config::Issuer, earlier: Option<&Self>, clock: Clock) -> Arc<Self> {
        let state = match &settings.keys {
            KeySource::File(keys) => State { keys: Some(keys.clone()), ..State::default() },
            KeySource::Discovery(_) => {
                let earlier =
                    earlier.filter(|it| it.is_discovered() && it.settings.url == settings.url);
                let keys = earlier.and_then(|earlier| earlier.state.borrow().keys.clone());
                State { keys, is_fetching: true, ..State::default() }
            }
        };
        let state = watch::Sender::new(state);
        Arc::new(Self { settings, state, generation: AtomicU64::default(), clock })
    }

    pub async fn run(self: Arc<Self>, fetcher: Fetcher) {
        let mut state = self.state.subscribe();
        let mut failures = 0;
        loop {
            self.state.send_modify(|state| state.is_fetching = true);
            let outcome = fetcher.fetch().await;
            failures = if outcome.is_ok() { 0 } else { failures };
            let pause = if outcome.is_ok() { REFRESH } else { RETRY.next(&mut failures) };
            let due = self.clock.steady() + pause;
            self.take(outcome);
            tokio::select! {
                () = self.clock.sleep_until(due) => {}
                _ = state.wait_for(|state| state.is_fetching) => {}
            }
        }
    }

    /// With the keys in hand.
    pub fn verify(&self, token: &Token<'_>, now: Time) -> Result<Validity, Reason> {
        let state = self.state.borrow();
        let keys = state.keys.as_ref().ok_or(Reason::NoKeys)?;
        match token.verify(keys, &self.settings.audience, now) {
            Ok(ends_at) => Ok(Validity { ends_at, generation: self.generation.load(Relaxed) }),
            Err(Reason::UnknownKey) if state.error.is_some() || state.is_fetching => {
                Err(Reason::NoKeys)
            }
            Err(reason) => Err(reason),
        }
    }

    /// Whether a token that was verified need not be again.
    pub fn still_accepts(&self, validity: Validity, now: Time) -> bool {
        now < validity.ends_at && validity.generation == self.generation.load(Relaxed)
    }

    /// For a token that no key in hand has signed. It waits for a fetch, if one is under way or allowed.
    pub async fn refetch(&self) {
        let now = self.clock.steady();
        self.state.send_if_modified(|state| {
            let is_recent = state.refetched_at.is_some_and(|at| now < at + REFETCH);
            let starts = self.is_discovered() && !state.is_fetching && !is_recent;
            if starts {
                state.is_fetching = true;
                state.refetched_at = Some(now);
            }
            starts
        });
        let mut state = self.state.subscribe();
        // An issuer that hangs must not keep every caller waiting.
        let is_settled = |state: &State| !state.is_fetching || state.error.is_some();
        let _ = timeout(MAX_WAIT, state.wait_for(is_settled)).await;
    }

    /// What the status says while fetching fails.
    pub fn error(&self) -> Option<String> {
        let state = self.state.borrow();
        let name = &self.settings.name;
        let effect =
            if state.keys.is_some() { "its last keys serve on" } else { "its callers get 503" };
        let error = state.error.as_ref()?;
        Some(format!("cannot fetch the keys of issuers.{name}, so {effect}: {error}"))
    }

    fn is_discovered(&self) -> bool {
        matches!(self.settings.keys, KeySource::Discovery(_))
    }

    fn take(&self, outcome: Result<SigningKeys, discovery::Error>) {
        let issuer = self.settings.name.as_str();
        self.state.send_modify(|state| {
            state.is_fetching = false;
            let error = outcome.as_ref().err().map(ToString::to_string);
            // An empty key set is no outage: the issuer has answered, and has withdrawn the keys in hand.
            if matches!(outcome, Err(discovery::Error::Keys(UnusableKeys::NoKey))) {
                state.keys = None;
                self.generation.fetch_add(1, Relaxed);
            }
            let earlier_error = std::mem::replace(&mut state.error, error);
            match outcome {
                Ok(keys) if state.keys.as_deref() != Some(&keys) => {
                    info!(issuer, keys = keys.count(), "fetched an issuer's keys");
                    state.keys = Some(Arc::new(keys));
                    self.generation.fetch_add(1, Relaxed);
                }
                _ if state.error == earlier_error => {}
                Ok(_) => info!(issuer, "an issuer answers again"),
                Err(error) => warn!(issuer, %error, "cannot fetch an issuer's keys"),
            }
        });
    }
}
