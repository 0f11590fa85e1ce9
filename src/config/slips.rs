//! Recognises the slips that would otherwise pass for settings, or for none.

use super::keys::{self, KEYS};
use super::sources::{ALIASES, CONFIG, PREFIX, variable_for};

const QUOTES: [char; 6] = ['"', '\'', '“', '”', '‘', '’'];
const BRACKETS: [(&str, &str); 5] =
    [("${", "}"), ("$(", ")"), ("{{", "}}"), ("%", "%"), ("<", ">")];

/// What seems to have slipped into a value on its way here, and the cure. It never quotes the value.
pub fn slip_in(text: &str) -> Option<&'static str> {
    let is_quoted = text.starts_with(QUOTES) && text.ends_with(QUOTES);
    let has_a_variable = text.split_once("${").is_some_and(|(_, rest)| rest.contains('}'));
    if is_quoted || text != text.trim() {
        Some("has quotes or spaces around it, which count as part of it; remove them")
    } else if has_a_variable || text.split(['/', ':', '@']).any(is_placeholder) {
        Some("has a placeholder like ${NAME}, and the proxy fills in none; give the value itself")
    } else {
        None
    }
}

/// Whether all of it is something that a shell, a template or a reader was meant to replace.
pub(super) fn is_placeholder(text: &str) -> bool {
    let is_name = |name: &str| {
        name.starts_with(|first: char| first.is_ascii_alphabetic() || "_.".contains(first))
            && name.chars().all(|it| it.is_ascii_alphanumeric() || "_-.:?".contains(it))
    };
    let mut names =
        BRACKETS.iter().filter_map(|(open, close)| text.strip_prefix(open)?.strip_suffix(close));
    let bare =
        text.strip_prefix('$').filter(|name| name.contains('_') || *name == name.to_uppercase());
    names.any(is_name) || bare.is_some_and(is_name)
}

/// The variable that was probably meant by one that is not read. Those that Kubernetes sets for a
/// Service, such as `WME_PROXY_PORT`, resemble no setting.
pub(super) fn variable_meant_by(variable: &str) -> Option<String> {
    let is_an_alias = ALIASES.iter().any(|(alias, _)| *alias == variable);
    if variable.starts_with(PREFIX) || is_an_alias || variable == CONFIG {
        return None;
    }
    let lower = variable.to_lowercase();
    let rest = lower.strip_prefix("wme")?.trim_start_matches(['_', '-']);
    let is_ours = rest.starts_with("proxy");
    let rest = rest.strip_prefix("proxy").unwrap_or(rest).trim_start_matches('_');
    let words = Vec::from_iter(rest.split(['_', '.']).filter(|word| !word.is_empty()));
    let flat = words.join("_");
    if ["config", "config_file", "config_path"].contains(&&*flat) && is_ours {
        return Some(CONFIG.to_owned());
    }
    // A caller may well keep its own key in `WME_PROXY_KEY`.
    let may_lack_its_section = is_ours && flat != "key" && flat != "token";
    let matches = |setting: String| {
        let pattern = setting.replace('.', "_");
        let Some((before, after)) = pattern.split_once("NAME") else {
            let (section, name) = pattern.split_once('_')?;
            let is_short = name == flat && (may_lack_its_section || section == "account");
            return (pattern == flat || is_short).then_some(setting);
        };
        Some(setting.replace("NAME", flat.strip_prefix(before)?.strip_suffix(after)?))
    };
    let is_of_a_service = words.contains(&"port") || flat.ends_with("service_host");
    let misspelt = || {
        (is_ours && variable.contains("__") && !is_of_a_service)
            .then(|| keys::nearest(&rest.replace("__", ".")))
    };
    let setting = KEYS.iter().flat_map(keys::Key::spellings).find_map(matches).or_else(misspelt)?;
    Some(variable_for(&setting))
}
