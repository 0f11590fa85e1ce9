//! A `file://` folder as a bucket. An object is written as `NAME#NUMBER` and then renamed.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use bytes::Bytes;

use super::objects::{BufferPool, Item, Objects, Result};
use crate::base::ThreadShare;
use crate::base::outage::Heartbeat;

pub struct Folder {
    root: PathBuf,
    threads: ThreadShare,
    buffers: BufferPool,
}

impl Folder {
    pub fn new(root: PathBuf) -> Self {
        Self { root, threads: ThreadShare::default(), buffers: BufferPool::default() }
    }

    async fn at<T: Send + 'static>(
        &self,
        name: &str,
        work: impl FnOnce(PathBuf) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.root.join(name);
        self.threads.run(move || work(path)).await.map_err(|error| error.to_string())
    }
}

#[async_trait]
impl Objects for Folder {
    async fn get(&self, name: &str, most: usize, _: Heartbeat) -> Result<Option<Bytes>> {
        let mut buffer = self.buffers.take(most + 1);
        self.at(name, move |path| {
            let Some(file) = unless_missing(File::open(path))? else { return Ok(None) };
            let length = file.take(most as u64 + 1).read_to_end(&mut buffer.bytes)?;
            Ok(Some(if length > most { Bytes::new() } else { Bytes::from_owner(buffer) }))
        })
        .await
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.at(name, move |path| {
            let draft = PathBuf::from(format!("{}#{}", path.display(), fastrand::u64(..)));
            let write = || {
                if unless_missing(fs::write(&draft, &bytes))?.is_none() {
                    path.parent().map_or(Ok(()), fs::create_dir_all)?;
                    fs::write(&draft, &bytes)?;
                }
                fs::rename(&draft, &path)
            };
            write().inspect_err(|_| drop(fs::remove_file(&draft)))
        })
        .await
    }

    async fn list(&self, folder: &str, most: usize, heartbeat: Heartbeat) -> Result<Vec<Item>> {
        self.at(folder, move |top| {
            let mut items = Vec::new();
            let mut folders = vec![top.clone()];
            while let Some(folder) = folders.pop() {
                for entry in unless_missing(fs::read_dir(folder))?.into_iter().flatten() {
                    let path = entry?.path();
                    let Some(metadata) = unless_missing(path.symlink_metadata())? else { continue };
                    heartbeat.beat();
                    if metadata.is_dir() {
                        folders.push(path);
                    } else if items.len() == most {
                        return Ok(items);
                    } else if !is_a_draft(&path) {
                        let name = path.strip_prefix(&top).unwrap_or(&path).display().to_string();
                        items.push(Item {
                            name,
                            size: metadata.len(),
                            modified: metadata.modified()?.into(),
                        });
                    }
                }
            }
            Ok(items)
        })
        .await
    }

    async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        self.at(folder, |path| {
            let entries = unless_missing(fs::read_dir(path))?.into_iter().flatten().flatten();
            let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            Ok(folders.filter_map(|entry| entry.file_name().into_string().ok()).collect())
        })
        .await
    }

    async fn delete(&self, names: &[String], heartbeat: Heartbeat) -> Result<()> {
        let names = names.to_vec();
        self.at("", move |root| {
            for name in names {
                unless_missing(fs::remove_file(root.join(name)))?;
                heartbeat.beat();
            }
            Ok(())
        })
        .await
    }

    async fn remove_folder(&self, folder: &str) {
        let remove = |folder: PathBuf| {
            let paths = fs::read_dir(&folder)?.flatten().map(|entry| entry.path());
            paths.filter(|path| is_a_draft(path)).try_for_each(fs::remove_file)?;
            fs::remove_dir(folder)
        };
        let _ = self.at(folder, remove).await;
    }

    async fn missing_folders(&self, folder: &str) -> Vec<PathBuf> {
        let find = |path: PathBuf| {
            Ok(path.ancestors().take_while(|folder| !folder.exists()).map(Path::to_owned).collect())
        };
        self.at(folder, find).await.unwrap_or_default()
    }
}

fn is_a_draft(path: &Path) -> bool {
    let number = path.to_str().and_then(|path| path.rsplit_once('#'));
    number.is_some_and(|(_, number)| number.parse::<u64>().is_ok())
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
