//! The `[issuers.NAME]` sections.

use std::path::PathBuf;
use std::sync::Arc;

use http::Uri;
use http::uri::PathAndQuery;
use rustls::pki_types::CertificateDer;

use super::Error;
use super::section::section;
use super::settings::Settings;
use super::values::{Authorities, FileText};
use crate::base::{Origin, SigningKeys};
use crate::net::Egress;

/// Also the bound on issuer labels in metrics.
pub const MAX_ISSUERS: usize = 32;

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
    /// The file is read anew for each fetch, as Kubernetes keeps replacing it.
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

section! {
    pub(super) struct IssuerSection {
        url: Option<String> => reloads,
        audience: Option<String> => reloads,
        /// Only a path, since it is not read beside a `jwks_file`.
        ca_file: Option<PathBuf> => reloads,
        token_file: Option<PathBuf> => reloads,
        jwks_file: FileText => reloads,
    }
}

impl IssuerSection {
    pub fn finish(
        self,
        name: &str,
        egress: &Egress,
        settings: &mut Settings,
    ) -> Result<Issuer, Error> {
        let key = |last: &str| format!("issuers.{name}.{last}");
        let error = |last: &str, rule: &str| settings.error(&key(last), rule);
        let url =
            self.url.ok_or_else(|| error("url", "is required"))?.trim_end_matches('/').to_owned();
        if url.is_empty() {
            return Err(error("url", "must be the `iss` of the issuer's tokens"));
        }
        let audience = self.audience.ok_or_else(|| error("audience", "is required"))?;
        if audience.is_empty() || audience.starts_with('[') {
            return Err(error("audience", "must be the one `aud` that tokens for this proxy have"));
        }
        let keys = if let FileText(Some(json)) = self.jwks_file {
            let keys = SigningKeys::parse(json.as_bytes())
                .map_err(|fault| error("jwks_file", &format!("names a file that {fault}")))?;
            KeySource::File(Arc::new(keys))
        } else {
            let (origin, document) = locate(&url).map_err(|rule| error("url", rule))?;
            egress.proxy_for(&origin).map_err(|unusable| Error(unusable.to_string()))?;
            let Authorities(roots) = match self.ca_file {
                Some(_) => settings.value(&key("ca_file"))?,
                None => Authorities::default(),
            };
            if let Some(path) = &self.token_file {
                settings.read(&key("token_file"), path)?;
            }
            KeySource::Discovery(Discovery { origin, document, roots, token_file: self.token_file })
        };
        Ok(Issuer { name: name.to_owned(), url, audience, keys })
    }
}

pub(super) fn check_distinct(issuers: &[Issuer]) -> Result<(), Error> {
    for (index, issuer) in issuers.iter().enumerate() {
        if let Some(twin) = issuers[..index].iter().find(|other| other.takes_the_tokens_of(issuer))
        {
            let names = format!("issuers.{} and issuers.{}", twin.name, issuer.name);
            return Err(Error(format!("{names} have the same url, audience and keys; remove one")));
        }
    }
    Ok(())
}

fn locate(url: &str) -> Result<(Origin, PathAndQuery), &'static str> {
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
