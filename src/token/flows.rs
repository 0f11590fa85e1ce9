//! What admins ask of the keeper: logins and the password flows.

use std::time::Duration;

use http::StatusCode;

use super::keeper::Keeper;
use super::password::Saved;
use super::policy::{Action, Event};
use crate::config::Secret;
use crate::wme::{AuthError, Login};

pub enum Flow {
    Login(Option<Secret>),
    Refresh,
    /// Replaces our tokens and revokes the old ones.
    Rotate,
    Suspend,
    Revoke(Secret),
    ChangePassword {
        previous: Secret,
        proposed: Secret,
    },
    ForgotPassword,
    ConfirmPassword {
        code: Secret,
        password: Secret,
    },
    NewPassword(Secret),
    /// Tells every replica to empty its caches.
    Purge,
}

#[derive(Debug)]
pub struct FlowError {
    pub status: StatusCode,
    pub message: String,
}

pub(super) type Outcome = Result<(), FlowError>;

const NO_PASSWORD: &str =
    "the proxy has no password; give one with `wme-proxy admin login --password`";

impl Keeper {
    pub(super) async fn run_flow(&mut self, flow: Flow) -> Outcome {
        if !self.replica.may_act() {
            return Err(FlowError::unavailable(
                "this replica has not been able to read Redis yet; mend that, or ask another replica",
            ));
        }
        // These two merge safely with anything, so they need not wait for another replica's call.
        if !matches!(flow, Flow::Suspend | Flow::Purge) {
            self.lease(|_| true).await;
        }
        let outcome = match flow {
            Flow::Login(password) => self.login_now(password).await,
            Flow::Refresh => self.refresh_now().await,
            Flow::Rotate => self.rotate().await,
            Flow::Suspend => self.suspend().await,
            Flow::Revoke(token) => self.revoke(token).await,
            Flow::ChangePassword { previous, proposed } => {
                self.change_password(previous, proposed).await
            }
            Flow::ForgotPassword => {
                let auth = self.auth.clone();
                self.during(auth.forgot_password()).await.map_err(FlowError::from)
            }
            Flow::ConfirmPassword { code, password } => self.confirm_password(code, password).await,
            Flow::NewPassword(password) => self.answer_challenge(password).await,
            Flow::Purge => {
                let purged_at = &mut self.replica.record.purged_at;
                *purged_at = self.clock.now().max(*purged_at + Duration::from_millis(1));
                Ok(())
            }
        };
        self.sync().await;
        self.release().await;
        outcome
    }

    /// Ends a suspension, but only by succeeding.
    async fn login_now(&mut self, password: Option<Secret>) -> Outcome {
        if password.is_none() && !self.has_password() {
            // A newly configured refresh token is the only other way in.
            if !self.replica.record.suspended.value || !self.has_new_refresh_token() {
                return Err(FlowError::conflict(NO_PASSWORD));
            }
            self.resume();
            self.sync().await;
            return self.refresh_now().await;
        }
        self.resuming = true;
        let login = self.login(password).await;
        self.resuming = false;
        granted(login?)
    }

    async fn refresh_now(&mut self) -> Outcome {
        if self.replica.record.refresh().is_none() {
            return Err(FlowError::conflict(
                "there is no refresh token; run `wme-proxy admin login`",
            ));
        }
        Ok(self.refresh().await?)
    }

    pub(super) async fn login_anew(&mut self) -> Outcome {
        if !self.has_password() {
            return Err(FlowError::conflict(NO_PASSWORD));
        }
        granted(self.login(None).await?)
    }

    async fn change_password(&mut self, previous: Secret, proposed: Secret) -> Outcome {
        let access = self
            .replica
            .record
            .access()
            .cloned()
            .filter(|access| self.clock.now() < access.expires_at);
        let access = access.ok_or_else(|| {
            FlowError::conflict("a password change needs a valid token; run `wme-proxy admin login --password` first, or use forgot-password")
        })?;
        let auth = self.auth.clone();
        let call = auth.change_password(&access.token, &previous, &proposed);
        self.set_password(&proposed, Some(&previous), call).await?;
        self.recover().await
    }

    async fn confirm_password(&mut self, code: Secret, password: Secret) -> Outcome {
        let auth = self.auth.clone();
        self.set_password(&password, None, auth.confirm_password(&code, &password)).await?;
        self.recover().await
    }

    async fn answer_challenge(&mut self, password: Secret) -> Outcome {
        if !self.has_password() {
            return Err(FlowError::conflict(NO_PASSWORD));
        }
        // A session lasts three minutes, and the admin may come hours later.
        let session = match self.login(None).await? {
            Login::Challenged { session } => {
                session.ok_or_else(|| AuthError::Lost("the challenge has no session".to_owned()))?
            }
            Login::Granted { .. } => {
                return Err(FlowError::conflict(
                    "upstream asks for no new password, so nothing was changed; use change-password",
                ));
            }
        };
        let (auth, asked, before) =
            (self.auth.clone(), self.clock.now(), self.replica.record.session.stamp);
        if let Some(Login::Granted { grant, refresh }) =
            self.set_password(&password, None, auth.answer_challenge(&session, &password)).await?
        {
            self.conclude(Action::Login, Event::LoggedIn { grant, refresh }, asked, before).await;
        }
        self.recover().await
    }

    /// Sends a password change exactly once. `Ok(None)` means that its answer was lost, but a login
    /// proved the change.
    async fn set_password<T>(
        &mut self,
        new: &Secret,
        previous: Option<&Secret>,
        call: impl Future<Output = Result<T, AuthError>>,
    ) -> Result<Option<T>, FlowError> {
        // Stored first, so that a crash during the call leaves both passwords known.
        let before = self.replica.record.password.value.clone();
        let doubting =
            Saved::doubting(before.as_ref(), new, previous, self.configured_hash().await);
        self.replica.record.password.set(Some(doubting), self.clock.now());
        self.sync().await;
        match self.during(call).await {
            Ok(answer) => {
                self.settle_password(new.clone()).await;
                self.sync().await;
                Ok(Some(answer))
            }
            Err(error) if error.refusal().is_some() || matches!(error, AuthError::Unreachable(_)) => {
                self.replica.record.password.set(before, self.clock.now());
                Err(error.into())
            }
            Err(_) if self.login(Some(new.clone())).await.is_ok() => Ok(None),
            Err(error) => Err(FlowError::from(error)
                .adding("The password may or may not have changed. The proxy keeps both, and `wme-proxy admin login` settles it")),
        }
    }

    /// Logs in with the new password if the old one was the trouble.
    async fn recover(&mut self) -> Outcome {
        let record = &self.replica.record;
        let valid = record.access().is_some_and(|access| self.clock.now() < access.expires_at);
        if record.suspended.value || (valid && record.attempts.value.last_error.is_none()) {
            return Ok(());
        }
        self.login_anew().await.map_err(|error| {
            error.adding(
                "The password was changed, but the login with it failed; the proxy keeps retrying",
            )
        })
    }
}

fn granted(login: Login) -> Outcome {
    match login {
        Login::Granted { .. } => Ok(()),
        Login::Challenged { .. } => Err(FlowError::conflict(
            "the account needs a new password; run `wme-proxy admin new-password-required`",
        )),
    }
}

impl FlowError {
    pub(super) fn unavailable(message: &str) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, message: message.to_owned() }
    }

    fn conflict(message: &str) -> Self {
        Self { status: StatusCode::CONFLICT, message: message.to_owned() }
    }

    pub(super) fn adding(self, sentence: &str) -> Self {
        Self { message: format!("{}. {sentence}.", self.message.trim_end_matches('.')), ..self }
    }
}

impl From<AuthError> for FlowError {
    fn from(error: AuthError) -> Self {
        match error {
            // On the admin port, 401 always means a bad admin token.
            AuthError::Answered { status: StatusCode::UNAUTHORIZED, message } => {
                Self { status: StatusCode::FORBIDDEN, message }
            }
            AuthError::Answered { status, message } if status.as_u16() >= 400 => {
                Self { status, message }
            }
            error => Self { status: StatusCode::BAD_GATEWAY, message: error.to_string() },
        }
    }
}
