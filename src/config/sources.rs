//! Gathers settings from the defaults, the file and the environment, as plain text.
//!
//! The layers are merged here because the usual crates guess types (`007123` would become a number)
//! and quote values in their errors.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::bucket::AWS_PREFIX;
use super::keys::{self, KEYS, Named};
use super::text::read_lossy;
use super::traces::OTEL_PREFIX;
use super::{Client, Error, file, parse, read_text, salvage, section_name};
use crate::base::sha256;
use crate::net::egress;
use crate::net::egress::{EXEMPTION_VARIABLES, PROXY_VARIABLES};

const USUAL_FILE: &str = "proxy.toml";
const PREFIX: &str = "WME_PROXY__";
const ALIASES: [(&str, &str); 4] = [
    ("WME_USERNAME", "account.username"),
    ("WME_PASSWORD", "account.password"),
    ("WME_REFRESH_TOKEN", "account.refresh_token"),
    ("RUST_LOG", "log.level"),
];
pub(super) const DEFAULT: &str = "default";

/// Where settings come from. Kept for the life of the process, for reloads.
#[derive(Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// Where a file was looked for and not found. One that is made there later needs a restart.
    pub missing_file: Option<PathBuf>,
    pub env: BTreeMap<String, String>,
    /// Settings that a command fixes itself; `None` unsets one.
    pub overrides: Vec<(&'static str, Option<String>)>,
    /// The demo's services. They exist beside the anonymous client, while the settings define none.
    pub example_clients: Vec<Client>,
}

/// One setting as it was written.
pub(super) struct Entry {
    pub text: String,
    pub origin: String,
}

impl Sources {
    /// This process's environment, and `file` or else the usual places.
    pub fn discover(file: Option<PathBuf>) -> Result<Self, Error> {
        let mut env = BTreeMap::new();
        for (name, value) in std::env::vars_os() {
            let Some(name) = name.to_str() else { continue };
            if name.starts_with(PREFIX) || ALIASES.iter().any(|(alias, _)| *alias == name) {
                let value = value
                    .into_string()
                    .map_err(|_| Error(format!("{name} is not UTF-8; set it again")))?;
                env.insert(name.to_owned(), value);
            } else if PROXY_VARIABLES.contains(&name)
                || EXEMPTION_VARIABLES.contains(&name)
                || name.starts_with(AWS_PREFIX)
                || name.starts_with(OTEL_PREFIX)
            {
                // These may be meant for another program, so they are judged only when needed.
                env.insert(name.to_owned(), egress::as_text(&value));
            }
        }
        let file = file
            .or_else(|| {
                std::env::var_os("WME_PROXY_CONFIG")
                    .filter(|path| !path.is_empty())
                    .map(PathBuf::from)
            })
            .or_else(|| Some(PathBuf::from(USUAL_FILE)).filter(|path| path.exists()));
        let missing_file = file.is_none().then(|| USUAL_FILE.into());
        Ok(Self { file, missing_file, env, ..Self::default() })
    }

    /// Tells apart the processes that share a state folder: two of them cannot run with the same
    /// file and the same variable for the admin port.
    pub fn fingerprint(&self) -> String {
        let file = self.file.as_deref().and_then(|path| std::path::absolute(path).ok());
        let file = file.unwrap_or_default();
        let listen = self.env.get("WME_PROXY__ADMIN__LISTEN").map_or("", String::as_str);
        hex::encode(&sha256(format!("{}\n{listen}", file.display()).as_bytes())[..6])
    }

    pub(super) fn gather(&self) -> Result<BTreeMap<String, Entry>, Error> {
        self.merge(self.file.as_deref().map(file_layer).transpose()?, Layer::check_names)
    }

    /// What can be made of settings that [`Self::gather`] refuses. A file that cannot be read at all
    /// is still an error.
    pub(super) fn salvage(&self) -> Result<BTreeMap<String, Entry>, Error> {
        let file = match &self.file {
            Some(path) => Some(Layer {
                origin: path.display().to_string(),
                values: salvage::settings(&read_lossy(path).map_err(Error)?),
            }),
            None => None,
        };
        self.merge(file, |_| Ok(()))
    }

    fn merge(
        &self,
        file: Option<Layer>,
        check: fn(&Layer) -> Result<(), Error>,
    ) -> Result<BTreeMap<String, Entry>, Error> {
        let defaults =
            KEYS.iter().filter_map(|key| Some((key.name.to_owned(), key.default?.to_owned())));
        let mut layers = vec![Layer { origin: DEFAULT.to_owned(), values: defaults.collect() }];
        let env = self.env_layers(file.as_ref());
        layers.extend(file.into_iter().chain(env));

        let mut entries = BTreeMap::new();
        for layer in layers {
            check(&layer)?;
            for (name, text) in layer.values {
                // A secret in a later layer also displaces its twin from an earlier one.
                if let Some(twin) = keys::twin(&name) {
                    entries.remove(&twin);
                }
                entries.insert(name, Entry { text, origin: layer.origin.clone() });
            }
        }
        for (name, text) in &self.overrides {
            entries.remove(*name);
            entries.remove(&format!("{name}_file"));
            if let Some(text) = text.clone() {
                entries
                    .insert((*name).to_owned(), Entry { text, origin: "the command".to_owned() });
            }
        }
        Ok(entries)
    }

    /// A layer for each variable, so that an error can name it. Empty ones count as unset.
    fn env_layers(&self, file: Option<&Layer>) -> Vec<Layer> {
        let aliases = ALIASES
            .iter()
            .filter_map(|(var, name)| Some((*var, (*name).to_owned(), self.env.get(*var)?)));
        let full = self.env.iter().filter_map(|(var, text)| {
            let name = var.strip_prefix(PREFIX)?.to_lowercase().replace("__", ".");
            Some((var.as_str(), as_in_file(name, file), text))
        });
        aliases
            // RUST_LOG may be meant for another program.
            .filter(|(var, _, text)| *var != "RUST_LOG" || parse::log_filter(text).is_ok())
            .chain(full)
            .filter(|(_, _, text)| !text.is_empty())
            .map(|(var, name, text)| Layer {
                origin: var.to_owned(),
                values: [(name, text.clone())].into(),
            })
            .collect()
    }
}

struct Layer {
    origin: String,
    values: BTreeMap<String, String>,
}

impl Layer {
    fn check_names(&self) -> Result<(), Error> {
        let origin = &self.origin;
        for name in self.values.keys() {
            if keys::find(name).is_none() {
                let nearest = keys::nearest(name);
                let name = name.escape_debug();
                return Err(Error(format!(
                    "unknown setting {name} (from {origin}); did you mean {nearest}?"
                )));
            }
            if let Some(Named { kind, name, .. }) = Named::of(name)
                && let Err(rule) = section_name(name)
            {
                let name = name.escape_debug();
                return Err(Error(format!("rename {kind}.{name} (from {origin}): {rule}")));
            }
            if let Some(twin) = keys::twin(name).filter(|twin| self.values.contains_key(twin)) {
                return Err(Error(format!("{origin} sets both {name} and {twin}; remove one")));
            }
        }
        Ok(())
    }
}

/// Variable names have no lower case or hyphen, so `WEB_APP` means the file's `web-app`.
fn as_in_file(name: String, file: Option<&Layer>) -> String {
    let Some(Named { kind, name: spelled, setting }) = Named::of(&name) else { return name };
    let keys = file.into_iter().flat_map(|layer| layer.values.keys());
    let mut defined = keys.filter_map(|key| Named::of(key)).filter(|known| known.kind == kind);
    match defined.find(|known| known.name.to_lowercase().replace('-', "_") == spelled) {
        Some(known) => format!("{kind}.{}.{setting}", known.name),
        None => name,
    }
}

fn file_layer(path: &Path) -> Result<Layer, Error> {
    let values = file::settings(path, &read_text(path).map_err(Error)?)?;
    Ok(Layer { origin: path.display().to_string(), values })
}
