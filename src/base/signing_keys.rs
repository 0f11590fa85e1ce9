//! An issuer's public keys, from a JSON Web Key Set (RFC 7517).

use base64::prelude::*;
use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use serde::Deserialize;

/// A token that names no key is tried with each.
const MAX_KEYS: usize = 128;

/// The keys that can verify a token. None is a shared secret.
pub struct SigningKeys(Vec<SigningKey>);

struct SigningKey {
    jwk: Jwk,
    algorithms: Vec<Algorithm>,
    key: DecodingKey,
}

/// Why a key set is of no use. Each goes on from "a file that" or "a reply that".
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("is not a JSON Web Key Set, like {{\"keys\": […]}}")]
    NotAKeySet,
    #[error("has no RSA, P-256, P-384 or Ed25519 key for signatures")]
    NoKey,
    #[error("has more than {MAX_KEYS} keys")]
    TooMany,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<serde_json::Value>,
}

impl SigningKeys {
    /// A key of another kind, or for another purpose, is passed over. An empty set is valid.
    pub fn parse(json: &[u8]) -> Result<Self, Unusable> {
        let set: KeySet = serde_json::from_slice(json).map_err(|_| Unusable::NotAKeySet)?;
        if set.keys.is_empty() {
            return Ok(Self(Vec::new()));
        }
        let jwks = set.keys.into_iter().filter_map(|key| serde_json::from_value(tidy(key)).ok());
        let keys: Vec<_> = jwks.filter_map(SigningKey::of).collect();
        match keys.len() {
            0 => Err(Unusable::NoKey),
            1..=MAX_KEYS => Ok(Self(keys)),
            _ => Err(Unusable::TooMany),
        }
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Those that a token with this key id may be signed with, each with its algorithms.
    pub fn named(&self, id: Option<&str>) -> impl Iterator<Item = (&DecodingKey, &[Algorithm])> {
        let named =
            self.0.iter().filter(move |key| id.is_none() || key.jwk.common.key_id.as_deref() == id);
        named.map(|key| (&key.key, &key.algorithms[..]))
    }
}

impl PartialEq for SigningKeys {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().map(|key| &key.jwk).eq(other.0.iter().map(|key| &key.jwk))
    }
}

impl SigningKey {
    fn of(jwk: Jwk) -> Option<Self> {
        let common = &jwk.common;
        let signs = common.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature);
        let verifies =
            common.key_operations.as_ref().is_none_or(|it| it.contains(&KeyOperations::Verify));
        let mut algorithms = algorithms_of(&jwk.algorithm).to_vec();
        if let Some(only) = common.key_algorithm {
            algorithms.retain(|algorithm| Algorithm::try_from(only).ok() == Some(*algorithm));
        }
        let key = DecodingKey::from_jwk(&jwk).ok()?;
        (signs && verifies && !algorithms.is_empty()).then_some(Self { jwk, algorithms, key })
    }
}

/// Some issuers pad their numbers' base64, or put a zero byte before a modulus.
fn tidy(mut key: serde_json::Value) -> serde_json::Value {
    for name in ["n", "e", "x", "y"] {
        let Some(text) = key[name].as_str() else { continue };
        let text = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
        let Ok(bytes) = BASE64_URL_SAFE_NO_PAD.decode(text) else { continue };
        let number = bytes.strip_prefix(&[0]).filter(|_| matches!(name, "n" | "e"));
        key[name] = BASE64_URL_SAFE_NO_PAD.encode(number.unwrap_or(&bytes)).into();
    }
    key
}

fn algorithms_of(key: &AlgorithmParameters) -> &'static [Algorithm] {
    use AlgorithmParameters::{EllipticCurve as Curve, OctetKeyPair, RSA};
    match key {
        RSA(_) => AlgorithmFamily::Rsa.algorithms(),
        Curve(key) if key.curve == EllipticCurve::P256 => &[Algorithm::ES256],
        Curve(key) if key.curve == EllipticCurve::P384 => &[Algorithm::ES384],
        OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => &[Algorithm::EdDSA],
        _ => &[],
    }
}
