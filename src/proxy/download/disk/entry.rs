//! One cached version of a file: a sparse `.data` file, and a `.json` file that says which bytes of
//! it are good. The second is written only after the first is synced, so no crash can make it lie.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::progress::Progress;
use crate::clock::Time;
use crate::proxy::download::link::FileId;
use crate::proxy::download::range::Version;
use crate::store::{disk, format_of};
use crate::sync::{blocking, lock};

const FORMAT: u64 = 1;

pub struct Entry {
    pub version: Version,
    pub state: Mutex<State>,
    /// Signals any change of `state`.
    pub changed: watch::Sender<()>,
    /// The files' path without its extension.
    stem: PathBuf,
    /// Held while the files are saved or removed. The bytes held at the last save.
    saved: Mutex<u64>,
}

#[derive(Default)]
pub struct State {
    pub progress: Progress,
    /// The headers that storage described the content with.
    pub headers: Vec<(String, String)>,
    pub used_at: Time,
    /// Bytes fetched and not yet sent to anyone. Sending those saves nothing.
    pub unserved: u64,
    /// The latest fills that failed.
    pub failed: Vec<u64>,
    pub removed: bool,
}

#[derive(Serialize, Deserialize)]
struct Description {
    format: u64,
    #[serde(flatten)]
    version: Version,
    headers: Vec<(String, String)>,
    held: Vec<(u64, u64)>,
}

impl Entry {
    /// The random part of the name keeps it apart from a removed entry that is still being read.
    pub fn new(dir: &Path, file: FileId, version: Version) -> Self {
        Self::at(
            dir.join(format!("{}-{:016x}", hex::encode(file), fastrand::u64(..))),
            version,
            State::default(),
        )
    }

    /// The file that a name in the folder belongs to, unless the name is not one of ours.
    pub fn owner(name: &str) -> Option<(FileId, &str)> {
        let (stem, extension) = name.split_once('.')?;
        let (file, random) = stem.split_once('-')?;
        let ours = random.len() == 16 && matches!(extension, "data" | "json" | "json.tmp");
        Some((hex::FromHex::from_hex(file).ok()?, stem)).filter(|_| ours)
    }

    /// `None` for files of a newer format, which are left alone, and for damaged ones, which go.
    pub fn load(stem: PathBuf) -> io::Result<Option<Self>> {
        let json = disk::read(&stem.with_extension("json"))?.unwrap_or_default();
        if format_of(&json).is_some_and(|format| format > FORMAT) {
            return Ok(None);
        }
        let found = serde_json::from_slice::<Description>(&json)
            .ok()
            .zip(fs::metadata(stem.with_extension("data")).ok());
        let sound = |(description, data): &(Description, fs::Metadata)| {
            description.held.iter().all(|(_, end)| *end <= data.len().min(description.version.size))
        };
        let Some((description, data)) = found.filter(sound) else {
            return remove_files(&stem).map(|()| None);
        };
        let mut state = State {
            headers: description.headers,
            used_at: data.modified()?.into(),
            ..State::default()
        };
        description
            .held
            .into_iter()
            .for_each(|(start, end)| state.progress.held.insert(start..end));
        Ok(Some(Self::at(stem, description.version, state)))
    }

    pub async fn open(self: &Arc<Self>) -> io::Result<File> {
        let this = self.clone();
        blocking(move || {
            let (_files, path) = (lock(&this.saved), this.stem.with_extension("data"));
            let (removed, held) = this.inspect(|state| {
                (state.removed, state.progress.held.ranges().last().map(|span| span.end))
            });
            // If someone deleted or shortened the file, its holes would read as zeros.
            if removed
                || held.is_some_and(|end| !fs::metadata(&path).is_ok_and(|data| data.len() >= end))
            {
                return Err(io::Error::other("the cached file is gone"));
            }
            let file = disk::open(&path)?;
            // This is what orders evictions after a restart.
            file.set_modified(std::time::SystemTime::now())?;
            Ok(file)
        })
        .await
    }

    pub fn inspect<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&lock(&self.state))
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = change(&mut lock(&self.state));
        self.changed.send_replace(());
        outcome
    }

    /// Makes what has been written so far survive a crash.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        let this = self.clone();
        blocking(move || {
            let mut saved = lock(&this.saved);
            let (removed, held, headers) = this.inspect(|state| {
                (state.removed, state.progress.held.clone(), state.headers.clone())
            });
            if removed || held.bytes() == *saved {
                return Ok(());
            }
            File::open(this.stem.with_extension("data"))?.sync_data()?;
            let ranges = held.ranges().iter().map(|span| (span.start, span.end)).collect();
            let description = Description {
                format: FORMAT,
                version: this.version.clone(),
                headers,
                held: ranges,
            };
            disk::replace(&this.stem.with_extension("json"), &serde_json::to_vec(&description)?)?;
            *saved = held.bytes();
            Ok(())
        })
        .await
    }

    /// Blocks. `removed` is already set.
    pub fn delete(&self) -> io::Result<()> {
        let _files = lock(&self.saved);
        remove_files(&self.stem)
    }

    fn at(stem: PathBuf, version: Version, state: State) -> Self {
        let saved = Mutex::new(state.progress.held.bytes());
        Self { version, state: Mutex::new(state), changed: watch::Sender::default(), stem, saved }
    }
}

fn remove_files(stem: &Path) -> io::Result<()> {
    ["json", "json.tmp", "data"]
        .into_iter()
        .try_for_each(|extension| disk::remove(&stem.with_extension(extension)))
}
