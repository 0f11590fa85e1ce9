//! Reconciles the configured credentials with the stored ones.

use tracing::info;

use super::keeper::Keeper;
use super::password::{self, Saved, SlowHash};
use super::record::hash_of;
use crate::config::Secret;

impl Keeper {
    pub fn passwords(&self) -> Vec<Secret> {
        password::candidates(
            self.replica.record.password.value.as_ref(),
            self.account.password.as_ref(),
        )
    }

    pub fn has_password(&self) -> bool {
        self.account.password.is_some() || self.replica.record.password.value.is_some()
    }

    pub fn has_new_refresh_token(&self) -> bool {
        self.account
            .refresh_token
            .as_ref()
            .is_some_and(|token| self.replica.record.session.value.seed != Some(hash_of(token)))
    }

    /// Ends a suspension, and takes up the refresh token that was configured during it.
    pub fn resume(&mut self) {
        self.replica.record.suspended.set(false, self.clock.now());
        self.account_is_new = true;
    }

    /// Notes the password that is now known to be right.
    pub async fn settle_password(&mut self, password: Secret) {
        let known = self.replica.record.password.value.as_ref();
        if known.is_some_and(|saved| !saved.in_doubt && saved.candidates.first() == Some(&password))
        {
            return;
        }
        let saved = match self.account.password.as_ref() == Some(&password) {
            true => None,
            false => Some(Saved {
                candidates: vec![password],
                in_doubt: false,
                supersedes: self.configured_hash().await,
            }),
        };
        self.replica.record.password.update(self.clock.now(), |value| *value = saved);
    }

    pub async fn configured_hash(&mut self) -> Option<SlowHash> {
        if self.configured_hash.is_none() {
            let password = self.account.password.clone()?;
            self.configured_hash = self.during(SlowHash::of(&password)).await.ok();
        }
        self.configured_hash.clone()
    }

    /// Checked only when the settings are read, so replicas with older ones do not erase it again.
    pub async fn forget_superseded_password(&mut self) {
        let (Some(saved), Some(configured)) =
            (&self.replica.record.password.value, &self.account.password)
        else {
            return;
        };
        let unchanged = match &saved.supersedes {
            Some(hash) => hash.matches(configured).await.unwrap_or(true),
            None => false,
        };
        if unchanged {
            self.configured_hash = saved.supersedes.clone();
        } else {
            info!("the configured password has changed; erasing the stored one");
            self.replica.record.password.set(None, self.clock.now());
        }
    }
}
