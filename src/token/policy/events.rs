//! What each event does to the record.

use std::time::Duration;

use super::Action;
use crate::base::clock::{Time, days, secs};
use crate::base::{Backoff, Secret, jittered};
use crate::token::password::SlowHash;
use crate::token::record::{Access, Attempts, Record, Refresh, Retries, Session, hash_of};
use crate::wme::{AuthError, Grant};

const RETRY: Backoff = Backoff::doubling(secs(1), secs(60));
/// Slow, because the identity service locks an account after repeated wrong passwords.
const REFUSED: Backoff = Backoff::doubling(secs(30), secs(15 * 60));
/// A lasting 401 costs 12 renewals on its first day and 2 on each day after.
const REJECTED: Backoff = Backoff::doubling(secs(30), secs(12 * 3600));
const MAX_PAST_SEEDS: usize = 8;

/// Something that happened to the tokens.
pub enum Event {
    LoggedIn {
        grant: Grant,
        refresh: Secret,
    },
    Refreshed(Grant),
    Challenged,
    Failed(Action, AuthError),
    /// Follows a refused or challenged login, with the hash of the configured password. It was
    /// early if it did not wait for the backoff.
    PasswordRefused {
        hash: Option<SlowHash>,
        is_early: bool,
    },
    Rejected(Rejection),
    /// A path that every account may use accepted the access token with this id.
    Accepted(u32),
    /// A request that had got 401 went through with a newer token.
    ResetBackoff,
    /// The process started or its credentials changed. Holds the configured refresh token.
    Configured(Option<Secret>),
}

/// A 401 from an API host.
#[derive(Clone, Copy)]
pub struct Rejection {
    /// The access token's id.
    pub token: u32,
    /// A path that every account may use got 401 too.
    pub is_confirmed: bool,
}

/// Records an event. `asked` is when its call began, since a token's life may run from then;
/// `jitter` is in 0..1.
pub fn apply(record: &mut Record, event: Event, asked: Time, now: Time, jitter: f64) {
    let mut session = record.session.value.clone();
    let mut attempts = record.attempts.value.clone();
    let access = |grant: Grant| Access {
        id: fastrand::u32(..),
        token: grant.access,
        issued_at: asked,
        expires_at: asked + grant.life,
    };
    let is_current = |token| record.access().is_some_and(|access| access.id == token);
    match event {
        Event::LoggedIn { grant, refresh } => {
            session.access = Some(access(grant));
            session.refresh = Some(Refresh { token: refresh, issued_at: asked, uses: 0 });
            session.fallback = None;
            let Attempts { rejection, revoke, api_accepts, .. } = attempts;
            attempts = Attempts { rejection, revoke, api_accepts, ..Attempts::default() };
        }
        Event::Refreshed(grant) => {
            session.access = Some(access(grant));
            refreshed(&mut session, &mut attempts);
        }
        Event::Challenged => {
            attempts.challenged = true;
            attempts.login.not_before = now + REFUSED.longest;
            attempts.last_error = Some("upstream asks for a new password".to_owned());
        }
        Event::Failed(action, error) => {
            let expires_at = record.access().map(|access| access.expires_at);
            failed(&mut attempts, action, &error, now, expires_at.filter(|at| now < *at), jitter);
            if action == Action::Refresh && error.refusal().is_some() {
                fall_back(&mut session, &mut attempts, now);
            }
        }
        Event::PasswordRefused { hash, is_early } => {
            let earlier = attempts.refused_passwords.take().filter(|_| is_early);
            attempts.refused_passwords = Some(earlier.into_iter().flatten().chain(hash).collect());
        }
        Event::Rejected(rejection) if is_current(rejection.token) => {
            rejected(&mut attempts, rejection, now);
        }
        Event::Accepted(token) if is_current(token) => attempts.api_accepts = true,
        Event::Rejected(_) | Event::Accepted(_) => {}
        Event::ResetBackoff => attempts.rejection = Retries::default(),
        Event::Configured(seed) => {
            // New settings may mend the way to upstream. What it refused, it would refuse again.
            if attempts.refused_passwords.is_none() {
                attempts.login = Retries::default();
            }
            if attempts.refresh.refusals == 0 {
                attempts.refresh = Retries::default();
            }
            // A suspension would revoke it.
            if let Some(seed) =
                seed.filter(|seed| !record.suspended.value && record.is_new_seed(seed))
            {
                take_up(&mut session, &mut attempts, seed, now);
            }
        }
    }
    record.session.update(asked, |value| *value = session);
    record.attempts.update(now, |value| *value = attempts);
}

fn refreshed(session: &mut Session, attempts: &mut Attempts) {
    if let Some(refresh) = &mut session.refresh {
        refresh.uses = refresh.uses.saturating_add(1);
    }
    // A configured token stays, as its refusal may have been an outage.
    if !session.fallback.as_ref().is_some_and(|other| is_seed(session, other)) {
        session.fallback = None;
    }
    // A failing login stays on show if it is the token's age that calls for one.
    if std::mem::take(&mut attempts.refresh_refused) {
        attempts.login = Retries::default();
        attempts.refused_passwords = None;
    }
    attempts.refresh = Retries::default();
    attempts.refresh_spent = false;
    attempts.rejected = None;
    if attempts.login == Retries::default() {
        attempts.last_error = None;
    }
}

fn rejected(attempts: &mut Attempts, rejection: Rejection, now: Time) {
    let is_due = now >= attempts.rejection.not_before;
    let has_died = rejection.is_confirmed && attempts.api_accepts;
    if attempts.rejected == Some(rejection.token) || !(is_due || has_died) {
        return;
    }
    attempts.rejected = Some(rejection.token);
    attempts.api_accepts = false;
    if is_due {
        if now - attempts.rejection.not_before > days(1) {
            attempts.rejection = Retries::default();
        }
        // Begun now and lifted by `ResetBackoff`, so no 401 can slip in a second renewal.
        attempts.rejection.not_before = now + REJECTED.next(&mut attempts.rejection.refusals);
    }
}

/// Uses a newly configured refresh token, keeping the one in use until the new one has worked.
fn take_up(session: &mut Session, attempts: &mut Attempts, token: Secret, now: Time) {
    let is_unproven =
        session.refresh.as_ref().is_some_and(|ours| ours.uses == 0 && is_seed(session, ours));
    if !is_unproven || session.fallback.is_none() {
        session.fallback = session.refresh.take();
    }
    session.past_seeds.splice(0..0, session.seed.replace(hash_of(&token)));
    session.past_seeds.truncate(MAX_PAST_SEEDS);
    session.refresh = Some(Refresh { token, issued_at: now, uses: 0 });
    attempts.refresh = Retries::default();
    attempts.refresh_spent = false;
    attempts.refresh_refused = false;
}

/// After a refused refresh, turns to the other token: at once the first time, and then by turns.
fn fall_back(session: &mut Session, attempts: &mut Attempts, now: Time) {
    if session.fallback.is_some() {
        std::mem::swap(&mut session.refresh, &mut session.fallback);
        attempts.refresh_spent = false;
        if attempts.refresh.refusals == 1 {
            attempts.refresh.not_before = now;
        }
    }
}

fn is_seed(session: &Session, refresh: &Refresh) -> bool {
    session.seed == Some(hash_of(&refresh.token))
}

/// Keeps the record's waits and lifetimes to their lengths, after the clock has gone back by `step` or
/// a faster clock has written them. This counts as no write and is not stored, or replicas whose clocks
/// differ would correct each other in turn.
pub fn rewind(record: &mut Record, now: Time, step: Duration) {
    let session = &mut record.session.value;
    if let Some(access) = &mut session.access {
        let lead = step.max(access.issued_at - now);
        (access.issued_at, access.expires_at) = (access.issued_at - lead, access.expires_at - lead);
    }
    for refresh in session.refresh.iter_mut().chain(&mut session.fallback) {
        refresh.issued_at = refresh.issued_at.min(now);
    }
    let Attempts { login, refresh, revoke, rejection, challenged, .. } = &mut record.attempts.value;
    let for_login =
        if *challenged { Backoff { first: REFUSED.longest, ..REFUSED } } else { REFUSED };
    for (retries, backoff) in
        [(login, for_login), (refresh, REFUSED), (revoke, REFUSED), (rejection, REJECTED)]
    {
        let last = |backoff: Backoff, count: u32| backoff.pause(count.saturating_sub(1));
        let length = last(backoff, retries.refusals).max(last(RETRY, retries.failures));
        retries.not_before = (retries.not_before - step).min(now + length);
    }
}

/// The wait before a failed revoke is tried again.
pub fn postpone_revoke(attempts: &mut Attempts, now: Time) {
    attempts.revoke.not_before = now + REFUSED.next(&mut attempts.revoke.refusals);
}

fn failed(
    attempts: &mut Attempts,
    action: Action,
    error: &AuthError,
    now: Time,
    expires_at: Option<Time>,
    jitter: f64,
) {
    let backoff = if action == Action::Login { &mut attempts.login } else { &mut attempts.refresh };
    let wait = match error.refusal() {
        Some(_) => REFUSED.next(&mut backoff.refusals),
        None => jittered(RETRY.next(&mut backoff.failures), jitter).max(RETRY.first),
    };
    // One attempt falls on the expiry itself, so an outage that ends before it fails no request.
    let last_chance = expires_at.filter(|_| error.refusal().is_none());
    backoff.not_before = last_chance.into_iter().fold(now + wait, Time::min);
    match (action, error.refusal().map(|status| status.as_u16())) {
        (Action::Refresh, Some(429)) => attempts.refresh_spent = true,
        (Action::Refresh, Some(_)) => attempts.refresh_refused = true,
        (Action::Login, Some(_)) => attempts.challenged = false,
        (Action::Login, None) => attempts.refused_passwords = None,
        (Action::Refresh, None) => {}
    }
    attempts.last_error = Some(format!("{} failed: {error}", action.name()));
}

impl Event {
    /// Whether upstream answered, and gave no token.
    pub fn is_refusal(&self) -> bool {
        match self {
            Self::Challenged => true,
            Self::Failed(_, error) => error.refusal().is_some(),
            _ => false,
        }
    }
}
