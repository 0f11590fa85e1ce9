//! The stored form of a document: its format version, whose it is, and its content, sealed if there is a key.

use std::io;

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::base::{Secret, random};
use crate::config::Config;

const FORMAT: u64 = 1;

pub struct Envelope {
    username: String,
    auth_url: String,
    key: Option<Secret>,
    /// The key before the last reload. It still opens, so that the record can be sealed anew.
    previous: Option<Secret>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unreadable {
    #[error("is corrupt, or belongs to another account")]
    Corrupt,
    #[error("is from a newer wme-proxy and is left as it is; upgrade this one")]
    Newer,
    #[error("is sealed; set state.key to the key that it was sealed with")]
    NoKey,
    #[error(
        "does not open with this state.key; restore the key that it was sealed with, or delete it to start afresh"
    )]
    WrongKey,
}

impl Unreadable {
    /// The proxy does not start with such a key.
    pub fn is_wrong_key(&self) -> bool {
        matches!(self, Self::NoKey | Self::WrongKey)
    }
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u64,
    username: String,
    auth_url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    record: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sealed: Option<Sealed>,
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    #[serde(with = "hex")]
    salt: [u8; 32],
    /// Tells a wrong key from damaged data.
    #[serde(with = "hex")]
    check: Vec<u8>,
    #[serde(with = "hex")]
    data: Vec<u8>,
}

impl Envelope {
    pub fn new(config: &Config) -> Self {
        Self {
            username: config.account.username.clone(),
            auth_url: config.upstream.auth_url.to_string(),
            key: config.state.key.clone(),
            previous: None,
        }
    }

    pub fn set_key(&mut self, key: Option<Secret>) {
        if key != self.key {
            self.previous = std::mem::replace(&mut self.key, key).or(self.previous.take());
        }
    }

    pub fn wrap<T: Serialize>(&self, record: &T) -> io::Result<Vec<u8>> {
        let sealed =
            self.key.as_ref().map(|key| self.seal(key, serde_json::to_vec(record)?)).transpose()?;
        let (username, auth_url) = (self.username.clone(), self.auth_url.clone());
        let stored = Stored {
            format: FORMAT,
            username,
            auth_url,
            record: sealed.is_none().then_some(record),
            sealed,
        };
        Ok(serde_json::to_vec_pretty(&stored)?)
    }

    /// The record, and whether it is stored as `wrap` would store it: under the present key, if any.
    pub fn open<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<(T, bool), Unreadable> {
        if format_of(bytes).is_some_and(|format| format > FORMAT) {
            return Err(Unreadable::Newer);
        }
        let stored: Stored<T> = serde_json::from_slice(bytes).map_err(|_| Unreadable::Corrupt)?;
        if (&stored.username, &stored.auth_url) != (&self.username, &self.auth_url) {
            return Err(Unreadable::Corrupt);
        }
        let Some(mut sealed) = stored.sealed else {
            return Ok((stored.record.ok_or(Unreadable::Corrupt)?, self.key.is_none()));
        };
        let fitting = |key: &Option<Secret>| {
            let key = derive(key.as_ref()?, &sealed.salt).ok()?;
            key.open_in_place(nonce(0), Aad::empty(), &mut sealed.check.clone())
                .is_ok()
                .then_some(key)
        };
        let current = fitting(&self.key).map(|key| (key, true));
        let missing = if self.key.is_some() { Unreadable::WrongKey } else { Unreadable::NoKey };
        let (key, as_wanted) =
            current.or_else(|| Some((fitting(&self.previous)?, false))).ok_or(missing)?;
        let plain = key
            .open_in_place(nonce(1), self.binding(), &mut sealed.data)
            .map_err(|_| Unreadable::Corrupt)?;
        Ok((serde_json::from_slice(plain).map_err(|_| Unreadable::Corrupt)?, as_wanted))
    }

    pub fn is_sealed(bytes: &[u8]) -> bool {
        serde_json::from_slice::<Stored<IgnoredAny>>(bytes)
            .is_ok_and(|stored| stored.sealed.is_some())
    }

    fn seal(&self, key: &Secret, mut data: Vec<u8>) -> io::Result<Sealed> {
        let (salt, mut check) = (random()?, Vec::new());
        derive(key, &salt)
            .and_then(|key| {
                key.seal_in_place_append_tag(nonce(0), Aad::empty(), &mut check)?;
                key.seal_in_place_append_tag(nonce(1), self.binding(), &mut data)
            })
            .map_err(|_| io::Error::other("cannot seal the state"))?;
        Ok(Sealed { salt, check, data })
    }

    fn binding(&self) -> Aad<String> {
        Aad::from(format!("{}\n{}", self.username, self.auth_url))
    }
}

/// The `format` of any of our JSON documents, whatever else a later version put in it.
pub fn format_of(bytes: &[u8]) -> Option<u64> {
    #[derive(Deserialize)]
    struct Head {
        format: u64,
    }
    serde_json::from_slice::<Head>(bytes).ok().map(|head| head.format)
}

/// Every write derives a new key from a random salt, so the fixed nonces are never reused.
fn derive(key: &Secret, salt: &[u8]) -> Result<LessSafeKey, aws_lc_rs::error::Unspecified> {
    let material = Salt::new(HKDF_SHA256, salt).extract(key.expose().as_bytes());
    Ok(LessSafeKey::new(material.expand(&[b"wme-proxy state"], &CHACHA20_POLY1305)?.into()))
}

fn nonce(number: u8) -> Nonce {
    Nonce::assume_unique_for_key([number; 12])
}
