//! When to log in and when to refresh. No I/O and no clock: a year of it runs in a test.

mod events;

use std::time::Duration;

pub use events::{Event, Rejection, apply, postpone_revoke, rewind};

use super::record::{Access, Record};
use crate::base::clock::{Time, days, secs};
use crate::wme::{REFRESH_LIFE, REFRESH_USES};

const MARGIN: Duration = secs(2 * 3600);
/// Without a password the refresh token is all there is, so each of its uses must last a day.
const THRIFTY_MARGIN: Duration = secs(15 * 60);
/// Logging in this early, and one token's life earlier, leaves a refresh to fall back on.
const LOGIN_MARGIN: Duration = days(1);
/// This many different passwords may each be tried once while the login waits.
pub const MAX_REFUSED_PASSWORDS: usize = 8;

/// What a process has to log in with.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Password {
    #[default]
    Absent,
    Known,
    /// Its configured one is not among those that were refused, so it need not wait.
    Untried,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Login,
    Refresh,
}

/// What to do next and when; `None` if only an admin or new settings can help.
pub fn next(record: &Record, password: Password) -> Option<(Time, Action)> {
    if record.suspended.value {
        return None;
    }
    let has_password = password != Password::Absent;
    let session = &record.session.value;
    let attempts = &record.attempts.value;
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
    let login_at =
        if password == Password::Untried { due } else { due.max(attempts.login.not_before) };
    let login = login.then_some((login_at, Action::Login));
    login
        .into_iter()
        .chain(refresh.then_some((due.max(attempts.refresh.not_before), Action::Refresh)))
        .min()
}

/// When the refresh token's uses or days end, whichever is first.
pub fn runs_out(record: &Record, has_password: bool) -> Option<Time> {
    let refresh = record.refresh()?;
    let access = record.access()?;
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

fn margin(access: &Access, has_password: bool) -> Duration {
    ((access.expires_at - access.issued_at) / 4).min(if has_password {
        MARGIN
    } else {
        THRIFTY_MARGIN
    })
}

impl Action {
    pub fn name(self) -> &'static str {
        if self == Self::Login { "login" } else { "refresh" }
    }
}

#[cfg(test)]
mod tests;
