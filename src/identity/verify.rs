//! Judges one JSON Web Token. It does no I/O and reads no clock.

use std::time::Duration;

use base64::prelude::*;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation, dangerous};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::Reason;
use crate::base::SigningKeys;
use crate::base::clock::{Time, secs};

/// How far the issuer's clock may be from ours.
const LEEWAY: Duration = secs(60);

/// A token as it reads. Nothing in it is to be believed before [`Token::verify`] says so.
pub struct Token<'a> {
    text: &'a [u8],
    header: Header,
    pub claims: Claims,
}

/// A token's header, without `jku`, `jwk`, `x5u` and `x5c`, by which a token would bring its own key.
#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
}

/// What a token says of its holder.
#[derive(Deserialize)]
pub struct Claims {
    pub iss: String,
    pub sub: String,
    #[serde(default)]
    aud: Value,
    exp: f64,
    nbf: Option<f64>,
}

impl<'a> Token<'a> {
    /// Whether it is meant as a token rather than a key: three parts, of which the first is JSON.
    pub fn looks_like_one(text: &[u8]) -> bool {
        text.starts_with(b"e") && text.iter().filter(|byte| **byte == b'.').count() == 2
    }

    pub fn read(text: &'a [u8]) -> Result<Self, Reason> {
        // By hand, as the library would take an algorithm that it lacks for a broken token.
        let header = text.split(|byte| *byte == b'.').next().unwrap_or_default();
        let header = BASE64_URL_SAFE_NO_PAD.decode(header).map_err(|_| Reason::Malformed)?;
        let header = serde_json::from_slice(&header).map_err(|_| Reason::Malformed)?;
        let claims = dangerous::insecure_decode_claims(text).map_err(|_| {
            let claims = dangerous::insecure_decode_claims::<Value>(text).ok();
            let lacks = |name: &&str| {
                claims.as_ref().is_some_and(|it| it.is_object() && it[name].is_null())
            };
            ["iss", "sub", "exp"].into_iter().find(lacks).map_or(Reason::Malformed, Reason::Lacks)
        })?;
        Ok(Self { text, header, claims })
    }

    pub fn algorithm(&self) -> Result<Algorithm, Reason> {
        let algorithm = self.header.alg.parse::<Algorithm>().ok();
        algorithm.filter(|it| it.family() != AlgorithmFamily::Hmac).ok_or(Reason::Algorithm)
    }

    /// Returns the time from which it is no longer accepted. The caller has matched its issuer.
    pub fn verify(&self, keys: &SigningKeys, audience: &str, now: Time) -> Result<Time, Reason> {
        self.verify_with_any(keys, audience)?;
        let ends_at = self.claims.expires_at() + LEEWAY;
        if now >= ends_at {
            return Err(Reason::Expired);
        }
        if self.claims.nbf.is_some_and(|start| time(start) > now + LEEWAY) {
            return Err(Reason::NotYet);
        }
        Ok(ends_at)
    }

    fn verify_with_any(&self, keys: &SigningKeys, audience: &str) -> Result<(), Reason> {
        let algorithm = self.algorithm()?;
        let id = self.header.kid.as_deref();
        let mut reason = Reason::UnknownKey;
        for (key, algorithms) in keys.named(id) {
            let outcome = match algorithms.contains(&algorithm) {
                true => self.verify_with(key, algorithm, audience),
                false => Err(Reason::Signature),
            };
            match outcome {
                // Without an id, it may have been signed with a key that is yet to be fetched.
                Err(Reason::Signature) if id.is_none() => {}
                Err(Reason::Signature) => reason = Reason::Signature,
                outcome => return outcome,
            }
        }
        Err(reason)
    }

    fn verify_with(
        &self,
        key: &DecodingKey,
        algorithm: Algorithm,
        audience: &str,
    ) -> Result<(), Reason> {
        let mut validation = Validation::new(algorithm);
        validation.set_audience(&[audience]);
        validation.set_required_spec_claims(&["aud"]);
        // The library would go by the system's clock, and not by `now`.
        validation.validate_exp = false;
        let Err(error) = jsonwebtoken::decode::<IgnoredAny>(self.text, key, &validation) else {
            return Ok(());
        };
        Err(match error.kind() {
            ErrorKind::MissingRequiredClaim(_) if self.claims.aud.is_null() => Reason::Lacks("aud"),
            ErrorKind::InvalidAudience | ErrorKind::MissingRequiredClaim(_) => Reason::Audience,
            ErrorKind::InvalidSignature | ErrorKind::Base64(_) => Reason::Signature,
            _ => Reason::Malformed,
        })
    }
}

impl Claims {
    pub fn expires_at(&self) -> Time {
        time(self.exp)
    }

    pub fn audience(&self) -> String {
        self.aud.as_str().map_or_else(|| self.aud.to_string(), str::to_owned)
    }
}

/// The cast saturates.
fn time(seconds: f64) -> Time {
    Time((seconds * 1e3) as u64)
}
