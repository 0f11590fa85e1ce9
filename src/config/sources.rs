//! Finds the settings file and the variables.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::bucket::AWS_PREFIX;
use super::{Client, Error, slips};
use crate::base::sha256;
use crate::net::egress::{self, EXEMPTION_VARIABLES, PROXY_VARIABLES};

const USUAL_FILE: &str = "proxy.toml";
const ADMIN_LISTEN: &str = "WME_PROXY__ADMIN__LISTEN";
const OTEL_PREFIX: &str = "OTEL_";
pub(super) const CONFIG: &str = "WME_PROXY_CONFIG";
pub(super) const PREFIX: &str = "WME_PROXY__";
pub(super) const ALIASES: [(&str, &str); 4] = [
    ("WME_USERNAME", "account.username"),
    ("WME_PASSWORD", "account.password"),
    ("WME_REFRESH_TOKEN", "account.refresh_token"),
    ("RUST_LOG", "log.level"),
];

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
    /// About what was found and is not used.
    pub warnings: Vec<String>,
}

/// The variable that stands for a setting.
pub fn variable_for(setting: &str) -> String {
    format!("{PREFIX}{}", setting.to_uppercase().replace('-', "_").replace('.', "__"))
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
            } else if slips::variable_meant_by(name).is_some() {
                env.insert(name.to_owned(), String::new());
            }
        }
        let file = file
            .or_else(Self::named_file)
            .or_else(|| Some(PathBuf::from(USUAL_FILE)).filter(|path| path.exists()));
        let missing_file = file.is_none().then(|| USUAL_FILE.into());
        Ok(Self { file, missing_file, env, ..Self::default() })
    }

    pub fn named_file() -> Option<PathBuf> {
        std::env::var_os(CONFIG).filter(|path| !path.is_empty()).map(PathBuf::from)
    }

    /// Whether anything in the [`Self::fingerprint`] was given.
    pub fn is_specific(&self) -> bool {
        self.file.is_some() || self.env.contains_key(ADMIN_LISTEN)
    }

    /// Tells apart the processes that share a state folder: two of them cannot run with the same
    /// file and the same variable for the admin port.
    pub fn fingerprint(&self) -> String {
        let file = self.file.as_deref().and_then(|path| std::path::absolute(path).ok());
        let file = file.unwrap_or_default();
        let listen = self.env.get(ADMIN_LISTEN).map_or("", String::as_str);
        hex::encode(&sha256(format!("{}\n{listen}", file.display()).as_bytes())[..6])
    }
}
