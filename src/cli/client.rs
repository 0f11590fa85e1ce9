//! `admin client`: what `set` sends, and the clients, for people.

use std::io::{self, Write};

use http::{HeaderMap, header};
use serde_json::{Value, json};

use super::table::{incomplete, page};
use crate::admin::ClientList;
use crate::app::Error;
use crate::base::printable;
use crate::clients::{ClientInfo, PauseInfo};
use crate::config::{self, Definition};

/// The headers and body that make these changes to the client in `list`. `PUT` replaces all settings, and
/// neither one that was left out nor one that another admin has just made may be lost.
pub fn changed(list: Value, name: &str, changes: &[String]) -> Result<(HeaderMap, Value), Error> {
    if let Some(cause) = list["incomplete"].as_str() {
        return Err(Error::Other(format!("nothing was changed, as the store fails: {cause}")));
    }
    let client =
        list["clients"].as_array().into_iter().flatten().find(|client| client["name"] == name);
    let mut settings =
        flat(client.and_then(|it| it["settings"].as_object()).unwrap_or(&Definition::new()));
    for change in changes {
        let rule = "write each setting as SETTING=VALUE, like rate=10 or budget.bytes=500GB";
        match change.split_once('=').ok_or_else(|| config::Error(rule.to_owned()))? {
            (setting @ "key_sha256", "") => settings.insert(setting.to_owned(), json!([])),
            (setting, "") if config::keys::find(&format!("clients.NAME.{setting}")).is_some() => {
                settings.remove(setting)
            }
            (setting, text) => settings
                .insert(setting.to_owned(), serde_json::from_str(text).unwrap_or(json!(text))),
        };
    }
    let mut body = json!({});
    for (name, value) in settings {
        match name.split_once('.') {
            Some((section, last)) if body[section].is_object() || body[section].is_null() => {
                body[section][last] = value
            }
            _ => body[name] = value,
        }
    }
    let version = client.and_then(|it| it["version"].as_str()).unwrap_or("none");
    let condition = format!("\"{version}\"").parse().ok().map(|it| (header::IF_MATCH, it));
    Ok((HeaderMap::from_iter(condition), body))
}

/// Standard output gets only the key, for scripts.
pub fn hand_out(reply: &Value, whose: &str) -> Result<(), Error> {
    let [id, key, end] =
        ["id", "key", "expires_at"].map(|name| reply[name].as_str().map(printable));
    let (id, key) =
        id.zip(key).ok_or_else(|| Error::Other("the proxy's reply has no key".to_owned()))?;
    let end = end.map_or("does not expire".to_owned(), |at| format!("expires at {at}"));
    let _ = writeln!(
        io::stderr(),
        "This key has the id {id}, and {end}. It cannot be shown again.\n{whose}"
    );
    writeln!(io::stdout(), "{key}").map_err(|error| {
        Error::Other(format!("cannot print the key; remove {id}, and make another ({error})"))
    })
}

pub fn list(list: ClientList) -> String {
    let none = Vec::from_iter(
        (list.clients.is_empty() && list.incomplete.is_none()).then(|| "no client".to_owned()),
    );
    page([incomplete(&list.incomplete), none, list.clients.iter().flat_map(describe).collect()])
}

pub fn paused(PauseInfo { at, by, reason }: &PauseInfo) -> String {
    let reason = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    format!("paused by {by} at {at}{reason}")
}

fn describe(client: &ClientInfo) -> Vec<String> {
    let setting = |(name, value): (String, Value)| match value {
        Value::Array(items) if name == "apis" && !items.is_empty() => {
            format!(" apis={}", Vec::from_iter(items.iter().filter_map(Value::as_str)).join(","))
        }
        Value::String(text) => format!(" {name}={text}"),
        value => format!(" {name}={value}"),
    };
    let settings = String::from_iter(flat(&client.settings).into_iter().map(setting));
    let origin = if client.stored { "stored" } else { "from the settings" };
    let mut lines = vec![format!("{} ({origin}){settings}", client.name)];
    lines.extend(client.problem.iter().map(|problem| format!("  not in force: {problem}")));
    lines.extend(client.paused.iter().map(|pause| format!("  {}", paused(pause))));
    for key in &client.keys {
        let verb = if key.expired { "expired" } else { "expires" };
        let end = key.expires_at.as_ref().map(|at| format!(", {verb} at {at}")).unwrap_or_default();
        lines.push(format!("  key {}, made at {}{end}", key.id, key.created_at));
    }
    lines
}

/// With names like `budget.bytes`.
fn flat(settings: &Definition) -> Definition {
    let setting = |(name, value): (&String, &Value)| match value.as_object() {
        Some(section) => {
            section.iter().map(|(last, value)| (format!("{name}.{last}"), value.clone())).collect()
        }
        None => vec![(name.clone(), value.clone())],
    };
    settings.iter().flat_map(setting).collect()
}
