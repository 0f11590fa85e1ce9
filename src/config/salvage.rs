//! Reads a settings file that has mistakes, line by line, for the few settings that lead to a running
//! proxy. The proxy itself never runs on such a reading.

use std::collections::BTreeMap;

const WANTED: [&str; 5] =
    ["admin.listen", "admin.token", "admin.token_file", "admin.tls.cert_file", "state.dir"];
/// A name this few edits from a wanted one is taken to mean it.
const MAX_TYPOS: usize = 2;
/// The last is what is left of the curly ones in another encoding.
const QUOTES: [char; 7] = ['"', '\'', '“', '”', '‘', '’', char::REPLACEMENT_CHARACTER];

pub fn settings(text: &str) -> BTreeMap<String, String> {
    let mut found = BTreeMap::new();
    let mut section = String::new();
    for line in text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
        let unopened = line.strip_suffix(']').filter(|header| !header.contains('='));
        if let Some(header) = line.strip_prefix('[').or(unopened) {
            section = format!("{}.", name(header.split([']', '#']).next().unwrap_or_default()));
        } else if let Some((key, value)) = line.split_once(['=', ':', ' ']) {
            let value = value.trim_start().trim_start_matches(['=', ':']);
            for (key, value) in values(format!("{section}{}", name(key)), value) {
                found.entry(key).or_insert(value);
            }
        }
    }
    let mut wanted = BTreeMap::new();
    for key in WANTED {
        let typos = |name: &&String| strsim::damerau_levenshtein(name, key);
        let nearest = found.keys().min_by_key(typos).filter(|name| typos(name) <= MAX_TYPOS);
        let nearest = nearest.or_else(|| found.keys().find(|name| is_spelled_out(name, key)));
        wanted.extend(nearest.map(|name| (key.to_owned(), found[name].clone())));
    }
    // Of the two, the one that needs no other file.
    if wanted.contains_key("admin.token") {
        wanted.remove("admin.token_file");
    }
    wanted
}

/// As `state.directory` is, and `admin.token_path` is not.
fn is_spelled_out(name: &str, key: &str) -> bool {
    let means_another =
        WANTED.iter().any(|other| strsim::damerau_levenshtein(name, other) <= MAX_TYPOS);
    !means_another
        && name.strip_prefix(key).is_some_and(|rest| rest.chars().all(char::is_alphabetic))
}

fn name(written: &str) -> String {
    written.replace(QUOTES, "").replace(char::is_whitespace, "").to_lowercase()
}

/// One value, or those of an inline table.
fn values(key: String, written: &str) -> Vec<(String, String)> {
    match format!("value = {written}").parse::<toml::Table>() {
        Ok(table) => table.into_iter().flat_map(|(_, value)| flatten(key.clone(), value)).collect(),
        Err(_) => {
            let bare = written.split(" #").next().unwrap_or_default();
            let text = bare.trim().trim_start_matches(QUOTES).split(QUOTES).next();
            vec![(key, text.unwrap_or_default().to_owned())]
        }
    }
}

fn flatten(key: String, value: toml::Value) -> Vec<(String, String)> {
    match value {
        toml::Value::String(text) => vec![(key, text)],
        toml::Value::Table(table) => {
            let inner = |(name, value)| flatten(format!("{key}.{name}"), value);
            table.into_iter().flat_map(inner).collect()
        }
        _ => Vec::new(),
    }
}
