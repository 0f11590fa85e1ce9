//! What is stored about passwords, once an admin has changed one behind the settings' back.

use std::cmp::Reverse;
use std::io;
use std::num::NonZeroU32;

use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use serde::{Deserialize, Serialize};

use crate::base::clock::Time;
use crate::base::{Secret, random};

/// OWASP's figure for PBKDF2-HMAC-SHA256. Argon2 would double the process's memory. The simulation
/// makes thousands of hashes.
const ROUNDS: NonZeroU32 = NonZeroU32::MIN.saturating_add(if cfg!(test) { 0 } else { 599_999 });
const MAX_PROPOSALS: usize = 16;

/// The password that last logged in or was set. Only another that has done so replaces it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    /// Newest first. There is more than one only if `in_doubt`.
    pub candidates: Vec<Secret>,
    /// Read from stored records and never set: [`Proposals`] holds the passwords that may be right.
    pub in_doubt: bool,
    /// A configured password that is known to be out of date.
    pub supersedes: Option<SlowHash>,
}

/// Passwords that a change may or may not have set.
///
/// They are a set, so that neither proposing one nor withdrawing it can overwrite a password that
/// another replica stored meanwhile.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Proposals(Vec<Proposal>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Proposal {
    id: ProposalId,
    /// `None` once it is settled, either way.
    password: Option<Secret>,
    /// By then the call has ended, so a later login with another password settles it.
    ends_at: Time,
}

/// When it was made, and a random number.
pub type ProposalId = (Time, u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SlowHash {
    #[serde(with = "hex")]
    salt: [u8; 16],
    #[serde(with = "hex")]
    pbkdf2_sha256: [u8; 32],
}

impl Proposals {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The unsettled ones, newest first.
    pub fn open(&self) -> impl Iterator<Item = (ProposalId, &Secret)> {
        self.0.iter().filter_map(|proposal| Some((proposal.id, proposal.password.as_ref()?)))
    }

    /// The ones whose call had ended by `time`.
    pub fn ended_by(&self, time: Time) -> Vec<ProposalId> {
        let ended = self.0.iter().filter(|proposal| proposal.ends_at <= time);
        ended.map(|proposal| proposal.id).collect()
    }

    pub fn add(&mut self, password: &Secret, now: Time, ends_at: Time) -> ProposalId {
        let id = (now, fastrand::u32(..));
        self.merge(&Self(vec![Proposal { id, password: Some(password.clone()), ends_at }]));
        id
    }

    pub fn end(&mut self, ids: &[ProposalId], now: Time) {
        for proposal in self.0.iter_mut().filter(|proposal| ids.contains(&proposal.id)) {
            proposal.ends_at = proposal.ends_at.min(now);
        }
    }

    pub fn settle(&mut self, ids: &[ProposalId]) {
        for proposal in self.0.iter_mut().filter(|proposal| ids.contains(&proposal.id)) {
            proposal.password = None;
        }
        self.sort();
    }

    pub fn merge(&mut self, other: &Self) {
        for theirs in &other.0 {
            let Some(ours) = self.0.iter_mut().find(|ours| ours.id == theirs.id) else {
                self.0.push(theirs.clone());
                continue;
            };
            ours.ends_at = ours.ends_at.min(theirs.ends_at);
            if theirs.password.is_none() {
                ours.password = None;
            }
        }
        self.sort();
    }

    /// The settled ones make room first.
    fn sort(&mut self) {
        self.0.sort_by_key(|proposal| (proposal.password.is_none(), Reverse(proposal.id)));
        self.0.truncate(MAX_PROPOSALS);
    }
}

impl SlowHash {
    /// With the salt of `like` if there is one, so that the two can be compared.
    pub async fn of(password: Secret, like: Option<Self>) -> io::Result<Self> {
        let salt = like.map_or_else(random, |hash| Ok(hash.salt))?;
        let derive = move || {
            let mut pbkdf2_sha256 = [0; 32];
            let password = password.expose().as_bytes();
            pbkdf2::derive(PBKDF2_HMAC_SHA256, ROUNDS, &salt, password, &mut pbkdf2_sha256);
            Ok(Self { salt, pbkdf2_sha256 })
        };
        // Another thread would make the simulation's order of events a matter of chance.
        if cfg!(test) { derive() } else { crate::base::blocking(derive).await }
    }

    pub fn is_comparable_to(&self, other: &Self) -> bool {
        self.salt == other.salt
    }
}
