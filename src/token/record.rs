//! Everything that is stored about the account, and how two copies of it merge.
//!
//! Merging is commutative and idempotent, so replicas converge whatever they did while apart, and
//! whether Redis comes back full, stale or empty.

use serde::{Deserialize, Serialize};

use super::password::{Proposals, Saved, SlowHash};
use crate::base::Secret;
use crate::base::clock::Time;
use crate::shared::Evictions;
use crate::store::{Stamp, Stamped};

const MAX_REVOCATIONS: usize = 32;

/// The account's state. The members with a default are absent from the earliest records.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub session: Stamped<Session>,
    pub suspended: Stamped<bool>,
    /// The admin's name, under the stamp of the suspension that it belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspended_by: Option<(Stamp, String)>,
    pub password: Stamped<Option<Saved>>,
    #[serde(default, skip_serializing_if = "Proposals::is_empty")]
    pub proposals: Proposals,
    pub attempts: Stamped<Attempts>,
    pub revocations: Vec<Revocation>,
    /// When an admin last emptied the caches.
    pub purged_at: Time,
    #[serde(default, skip_serializing_if = "Evictions::is_empty")]
    pub evictions: Evictions,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub access: Option<Access>,
    pub refresh: Option<Refresh>,
    /// The hash of the configured refresh token last taken up, so that it is taken up only once.
    pub seed: Option<String>,
    /// The hashes of earlier configured refresh tokens, which a process with old settings would otherwise bring back.
    #[serde(default)]
    pub past_seeds: Vec<String>,
    /// The token to try if `refresh` is refused, while a configured one has yet to work.
    #[serde(default)]
    pub fallback: Option<Refresh>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Access {
    pub id: u32,
    pub token: Secret,
    pub issued_at: Time,
    pub expires_at: Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refresh {
    pub token: Secret,
    pub issued_at: Time,
    pub uses: u32,
}

/// What went wrong lately. Replicas share it, so that they back off as one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Attempts {
    pub login: Retries,
    pub refresh: Retries,
    pub revoke: Retries,
    /// Spaces out the renewals that 401s ask for.
    pub rejection: Retries,
    /// The access token that upstream refused.
    pub rejected: Option<u32>,
    /// The API has accepted a token since a 401 last caused a renewal. So the `rejection` backoff was
    /// earned by some path or a past outage, and must not keep a dead token in use.
    #[serde(default)]
    pub api_accepts: bool,
    /// If the last login was refused: the configured passwords that were tried since it was due.
    #[serde(default)]
    pub refused_passwords: Option<Vec<SlowHash>>,
    pub challenged: bool,
    /// The refresh token got 429, or 401.
    pub refresh_spent: bool,
    pub refresh_refused: bool,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Retries {
    pub failures: u32,
    pub refusals: u32,
    pub not_before: Time,
}

/// A refresh token that is out of use. The token itself stays until upstream has revoked it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Revocation {
    pub hash: String,
    pub token: Option<Secret>,
    pub asked_at: Time,
}

impl Record {
    pub fn access(&self) -> Option<&Access> {
        self.session.value.access.as_ref()
    }

    pub fn refresh(&self) -> Option<&Refresh> {
        self.session.value.refresh.as_ref()
    }

    pub fn refresh_token(&self) -> Option<Secret> {
        self.refresh().map(|refresh| refresh.token.clone())
    }

    /// Whether a password change may or may not have happened.
    pub fn is_in_doubt(&self) -> bool {
        self.proposals.open().next().is_some()
            || self.password.value.as_ref().is_some_and(|saved| saved.in_doubt)
    }

    /// Whether `stored` holds every password that this does.
    pub fn passwords_are_in(&self, stored: &Self) -> bool {
        let is_stored = |proposal| stored.proposals.open().any(|other| other == proposal);
        (self.password.value.is_none() || self.password == stored.password)
            && self.proposals.open().all(is_stored)
    }

    pub fn is_new_seed(&self, token: &Secret) -> bool {
        let session = &self.session.value;
        !session.seed.iter().chain(&session.past_seeds).any(|seed| *seed == hash_of(token))
    }

    pub fn merge(&mut self, other: &Self) {
        self.session.merge(&other.session);
        self.suspended.merge(&other.suspended);
        self.suspended_by = self.suspended_by.take().max(other.suspended_by.clone());
        self.password.merge(&other.password);
        self.proposals.merge(&other.proposals);
        self.attempts.merge(&other.attempts);
        self.purged_at = self.purged_at.max(other.purged_at);
        self.evictions.merge(&other.evictions, self.purged_at);
        self.add_revocations(other.revocations.iter().cloned());
    }

    /// Drops a session that a replica made or renewed without knowing of a suspension or revoke.
    pub fn enforce(&mut self, now: Time) {
        let Some(refresh) = self.session.value.refresh.clone() else { return };
        let hash = hash_of(&refresh.token);
        let revoked = self.revocations.iter().any(|revocation| revocation.hash == hash);
        if self.suspended.value && !revoked {
            self.retire(refresh.token, now);
        }
        if self.suspended.value || revoked {
            // Stamped just after the dropped session, so that any later one still wins.
            self.session.update(Time::default(), |session| {
                session.access = None;
                session.refresh = None;
                session.fallback = None;
            });
        }
    }

    pub fn retire(&mut self, token: Secret, now: Time) {
        self.add_revocations([Revocation {
            hash: hash_of(&token),
            token: Some(token),
            asked_at: now,
        }]);
    }

    pub fn unrevoked(&self) -> impl Iterator<Item = &Secret> {
        self.revocations.iter().filter_map(|revocation| revocation.token.as_ref())
    }

    fn add_revocations(&mut self, more: impl IntoIterator<Item = Revocation>) {
        let all = &mut self.revocations;
        all.extend(more);
        // For each token the latest request stands, and of equal ones the finished one.
        all.sort_by(|a, b| {
            (&a.hash, b.asked_at, a.token.is_some()).cmp(&(&b.hash, a.asked_at, b.token.is_some()))
        });
        all.dedup_by(|later, first| later.hash == first.hash);
        all.sort_by_key(|revocation| std::cmp::Reverse(revocation.asked_at));
        all.truncate(MAX_REVOCATIONS);
    }
}

pub fn hash_of(token: &Secret) -> String {
    hex::encode(token.sha256())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    fn record() -> impl Strategy<Value = Record> {
        (
            0..9u64,
            any::<bool>(),
            0..9u64,
            prop::collection::vec((0..50u8, 0..9u64, any::<bool>()), 0..40),
        )
            .prop_map(|(at, suspended, purged, revoked)| {
                let mut record = Record { purged_at: Time(purged), ..Record::default() };
                record.suspended.set(suspended, Time(at));
                record.suspended_by = Some((record.suspended.stamp, at.to_string()));
                let path = crate::shared::PathId::of(&(at % 3).to_string());
                record.evictions.add(&[path], Time(purged + at + 1), Duration::ZERO).unwrap();
                let proposal = record.proposals.add(&"proposed".into(), Time(at), Time(purged));
                if suspended {
                    record.proposals.settle(&[proposal]);
                }
                record.add_revocations(revoked.into_iter().map(|(name, at, done)| {
                    let token = Secret::from(name.to_string().as_str());
                    Revocation {
                        hash: hash_of(&token),
                        token: (!done).then_some(token),
                        asked_at: Time(at),
                    }
                }));
                record
            })
    }

    fn merged(a: &Record, b: &Record) -> Record {
        let mut merged = a.clone();
        merged.merge(b);
        merged
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn copies_converge_in_any_order(a in record(), b in record(), c in record()) {
            prop_assert_eq!(merged(&a, &b), merged(&b, &a));
            prop_assert_eq!(merged(&merged(&a, &b), &c), merged(&a, &merged(&b, &c)));
            prop_assert_eq!(merged(&a, &a), a);
        }
    }

    #[test]
    fn a_login_made_in_ignorance_does_not_undo_a_suspension() {
        let (mut admin, mut apart) = (Record::default(), Record::default());
        admin.suspended.set(true, Time(1));
        let refresh = Refresh { token: "later".into(), issued_at: Time(2), uses: 0 };
        apart.session.update(Time(2), |session| session.refresh = Some(refresh));
        apart.merge(&admin);
        apart.enforce(Time(3));
        assert!(apart.suspended.value);
        assert_eq!(apart.session.value.refresh, None);
        assert_eq!(apart.unrevoked().map(Secret::expose).collect::<Vec<_>>(), ["later"]);
    }
}
