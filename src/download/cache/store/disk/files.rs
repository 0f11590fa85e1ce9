//! The files in `downloads.cache_dir`. A copy is a sparse `.data` file, and a `.json` file that says
//! which of its bytes are good. All but `read_from_memory` blocks.
//!
//! Locks, dates and syncs are used where the file system allows them, and done without where not.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use hex::FromHex;
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use crate::base::clock::Time;
use crate::download::cache::store::manifest::{Manifest, Unreadable};
use crate::download::file::FileId;
use crate::store::disk;

const LOCK: &str = "downloads.lock";
/// In the order of removal.
const EXTENSIONS: [&str; 3] = ["json", "json.tmp", "data"];
const IN_USE: &str = "another process uses it, and each needs a folder of its own";

/// A copy that an earlier process left.
pub struct Found {
    pub file: FileId,
    pub stem: PathBuf,
    pub manifest: Manifest,
    /// When it was last used, having been found current.
    pub used_at: Time,
}

/// The path of a new copy's files, without their extensions. No name is used twice.
pub fn new_stem(dir: &Path, file: &FileId) -> PathBuf {
    dir.join(format!("{}-{:016x}", hex::encode(file), fastrand::u64(..)))
}

/// Keeps other processes out while the result is open, and tells [`is_held_by`] who has the folder.
pub fn lock(dir: &Path, owner: &str) -> io::Result<Option<File>> {
    disk::create_folder(dir)?;
    let Ok(file) = open_or_read(&dir.join(LOCK)) else { return Ok(None) };
    if matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
        return Err(io::Error::other(IN_USE));
    }
    let holder = format!("{} {owner}", std::process::id());
    let _ = file.set_len(0).and_then(|()| file.write_all_at(holder.as_bytes(), 0));
    Ok(Some(file))
}

/// Whether a running process of `owner` has the folder. Fails if another has it.
pub fn is_held_by(dir: &Path, owner: &str) -> io::Result<bool> {
    let Ok(file) = File::open(dir.join(LOCK)) else { return Ok(false) };
    if !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) {
        return Ok(false);
    }
    let holder = io::read_to_string(file)?;
    let process = holder
        .strip_suffix(owner)
        .and_then(|id| Pid::from_raw(id.trim().parse::<u32>().ok()?.try_into().ok()?));
    match process.map(test_kill_process) {
        None | Some(Err(Errno::SRCH)) => Err(io::Error::other(IN_USE)),
        Some(_) => Ok(true),
    }
}

/// Damaged copies are removed. Those of a newer format, or that cannot be read, are left alone.
pub fn load(dir: &Path, mut on_progress: impl FnMut()) -> io::Result<Vec<Found>> {
    let stems = fs::read_dir(dir)?.filter_map(|entry| stem_of(&entry.ok()?.path()));
    let load = |(file, stem): (FileId, PathBuf)| {
        on_progress();
        let json = disk::read(&stem.with_extension("json")).ok()?.unwrap_or_default();
        match (Manifest::parse(&json), fs::metadata(stem.with_extension("data"))) {
            (Err(Unreadable::Newer), _) => None,
            (Ok(manifest), Ok(data)) if manifest.held.end() <= Some(data.len()) => {
                Some(Found { file, stem, manifest, used_at: data.modified().ok()?.into() })
            }
            _ => remove(&stem).ok().and(None),
        }
    };
    Ok(BTreeSet::from_iter(stems).into_iter().filter_map(load).collect())
}

/// Opens a copy whose bytes reach to `length`, or makes it if that is 0.
pub fn open(stem: &Path, length: u64, used_at: Time) -> io::Result<File> {
    let path = stem.with_extension("data");
    if length > 0 {
        check_length(&fs::metadata(&path)?, length)?;
    }
    let file = open_or_read(&path)?;
    set_date(&file, used_at);
    Ok(file)
}

/// After a restart, the date orders evictions and says how stale the copy may be.
pub fn set_date(file: &File, used_at: Time) {
    let _ = file.set_modified(UNIX_EPOCH + (used_at - Time::default()));
}

/// Should someone have shortened the file from `length`, a write would leave a hole that reads as zeros.
pub fn write(file: &File, length: u64, at: u64, bytes: &[u8]) -> io::Result<()> {
    check_length(&file.metadata()?, length)?;
    file.write_all_at(bytes, at)
}

/// The data must be synced first, so that no crash can make the manifest lie.
pub fn save(stem: &Path, manifest: &[u8]) -> io::Result<()> {
    let draft = stem.with_extension("json.tmp");
    disk::remove(&draft)?;
    let file = disk::open(&draft)?;
    file.write_all_at(manifest, 0)?;
    sync(&file)?;
    fs::rename(draft, stem.with_extension("json"))
}

pub fn remove(stem: &Path) -> io::Result<()> {
    EXTENSIONS.into_iter().try_for_each(|extension| disk::remove(&stem.with_extension(extension)))
}

/// Makes a small copy of no file, and removes it. A full disk passes, as eviction is the cure for that.
pub fn probe(dir: &Path) -> io::Result<()> {
    let stem = new_stem(dir, &FileId::default());
    let written = disk::open(&stem.with_extension("data")).and_then(|file| {
        write(&file, 0, 0, &[0; 4096])?;
        sync(&file)?;
        save(&stem, &[])
    });
    let removed = remove(&stem);
    written.or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) }).and(removed)
}

/// How many more bytes the disk has room for. Some file systems do not say.
pub fn free(dir: &Path) -> Option<u64> {
    let disk = rustix::fs::statvfs(dir).ok().filter(|disk| disk.f_blocks > 0)?;
    Some(disk.f_bavail.saturating_mul(disk.f_frsize))
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Whether someone has shortened or deleted a copy.
pub fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::NotFound)
}

/// Reads what the kernel has in memory, which never blocks. Handing each read to another thread
/// would cost as much as the read itself.
#[cfg(target_os = "linux")]
pub fn read_from_memory(file: &File, buffer: &mut [u8], at: u64) -> usize {
    use rustix::io::{ReadWriteFlags, preadv2};
    preadv2(file, &mut [io::IoSliceMut::new(buffer)], at, ReadWriteFlags::NOWAIT).unwrap_or(0)
}

#[cfg(not(target_os = "linux"))]
pub fn read_from_memory(_: &File, _: &mut [u8], _: u64) -> usize {
    0
}

/// A folder that takes no writes can still serve what it has.
fn open_or_read(path: &Path) -> io::Result<File> {
    disk::open(path).or_else(|error| File::open(path).map_err(|_| error))
}

pub fn sync(file: &File) -> io::Result<()> {
    match file.sync_data() {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            Ok(())
        }
        outcome => outcome,
    }
}

fn check_length(file: &fs::Metadata, length: u64) -> io::Result<()> {
    if file.len() < length {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "a cached file was shortened"));
    }
    Ok(())
}

/// `None` unless the file is part of a copy.
fn stem_of(path: &Path) -> Option<(FileId, PathBuf)> {
    let (stem, extension) = path.file_name()?.to_str()?.split_once('.')?;
    let (file, random) = stem.split_once('-')?;
    <[u8; 8]>::from_hex(random).ok().filter(|_| EXTENSIONS.contains(&extension))?;
    Some((FileId::from_hex(file).ok()?, path.with_file_name(stem)))
}
