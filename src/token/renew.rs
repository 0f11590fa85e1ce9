//! One login or refresh, from the call to the log line.

use tracing::{error, info, warn};

use super::credentials::Baseline;
use super::keeper::Keeper;
use super::policy::{self, Action, Event, Password};
use super::proven::{Evidence, keep_password};
use crate::base::Secret;
use crate::config::slip_in;
use crate::wme::{AuthError, Login};

/// Why the keeper logs in, which decides the passwords to try and what a success ends.
#[derive(PartialEq)]
pub enum Cause {
    Due,
    /// A step of another flow.
    Flow(Option<Secret>),
    /// An admin's login. Its success ends a suspension and any backoff.
    Admin(Option<Secret>),
}

/// Logs in with the password that was given, or else with those that we know, and takes up the
/// tokens. A challenge is `Ok`.
pub async fn login(keeper: &mut Keeper, cause: Cause) -> Result<Login, AuthError> {
    let baseline = keeper.baseline();
    let is_early = cause == Cause::Due
        && baseline.asked < keeper.record().attempts.value.login.not_before
        && keeper.credentials().password(keeper.record()) == Password::Untried;
    let given = match &cause {
        Cause::Due => None,
        Cause::Flow(given) | Cause::Admin(given) => given.clone(),
    };
    let passwords = match &given {
        Some(given) => vec![given.clone()],
        // The others have just been refused.
        None if is_early => keeper.credentials().account().password.iter().cloned().collect(),
        None => keeper.credentials().passwords(keeper.record()),
    };
    let outcome = try_each(keeper, passwords, &baseline).await;

    let event = match &outcome {
        Ok(Login::Granted { grant, refresh }) => {
            Event::LoggedIn { grant: grant.clone(), refresh: refresh.clone() }
        }
        Ok(Login::Challenged { .. }) => Event::Challenged,
        // An admin's typo says nothing about the account.
        Err(_) if given.is_some() => return outcome,
        Err(error) => Event::Failed(Action::Login, error.clone()),
    };
    let mut events = Vec::new();
    if event.is_refusal() {
        events.push(Event::PasswordRefused { hash: keeper.configured_hash().await, is_early });
    }
    keeper.sync().await;
    if matches!((&cause, &event), (Cause::Admin(_), Event::LoggedIn { .. })) {
        resume(keeper, &baseline);
        events.push(Event::ResetBackoff);
    }
    conclude(keeper, Action::Login, event, events, &baseline).await;
    outcome
}

pub async fn refresh(keeper: &mut Keeper) -> Result<(), AuthError> {
    let baseline = keeper.baseline();
    let missing = || AuthError::Unreachable("there is no refresh token".to_owned());
    let token = keeper.record().refresh_token().ok_or_else(missing)?;
    let auth = keeper.auth();
    let outcome = keeper.during(auth.refresh(&token)).await;
    let event = match outcome.clone() {
        Ok(grant) => Event::Refreshed(grant),
        Err(error) => Event::Failed(Action::Refresh, error),
    };
    keeper.sync().await;
    conclude(keeper, Action::Refresh, event, Vec::new(), &baseline).await;
    outcome.map(drop)
}

/// Ends a suspension with a newly configured refresh token, if that works.
pub async fn resume_with(keeper: &mut Keeper, token: Secret) -> Result<(), AuthError> {
    let baseline = keeper.baseline();
    let auth = keeper.auth();
    let grant = keeper.during(auth.refresh(&token)).await?;
    keeper.sync().await;
    if resume(keeper, &baseline) {
        let configured = Event::Configured(Some(token));
        keeper.edit(|record, now| policy::apply(record, configured, now, now, 0.0));
        let baseline = Baseline::of(keeper.record(), baseline.asked);
        conclude(
            keeper,
            Action::Refresh,
            Event::Refreshed(grant),
            vec![Event::ResetBackoff],
            &baseline,
        )
        .await;
    }
    Ok(())
}

/// A suspension that was ordered during the call stands.
fn resume(keeper: &mut Keeper, baseline: &Baseline) -> bool {
    let is_same = keeper.record().suspended.stamp == baseline.suspended;
    if is_same {
        keeper.edit(|record, _| record.suspended.update(baseline.asked, |value| *value = false));
    }
    is_same
}

async fn try_each(
    keeper: &mut Keeper,
    passwords: Vec<Secret>,
    baseline: &Baseline,
) -> Result<Login, AuthError> {
    let auth = keeper.auth();
    let mut outcome = Err(AuthError::Unreachable("there is no password to log in with".to_owned()));
    for password in passwords {
        outcome = keeper.during(auth.login(&password)).await;
        match &outcome {
            Ok(_) => {
                keeper.sync().await;
                // Otherwise another process has stored one since, which may be newer.
                if keeper.record().password.stamp == baseline.password {
                    keep_password(keeper, password, baseline, Evidence::Login).await;
                }
                break;
            }
            Err(error) if error.refusal().is_some() => {
                if let (Err(AuthError::Answered { message, .. }), Some(slip)) =
                    (&mut outcome, slip_in(password.expose()))
                {
                    *message = format!("{}. The password {slip}", message.trim_end_matches('.'));
                }
            }
            Err(_) => break,
        }
    }
    outcome
}

/// Records, stores, publishes and logs the outcome of a call, in that order. The record must be
/// up to date. `more` is recorded with it.
pub async fn conclude(
    keeper: &mut Keeper,
    action: Action,
    event: Event,
    more: Vec<Event>,
    baseline: &Baseline,
) {
    let failure = match &event {
        Event::Failed(_, error) => Some(error.clone()),
        _ => None,
    };
    let challenged = matches!(event, Event::Challenged);
    let outcome = match &failure {
        _ if event.is_refusal() => "refused",
        Some(_) => "failed",
        None => "ok",
    };
    keeper.count_renewal(action, outcome);
    if keeper.record().session.stamp != baseline.session {
        keeper.sync().await;
        return info!("another replica changed the tokens meanwhile; keeping those");
    }
    keeper.edit(|record, now| {
        for event in std::iter::once(event).chain(more) {
            policy::apply(record, event, baseline.asked, now, fastrand::f64());
        }
    });
    keeper.sync().await;

    let status = keeper.status();
    let next_attempt = status.next_attempt_at;
    let advice = status.advice.unwrap_or_default();
    match failure {
        Some(error) => warn!(%error, next_attempt, "{} failed. {advice}", action.name()),
        None if challenged => error!("upstream answered the login with a challenge. {advice}"),
        None => {
            let expires_at = status.token_expires_at;
            let refreshes_left = status.refreshes_left;
            info!(expires_at, refreshes_left, "{} succeeded", action.name());
            keeper.log_warnings();
        }
    }
}
