//! Which password to log in with, once an admin has changed it behind the settings' back.

use std::io;
use std::num::NonZeroU32;

use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use serde::{Deserialize, Serialize};

use crate::config::{Secret, random};
use crate::sync::blocking;

/// OWASP's figure for PBKDF2-HMAC-SHA256. Argon2 would double the process's memory.
const ROUNDS: NonZeroU32 = NonZeroU32::MIN.saturating_add(599_999);
/// Each candidate may cost a failed login, and a few of those lock the account.
const MAX_CANDIDATES: usize = 3;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    /// Newest first. Only the first is needed unless `in_doubt`.
    pub candidates: Vec<Secret>,
    /// A change may or may not have happened, so the configured password could still be right.
    pub in_doubt: bool,
    /// The configured password at the time. When that changes, this is erased.
    pub supersedes: Option<SlowHash>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SlowHash {
    #[serde(with = "hex")]
    salt: [u8; 16],
    #[serde(with = "hex")]
    pbkdf2_sha256: [u8; 32],
}

/// The passwords worth trying, in order.
pub fn candidates(saved: Option<&Saved>, configured: Option<&Secret>) -> Vec<Secret> {
    let mut all = saved.map(|saved| saved.candidates.clone()).unwrap_or_default();
    if saved.is_none_or(|saved| saved.in_doubt) {
        all.extend(configured.filter(|password| !all.contains(password)).cloned());
    }
    all
}

impl Saved {
    /// The state while a change to `new` is unconfirmed. `previous` is what the admin said it was.
    pub fn doubting(
        before: Option<&Self>,
        new: &Secret,
        previous: Option<&Secret>,
        supersedes: Option<SlowHash>,
    ) -> Self {
        let mut candidates = vec![new.clone()];
        for password in
            previous.into_iter().chain(before.iter().flat_map(|saved| &saved.candidates))
        {
            if !candidates.contains(password) {
                candidates.push(password.clone());
            }
        }
        // The oldest is the last one known to have worked, so the one before it makes room.
        while candidates.len() > MAX_CANDIDATES {
            candidates.remove(candidates.len() - 2);
        }
        Self { candidates, in_doubt: true, supersedes }
    }
}

impl SlowHash {
    pub async fn of(password: &Secret) -> io::Result<Self> {
        Self::salted(password, random()?).await
    }

    pub async fn matches(&self, password: &Secret) -> io::Result<bool> {
        Ok(Self::salted(password, self.salt).await? == *self)
    }

    async fn salted(password: &Secret, salt: [u8; 16]) -> io::Result<Self> {
        let password = password.clone();
        blocking(move || {
            let mut pbkdf2_sha256 = [0; 32];
            pbkdf2::derive(
                PBKDF2_HMAC_SHA256,
                ROUNDS,
                &salt,
                password.expose().as_bytes(),
                &mut pbkdf2_sha256,
            );
            Ok(Self { salt, pbkdf2_sha256 })
        })
        .await
    }
}
