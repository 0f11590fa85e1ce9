//! How the token stands, and what to do about it. It holds no secret.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::credentials::Standing;
use super::policy::{self, Password};
use super::record::Record;
use crate::base::clock::{Time, days, roughly, secs};
use crate::wme::REFRESH_LIFE;

const IN_DOUBT: &str = "The answer to a password change was lost, so the proxy keeps both \
    passwords. `wme-proxy admin login` settles it.";
const OUTDATED: &str = "The configured password is out of date. The proxy uses the new one; put \
    that in account.password.";
const UNPROVEN: &str = "The configured password has not logged in yet, so the proxy keeps the \
    stored one too. `wme-proxy admin login` tries it.";
const UNSTORED: &str =
    "The new password is not stored. Put it in account.password before the next restart.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// No attempt to get a token has finished yet.
    Starting,
    Ready,
    /// There is a token, but renewal, the store, a shared cache, an issuer or upstream is failing.
    Degraded,
    /// There is no usable token.
    Unavailable,
    PasswordChangeRequired,
    Suspended,
}

/// The token's part of `admin::Status`, which describes the fields.
pub struct Status {
    pub state: State,
    pub advice: Option<String>,
    pub username: String,
    pub now: String,
    pub suspended_at: Option<String>,
    pub suspended_by: Option<String>,
    pub token_expires_at: Option<String>,
    pub next_attempt_at: Option<String>,
    pub refresh_token_expires_at: Option<String>,
    pub refresh_token_runs_out_at: Option<String>,
    pub refreshes_left: u32,
    pub can_log_in: bool,
    pub configured_password_outdated: bool,
    pub password_in_doubt: bool,
    pub pending_revocations: usize,
    pub last_error: Option<String>,
    pub store_error: Option<String>,
    pub warnings: Vec<String>,
}

/// What the keeper last published.
#[derive(Default)]
pub(super) struct View {
    pub record: Record,
    pub username: String,
    pub password: Password,
    pub standing: Standing,
    pub is_password_stored: bool,
    pub may_act: bool,
    /// When the API last answered 401 to the current token.
    pub rejected_at: Time,
}

impl State {
    pub const ALL: [Self; 6] = [
        Self::Starting,
        Self::Ready,
        Self::Degraded,
        Self::Unavailable,
        Self::PasswordChangeRequired,
        Self::Suspended,
    ];

    pub fn name(self) -> &'static str {
        ["starting", "ready", "degraded", "unavailable", "password_change_required", "suspended"]
            [self as usize]
    }
}

impl View {
    fn has_password(&self) -> bool {
        self.password != Password::Absent
    }

    pub fn next_attempt(&self) -> Option<Time> {
        policy::next(&self.record, self.password).filter(|_| self.may_act).map(|(at, _)| at)
    }

    /// `suspended` includes a suspension that the keeper has yet to record.
    pub fn status(&self, now: Time, suspended: bool, store_error: Option<String>) -> Status {
        let record = &self.record;
        let session = &record.session.value;
        let (state, advice) = self.diagnose(now, suspended, store_error.is_some());
        let suspension = record.suspended.value.then_some(record.suspended.stamp);
        let admin = record.suspended_by.clone().filter(|(stamp, _)| Some(*stamp) == suspension);
        Status {
            state,
            suspended_at: suspension.map(|(at, _)| at.to_string()),
            suspended_by: admin.map(|(_, name)| name),
            advice: advice.map(str::to_owned),
            username: self.username.clone(),
            now: now.to_string(),
            token_expires_at: session.access.as_ref().map(|access| access.expires_at.to_string()),
            next_attempt_at: self.next_attempt().map(|at| at.max(now).to_string()),
            refresh_token_expires_at: session
                .refresh
                .as_ref()
                .map(|refresh| (refresh.issued_at + REFRESH_LIFE).to_string()),
            refresh_token_runs_out_at: policy::runs_out(record, self.has_password())
                .map(|at| at.to_string()),
            refreshes_left: policy::refreshes_left(record),
            can_log_in: self.has_password(),
            configured_password_outdated: self.standing == Standing::Outdated,
            password_in_doubt: record.is_in_doubt(),
            pending_revocations: record.unrevoked().count(),
            last_error: self.last_error(now),
            store_error,
            warnings: self.warnings(now),
        }
    }

    /// The backoff may run on for hours after upstream has recovered, so it is not enough.
    fn is_rejected(&self, now: Time) -> bool {
        now < self.record.attempts.value.rejection.not_before.min(self.rejected_at + secs(120))
    }

    fn last_error(&self, now: Time) -> Option<String> {
        let attempts = &self.record.attempts.value;
        let rejected =
            self.is_rejected(now).then(|| "the API answered 401 to the token".to_owned());
        attempts.last_error.clone().or(rejected)
    }

    fn diagnose(
        &self,
        now: Time,
        suspended: bool,
        store_fails: bool,
    ) -> (State, Option<&'static str>) {
        let attempts = &self.record.attempts.value;
        let usable = self.record.access().is_some_and(|access| now < access.expires_at);
        let failing = if usable { State::Degraded } else { State::Unavailable };
        let (state, advice) = if suspended {
            (State::Suspended, "An admin suspended the proxy; `wme-proxy admin login` ends that.")
        } else if !self.may_act {
            (
                State::Unavailable,
                "This replica waits until it can read Redis or its state folder, which may hold a suspension.",
            )
        } else if attempts.challenged {
            (
                State::PasswordChangeRequired,
                "The account needs a new password; run `wme-proxy admin new-password-required`.",
            )
        } else if attempts.login.refusals > 0 {
            (
                failing,
                "The login was refused. Check the password, or run `wme-proxy admin forgot-password`; an outage upstream looks the same.",
            )
        } else if !self.has_password()
            && (attempts.refresh.refusals > 0 || self.next_attempt().is_none())
        {
            (
                failing,
                "There is no working refresh token. Set a new one or a password, or run `wme-proxy admin login --password`.",
            )
        } else if attempts.last_error.is_some() {
            (
                failing,
                "The proxy keeps retrying. If this lasts, `wme-proxy check --online` tests the way to each host.",
            )
        } else if !usable {
            (State::Starting, "A token is being fetched.")
        } else if self.is_rejected(now) {
            (
                State::Degraded,
                "If callers keep getting 502, check the account with Wikimedia Enterprise, then run `wme-proxy admin login`.",
            )
        } else if store_fails {
            (
                State::Degraded,
                "The proxy runs from memory, and a restart would lose its state. Mend the store.",
            )
        } else {
            return (State::Ready, None);
        };
        (state, Some(advice))
    }

    fn password_warning(&self) -> Option<&'static str> {
        match self.standing {
            _ if self.record.is_in_doubt() => Some(IN_DOUBT),
            Standing::Outdated => Some(OUTDATED),
            Standing::Unproven => Some(UNPROVEN),
            Standing::Agreed => None,
        }
    }

    fn warnings(&self, now: Time) -> Vec<String> {
        let mut warnings = Vec::new();
        let runs_out =
            policy::runs_out(&self.record, self.has_password()).filter(|_| !self.has_password());
        if let Some(left) = runs_out.map(|at| at - now).filter(|left| *left <= days(14)) {
            warnings.push(format!(
                "The refresh token runs out in {}. Set a new one, or a password.",
                roughly(left)
            ));
        }
        warnings.extend(self.password_warning().map(str::to_owned));
        if !self.is_password_stored {
            warnings.push(UNSTORED.to_owned());
        }
        if self.record.unrevoked().next().is_some() {
            warnings.push(
                "An old refresh token is not revoked yet. The proxy keeps retrying.".to_owned(),
            );
        }
        warnings
    }
}
