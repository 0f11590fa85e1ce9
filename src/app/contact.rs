//! The two files in `state.dir` by which `wme-proxy admin` finds a running proxy.

use std::io;
use std::path::{Path, PathBuf};

use tracing::warn;

use crate::config::{self, Config, Origin, Secret, read_text};
use crate::store::disk;

pub const TOKEN_FILE: &str = "admin-token";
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
    let token = Secret::generate("wmea_")?;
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
    config::origin(read_text(&dir.join(URL_FILE)).ok()?.trim()).ok()
}

/// Removes the URL file when dropped, unless another proxy has written its own since.
pub struct Published(PathBuf, String);

pub fn publish(dir: &Path, url: String) -> Published {
    // The store reports a folder that cannot be written.
    let _ = write(&dir.join(URL_FILE), &url);
    Published(dir.join(URL_FILE), url)
}

impl Drop for Published {
    fn drop(&mut self) {
        if read_text(&self.0).is_ok_and(|text| text.trim() == self.1) {
            let _ = disk::remove(&self.0);
        }
    }
}

fn write(path: &Path, line: &str) -> io::Result<()> {
    path.parent().map_or(Ok(()), disk::create_folder)?;
    disk::replace(path, format!("{line}\n").as_bytes())
}
