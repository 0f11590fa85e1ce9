//! Revoking. A token is stored as unrevoked before the call, and forgotten only after it succeeds.

use tracing::{info, warn};

use super::flows::{self, FlowError, FlowResult};
use super::keeper::Keeper;
use super::policy;
use super::record::{Record, Retries};
use crate::base::Secret;
use crate::base::clock::Time;
use crate::wme::{AuthError, REFRESH_LIFE};

const KEPT: &str = "The token is not revoked yet; the proxy keeps it and retries";

/// The new tokens are in use before the old ones stop working, so no request fails.
pub async fn rotate(keeper: &mut Keeper) -> FlowResult {
    if keeper.record().suspended.value {
        return revoke_pending(keeper, None).await.map_err(|error| error.adding(KEPT));
    }
    let old = keeper.record().refresh_token();
    let login = flows::login_anew(keeper).await.and_then(flows::granted);
    if let Some(old) = old.clone() {
        keeper.edit(|record, now| record.retire(old, now));
    }
    revoke_pending(keeper, old).await.map_err(|error| error.adding(KEPT))?;
    login.map_err(|error| {
        error.adding("The old token is revoked, but there is no new one, so callers get 503")
    })
}

pub async fn suspend(keeper: &mut Keeper, admin: String) -> FlowResult {
    let ours = keeper.record().refresh_token();
    keeper.edit(|record, now| {
        record.suspended.set(true, now);
        record.suspended_by = Some((record.suspended.stamp, admin));
    });
    let outcome = revoke_pending(keeper, ours).await;
    outcome.map_err(|error| error.adding(KEPT).adding("The proxy is suspended all the same"))
}

pub async fn revoke(keeper: &mut Keeper, token: Secret) -> FlowResult {
    if keeper.record().refresh().is_some_and(|ours| ours.token == token) {
        return rotate(keeper).await;
    }
    keeper.edit(|record, now| record.retire(token.clone(), now));
    let Err(error) = revoke_pending(keeper, Some(token.clone())).await else { return Ok(()) };
    if !matches!(error.status.as_u16(), 403 | 422) {
        return Err(error.adding(KEPT));
    }
    // The token may be mistyped, and the admin still has it: 90 days of retries would help nobody.
    keeper.edit(|record, _| forget(record, &token, |_| true));
    Err(error.adding("Nothing was revoked; check the token and try again"))
}

pub async fn retry(keeper: &mut Keeper) {
    let due = |keeper: &Keeper| {
        let record = keeper.record();
        record.unrevoked().next().is_some()
            && record.attempts.value.revoke.not_before <= keeper.now()
    };
    if due(keeper) {
        keeper.lease(due).await;
        if due(keeper) {
            // A failure is logged and stays in the record.
            let _ = revoke_pending(keeper, None).await;
        }
        keeper.release().await;
    }
}

/// Revokes all that is pending. Reports on `asked` if given, and otherwise on all of them.
async fn revoke_pending(keeper: &mut Keeper, asked: Option<Secret>) -> FlowResult {
    // Set first, so that no other replica takes the stored tokens for a retry meanwhile.
    keeper.edit(|record, now| {
        record.attempts.update(now, |attempts| policy::postpone_revoke(attempts, now));
    });
    keeper.sync().await;
    let mut pending: Vec<_> = keeper.record().unrevoked().cloned().collect();
    pending.sort_by_key(|token| asked.as_ref() != Some(token));
    let mut outcome = Ok(());
    for token in pending {
        let Err(error) = revoke_one(keeper, &token).await else { continue };
        warn!(%error, "revoking a refresh token failed; it is kept for a retry");
        let host_down = error.refusal().is_none();
        if asked.as_ref().is_none_or(|asked| *asked == token) {
            outcome = Err(FlowError::from(error));
        }
        if host_down {
            break;
        }
    }
    if keeper.record().unrevoked().next().is_none() {
        keeper.edit(|record, now| {
            record.attempts.update(now, |attempts| attempts.revoke = Retries::default());
        });
    }
    keeper.sync().await;
    outcome
}

async fn revoke_one(keeper: &mut Keeper, token: &Secret) -> Result<(), AuthError> {
    let auth = keeper.auth();
    let outcome = keeper.during(auth.revoke(token)).await;
    // After its 90 days a token is dead anyway.
    keeper.edit(|record, now| {
        forget(record, token, |asked_at| outcome.is_ok() || now >= asked_at + REFRESH_LIFE);
    });
    outcome.inspect(|()| info!("revoked a refresh token"))
}

fn forget(record: &mut Record, token: &Secret, when: impl Fn(Time) -> bool) {
    for revocation in &mut record.revocations {
        if revocation.token.as_ref() == Some(token) && when(revocation.asked_at) {
            revocation.token = None;
        }
    }
}
