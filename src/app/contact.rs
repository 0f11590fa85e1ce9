//! The files in `state.dir` by which `wme-proxy admin` finds a running proxy.

use std::fs::{DirEntry, File, TryLockError};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use tracing::warn;

use crate::base::{ADMIN_KEY_PREFIX, Origin, Secret};
use crate::config::{Config, Sources, read_text};
use crate::net::Server;
use crate::store::disk;

pub const TOKEN_FILE: &str = "admin-token";
/// Each running proxy has one.
const PORT_FILES: &str = "admin-port-";
/// The URL of whichever process started last. The first release wrote no other.
const URL_FILE: &str = "admin-url";

/// The configured admin token, or else the one in the state folder, which is made if need be.
pub fn admin_token(config: &Config) -> io::Result<Secret> {
    let dir = &config.state.dir;
    if let Some(token) = config.admin.token.clone().or_else(|| stored_token(dir).ok()) {
        return Ok(token);
    }
    // Two processes that start together must agree on one.
    let _lock = disk::Lock::on_folder(dir);
    if let Ok(token) = stored_token(dir) {
        return Ok(token);
    }
    let token = Secret::generate(ADMIN_KEY_PREFIX)?;
    if let Err(error) = write(&dir.join(TOKEN_FILE), token.expose()) {
        warn!(%error, dir = %dir.display(), "cannot store the admin token; set admin.token to use the admin routes");
    }
    Ok(token)
}

pub fn stored_token(dir: &Path) -> Result<Secret, String> {
    let path = dir.join(TOKEN_FILE);
    let token = Some(read_text(&path)?).filter(|text| text.trim().len() >= 16);
    token.map(|text| text.trim().into()).ok_or_else(|| format!("{} holds no token", path.display()))
}

pub fn stored_url(dir: &Path) -> Option<Origin> {
    Origin::parse(read_text(&dir.join(URL_FILE)).ok()?.trim()).ok()
}

/// An admin port's URL, and the certificate that it shows.
#[derive(PartialEq)]
pub struct Port {
    pub origin: Origin,
    pub certificate: Option<CertificateDer<'static>>,
}

/// A proxy that runs on a state folder.
pub struct Running {
    pub port: Port,
    /// Whether it was started from the command's sources, whatever they say now.
    pub has_these_sources: bool,
    /// An earlier release does not tell.
    pub account_id: Option<String>,
}

pub fn running(dir: &Path, sources: &Sources) -> Vec<Running> {
    let proxy = |file: io::Result<DirEntry>| {
        let path = file.ok()?.path();
        let mut name = path.file_name()?.to_str()?.strip_prefix(PORT_FILES)?.split('-');
        let has_these_sources = name.next()? == sources.fingerprint();
        Some(Running {
            has_these_sources,
            account_id: name.next().map(str::to_owned),
            port: stored_port(&path)?,
        })
    };
    dir.read_dir().into_iter().flatten().filter_map(proxy).collect()
}

fn stored_port(path: &Path) -> Option<Port> {
    // A proxy that was killed has left the file unlocked, and its port may be another's by now.
    if !matches!(File::open(path).ok()?.try_lock_shared(), Err(TryLockError::WouldBlock)) {
        return None;
    }
    let text = read_text(path).ok()?;
    let mut lines = text.lines();
    let origin = Origin::parse(lines.next()?).ok()?;
    let certificate = lines.next().map(hex::decode).transpose().ok()?;
    Some(Port { origin, certificate: certificate.map(CertificateDer::from) })
}

/// The files that name this process's admin port. Dropping it removes them, unless another proxy
/// has written its own since.
pub struct Published {
    url_file: PathBuf,
    port_file: PathBuf,
    /// The port file, locked for as long as this process lives.
    held: Option<disk::Lock>,
    server: Arc<Server>,
}

impl Published {
    pub fn new(config: &Config, sources: &Sources, server: Arc<Server>) -> Self {
        let dir = &config.state.dir;
        let url_file = dir.join(URL_FILE);
        let port_file =
            dir.join(format!("{PORT_FILES}{}-{}", sources.fingerprint(), config.account_id()));
        // The store reports a folder that cannot be written.
        let _ = write(&url_file, &server.url());
        let held = disk::Lock::on_new(&port_file).ok();
        let published = Self { url_file, port_file, held, server };
        let _ = published.update();
        published
    }

    /// After the certificate may have changed.
    pub fn update(&self) -> io::Result<()> {
        let Some(file) = self.held.as_ref().map(disk::Lock::file) else { return Ok(()) };
        let key = self.server.identity.as_ref().map(|identity| identity.0.load_full());
        let certificate = key.as_ref().and_then(|key| key.cert.first()).map(hex::encode);
        let lines: Vec<_> = [self.server.url()].into_iter().chain(certificate).collect();
        let text = lines.join("\n");
        file.write_all_at(text.as_bytes(), 0)?;
        file.set_len(text.len() as u64)
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        let url = self.server.url();
        for path in [&self.url_file, &self.port_file] {
            if read_text(path).is_ok_and(|text| text.lines().next() == Some(&url)) {
                let _ = disk::remove(path);
            }
        }
    }
}

fn write(path: &Path, line: &str) -> io::Result<()> {
    path.parent().map_or(Ok(()), disk::create_folder)?;
    disk::replace(path, format!("{line}\n").as_bytes())
}
