//! Reads single settings, naming the key and its source in every error.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::CertifiedKey;

use super::parse::Parsed;
use super::sources::{DEFAULT, Entry};
use super::{Error, Sources, Stamp, keys, read_text};
use crate::base::{Secret, sha256};
use crate::net::pem;
use crate::net::pem::Certificates;

pub(super) struct Reader {
    entries: BTreeMap<String, Entry>,
    file: Option<PathBuf>,
    /// Each file read so far, as it was just before.
    files: Vec<(PathBuf, Stamp)>,
    /// A hash of each one's text, by the key that named it.
    contents: BTreeMap<String, [u8; 32]>,
}

/// What was set and where: for `check`, and for noticing changes.
#[derive(Default)]
pub struct Listing {
    /// `key = "value"  # origin`, secrets hidden.
    pub lines: Vec<String>,
    /// The files that the settings came from, as they were just before they were read.
    pub files: Vec<(PathBuf, Stamp)>,
    fingerprints: BTreeMap<String, [u8; 32]>,
}

impl Listing {
    /// The keys whose value, or whose file's content, differs.
    pub fn changed<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a str> {
        let names = self.fingerprints.keys().chain(other.fingerprints.keys());
        names
            .filter(|name| self.fingerprints.get(*name) != other.fingerprints.get(*name))
            .map(String::as_str)
            .collect()
    }
}

impl Reader {
    pub fn new(sources: &Sources) -> Result<Self, Error> {
        let watched = sources.file.iter().chain(&sources.missing_file);
        let files = watched.map(|path| (path.clone(), Stamp::of(path))).collect();
        Ok(Self { files, ..Self::of(sources, sources.gather()?) })
    }

    pub fn of(sources: &Sources, entries: BTreeMap<String, Entry>) -> Self {
        Self { entries, file: sources.file.clone(), files: Vec::new(), contents: BTreeMap::new() }
    }

    pub fn get<T>(&self, key: &str, parse: impl Fn(&str) -> Parsed<T>) -> Result<T, Error> {
        self.optional(key, parse)?.ok_or_else(|| self.error(key, "is required"))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Parsed<T>,
    ) -> Result<Option<T>, Error> {
        let parsed = self.entries.get(key).map(|entry| parse(entry.text.trim()));
        parsed.transpose().map_err(|expected| self.error(key, expected))
    }

    pub fn is_default(&self, key: &str) -> bool {
        self.entries.get(key).is_none_or(|entry| entry.origin == DEFAULT)
    }

    /// A relative path in the settings file starts from that file's folder.
    pub fn path(&self, key: &str) -> Option<PathBuf> {
        let entry = self.entries.get(key).filter(|entry| !entry.text.is_empty())?;
        if let Some((rest, home)) = entry.text.strip_prefix("~/").zip(dirs::home_dir()) {
            return Some(home.join(rest));
        }
        let file = self.file.as_deref().filter(|file| file.display().to_string() == entry.origin);
        Some(file.and_then(Path::parent).unwrap_or(Path::new("")).join(&entry.text))
    }

    /// The value verbatim, or its `_file` twin's text without the trailing newline.
    pub fn secret(&mut self, key: &str) -> Result<Option<Secret>, Error> {
        let twin = format!("{key}_file");
        match self.text(&twin)?.as_deref().map(|text| text.trim_end_matches('\n')) {
            Some("") => Err(self.error(&twin, "names an empty file; write the secret into it")),
            Some(text) => Ok(Some(text.into())),
            None => Ok(self
                .entries
                .get(key)
                .filter(|entry| !entry.text.is_empty())
                .map(|entry| entry.text.as_str().into())),
        }
    }

    /// A secret that travels as a bearer token and must resist guessing.
    pub fn bearer(&mut self, key: &str) -> Result<Option<Secret>, Error> {
        let Some(secret) = self.secret(key)? else { return Ok(None) };
        if secret.expose().len() < 16
            || !secret.expose().bytes().all(|byte| byte.is_ascii_graphic())
        {
            let cure = "must be at least 16 ASCII characters without spaces; `wme-proxy key` makes a good one";
            return Err(self.error(key, cure));
        }
        Ok(Some(secret))
    }

    pub fn text(&mut self, key: &str) -> Result<Option<String>, Error> {
        let Some(path) = self.path(key) else { return Ok(None) };
        self.files.push((path.clone(), Stamp::of(&path)));
        let text = self.read(key, &path)?;
        self.contents.insert(key.to_owned(), sha256(text.as_bytes()));
        Ok(Some(text))
    }

    /// A file that is not watched for changes.
    pub fn read(&self, key: &str, path: &Path) -> Result<String, Error> {
        read_text(path).map_err(|cause| {
            let is_of_a_secret = keys::twin(key).is_some() || key.ends_with(".token_file");
            let has_a_folder = self.entries.get(key).is_some_and(|entry| entry.text.contains('/'));
            // The cause quotes the value.
            if is_of_a_secret && !has_a_folder && !path.exists() {
                return self.error(
                    key,
                    "is unusable: no such file; check the path, and that it is not the secret itself",
                );
            }
            self.error(key, format!("is unusable: {cause}"))
        })
    }

    pub fn certificates(&mut self, key: &str) -> Result<Certificates, Error> {
        self.pem(key, pem::chain)
    }

    /// Certificates to trust.
    pub fn authorities(&mut self, key: &str) -> Result<Certificates, Error> {
        self.pem(key, pem::authorities)
    }

    fn pem(
        &mut self,
        key: &str,
        parse: fn(&str) -> Parsed<Certificates>,
    ) -> Result<Certificates, Error> {
        let Some(text) = self.text(key)? else { return Ok(Vec::new()) };
        parse(&text).map_err(|rule| self.error(key, rule))
    }

    /// The certificate and key under `section.tls`.
    pub fn identity(&mut self, section: &str) -> Result<Option<Arc<CertifiedKey>>, Error> {
        let (cert_file, key_file) =
            (format!("{section}.tls.cert_file"), format!("{section}.tls.key_file"));
        let chain = self.certificates(&cert_file)?;
        let pem = match self.text(&key_file)? {
            None if chain.is_empty() => return Ok(None),
            Some(pem) if !chain.is_empty() => pem,
            _ => {
                return Err(Error(format!(
                    "TLS needs both {cert_file} and {key_file}; set the missing one"
                )));
            }
        };
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
            .map_err(|_| self.error(&key_file, "must name an unencrypted PEM private key"))?;
        let identity =
            CertifiedKey::from_der(chain, key, &rustls::crypto::aws_lc_rs::default_provider())
                .map_err(|cause| {
                    self.error(&key_file, format!("must be the key of {cert_file} ({cause})"))
                })?;
        Ok(Some(Arc::new(identity)))
    }

    /// The names of the sections of one kind, of which there may be `most`.
    pub fn names(&self, kind: &str, most: usize) -> Result<BTreeSet<String>, Error> {
        let named = self.entries.keys().filter_map(|key| keys::Named::of(key));
        let names: BTreeSet<_> =
            named.filter(|named| named.kind == kind).map(|named| named.name.to_owned()).collect();
        if names.len() > most {
            return Err(Error(format!("{} {kind} are defined; the most is {most}", names.len())));
        }
        Ok(names)
    }

    pub fn error(&self, key: &str, what: impl Display) -> Error {
        let twin = format!("{key}_file");
        match self.entries.get_key_value(key).or_else(|| self.entries.get_key_value(&twin)) {
            Some((key, entry)) => Error(format!("{key} (from {}) {what}", entry.origin)),
            None => Error(format!("{key} {what}")),
        }
    }

    pub fn into_listing(self) -> Listing {
        let mut listing = Listing { files: self.files, ..Listing::default() };
        for (name, Entry { text, origin }) in self.entries {
            let hidden =
                keys::find(&name).is_some_and(|key| key.secret) && !name.ends_with("_file");
            let setting = format!("{name} = {:?}", if hidden { "(hidden)" } else { &text });
            listing.lines.push(format!("{setting:<68} # {origin}"));
            listing.fingerprints.insert(name, sha256(text.as_bytes()));
        }
        listing.fingerprints.extend(self.contents);
        listing
    }
}
