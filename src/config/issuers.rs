//! The `[issuers.NAME]` sections.

use std::path::PathBuf;
use std::sync::Arc;

use http::Uri;
use http::uri::PathAndQuery;
use rustls::pki_types::CertificateDer;

use super::parse::Parsed;
use super::reader::Reader;
use super::{Error, SigningKeys};
use crate::base::Origin;
use crate::net::Egress;

/// Also the bound on issuer labels in metrics.
const MAX_ISSUERS: usize = 32;

/// An OpenID Connect issuer whose tokens may stand for clients and admins.
#[derive(Clone, PartialEq)]
pub struct Issuer {
    pub name: String,
    /// As in a token's `iss`, but without a slash at its end.
    pub url: String,
    pub audience: String,
    pub keys: KeySource,
}

/// Where an issuer's signing keys come from.
#[derive(Clone, PartialEq)]
pub enum KeySource {
    File(Arc<SigningKeys>),
    Discovery(Discovery),
}

/// The way to an issuer's discovery document.
#[derive(Clone, PartialEq)]
pub struct Discovery {
    pub origin: Origin,
    pub document: PathAndQuery,
    pub roots: Vec<CertificateDer<'static>>,
    /// It is read anew for each fetch, as Kubernetes keeps replacing it.
    pub token_file: Option<PathBuf>,
}

impl Issuer {
    /// Whether a token or a discovery document that has this issuer is this one's.
    pub fn is_called(&self, url: &str) -> bool {
        url.trim_end_matches('/') == self.url
    }

    fn takes_the_tokens_of(&self, other: &Self) -> bool {
        let has_its_keys = match (&self.keys, &other.keys) {
            (KeySource::Discovery(_), KeySource::Discovery(_)) => true,
            (own, others) => own == others,
        };
        self.url == other.url && self.audience == other.audience && has_its_keys
    }
}

pub(super) fn read(reader: &mut Reader, egress: &Egress) -> Result<Vec<Issuer>, Error> {
    let mut issuers: Vec<Issuer> = Vec::new();
    for name in reader.names("issuers", MAX_ISSUERS)? {
        let issuer = read_one(reader, egress, name)?;
        if let Some(twin) = issuers.iter().find(|other| other.takes_the_tokens_of(&issuer)) {
            let names = format!("issuers.{} and issuers.{}", twin.name, issuer.name);
            return Err(Error(format!("{names} have the same url, audience and keys; remove one")));
        }
        issuers.push(issuer);
    }
    Ok(issuers)
}

fn read_one(reader: &mut Reader, egress: &Egress, name: String) -> Result<Issuer, Error> {
    let key = |last: &str| format!("issuers.{name}.{last}");
    let url = reader.get(&key("url"), |text| Ok(text.trim_end_matches('/').to_owned()))?;
    let (origin, document) = locate(&url).map_err(|rule| reader.error(&key("url"), rule))?;
    let audience = reader.get(&key("audience"), |text| {
        let is_one = !text.is_empty() && !text.starts_with('[');
        is_one
            .then(|| text.to_owned())
            .ok_or("must be the one `aud` that tokens for this proxy have")
    })?;
    if let Some(json) = reader.text(&key("jwks_file"))? {
        let keys = SigningKeys::parse(json.as_bytes()).map_err(|fault| {
            reader.error(&key("jwks_file"), format!("names a file that {fault}"))
        })?;
        return Ok(Issuer { name, url, audience, keys: KeySource::File(Arc::new(keys)) });
    }
    egress.proxy_for(&origin).map_err(|unusable| Error(unusable.to_string()))?;
    let roots = reader.authorities(&key("ca_file"))?;
    let token_file = reader.path(&key("token_file"));
    if let Some(path) = &token_file {
        reader.read(&key("token_file"), path)?;
    }
    let keys = KeySource::Discovery(Discovery { origin, document, roots, token_file });
    Ok(Issuer { name, url, audience, keys })
}

fn locate(url: &str) -> Parsed<(Origin, PathAndQuery)> {
    let expected = "must be the issuer's URL as its tokens have it in `iss`, like https://host/path, \
         with no query or credentials";
    if url.contains(['?', '#']) || url.contains("/.well-known/") {
        return Err(expected);
    }
    let uri: Uri =
        format!("{url}/.well-known/openid-configuration").parse().map_err(|_| expected)?;
    let origin = Origin::of(&uri).ok_or(expected)?;
    if !origin.https && !origin.is_loopback() {
        return Err(
            "must be https, or anyone on the way could forge its keys; only loopback is exempt",
        );
    }
    Ok((origin, uri.path_and_query().ok_or(expected)?.clone()))
}
