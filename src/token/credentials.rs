//! How this process's settings stand to the passwords that all processes have stored.
//!
//! Settings may be newer than the store, older, or wrong, and only a login tells which. So they
//! decide what is tried first, and never what is kept.

use std::collections::VecDeque;

use super::password::{Saved, SlowHash};
use super::policy::{MAX_REFUSED_PASSWORDS, Password};
use super::record::Record;
use crate::base::Secret;
use crate::base::clock::Time;
use crate::config::Account;
use crate::store::Stamp;

/// Enough for every hash that a record can hold.
const MAX_HASHES: usize = MAX_REFUSED_PASSWORDS + 4;

/// The configured password and refresh token.
pub struct Credentials {
    account: Account,
    /// The configured password under each salt that it was compared by, since hashing is slow.
    hashes: VecDeque<SlowHash>,
}

/// What is known of the configured password.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Standing {
    /// There is none, none is stored, or the two agree.
    #[default]
    Agreed,
    /// The configured password differs from the stored one, and has yet to be tried.
    Unproven,
    Outdated,
}

/// The record as a login or a password change found it.
pub struct Baseline {
    pub asked: Time,
    pub password: Stamp,
    pub session: Stamp,
    pub suspended: Stamp,
}

impl Credentials {
    pub fn new(account: Account) -> Self {
        Self { account, hashes: VecDeque::new() }
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    /// A hash in the record that the configured password has yet to be compared with.
    pub fn uncompared(&self, record: &Record) -> Option<SlowHash> {
        self.account.password.as_ref()?;
        let superseded = record.password.value.iter().flat_map(|saved| &saved.supersedes);
        let refused = record.attempts.value.refused_passwords.iter().flatten();
        let mut all = superseded.chain(refused.take(MAX_REFUSED_PASSWORDS));
        all.find(|hash| !self.hashes.iter().any(|ours| ours.is_comparable_to(hash))).cloned()
    }

    pub fn remember(&mut self, hash: SlowHash) {
        self.hashes.push_front(hash);
        self.hashes.truncate(MAX_HASHES);
    }

    /// A hash of the configured password, if one has been made.
    pub fn hash(&self) -> Option<&SlowHash> {
        self.hashes.front()
    }

    pub fn standing(&self, record: &Record) -> Standing {
        let (Some(configured), Some(saved)) = (&self.account.password, &record.password.value)
        else {
            return Standing::Agreed;
        };
        if saved.in_doubt || saved.candidates.contains(configured) {
            Standing::Agreed
        } else if saved.supersedes.as_ref().is_some_and(|hash| self.hashes.contains(hash)) {
            Standing::Outdated
        } else {
            Standing::Unproven
        }
    }

    /// Every password that may be right, the likeliest first.
    pub fn passwords(&self, record: &Record) -> Vec<Secret> {
        let configured = self.account.password.as_ref();
        let unproven = configured.filter(|_| self.standing(record) == Standing::Unproven);
        let proposed = record.proposals.open().map(|(_, password)| password);
        let saved = record.password.value.iter().flat_map(|saved| &saved.candidates);
        let mut all = Vec::new();
        for password in unproven.into_iter().chain(proposed).chain(saved).chain(configured) {
            if !all.contains(password) {
                all.push(password.clone());
            }
        }
        all
    }

    pub fn password(&self, record: &Record) -> Password {
        let is_untried = |refused: &Vec<SlowHash>| {
            refused.len() < MAX_REFUSED_PASSWORDS
                && !refused.iter().any(|hash| self.hashes.contains(hash))
        };
        let refused = record.attempts.value.refused_passwords.as_ref();
        let can_compare = self.account.password.is_some() && self.uncompared(record).is_none();
        if can_compare && refused.is_some_and(is_untried) {
            Password::Untried
        } else if self.passwords(record).is_empty() {
            Password::Absent
        } else {
            Password::Known
        }
    }

    /// Whether the stored password has done its job, as the settings have the same.
    pub fn has_stored_password(&self, record: &Record) -> bool {
        let is_configured = |saved: &Saved| saved.candidates == self.account.password.as_slice();
        record.password.value.as_ref().is_some_and(is_configured) && !record.is_in_doubt()
    }
}

impl Baseline {
    pub fn of(record: &Record, asked: Time) -> Self {
        Self {
            asked,
            password: record.password.stamp,
            session: record.session.stamp,
            suspended: record.suspended.stamp,
        }
    }
}
