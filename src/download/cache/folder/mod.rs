//! The volume in `downloads.cache_dir`. A copy is a sparse `.data` file, and a `.json` file that
//! says which bytes of it are good.

mod data;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use data::Data;
use hex::FromHex;

use super::manifest::{self, Unreadable};
use super::volume::{Blob, Error, Found, Name, Volume};
use crate::base::blocking;
use crate::base::clock::Time;
use crate::store::disk;

/// In the order of removal.
const EXTENSIONS: [&str; 3] = ["json", "json.tmp", "data"];

pub struct Folder {
    dir: PathBuf,
    /// Keeps a second process out.
    _lock: File,
}

impl Folder {
    /// Blocks. Damaged copies are removed, and those of a newer format are left alone.
    pub fn open(dir: &Path) -> io::Result<(Self, Vec<Found>)> {
        disk::create_folder(dir)?;
        let lock = disk::open(&dir.join("downloads.lock"))?;
        lock.try_lock()
            .map_err(|_| io::Error::other("another process uses it; give each its own folder"))?;
        let folder = Self { dir: dir.to_owned(), _lock: lock };
        let names = fs::read_dir(dir)?.filter_map(|item| name_of(item.ok()?.file_name().to_str()?));
        let mut found = Vec::new();
        for name in names.collect::<BTreeSet<_>>() {
            found.extend(folder.load(name)?);
        }
        Ok((folder, found))
    }

    fn load(&self, name: Name) -> io::Result<Option<Found>> {
        let stem = self.stem(name);
        let json = disk::read(&stem.with_extension("json"))?.unwrap_or_default();
        match (manifest::parse(&json), fs::metadata(stem.with_extension("data"))) {
            (Err(Unreadable::Newer), _) => Ok(None),
            (Ok(manifest), Ok(data)) if manifest.held.end() <= Some(data.len()) => {
                Ok(Some(Found { name, manifest, used_at: data.modified()?.into() }))
            }
            _ => remove_files(&stem).map(|()| None),
        }
    }

    /// The path of a copy's files, without their extensions.
    fn stem(&self, name: Name) -> PathBuf {
        self.dir.join(format!("{}-{}", hex::encode(name.file), hex::encode(name.random)))
    }
}

#[async_trait]
impl Volume for Folder {
    async fn open(&self, name: Name, length: u64, used_at: Time) -> Result<Arc<dyn Blob>, Error> {
        let stem = self.stem(name);
        Ok(Arc::new(blocking(move || Data::open(stem, length, used_at)).await?))
    }

    async fn remove(&self, name: Name) -> Result<(), Error> {
        let stem = self.stem(name);
        Ok(blocking(move || remove_files(&stem)).await?)
    }

    async fn free(&self) -> Option<u64> {
        let dir = self.dir.clone();
        let disk = blocking(move || Ok(rustix::fs::statvfs(dir)?)).await.ok()?;
        // Some file systems report no size at all.
        (disk.f_blocks > 0).then(|| disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

/// `None` unless the file is one of ours.
fn name_of(file_name: &str) -> Option<Name> {
    let (stem, extension) = file_name.split_once('.')?;
    let (file, random) = stem.split_once('-')?;
    let name =
        Name { file: FromHex::from_hex(file).ok()?, random: FromHex::from_hex(random).ok()? };
    EXTENSIONS.contains(&extension).then_some(name)
}

fn remove_files(stem: &Path) -> io::Result<()> {
    EXTENSIONS.into_iter().try_for_each(|extension| disk::remove(&stem.with_extension(extension)))
}
