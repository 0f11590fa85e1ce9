//! The flows that set a password. Each sends its change exactly once.

use std::time::Duration;

use super::flows::{self, FlowError, FlowResult};
use super::keeper::Keeper;
use super::policy::{Action, Event};
use super::proven::{Evidence, keep_password};
use super::renew::{self, Cause};
use crate::base::Secret;
use crate::base::clock::secs;
use crate::wme::{AuthError, Login};

/// Longer than any call, for when its process dies and cannot say that it has ended.
const CALL: Duration = secs(60);

const NO_TOKEN: &str = "a password change needs a valid token; run `wme-proxy admin login \
    --password` first, or use forgot-password";
const IN_DOUBT: &str = "The password may or may not have changed. The proxy keeps both, and \
    `wme-proxy admin login` settles it";

pub async fn change(keeper: &mut Keeper, previous: Secret, proposed: Secret) -> FlowResult {
    let access = keeper.record().access().filter(|access| keeper.now() < access.expires_at);
    let access = access.ok_or_else(|| FlowError::conflict(NO_TOKEN))?.token.clone();
    let auth = keeper.auth();
    let call = auth.change_password(&access, &previous, &proposed);
    set_password(keeper, &proposed, Some(&previous), call).await?;
    recover(keeper).await
}

pub async fn forgot(keeper: &mut Keeper) -> FlowResult {
    let auth = keeper.auth();
    Ok(keeper.during(auth.forgot_password()).await?)
}

pub async fn confirm(keeper: &mut Keeper, code: Secret, password: Secret) -> FlowResult {
    let auth = keeper.auth();
    set_password(keeper, &password, None, auth.confirm_password(&code, &password)).await?;
    recover(keeper).await
}

pub async fn answer_challenge(keeper: &mut Keeper, password: Secret) -> FlowResult {
    // A session lasts three minutes, and the admin may come hours later.
    let Login::Challenged { session } = flows::login_anew(keeper).await? else {
        return Err(FlowError::conflict(
            "upstream asks for no new password, so nothing was changed; use change-password",
        ));
    };
    let session = session.ok_or_else(|| AuthError::Lost("the challenge has no session".into()))?;
    let auth = keeper.auth();
    let baseline = keeper.baseline();
    let call = auth.answer_challenge(&session, &password);
    if let Some(Login::Granted { grant, refresh }) =
        set_password(keeper, &password, None, call).await?
    {
        let event = Event::LoggedIn { grant, refresh };
        renew::conclude(keeper, Action::Login, event, Vec::new(), &baseline).await;
    }
    recover(keeper).await
}

/// `previous` is what the admin said the password was. `Ok(None)` means that the answer was lost,
/// but a login proved the change.
async fn set_password<T>(
    keeper: &mut Keeper,
    new: &Secret,
    previous: Option<&Secret>,
    call: impl Future<Output = Result<T, AuthError>>,
) -> Result<Option<T>, FlowError> {
    // Stored first, so that a crash during the call leaves both passwords known.
    let known = keeper.credentials().passwords(keeper.record());
    let doubtful = previous.filter(|previous| !known.contains(previous)).into_iter().chain([new]);
    let proposals: Vec<_> = keeper.edit(|record, now| {
        doubtful.map(|password| record.proposals.add(password, now, now + CALL)).collect()
    });
    keeper.sync().await;

    let baseline = keeper.baseline();
    let outcome = keeper.during(call).await;
    keeper.edit(|record, now| record.proposals.end(&proposals, now));
    match outcome {
        Ok(answer) => {
            keeper.sync().await;
            keep_password(keeper, new.clone(), &baseline, Evidence::Change).await;
            keeper.edit(|record, _| record.proposals.settle(&proposals));
            keeper.sync().await;
            Ok(Some(answer))
        }
        Err(error) if error.refusal().is_some() || matches!(error, AuthError::Unreachable(_)) => {
            keeper.edit(|record, _| record.proposals.settle(&proposals));
            Err(error.into())
        }
        Err(error) => match renew::login(keeper, Cause::Flow(Some(new.clone()))).await {
            Ok(_) => Ok(None),
            Err(_) => Err(FlowError::from(error).adding(IN_DOUBT)),
        },
    }
}

/// Logs in with the new password if the old one was the trouble.
async fn recover(keeper: &mut Keeper) -> FlowResult {
    let record = keeper.record();
    let valid = record.access().is_some_and(|access| keeper.now() < access.expires_at);
    if record.suspended.value || (valid && record.attempts.value.last_error.is_none()) {
        return Ok(());
    }
    flows::login_anew(keeper).await.and_then(flows::granted).map_err(|error| {
        error.adding(
            "The password was changed, but the login with it failed; the proxy keeps retrying",
        )
    })
}
