//! Private files that are whole or absent, whenever the power fails.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

pub fn create_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Opens a file that holds no secret and that every process needs, creating it with mode 0600.
pub fn open(path: &Path) -> io::Result<File> {
    match options().open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        outcome => return outcome,
    }
    match create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => options().open(path),
        outcome => outcome.inspect(|file| hand_over(file, path.parent().unwrap_or(path))),
    }
}

fn create(path: &Path) -> io::Result<File> {
    options().create_new(true).open(path)
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

/// Gives a new file of root's to the owner of `like`. Otherwise `sudo wme-proxy check --online`
/// would leave files that lock the proxy's own user out.
fn hand_over(new: &File, like: &Path) {
    let is_roots = new.metadata().is_ok_and(|file| file.uid() == 0);
    if let Some(like) = like.metadata().ok().filter(|like| is_roots && like.uid() != 0) {
        let _ = fchown(new, Some(like.uid()), Some(like.gid()));
    }
}

/// The file keeps its owner. Callers keep two writers of one path apart.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_owned_like(path, bytes, path)
}

/// Like [`replace`], but what root writes goes to the owner of `like`.
pub fn replace_owned_like(path: &Path, bytes: &[u8], like: &Path) -> io::Result<()> {
    let draft = path.with_added_extension("tmp");
    // A leftover might have wider permissions.
    remove(&draft)?;
    let mut file = create(&draft)?;
    hand_over(&file, like);
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(&draft, path)?;
    sync_folder_of(path)
}

pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}

/// Like [`replace`], but a power failure may leave the file empty.
pub fn replace_unsynced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension("tmp");
    remove(&draft)?;
    create(&draft)?.write_all(bytes)?;
    fs::rename(&draft, path)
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

    /// Makes the file anew, so that no earlier holder is in the way.
    pub fn on_new(path: &Path) -> io::Result<Self> {
        remove(path)?;
        let file = create(path)?;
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
