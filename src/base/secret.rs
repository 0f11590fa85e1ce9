//! Text that must never be shown.

use std::io;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::{SecureRandom, SystemRandom};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use subtle::ConstantTimeEq;

/// How the keys and tokens begin that this program makes.
pub const CLIENT_KEY_PREFIX: &str = "wmep_";
pub const ADMIN_KEY_PREFIX: &str = "wmea_";

/// Hidden in `Debug`, wiped on drop and compared in constant time. It does serialize, for the
/// store and the auth API; no type that goes into a reply or a log holds one.
#[derive(Clone, Debug)]
pub struct Secret(SecretString);

impl Secret {
    /// 256 random bits behind a prefix that tells people and scanners what the secret is.
    pub fn generate(prefix: &str) -> io::Result<Self> {
        Ok(format!("{prefix}{}", hex::encode(random::<32>()?)).as_str().into())
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    pub fn sha256(&self) -> [u8; 32] {
        sha256(self.expose().as_bytes())
    }
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, bytes).as_ref());
    hash
}

pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new()
        .fill(&mut bytes)
        .map_err(|_| io::Error::other("the system gives no random numbers"))?;
    Ok(bytes)
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.sha256().ct_eq(&other.sha256()).into()
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.expose())
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(String::deserialize(deserializer)?.into()))
    }
}
