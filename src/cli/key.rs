//! `key`: makes a key, and the section of the settings that holds its hash.

use std::os::fd::AsFd;

use rustix::fs::{FileType, fstat};
use serde_json::json;

use super::args::KeyArgs;
use super::{remark, say};
use crate::app::Error;
use crate::config::{self, ADMIN_KEY_PREFIX, CLIENT_KEY_PREFIX, Role, Secret};

pub fn key(args: &KeyArgs) -> Result<(), Error> {
    let name = config::section_name(&args.name).map_err(|rule| config::Error(rule.to_owned()))?;
    let (section, prefix) = match args.admin {
        Some(_) => (format!("admins.{name}"), ADMIN_KEY_PREFIX),
        None => (format!("clients.{name}"), CLIENT_KEY_PREFIX),
    };
    let key = Secret::generate(prefix)?;
    let hash = hex::encode(key.sha256());
    let lines = format!("[{section}]\nkey_sha256 = \"{hash}\"\n{}", permissions(args)?);
    let key = key.expose();

    if let Some(file) = &args.append {
        config::file::append(file, &section, &lines)?;
        let file = file.display();
        remark(format_args!("Added [{section}] to {file}. It has only the key's hash."));
    }
    if args.json {
        let document = json!({"name": name, "key": key, "key_sha256": hash, "section": lines});
        say(format_args!("{document:#}"));
    } else if args.append.is_some() {
        say(key);
    } else {
        print_both(&name, key, lines.trim_end());
    }
    Ok(())
}

/// The section's other line, if it has one.
fn permissions(args: &KeyArgs) -> Result<String, config::Error> {
    if let Some(role) = &args.admin {
        let role = Role::parse(role).map_err(|rule| config::Error(format!("--admin {rule}")))?;
        return Ok(format!("role = \"{}\"\n", role.name()));
    }
    let Some(apis) = &args.apis else { return Ok(String::new()) };
    let apis = config::apis(apis).map_err(|rule| config::Error(format!("--apis {rule}")))?;
    Ok(format!("apis = {:?}\n", apis.iter().map(|api| api.name()).collect::<Vec<_>>()))
}

/// A file on standard output is most likely the settings, so the key then goes to standard error.
fn print_both(name: &str, key: &str, section: &str) {
    let handout = format!(
        "# Give this key to {name}, and keep it out of the settings. It cannot be shown again:\n#   {key}"
    );
    let output = fstat(std::io::stdout().as_fd());
    if output.is_ok_and(|output| FileType::from_raw_mode(output.st_mode).is_file()) {
        say(format_args!("\n{section}"));
        remark(handout);
    } else {
        say(handout);
        say(format_args!(
            "# Put the lines below, which hold no secret, in proxy.toml:\n\n{section}"
        ));
    }
}
