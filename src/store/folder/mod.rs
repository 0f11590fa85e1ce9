//! The store in `state.dir`.

use std::path::{Path, PathBuf};
use std::{fs, io};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::envelope::format_of;
use super::{Change, Counts, Error, Result, Store, disk};
use crate::sync::blocking;

const USAGE_FORMAT: u64 = 1;

pub struct Folder {
    dir: PathBuf,
    account: String,
}

#[derive(Serialize, Deserialize)]
struct UsageFile {
    format: u64,
    counts: Counts,
}

impl Folder {
    pub fn new(dir: &Path, account: &str) -> Self {
        Self { dir: dir.to_owned(), account: account.to_owned() }
    }

    fn record(&self) -> PathBuf {
        self.dir.join(format!("account-{}.json", self.account))
    }

    fn usage(&self, month: &str) -> PathBuf {
        self.dir.join(format!("usage-{}-{month}.json", self.account))
    }

    /// Runs `work` under the folder's lock, in case another process uses the folder too.
    async fn locked<T: Send + 'static>(
        &self,
        path: PathBuf,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let dir = self.dir.clone();
        let outcome = blocking(move || {
            disk::create_folder(&dir)?;
            let lock = disk::open(&dir.join("lock"))?;
            lock.lock()?;
            work(&path)
        });
        outcome.await.map_err(|error| self.error(&error))
    }

    fn error(&self, cause: &io::Error) -> Error {
        Error(format!(
            "cannot use {}: {cause}; check that state.dir is a folder that this user may write",
            self.dir.display()
        ))
    }
}

#[async_trait]
impl Store for Folder {
    fn place(&self) -> String {
        self.record().display().to_string()
    }

    async fn read(&self) -> Result<Option<Vec<u8>>> {
        let path = self.record();
        blocking(move || disk::read(&path)).await.map_err(|error| self.error(&error))
    }

    async fn swap(&self, old: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        let (old, new) = (old.map(<[u8]>::to_vec), new.to_vec());
        let swap = move |path: &Path| match disk::read(path)? == old {
            true => disk::replace(path, &new).map(|()| true),
            false => Ok(false),
        };
        self.locked(self.record(), swap).await
    }

    async fn set_aside(&self, corrupt: &[u8]) -> Result<()> {
        let corrupt = Some(corrupt.to_vec());
        self.locked(self.record(), move |path| {
            if disk::read(path)? == corrupt { set_aside(path) } else { Ok(()) }
        })
        .await
    }

    async fn counts(&self, month: &str) -> Result<Counts> {
        let path = self.usage(month);
        blocking(move || read_usage(&path)).await.map_err(|error| self.error(&error))
    }

    async fn add(&self, month: &str, changes: &[Change]) -> Result<Counts> {
        let changes: Vec<_> =
            changes.iter().map(|change| (change.name.clone(), change.floor, change.add)).collect();
        let add = move |path: &Path| {
            let (mut counts, mut changed) = (read_usage(path)?, Counts::new());
            for (name, floor, add) in changes {
                let count = counts.entry(name.clone()).or_default();
                *count = floor.max(*count).saturating_add(add);
                changed.insert(name, *count);
            }
            disk::replace(path, &serde_json::to_vec(&UsageFile { format: USAGE_FORMAT, counts })?)?;
            Ok(changed)
        };
        self.locked(self.usage(month), add).await
    }
}

fn read_usage(path: &Path) -> io::Result<Counts> {
    let Some(bytes) = disk::read(path)? else { return Ok(Counts::new()) };
    if format_of(&bytes).is_some_and(|format| format > USAGE_FORMAT) {
        return Err(io::Error::other(format!(
            "{} is from a newer wme-proxy and is left as it is",
            path.display()
        )));
    }
    if let Ok(UsageFile { counts, .. }) = serde_json::from_slice(&bytes) {
        return Ok(counts);
    }
    warn!(file = %path.display(), "the usage file is corrupt; setting it aside and counting on");
    set_aside(path).map(|()| Counts::new())
}

fn set_aside(path: &Path) -> io::Result<()> {
    fs::rename(path, path.with_added_extension("corrupt"))
}
