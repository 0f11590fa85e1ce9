//! Private files that are whole or absent, whenever the power fails.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

pub fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Opens for reading and writing, creating with mode 0600.
pub fn open(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    match options.open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        outcome => return outcome,
    }
    match options.clone().create_new(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => options.open(path),
        outcome => outcome.inspect(|file| give_to_folders_owner(file, path)),
    }
}

/// Or `sudo wme-proxy check --online` would leave files that lock the proxy's own user out.
fn give_to_folders_owner(new: &File, path: &Path) {
    let is_roots = new.metadata().is_ok_and(|file| file.uid() == 0);
    let folder = path.parent().and_then(|folder| folder.metadata().ok());
    if let Some(folder) = folder.filter(|folder| is_roots && folder.uid() != 0) {
        let _ = fchown(new, Some(folder.uid()), Some(folder.gid()));
    }
}

/// Callers keep two writers of one path apart.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension("tmp");
    // A leftover might have wider permissions.
    remove(&draft)?;
    let mut file = open(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

/// A lock that is released when dropped.
pub struct Lock(File);

impl Lock {
    /// Waits for the file's exclusive lock, making the file and its folder if need be.
    pub fn take(path: &Path) -> io::Result<Self> {
        let file = open(path).or_else(|_| {
            path.parent().map_or(Ok(()), create_folder)?;
            open(path)
        })?;
        file.lock()?;
        Ok(Self(file))
    }

    pub fn on_folder(path: &Path) -> io::Result<Self> {
        create_folder(path)?;
        let folder = File::open(path)?;
        folder.lock()?;
        Ok(Self(folder))
    }

    pub fn file(&self) -> &File {
        &self.0
    }
}

/// Closing is not enough: a child process that is being started holds a copy of the descriptor.
impl Drop for Lock {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

pub fn set_aside(path: &Path) -> io::Result<()> {
    fs::rename(path, path.with_added_extension("corrupt"))
}

pub fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}
