//! What a client or an admin proves itself with: keys, and subjects of an issuer.

use std::collections::HashMap;

use super::settings::Settings;
use super::slips::is_placeholder;
use super::values::{Parsed, Value};
use super::{Error, Issuer};
use crate::base::Secret;

/// Of keys, and of subjects, in one section.
const MOST: usize = 256;

/// One way to be a client or an admin. A running request ends when its own is no longer in the settings.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Credential {
    /// The key's SHA-256.
    Key([u8; 32]),
    /// `issuer` is a section's name, and `url` and `audience` are what that section has.
    Subject { issuer: String, url: String, audience: String, subject: String },
}

/// The settings that a client's section and an admin's have in common.
pub(super) struct Holder<'a> {
    pub kind: &'static str,
    pub name: &'a str,
    pub key: Option<Secret>,
    pub key_sha256: Option<Hashes>,
    pub issuer: Option<String>,
    pub subject: Option<Subjects>,
}

/// Sees to it that no credential stands for two holders.
pub(super) struct Register<'a> {
    /// `None` if they have a mistake of their own.
    issuers: Option<&'a [Issuer]>,
    /// The section of each. A subject may be a client and an admin, so it has the section's kind.
    holders: HashMap<(Option<&'static str>, Credential), String>,
}

impl<'a> Register<'a> {
    pub fn new(issuers: Option<&'a [Issuer]>, admin_token: Option<&Secret>) -> Self {
        let entry =
            |token: &Secret| ((None, Credential::Key(token.sha256())), "admin.token".into());
        Self { issuers, holders: admin_token.map(entry).into_iter().collect() }
    }

    /// Takes in a holder that has been checked before.
    pub fn insert(&mut self, kind: &'static str, name: &str, credentials: &[Credential]) {
        for credential in credentials {
            let scope = matches!(credential, Credential::Subject { .. }).then_some(kind);
            self.holders.insert((scope, credential.clone()), format!("{kind}.{name}"));
        }
    }

    pub fn add(&mut self, holder: Holder, settings: &Settings) -> Result<Vec<Credential>, Error> {
        let Holder { kind, name, key, key_sha256, issuer, subject } = holder;
        let section = format!("{kind}.{name}");
        let flag = if kind == "admins" { " --admin ROLE" } else { "" };
        let command = format!("`wme-proxy key {name}{flag}`");
        let subjects = self.subjects(&section, issuer, subject, settings)?;
        check_bearer(&format!("{section}.key"), key.as_ref(), settings)?;
        let hashes = match (key, key_sha256) {
            (Some(key), None) => vec![key.sha256()],
            (None, Some(Hashes(hashes))) => hashes,
            (None, None) if subjects.is_some() => Vec::new(),
            (Some(_), Some(_)) => {
                return Err(Error(format!(
                    "{section} needs exactly one of key, key_file and key_sha256; remove its key or \
                     key_file, and list the hashes of all its keys"
                )));
            }
            (None, None) => {
                return Err(Error(format!(
                    "{section} needs exactly one of key, key_file and key_sha256, or an issuer and a \
                     subject; {command} makes a key, and key_sha256 = [] lets nobody in"
                )));
            }
        };
        let keys = hashes.into_iter().map(Credential::Key);
        let credentials: Vec<_> = keys.chain(subjects.unwrap_or_default()).collect();
        for credential in &credentials {
            let (scope, what, cure) = match credential {
                Credential::Key(_) => (None, "key", format!("make it its own with {command}")),
                Credential::Subject { .. } => (Some(kind), "subject", "remove it from one".into()),
            };
            let other = self.holders.insert((scope, credential.clone()), section.clone());
            if let Some(other) = other.filter(|other| *other != section) {
                return Err(Error(format!("{section} has the same {what} as {other}; {cure}")));
            }
        }
        Ok(credentials)
    }

    fn subjects(
        &self,
        section: &str,
        issuer: Option<String>,
        subjects: Option<Subjects>,
        settings: &Settings,
    ) -> Result<Option<Vec<Credential>>, Error> {
        let (name, subjects) = match (issuer, subjects) {
            (Some(name), Some(Subjects(subjects))) => (name, subjects),
            (None, None) => return Ok(None),
            _ => {
                return Err(Error(format!(
                    "{section} needs both issuer and subject, or neither; subject = [] lets no token in"
                )));
            }
        };
        let Some(issuers) = self.issuers else { return Ok(Some(Vec::new())) };
        let issuer = issuers.iter().find(|issuer| issuer.name == name).ok_or_else(|| {
            let rule = "must be the NAME of an [issuers.NAME] section, which has the URL";
            settings.error(&format!("{section}.issuer"), rule)
        })?;
        let credential = |subject| Credential::Subject {
            issuer: issuer.name.clone(),
            url: issuer.url.clone(),
            audience: issuer.audience.clone(),
            subject,
        };
        Ok(Some(subjects.into_iter().map(credential).collect()))
    }
}

/// A secret that travels as a bearer token must fit in a header, and resist guessing.
pub(super) fn check_bearer(
    name: &str,
    secret: Option<&Secret>,
    settings: &Settings,
) -> Result<(), Error> {
    if secret.is_some_and(|secret| is_placeholder(secret.expose())) {
        let rule = "is a placeholder, which anyone could guess; `wme-proxy key` makes a key";
        return Err(settings.error(name, rule));
    }
    let is_weak = |text: &str| text.len() < 16 || !text.bytes().all(|byte| byte.is_ascii_graphic());
    if secret.is_some_and(|secret| is_weak(secret.expose())) {
        let cure =
            "must be at least 16 ASCII characters without spaces; `wme-proxy key` makes a good one";
        return Err(settings.error(name, cure));
    }
    Ok(())
}

pub(super) struct Hashes(Vec<[u8; 32]>);

impl Value for Hashes {
    fn parse(text: &str) -> Parsed<Self> {
        let expected =
            "must be 64 hexadecimal digits, as `wme-proxy key` prints them, or a list of those";
        let items = Vec::<String>::parse(text)?;
        let words = items.iter().flat_map(|item| item.split(','));
        let hashes = words.map(|word| hex::FromHex::from_hex(word.trim()).map_err(|_| expected));
        few(hashes.collect::<Result<_, _>>()?).map(Self)
    }
}

pub(super) struct Subjects(Vec<String>);

impl Value for Subjects {
    fn parse(text: &str) -> Parsed<Self> {
        let subjects = few(Vec::<String>::parse(text)?)?;
        if subjects.iter().any(|subject| subject.is_empty() || subject.ends_with('*')) {
            return Err(
                "must be a token's whole `sub`, or a list of those; there are no wildcards".into(),
            );
        }
        Ok(Self(subjects))
    }
}

fn few<T>(items: Vec<T>) -> Parsed<Vec<T>> {
    Some(items).filter(|items| items.len() <= MOST).ok_or(format!("must list at most {MOST}"))
}
