//! When to log in and when to refresh. No I/O and no clock: a year of it runs in a test.

use std::time::Duration;

use super::record::{Access, Attempts, Backoff, Record, Refresh, hash_of};
use crate::clock::{Time, days, secs};
use crate::config::Secret;
use crate::wme::{AuthError, Grant, REFRESH_LIFE, REFRESH_USES};

const MARGIN: Duration = secs(2 * 3600);
/// Without a password the refresh token is all there is, so each of its uses must last a day.
const THRIFTY_MARGIN: Duration = secs(15 * 60);
/// Logging in this early, and one token's life earlier, leaves a refresh to fall back on.
const LOGIN_MARGIN: Duration = days(1);
const RETRY: (Duration, Duration) = (secs(1), secs(60));
/// Slow, because the identity service locks an account after repeated wrong passwords.
const REFUSED: (Duration, Duration) = (secs(30), secs(15 * 60));
/// A lasting 401 costs 12 renewals on its first day and 2 on each day after.
const REJECTED: (Duration, Duration) = (secs(30), secs(12 * 3600));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Login,
    Refresh,
}

pub enum Event {
    LoggedIn {
        grant: Grant,
        refresh: Secret,
    },
    Refreshed(Grant),
    Challenged,
    Failed(Action, AuthError),
    /// An API host answered 401 to the access token with this id.
    Rejected(u32),
    /// A request that had got 401 went through with a newer token.
    Cured,
    /// The process started or its credentials changed. Holds the configured refresh token.
    Configured(Option<Secret>),
}

/// What to do next and when; `None` if only an admin or new settings can help.
pub fn next(record: &Record, has_password: bool) -> Option<(Time, Action)> {
    if record.suspended.value {
        return None;
    }
    let (session, attempts) = (&record.session.value, &record.attempts.value);
    let access = session.access.as_ref().filter(|access| attempts.rejected != Some(access.id));
    let due =
        access.map_or(Time::default(), |access| access.expires_at - margin(access, has_password));
    let refresh = session.refresh.as_ref();
    let spent =
        refresh.is_none_or(|refresh| refresh.uses >= REFRESH_USES) || attempts.refresh_spent;
    let life = access.map_or(Duration::ZERO, |access| access.expires_at - access.issued_at);
    let old = refresh
        .is_some_and(|refresh| due + life >= refresh.issued_at + (REFRESH_LIFE - LOGIN_MARGIN));
    let login = has_password && (spent || old || attempts.refresh_refused);
    // A 401 may be an outage, so a refused refresh token stays as the fallback.
    let refresh = refresh.is_some() && !(spent && has_password);
    let login = login.then_some((due.max(attempts.login.not_before), Action::Login));
    login
        .into_iter()
        .chain(refresh.then_some((due.max(attempts.refresh.not_before), Action::Refresh)))
        .min()
}

/// Records an event. `asked` is when its call began, since a token's life may run from then;
/// `jitter` is in 0..1.
pub fn apply(record: &mut Record, event: Event, asked: Time, now: Time, jitter: f64) {
    let Record { session, attempts, suspended, .. } = record;
    let access = |grant: Grant| {
        Some(Access {
            id: fastrand::u32(..),
            token: grant.access,
            issued_at: asked,
            expires_at: asked + grant.life,
        })
    };
    attempts.update(now, |attempts| match event {
        Event::LoggedIn { grant, refresh } => {
            let refresh = Some(Refresh { token: refresh, issued_at: asked, uses: 0 });
            session.update(asked, |session| {
                (session.access, session.refresh) = (access(grant), refresh)
            });
            *attempts = Attempts {
                rejection: attempts.rejection,
                revoke: attempts.revoke,
                ..Attempts::default()
            };
        }
        Event::Refreshed(grant) => {
            session.update(asked, |session| {
                session.access = access(grant);
                session
                    .refresh
                    .iter_mut()
                    .for_each(|refresh| refresh.uses = refresh.uses.saturating_add(1));
            });
            // A failing login stays on show if it is the token's age that calls for one.
            if std::mem::take(&mut attempts.refresh_refused) {
                attempts.login = Backoff::default();
            }
            (attempts.refresh, attempts.refresh_spent, attempts.rejected) =
                (Backoff::default(), false, None);
            attempts.last_error.take_if(|_| attempts.login == Backoff::default());
        }
        Event::Challenged => {
            (attempts.challenged, attempts.login.not_before) = (true, now + REFUSED.1);
            attempts.last_error = Some("upstream asks for a new password".to_owned());
        }
        Event::Failed(action, error) => {
            let expires_at = session.value.access.as_ref().map(|access| access.expires_at);
            failed(attempts, action, &error, now, expires_at.filter(|at| now < *at), jitter);
        }
        Event::Rejected(id) => {
            let current = session.value.access.as_ref().is_some_and(|access| access.id == id);
            if current && attempts.rejected != Some(id) && now >= attempts.rejection.not_before {
                if now - attempts.rejection.not_before > days(1) {
                    attempts.rejection = Backoff::default();
                }
                attempts.rejected = Some(id);
                // Begun now and lifted by `Cured`, so no 401 can slip in a second renewal.
                attempts.rejection.not_before =
                    now + doubled(REJECTED, &mut attempts.rejection.refusals);
            }
        }
        Event::Cured => attempts.rejection = Backoff::default(),
        Event::Configured(token) => {
            (attempts.login, attempts.refresh) = (Backoff::default(), Backoff::default());
            // A suspension would revoke it.
            if let Some(token) =
                token.filter(|token| !suspended.value && session.value.seed != Some(hash_of(token)))
            {
                session.update(now, |session| {
                    session.seed = Some(hash_of(&token));
                    session.refresh = Some(Refresh { token, issued_at: now, uses: 0 });
                });
                (attempts.refresh_spent, attempts.refresh_refused) = (false, false);
            }
        }
    });
}

/// When the refresh token's uses or days end, whichever is first.
pub fn runs_out(record: &Record, has_password: bool) -> Option<Time> {
    let (refresh, access) = (record.refresh()?, record.access()?);
    let period = access.expires_at - margin(access, has_password) - access.issued_at;
    Some(
        (access.expires_at + period.saturating_mul(refreshes_left(record)))
            .min(refresh.issued_at + REFRESH_LIFE),
    )
}

pub fn refreshes_left(record: &Record) -> u32 {
    let refresh = record.refresh().filter(|_| !record.attempts.value.refresh_spent);
    refresh.map_or(0, |refresh| REFRESH_USES.saturating_sub(refresh.uses))
}

/// The wait before a failed revoke is tried again.
pub fn postpone_revoke(attempts: &mut Attempts, now: Time) {
    attempts.revoke.not_before = now + doubled(REFUSED, &mut attempts.revoke.refusals);
}

fn margin(access: &Access, has_password: bool) -> Duration {
    ((access.expires_at - access.issued_at) / 4).min(if has_password {
        MARGIN
    } else {
        THRIFTY_MARGIN
    })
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
        Some(_) => doubled(REFUSED, &mut backoff.refusals),
        None => doubled(RETRY, &mut backoff.failures).mul_f64(0.5 + jitter / 2.0).max(RETRY.0),
    };
    // One attempt falls on the expiry itself, so an outage that ends before it fails no request.
    let last_chance = expires_at.filter(|_| error.refusal().is_none());
    backoff.not_before = last_chance.into_iter().fold(now + wait, Time::min);
    match (action, error.refusal().map(|status| status.as_u16())) {
        (Action::Refresh, Some(429)) => attempts.refresh_spent = true,
        (Action::Refresh, Some(_)) => attempts.refresh_refused = true,
        (Action::Login, Some(_)) => attempts.challenged = false,
        (_, None) => {}
    }
    attempts.last_error = Some(format!("{} failed: {error}", action.name()));
}

fn doubled((first, most): (Duration, Duration), count: &mut u32) -> Duration {
    let wait = first.saturating_mul(2u32.saturating_pow(*count)).min(most);
    *count = count.saturating_add(1);
    wait
}

impl Action {
    pub fn name(self) -> &'static str {
        if self == Self::Login { "login" } else { "refresh" }
    }
}

#[cfg(test)]
mod tests;
