//! The figment providers: the defaults, the file, each variable, and what a command fixes.
//!
//! Every value stays text until its field's type parses it. figment's own `Env` would turn the password
//! `007123` into a number, its errors would print values, and its `Toml` cannot read UTF-16.

use std::collections::BTreeMap;
use std::path::Path;

use figment::value::{Dict, Empty, Map, Value};
use figment::{Metadata, Profile, Provider};
use tracing_subscriber::filter::Targets;

use super::keys::{self, KEYS, Named};
use super::sources::{ALIASES, PREFIX};
use super::{Sources, section_name, values};

pub const DEFAULT: &str = "default";

/// The settings that have one origin, by their full names. `None` unsets what a lower layer says.
pub struct Layer {
    origin: String,
    pub values: BTreeMap<String, Option<String>>,
}

impl Layer {
    pub fn new(origin: &str, values: impl IntoIterator<Item = (String, Option<String>)>) -> Self {
        Self { origin: origin.to_owned(), values: values.into_iter().collect() }
    }

    pub fn file(path: &Path, values: BTreeMap<String, String>) -> Self {
        let values = values.into_iter().map(|(name, text)| (name, Some(text)));
        Self::new(&path.display().to_string(), values)
    }

    /// Takes out the sections that have no settings, and returns a warning for each that means nothing.
    pub fn take_empty_sections(&mut self) -> Vec<String> {
        let empty = Vec::from_iter(self.values.extract_if(.., |name, _| name.ends_with('.')));
        let mut warnings = Vec::new();
        for (section, _) in empty {
            if let Some(Named { kind: "clients", name, .. }) = Named::of(&section) {
                // A client with no settings must not vanish and leave the proxy open to all.
                self.values.entry(format!("clients.{name}.apis")).or_insert(Some("all".into()));
            } else if !KEYS.iter().any(|key| key.name.starts_with(&section)) {
                let (section, origin) =
                    (section.trim_end_matches('.').escape_debug(), &self.origin);
                warnings.push(format!(
                    "[{section}] in {origin} has no effect; check its name, or fill it in."
                ));
            }
        }
        warnings
    }

    /// All layers, the lowest first.
    pub fn stack(sources: &Sources, file: Option<Self>) -> Vec<Self> {
        let defaults =
            KEYS.iter().filter_map(|key| Some((key.name.clone(), Some(key.default?.into()))));
        let overrides = sources.overrides.iter().map(|(name, text)| ((*name).into(), text.clone()));
        let variables = Self::variables(&sources.env, file.as_ref());
        let mut layers = vec![Self::new(DEFAULT, defaults)];
        layers.extend(file.into_iter().chain(variables));
        layers.push(Self::new("the command", overrides));
        layers
    }

    /// A layer for each variable, so that an error can name it. Empty ones count as unset.
    fn variables(env: &BTreeMap<String, String>, file: Option<&Self>) -> Vec<Self> {
        let aliases = ALIASES
            .iter()
            .filter_map(|(var, name)| Some((*var, (*name).to_owned(), env.get(*var)?)));
        let full = env.iter().filter_map(|(var, text)| {
            let name = var.strip_prefix(PREFIX)?.to_lowercase().replace("__", ".");
            Some((var.as_str(), as_in_file(name, file), text))
        });
        aliases
            // RUST_LOG may be meant for another program.
            .filter(|(var, _, text)| {
                *var != "RUST_LOG" || <Targets as values::Value>::parse(text).is_ok()
            })
            .chain(full)
            .filter(|(_, _, text)| !text.is_empty())
            .map(|(var, name, text)| Self::new(var, [(name, Some(text.clone()))]))
            .collect()
    }

    /// What is wrong with one of this layer's names, and the setting that was probably meant. serde
    /// would refuse an unknown name too, but could not suggest a setting of another section.
    pub fn misnamed(&self, name: &str) -> Option<(String, String)> {
        let origin = &self.origin;
        if keys::find(name).is_none() {
            let (name, meant) = (name.escape_debug(), keys::nearest(name));
            let mistake = format!("unknown setting {name} (from {origin}); did you mean {meant}?");
            return Some((mistake, meant));
        }
        let mistake = if let Some(Named { kind, name, .. }) = Named::of(name)
            && let Err(rule) = section_name(name)
        {
            format!("rename {kind}.{} (from {origin}): {rule}", name.escape_debug())
        } else {
            let secret = keys::secret_of(name).unwrap_or(name);
            let twin = format!("{secret}_file");
            if !self.values.contains_key(secret) || !self.values.contains_key(&twin) {
                return None;
            }
            format!("{origin} sets both {secret} and {twin}; remove one")
        };
        Some((mistake, name.to_owned()))
    }
}

impl Provider for Layer {
    fn metadata(&self) -> Metadata {
        Metadata::named(self.origin.clone())
    }

    /// A secret's `…_file` twin takes the secret's own place, as a list of one path. Either form then
    /// replaces the other in a lower layer.
    fn data(&self) -> figment::Result<Map<Profile, Dict>> {
        let mut tree = Dict::new();
        for (name, text) in &self.values {
            let value = text.as_deref().map_or(Empty::None.into(), Value::from);
            match keys::secret_of(name) {
                Some(secret) => insert(&mut tree, secret, vec![value].into()),
                None => insert(&mut tree, name, value),
            }
        }
        Ok(Profile::Default.collect(tree))
    }
}

fn insert(tree: &mut Dict, name: &str, value: Value) {
    let Some((section, rest)) = name.split_once('.') else {
        tree.insert(name.to_owned(), value);
        return;
    };
    if let Value::Dict(_, inner) = tree.entry(section.into()).or_insert_with(|| Dict::new().into())
    {
        insert(inner, rest, value);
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
