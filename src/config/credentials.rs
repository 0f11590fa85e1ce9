//! What a client or an admin proves itself with: keys, and subjects of an issuer.

use std::collections::HashMap;

use super::parse::{self, Parsed};
use super::reader::Reader;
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

/// Reads credentials, and sees to it that none stands for two.
pub(super) struct Register<'a> {
    issuers: &'a [Issuer],
    /// The section of each. A subject may be a client and an admin, so it has the section's kind.
    holders: HashMap<(Option<&'static str>, Credential), String>,
}

impl<'a> Register<'a> {
    pub fn new(issuers: &'a [Issuer], admin_token: Option<&Secret>) -> Self {
        let entry =
            |token: &Secret| ((None, Credential::Key(token.sha256())), "admin.token".into());
        Self { issuers, holders: admin_token.map(entry).into_iter().collect() }
    }

    pub fn read(
        &mut self,
        reader: &mut Reader,
        kind: &'static str,
        name: &str,
    ) -> Result<Vec<Credential>, Error> {
        let section = format!("{kind}.{name}");
        let flag = if kind == "admins" { " --admin ROLE" } else { "" };
        let command = format!("`wme-proxy key {name}{flag}`");
        let hashes = reader.optional(&format!("{section}.key_sha256"), hashes)?;
        let subjects = self.subjects(reader, &section)?;
        let hashes = match (reader.bearer(&format!("{section}.key"))?, hashes) {
            (Some(key), None) => vec![key.sha256()],
            (None, Some(hashes)) => hashes,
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

    fn subjects(&self, reader: &Reader, section: &str) -> Result<Option<Vec<Credential>>, Error> {
        let key = format!("{section}.issuer");
        let issuer = reader.optional(&key, |name| {
            let issuer = self.issuers.iter().find(|issuer| issuer.name == name);
            issuer.ok_or("must be the NAME of an [issuers.NAME] section, which has the URL")
        })?;
        match (issuer, reader.optional(&format!("{section}.subject"), subjects)?) {
            (Some(issuer), Some(subjects)) => {
                let credential = |subject| Credential::Subject {
                    issuer: issuer.name.clone(),
                    url: issuer.url.clone(),
                    audience: issuer.audience.clone(),
                    subject,
                };
                Ok(Some(subjects.into_iter().map(credential).collect()))
            }
            (None, None) => Ok(None),
            _ => Err(Error(format!(
                "{section} needs both issuer and subject, or neither; subject = [] lets no token in"
            ))),
        }
    }
}

fn hashes(text: &str) -> Parsed<Vec<[u8; 32]>> {
    let expected =
        "must be 64 hexadecimal digits, as `wme-proxy key` prints them, or a list of those";
    let items = parse::one_or_many(text)?;
    let words = items.iter().flat_map(|item| item.split(','));
    let hashes = words.map(|word| hex::FromHex::from_hex(word.trim()).map_err(|_| expected));
    few(hashes.collect::<Parsed<_>>()?)
}

fn subjects(text: &str) -> Parsed<Vec<String>> {
    let subjects = few(parse::one_or_many(text)?)?;
    if subjects.iter().any(|subject| subject.is_empty() || subject.ends_with('*')) {
        return Err("must be a token's whole `sub`, or a list of those; there are no wildcards");
    }
    Ok(subjects)
}

fn few<T>(items: Vec<T>) -> Parsed<Vec<T>> {
    Some(items).filter(|items| items.len() <= MOST).ok_or("must list at most 256")
}
