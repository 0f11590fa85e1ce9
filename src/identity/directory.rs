//! Finds whom a key or a token stands for.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::future::join_all;

use super::issuer::{Issuer, Validity};
use super::remembered::Remembered;
use super::verify::Token;
use super::{Issuers, Reason, Refusal};
use crate::base::clock::Time;
use crate::base::sha256;
use crate::config::Credential;

/// The holders of credentials, as of one reading of the settings.
pub struct Directory<T> {
    /// Whom a caller without a known key stands for, if the port is open to all.
    anyone: Option<T>,
    keys: HashMap<[u8; 32], T>,
    realms: Vec<Realm<T>>,
    /// Only tokens that stand for someone get here, so strangers cannot crowd them out.
    remembered: Remembered<Verified<T>>,
    issuers: Arc<Issuers>,
}

/// An issuer, and those of its subjects that are known.
struct Realm<T> {
    issuer: Arc<Issuer>,
    subjects: HashMap<String, T>,
}

#[derive(Clone)]
struct Verified<T> {
    holder: T,
    realm: usize,
    validity: Validity,
}

/// Whom a credential stands for.
pub struct Principal<T> {
    pub holder: T,
    /// A key does not end.
    pub ends_at: Option<Time>,
}

impl<T: Clone> Directory<T> {
    pub fn new(issuers: &Arc<Issuers>, holders: impl IntoIterator<Item = (Credential, T)>) -> Self {
        let realm = |issuer| Realm { issuer, subjects: HashMap::new() };
        let mut realms: Vec<_> = issuers.all().into_iter().map(realm).collect();
        let mut keys = HashMap::new();
        for (credential, holder) in holders {
            match credential {
                Credential::Key(hash) => keys.insert(hash, holder),
                Credential::Subject { issuer, subject, .. } => {
                    let realm =
                        realms.iter_mut().find(|realm| realm.issuer.settings.name == issuer);
                    realm.and_then(|realm| realm.subjects.insert(subject, holder))
                }
            };
        }
        Self { anyone: None, keys, realms, remembered: Remembered::new(), issuers: issuers.clone() }
    }

    pub fn open_to(self, anyone: Option<T>) -> Self {
        Self { anyone, ..self }
    }

    /// A key, or a token that was verified before. The look-up is by hash, so its timing tells nothing.
    fn recall(&self, credential: &[u8]) -> Option<Principal<T>> {
        if let Some(anyone) = &self.anyone {
            let holder = self.holder_of_key(credential).unwrap_or(anyone);
            return Some(Principal { holder: holder.clone(), ends_at: None });
        }
        // First, as it spares hashing all of a token.
        if !self.realms.is_empty()
            && let Some(verified) = self.remembered.get(credential)
        {
            return self.is_valid(&verified).then(|| verified.principal());
        }
        Some(Principal { holder: self.holder_of_key(credential)?.clone(), ends_at: None })
    }

    fn holder_of_key(&self, key: &[u8]) -> Option<&T> {
        if key.is_empty() || self.keys.is_empty() {
            return None;
        }
        self.keys.get(&sha256(key))
    }

    fn is_valid(&self, verified: &Verified<T>) -> bool {
        let now = self.issuers.clock.now();
        let realm = self.realms.get(verified.realm);
        realm.is_some_and(|realm| realm.issuer.still_accepts(verified.validity, now))
    }

    /// May wait a few seconds for an issuer's keys. If the directory is replaced meanwhile, the new one decides.
    pub async fn identify(
        current: &ArcSwap<Self>,
        credential: &[u8],
    ) -> Result<Principal<T>, Refusal> {
        if let Some(principal) = current.load().recall(credential) {
            return Ok(principal);
        }
        loop {
            let directory = current.load_full();
            // Boxed, as nearly every request has been recalled.
            let outcome = Box::pin(directory.find(credential)).await;
            if Arc::ptr_eq(&directory, &current.load()) {
                return outcome;
            }
        }
    }

    async fn find(&self, credential: &[u8]) -> Result<Principal<T>, Refusal> {
        if let Some(principal) = self.recall(credential) {
            return Ok(principal);
        }
        if self.realms.is_empty() || !Token::looks_like_one(credential) {
            return Err(Refusal::Unknown);
        }
        let token = Token::read(credential);
        let outcome = match &token {
            Ok(token) => self.verify(token).await,
            Err(reason) => Err(*reason),
        };
        self.issuers
            .note(outcome.as_ref().err().copied(), token.as_ref().ok().map(|it| &it.claims));
        let verified = outcome.map_err(Refusal::Token)?;
        self.remembered.insert(credential, verified.clone(), |other| self.is_valid(other));
        Ok(verified.principal())
    }

    async fn verify(&self, token: &Token<'_>) -> Result<Verified<T>, Reason> {
        token.algorithm()?;
        let mut lacking = Vec::new();
        match self.try_each(token, &mut lacking) {
            Err(_) if !lacking.is_empty() => {
                join_all(lacking.iter().map(|issuer| issuer.refetch())).await;
                self.try_each(token, &mut Vec::new())
            }
            outcome => outcome,
        }
    }

    /// Issuers may share a URL: two audiences of one, or two clusters. Those that lack the token's key are
    /// added to `lacking`.
    fn try_each<'a>(
        &'a self,
        token: &Token<'_>,
        lacking: &mut Vec<&'a Issuer>,
    ) -> Result<Verified<T>, Reason> {
        let mut reason = Reason::Issuer;
        for (realm, Realm { issuer, subjects }) in self.realms.iter().enumerate() {
            if !issuer.settings.is_called(&token.claims.iss) {
                continue;
            }
            let outcome = issuer.verify(token, self.issuers.clock.now());
            let refused = match (outcome, subjects.get(&token.claims.sub)) {
                (Ok(validity), Some(holder)) => {
                    return Ok(Verified { holder: holder.clone(), realm, validity });
                }
                // No key would help a stranger.
                (Ok(_) | Err(Reason::NoKeys), None) => Reason::Subject,
                (
                    Err(lack @ (Reason::NoKeys | Reason::UnknownKey | Reason::Signature)),
                    Some(_),
                ) => {
                    lacking.push(issuer);
                    lack
                }
                (Err(refused), _) => refused,
            };
            reason = reason.max(refused);
        }
        Err(reason)
    }
}

impl<T> Verified<T> {
    fn principal(self) -> Principal<T> {
        Principal { holder: self.holder, ends_at: Some(self.validity.ends_at) }
    }
}
