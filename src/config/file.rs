//! The settings file's text: what it sets, what is wrong with it, and adding a section to it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::path::Path;

use super::{Error, keys, read_text, text};
use crate::base::{ADMIN_KEY_PREFIX, CLIENT_KEY_PREFIX};

/// Each setting's text, by its full name. A section with no settings is listed as its name and a dot.
pub(super) fn settings(path: &Path, text: &str) -> Result<BTreeMap<String, String>, Error> {
    let origin = path.display();
    let table: toml::Table =
        text.parse().map_err(|error| Error(format!("{origin}, {}", explain(&error, text))))?;
    let mut values = BTreeMap::new();
    flatten("", &table, &mut values).map_err(|cause| Error(format!("{origin}: {cause}")))?;
    Ok(values)
}

/// Adds the `lines` of the section `name`, unless that would spoil the file. It is written in place, so
/// it keeps its owner and mode, and a mount of it sees the change.
pub fn append(path: &Path, name: &str, lines: &str) -> Result<(), Error> {
    let origin = path.display();
    let cannot = |verb: &str, error| {
        Error(format!(
            "cannot {verb} {origin}: {error}; check the path and that this user may write"
        ))
    };
    if path.exists() && !path.is_file() {
        return Err(Error(format!("{origin} is not a regular file; name the settings file")));
    }
    let file = File::options().append(true).create(true).open(path);
    let mut file = file.map_err(|error| cannot("open", error))?;
    // Against another of these commands. Not every file system has locks.
    let _ = file.lock();
    let old = read_text(path).map_err(Error)?;
    if settings(path, &old)?.keys().any(|key| key.starts_with(&format!("{name}."))) {
        return Err(Error(format!(
            "{name} is already in {origin}; choose another name. To give it a second key, run this \
             without --append and list both hashes in its key_sha256"
        )));
    }
    let gap = if old.ends_with('\n') { "\n" } else { "\n\n" };
    let addition = format!("{}{lines}", if old.is_empty() { "" } else { gap });
    if settings(path, &format!("{old}{addition}")).is_err() {
        return Err(Error(format!(
            "[{name}] cannot follow what {origin} has; run this without --append, and add it by hand"
        )));
    }
    let bytes = text::read(path).map_err(Error)?;
    let written = file.write_all(&text::encode_like(&bytes, &addition));
    written.and_then(|()| file.sync_all()).map_err(|error| {
        let _ = file.set_len(bytes.len() as u64);
        cannot("write", error)
    })
}

/// A warning, if all that `wme-proxy key` prints has been put into the file.
pub(super) fn stray_key(path: &Path) -> Option<String> {
    let is_key = |word: &str| {
        let digits = word.strip_prefix(CLIENT_KEY_PREFIX).or(word.strip_prefix(ADMIN_KEY_PREFIX));
        digits.is_some_and(|digits| digits.len() == 64)
    };
    let holds_one = |line: &str| line.strip_prefix('#').map(str::trim).is_some_and(is_key);
    // A pipe has been read already, and opening it again could block.
    let text = read_text(Some(path).filter(|path| path.is_file())?).ok()?;
    let number = 1 + text.lines().position(holds_one)?;
    Some(format!(
        "{}, line {number} has a key in a comment. Delete that line, and replace the key if others can read the file.",
        path.display()
    ))
}

/// The parser's own rendering quotes the line, which may hold a secret.
fn explain(error: &toml::de::Error, text: &str) -> String {
    let span = error.span().unwrap_or_default();
    let number = 1 + text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let cause = if error.message().starts_with("duplicate key") {
        duplicate(line.trim_start(), text.get(span).unwrap_or_default())
    } else if line.contains('\u{a0}') {
        "it has a no-break space, as pasted text may; type its spaces again".to_owned()
    } else {
        let cure = "Write key = \"value\", with straight quotes around text";
        format!("{}. {cure}", error.message().replace('\n', "; "))
    };
    format!("line {number}: {cause}")
}

fn duplicate(line: &str, key: &str) -> String {
    let second_key = ". For two keys, write key_sha256 = [\"HASH\", \"HASH\"]";
    match line.strip_prefix('[').and_then(|header| header.split(']').next()) {
        Some(section) => {
            let has_keys = section.starts_with("clients.") || section.starts_with("admins.");
            let hint = if has_keys { second_key } else { "" };
            format!("[{section}] is there twice; merge the two sections, or remove one{hint}")
        }
        None => {
            let hint = if key == "key_sha256" { second_key } else { "" };
            format!("{key} is set twice; remove one{hint}")
        }
    }
}

pub(super) fn flatten(
    prefix: &str,
    table: &toml::Table,
    into: &mut BTreeMap<String, String>,
) -> Result<(), String> {
    use toml::Value::{Array, Boolean, Float, Integer, String, Table};
    for (name, value) in table {
        let name = format!("{prefix}{name}");
        let text = match value {
            Table(inner) if inner.is_empty() => {
                into.insert(format!("{name}."), Default::default());
                continue;
            }
            Table(inner) => {
                flatten(&format!("{name}."), inner, into)?;
                continue;
            }
            String(text) => text.clone(),
            _ if keys::is_secret(&name) => {
                return Err(format!("{name} must be text; put it in quotes"));
            }
            Integer(number) => number.to_string(),
            Float(number) => number.to_string(),
            Boolean(flag) => flag.to_string(),
            Array(items) if items.iter().all(toml::Value::is_str) => {
                list(&name, items.iter().filter_map(toml::Value::as_str).collect())
            }
            _ => {
                return Err(format!(
                    "{name} must be text, a number or a list of words; a section is [{name}]"
                ));
            }
        };
        into.insert(name, text);
    }
    Ok(())
}

/// Credentials keep their brackets: a subject may have commas, and an empty list is not an empty text.
fn list(name: &str, items: Vec<&str>) -> String {
    match name.rsplit('.').next() {
        Some("key_sha256" | "subject" | "audience") => serde_json::Value::from(items).to_string(),
        _ => items.join(","),
    }
}
