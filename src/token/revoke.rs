//! Revoking. A token is stored as unrevoked before the call, and forgotten only after it succeeds.

use tracing::{info, warn};

use super::flows::{FlowError, Outcome};
use super::keeper::Keeper;
use super::policy;
use super::record::Backoff;
use crate::clock::Time;
use crate::config::Secret;
use crate::wme::{AuthError, REFRESH_LIFE};

const KEPT: &str = "The token is not revoked yet; the proxy keeps it and retries";

impl Keeper {
    /// The new tokens are in use before the old ones stop working, so no request fails.
    pub(super) async fn rotate(&mut self) -> Outcome {
        if self.replica.record.suspended.value {
            return self.revoke_pending(None).await.map_err(|error| error.adding(KEPT));
        }
        let old = self.replica.record.refresh_token();
        let login = self.login_anew().await;
        if let Some(old) = old.clone() {
            self.replica.record.retire(old, self.clock.now());
        }
        self.revoke_pending(old).await.map_err(|error| error.adding(KEPT))?;
        login.map_err(|error| {
            error.adding("The old token is revoked, but there is no new one, so callers get 503")
        })
    }

    pub(super) async fn suspend(&mut self) -> Outcome {
        let ours = self.replica.record.refresh_token();
        self.replica.record.suspended.set(true, self.clock.now());
        self.revoke_pending(ours)
            .await
            .map_err(|error| error.adding(KEPT).adding("The proxy is suspended all the same"))
    }

    pub(super) async fn revoke(&mut self, token: Secret) -> Outcome {
        if self.replica.record.refresh().is_some_and(|ours| ours.token == token) {
            return self.rotate().await;
        }
        self.replica.record.retire(token.clone(), self.clock.now());
        let outcome = self.revoke_pending(Some(token.clone())).await;
        // It may be mistyped, and the admin still has it: 90 days of retries would help nobody.
        let Err(error) = outcome else { return Ok(()) };
        if !matches!(error.status.as_u16(), 403 | 422) {
            return Err(error.adding(KEPT));
        }
        self.forget(|_| true, &token);
        Err(error.adding("Nothing was revoked; check the token and try again"))
    }

    pub(super) async fn retry_revocations(&mut self) {
        let due = |keeper: &Self| {
            let record = &keeper.replica.record;
            record.unrevoked().next().is_some()
                && record.attempts.value.revoke.not_before <= keeper.clock.now()
        };
        if due(self) {
            self.lease(due).await;
            if due(self) {
                // A failure is logged and stays in the record.
                let _ = self.revoke_pending(None).await;
            }
            self.release().await;
        }
    }

    /// Revokes all that is pending. Reports on `asked` if given, and otherwise on all of them.
    async fn revoke_pending(&mut self, asked: Option<Secret>) -> Outcome {
        let now = self.clock.now();
        // Set first, so that no other replica takes the stored tokens for a retry meanwhile.
        self.replica.record.attempts.update(now, |attempts| policy::postpone_revoke(attempts, now));
        self.sync().await;
        let mut pending: Vec<_> = self.replica.record.unrevoked().cloned().collect();
        pending.sort_by_key(|token| asked.as_ref() != Some(token));
        let mut outcome = Ok(());
        for token in pending {
            let Err(error) = self.revoke_one(&token).await else { continue };
            warn!(%error, "revoking a refresh token failed; it is kept for a retry");
            let host_down = error.refusal().is_none();
            if asked.as_ref().is_none_or(|asked| *asked == token) {
                outcome = Err(FlowError::from(error));
            }
            if host_down {
                break;
            }
        }
        if self.replica.record.unrevoked().next().is_none() {
            self.replica
                .record
                .attempts
                .update(now, |attempts| attempts.revoke = Backoff::default());
        }
        self.sync().await;
        outcome
    }

    async fn revoke_one(&mut self, token: &Secret) -> Result<(), AuthError> {
        let auth = self.auth.clone();
        let outcome = self.during(auth.revoke(token)).await;
        let now = self.clock.now();
        // After its 90 days a token is dead anyway.
        self.forget(|asked_at| outcome.is_ok() || now >= asked_at + REFRESH_LIFE, token);
        outcome.inspect(|()| info!("revoked a refresh token"))
    }

    fn forget(&mut self, when: impl Fn(Time) -> bool, token: &Secret) {
        for revocation in &mut self.replica.record.revocations {
            revocation.token.take_if(|pending| pending == token && when(revocation.asked_at));
        }
    }
}
