//! What admins ask of the keeper, and how each request ends.

use std::time::Duration;

use http::StatusCode;

use super::keeper::Keeper;
use super::renew::{self, Cause};
use super::{password_flows, revoke};
use crate::base::Secret;
use crate::base::clock::roughly;
use crate::shared::{MAX_EVICTIONS, PathId};
use crate::wme::{AuthError, Login};

/// An admin's request.
pub enum Flow {
    Login(Option<Secret>),
    Refresh,
    /// Replaces our tokens and revokes the old ones.
    Rotate,
    /// With the admin's name.
    Suspend(String),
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
    /// Tells every replica to evict these paths. An eviction is needed for as long as a lookup may be cached.
    Evict {
        paths: Vec<PathId>,
        keep: Duration,
    },
}

/// Why a flow failed, with the cure.
#[derive(Debug)]
pub struct FlowError {
    pub status: StatusCode,
    pub message: String,
}

pub(super) type FlowResult = Result<(), FlowError>;

const NO_PASSWORD: &str =
    "the proxy has no password; give one with `wme-proxy admin login --password`";
const UNSTORED_SUSPENSION: &str = "The suspension could not be stored. It holds in this process \
    alone until the store works, and a restart before then would end it. Suspend each replica";
const UNSTORED_RESUMPTION: &str = "The end of the suspension could not be stored. This process \
    serves again, but until the store works other replicas do not, nor would it after a restart";
const UNSTORED_EVICTION: &str = "The eviction could not be stored. It holds in this process alone \
    until the store works";
const UNSTORED_PASSWORD: &str = "The new password could not be stored. This process uses it, so \
    put it in account.password before the next restart";

pub(super) async fn run(keeper: &mut Keeper, flow: Flow) -> FlowResult {
    if !keeper.may_act() {
        return Err(FlowError::unavailable(
            "this replica has not been able to read its state yet, and serves nobody; mend that, or ask \
             another replica",
        ));
    }
    // These merge safely with anything, so they need not wait for another replica's call.
    if matches!(flow, Flow::Suspend(_) | Flow::Purge | Flow::Evict { .. }) {
        keeper.sync().await;
    } else {
        keeper.lease(|_| true).await;
    }
    let sets_suspension = matches!(flow, Flow::Suspend(_) | Flow::Login(_));
    let evicts = matches!(flow, Flow::Evict { .. });
    let sets_password = flow.sets_password();
    let outcome = perform(keeper, flow).await;
    keeper.sync().await;
    keeper.release().await;

    let record = keeper.record();
    let mut unstored = Vec::new();
    if sets_suspension && record.suspended != keeper.stored().suspended {
        unstored.push(if record.suspended.value {
            UNSTORED_SUSPENSION
        } else {
            UNSTORED_RESUMPTION
        });
    }
    if sets_password && !record.passwords_are_in(keeper.stored()) {
        unstored.push(UNSTORED_PASSWORD);
    }
    if evicts && record.evictions != keeper.stored().evictions {
        unstored.push(UNSTORED_EVICTION);
    }
    if unstored.is_empty() {
        return outcome;
    }
    let cause = keeper.status().store_error.unwrap_or_default();
    let message = format!("{}. The cause: {cause}", unstored.join(". "));
    Err(outcome
        .err()
        .map_or_else(|| FlowError::unavailable(&message), |error| error.adding(&message)))
}

async fn perform(keeper: &mut Keeper, flow: Flow) -> FlowResult {
    match flow {
        Flow::Login(password) => login(keeper, password).await,
        Flow::Refresh => refresh(keeper).await,
        Flow::Rotate => revoke::rotate(keeper).await,
        Flow::Suspend(admin) => revoke::suspend(keeper, admin).await,
        Flow::Revoke(token) => revoke::revoke(keeper, token).await,
        Flow::ChangePassword { previous, proposed } => {
            password_flows::change(keeper, previous, proposed).await
        }
        Flow::ForgotPassword => password_flows::forgot(keeper).await,
        Flow::ConfirmPassword { code, password } => {
            password_flows::confirm(keeper, code, password).await
        }
        Flow::NewPassword(password) => password_flows::answer_challenge(keeper, password).await,
        Flow::Purge => {
            keeper.edit(|record, now| {
                let last = record.purged_at.max(std::mem::take(&mut record.evictions).latest());
                record.purged_at = now.max(last + Duration::from_millis(1));
            });
            Ok(())
        }
        Flow::Evict { paths, keep } => keeper
            .edit(|record, now| {
                let now = now.max(record.purged_at + Duration::from_millis(1));
                record.evictions.add(&paths, now, keep)
            })
            .map_err(|()| {
                FlowError::conflict(&format!(
                    "{MAX_EVICTIONS} paths were evicted in the last {}, which is the most; wait, or clear the whole cache",
                    roughly(keep)
                ))
            }),
    }
}

/// Ends a suspension, but only by succeeding.
async fn login(keeper: &mut Keeper, password: Option<Secret>) -> FlowResult {
    if password.is_some() || keeper.has_password() {
        granted(renew::login(keeper, Cause::Admin(password)).await?)?;
    } else {
        // A newly configured refresh token is the only other way in.
        let record = keeper.record();
        let token = keeper.credentials().account().refresh_token.clone();
        let token = token.filter(|token| record.suspended.value && record.is_new_seed(token));
        renew::resume_with(keeper, token.ok_or_else(|| FlowError::conflict(NO_PASSWORD))?).await?;
    }
    if keeper.record().suspended.value {
        return Err(FlowError::conflict("an admin suspended the proxy again during this login"));
    }
    Ok(())
}

async fn refresh(keeper: &mut Keeper) -> FlowResult {
    if keeper.record().refresh().is_none() {
        return Err(FlowError::conflict("there is no refresh token; run `wme-proxy admin login`"));
    }
    Ok(renew::refresh(keeper).await?)
}

/// A login with the known passwords, as a step of another flow.
pub(super) async fn login_anew(keeper: &mut Keeper) -> Result<Login, FlowError> {
    if !keeper.has_password() {
        return Err(FlowError::conflict(NO_PASSWORD));
    }
    Ok(renew::login(keeper, Cause::Flow(None)).await?)
}

pub(super) fn granted(login: Login) -> FlowResult {
    match login {
        Login::Granted { .. } => Ok(()),
        Login::Challenged { .. } => Err(FlowError::conflict(
            "the account needs a new password; run `wme-proxy admin new-password-required`",
        )),
    }
}

impl Flow {
    fn sets_password(&self) -> bool {
        matches!(
            self,
            Self::Login(Some(_))
                | Self::ChangePassword { .. }
                | Self::ConfirmPassword { .. }
                | Self::NewPassword(_)
        )
    }
}

impl FlowError {
    pub(super) fn unavailable(message: &str) -> Self {
        Self { status: StatusCode::SERVICE_UNAVAILABLE, message: message.to_owned() }
    }

    pub(super) fn conflict(message: &str) -> Self {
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
