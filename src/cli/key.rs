//! `key`: makes a key, and the section of the settings that holds its hash.

use std::io::{self, Write};
use std::path::Path;

use rustix::fs::{FileType, OFlags, fcntl_getfl, fstat, stat};
use serde_json::json;

use super::args::KeyArgs;
use crate::app::Error;
use crate::base::{ADMIN_KEY_PREFIX, CLIENT_KEY_PREFIX, Secret};
use crate::config;
use crate::config::{Role, Value};
use crate::wme::Api;

/// `settings` is the file that the proxy would read.
pub fn key(args: &KeyArgs, settings: Option<&Path>) -> Result<(), Error> {
    let name = config::section_name(&args.name).map_err(|rule| config::Error(rule.to_owned()))?;
    let (section, prefix) = match args.admin {
        Some(_) => (format!("admins.{name}"), ADMIN_KEY_PREFIX),
        None => (format!("clients.{name}"), CLIENT_KEY_PREFIX),
    };
    let key = Secret::generate(prefix)?;
    let hash = hex::encode(key.sha256());
    let lines = format!("[{section}]\nkey_sha256 = \"{hash}\"\n{}", permissions(args)?);
    let key = key.expose();

    let is_redirected = goes_to_the_settings(args.append.as_deref().into_iter().chain(settings));
    if is_redirected && (args.json || args.append.is_some()) {
        let cure = "that would put the key into the settings; use --append FILE, and do not redirect to it";
        return Err(config::Error(cure.to_owned()).into());
    }
    let mut lost = "cannot print the key; make another".to_owned();
    if let Some(file) = &args.append {
        config::file::append(file, &section, &lines)?;
        let file = file.display();
        let _ = writeln!(io::stderr(), "Added [{section}] to {file}. It has only the key's hash.");
        lost = format!("cannot print the key; remove [{section}] from {file}, and make another");
    }
    let printed = if args.json {
        let document = json!({"name": name, "key": key, "key_sha256": hash, "section": lines});
        writeln!(io::stdout(), "{document:#}")
    } else if args.append.is_some() {
        writeln!(io::stdout(), "{key}")
    } else {
        print_both(&name, key, &lines, is_redirected || is_appended_to_a_file())
    };
    printed.map_err(|error| Error::Other(format!("{lost} ({error})")))
}

/// The section's other line, if it has one.
fn permissions(args: &KeyArgs) -> Result<String, config::Error> {
    if let Some(role) = &args.admin {
        let role = Role::parse(role).map_err(|rule| config::Error(format!("--admin {rule}")))?;
        return Ok(format!("role = \"{}\"\n", role.name()));
    }
    let Some(apis) = &args.apis else { return Ok(String::new()) };
    let apis = Vec::<Api>::parse(apis).map_err(|rule| config::Error(format!("--apis {rule}")))?;
    Ok(format!("apis = {:?}\n", apis.iter().map(|api| api.name()).collect::<Vec<_>>()))
}

/// Whether standard output is one of these files, or on Linux any TOML file. Scripts read the key from a
/// pipe or from another file.
fn goes_to_the_settings<'a>(mut files: impl Iterator<Item = &'a Path>) -> bool {
    let identity = |file: rustix::fs::Stat| (file.st_dev, file.st_ino);
    let output = fstat(io::stdout()).map(identity).ok();
    let name = std::fs::read_link("/proc/self/fd/1").unwrap_or_default();
    name.extension().is_some_and(|extension| extension == "toml")
        || files.any(|file| stat(file).is_ok_and(|file| Some(identity(file)) == output))
}

/// As `>>` does.
fn is_appended_to_a_file() -> bool {
    fstat(io::stdout()).is_ok_and(|output| FileType::from_raw_mode(output.st_mode).is_file())
        && fcntl_getfl(io::stdout()).is_ok_and(|flags| flags.contains(OFlags::APPEND))
}

fn print_both(name: &str, key: &str, section: &str, is_redirected: bool) -> io::Result<()> {
    let advice = format!("# Give this key to {name}, and keep it out of the settings.");
    let handout = format!("{advice} It cannot be shown again:\n#   {key}\n");
    if is_redirected {
        write!(io::stderr(), "{handout}")?;
        return write!(io::stdout(), "\n{section}");
    }
    let advice = "# Put the lines below, which hold no secret, in proxy.toml:";
    write!(io::stdout(), "{handout}{advice}\n\n{section}")
}
