//! The files that say where streams stood.

use std::fs;
use std::io;
use std::time::Duration;

use super::Files;
use crate::store::{LASTING_POSITIONS, disk};

pub fn read(files: &Files, name: &str) -> io::Result<Option<Vec<u8>>> {
    disk::read(&files.positions().join(name))
}

/// Writes the file only if it is still `old`, and says whether it was.
pub fn swap(files: &Files, name: &str, old: Option<&[u8]>, new: &[u8]) -> io::Result<bool> {
    let _lock = files.lock()?;
    disk::create_folder(&files.positions())?;
    let is_unchanged = read(files, name)?.as_deref() == old;
    if is_unchanged {
        // A shutdown writes many at once, and has no time to sync them.
        let lasts = name.starts_with(LASTING_POSITIONS);
        let replace = if lasts { disk::replace } else { disk::replace_unsynced };
        replace(&files.positions().join(name), new)?;
    }
    Ok(is_unchanged)
}

/// Removes the files that were last written longer ago than `life`, but for the lasting ones.
pub fn sweep(files: &Files, life: Duration) -> io::Result<()> {
    let _lock = files.lock()?;
    for item in fs::read_dir(files.positions()).into_iter().flatten() {
        let item = item?;
        let lasts = item.file_name().to_string_lossy().starts_with(LASTING_POSITIONS);
        if !lasts && item.metadata()?.modified()?.elapsed().is_ok_and(|age| age > life) {
            disk::remove(&item.path())?;
        }
    }
    Ok(())
}
