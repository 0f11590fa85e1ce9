//! Adds what systemd and the installed package provide to the sources of the settings.
//!
//! The service gets a copy of [`CREDENTIALS`] from systemd, and root's commands read the folder itself. Both judge
//! a file by the name that it has in the copy, so that `check` sees what a restart would.

use std::collections::BTreeMap;
use std::env;
use std::fs::canonicalize;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::config::{self, Error, Sources, keys, read_text};

const SETTINGS: &str = "/etc/wme-proxy/proxy.toml";
const CREDENTIALS: &str = "/etc/wme-proxy/credentials";
/// systemd puts the name from the unit's `LoadCredential=` before that of each file.
const COPY_PREFIX: &str = "wme-proxy_";
const BACKUP_ENDINGS: &str = "bak backup old new orig rej tmp swo swp save \
    dpkg-old dpkg-new dpkg-dist dpkg-bak rpmnew rpmsave rpmorig";

/// The installed service's settings, if it has an account and this user may read its credentials.
pub fn settings() -> Option<PathBuf> {
    let may_manage = is_installed() && Path::new(CREDENTIALS).read_dir().is_ok();
    let text = read_text(Some(Path::new(SETTINGS)).filter(|_| may_manage)?).ok()?;
    let mut lines = text.lines().filter_map(|line| line.split('#').next());
    lines.any(|line| line.contains("username")).then(|| SETTINGS.into())
}

/// [`Sources::discover`], with the credentials.
pub fn sources(file: Option<PathBuf>) -> Result<Sources, Error> {
    let mut sources = Sources::discover(file)?;
    let is_service = is_installed()
        && (sources.file.as_ref().and_then(|file| canonicalize(file).ok()))
            .is_some_and(|file| canonicalize(SETTINGS).is_ok_and(|own| own == file));
    let mut variables = BTreeMap::new();
    if is_service {
        sources.file = Some(SETTINGS.into());
        variables.insert("XDG_STATE_HOME".to_owned(), "/var/lib".to_owned());
    }
    let credentials = match env::var_os("CREDENTIALS_DIRECTORY") {
        Some(copy) => files(Path::new(&copy)).into_iter().filter_map(meant_for_us).collect(),
        None if is_service => files(Path::new(CREDENTIALS)),
        None => Vec::new(),
    };
    for (name, path) in credentials.into_iter().filter(|(name, _)| !is_backup(name)) {
        let mut skip = |why| sources.warnings.push(format!("{} {why}.", path.display()));
        if path.is_symlink() {
            skip("is a link, which the service does not get; copy the file instead");
        } else if name == "environment" {
            let text = read_text(&path).map_err(Error)?;
            let lines = text.lines().map(str::trim);
            for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
                match assignment(line) {
                    Some((name, value)) => drop(variables.insert(name.into(), value.into())),
                    None => skip("has a line that is not NAME=VALUE"),
                }
            }
        } else if !name.contains('.') || is_from_a_subfolder(&name) {
            skip("is not used: a credential is named after its setting, and is in no subfolder");
        } else {
            let variable = config::variable_for(&name);
            let twin = format!("{variable}_FILE");
            let is_unset = |name| sources.env.get(name).is_none_or(String::is_empty);
            if is_unset(&variable) && is_unset(&twin) {
                sources.env.insert(twin, path.display().to_string());
            }
        }
    }
    export(variables).map(|()| sources)
}

/// Whether this program is the package's or the archive's. No other build may come upon the service's account.
fn is_installed() -> bool {
    let program = env::current_exe().unwrap_or_default();
    program.ancestors().nth(2).is_some_and(|prefix| prefix.join("libexec/wme-proxy/setup").exists())
}

/// The files in and below a folder. As systemd does, it names `old/state.key` `old_state.key`.
fn files(folder: &Path) -> Vec<(String, PathBuf)> {
    let mut found = Vec::new();
    for entry in folder.read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            let below = files(&entry.path()).into_iter();
            found.extend(below.map(|(inner, path)| (format!("{name}_{inner}"), path)));
        } else {
            found.push((name, entry.path()));
        }
    }
    found.sort();
    found
}

/// A unit may also load one credential under a setting's name, and others for purposes of its own.
fn meant_for_us((name, path): (String, PathBuf)) -> Option<(String, PathBuf)> {
    match name.strip_prefix(COPY_PREFIX) {
        Some(name) => Some((name.to_owned(), path)),
        None => is_a_setting(&name).then_some((name, path)),
    }
}

fn is_a_setting(name: &str) -> bool {
    keys::find(&format!("{name}_file")).is_some()
}

/// An underscore stands for a slash if no section could have it, or if a credential's name follows.
fn is_from_a_subfolder(name: &str) -> bool {
    let mut splits = name.match_indices('_').map(|(at, _)| (&name[..at], &name[at + 1..]));
    let is_slash = |(folder, file): (&str, &str)| {
        !folder.contains('.') || file == "environment" || is_a_setting(file)
    };
    !is_a_setting(name) && splits.any(is_slash)
}

/// Any other unknown name may be a slip, which the settings refuse.
fn is_backup(name: &str) -> bool {
    let ending =
        name.trim_end_matches(|it: char| it.is_ascii_digit() || it == '.').rsplit('.').next();
    BACKUP_ENDINGS.split(' ').any(|backup| ending == Some(backup))
        || name.starts_with('.')
        || name.starts_with("environment.")
        || !name.chars().all(|it| it.is_ascii_alphanumeric() || "_.-".contains(it))
}

/// `NAME=VALUE`, perhaps with the value in quotes. Nothing is expanded.
fn assignment(line: &str) -> Option<(&str, &str)> {
    let (name, value) = line.split_once('=')?;
    let unquoted = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    let is_name =
        !name.is_empty() && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
    is_name.then(|| (name, unquoted('"').or(unquoted('\'')).unwrap_or(value)))
}

/// Libraries read variables too, such as `SSL_CERT_FILE`, and a process cannot safely change its own. So unless
/// it has them already, it starts again with them.
fn export(mut variables: BTreeMap<String, String>) -> Result<(), Error> {
    variables.retain(|name, value| env::var(name).as_ref() != Ok(value));
    if variables.is_empty() {
        return Ok(());
    }
    let program = env::current_exe().unwrap_or_default();
    let error = Command::new(&program).args(env::args_os().skip(1)).envs(variables).exec();
    Err(Error(format!("cannot run {}: {error}; install it again", program.display())))
}
