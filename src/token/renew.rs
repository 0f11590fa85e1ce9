//! One login or refresh, from the call to the log line.

use tracing::{error, info, warn};

use super::keeper::Keeper;
use super::policy::{self, Action, Event};
use crate::clock::Time;
use crate::config::Secret;
use crate::wme::{AuthError, Login};

impl Keeper {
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
        let token = self.replica.record.refresh_token();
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
}
