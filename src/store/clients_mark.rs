//! The file in `state.dir` that says that clients have been stored. It keeps a proxy closed that starts on an
//! emptied store. With Redis, it also has the hash of the folder's clients that were carried over.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::folder::Files;
use super::{Document, Error, Legacy, Result, disk};
use crate::base::{blocking, sha256};
use crate::config::Config;

const LIMIT: Duration = Duration::from_secs(2);

pub struct ClientsMark {
    path: PathBuf,
    files: Arc<Files>,
    /// Whether the store is Redis, so that clients in the folder are from before.
    carries_over: bool,
}

impl ClientsMark {
    pub fn new(config: &Config) -> Self {
        let files = Arc::new(Files::new(&config.state.store_dir, &config.account_id()));
        Self { path: config.clients_mark(), files, carries_over: config.state.redis_url.is_some() }
    }

    /// Whether the mark is there, and the folder's clients if they have yet to be carried over.
    pub async fn read(&self) -> Result<(bool, Option<Legacy>)> {
        self.run(|mark, legacy| {
            // With Redis the folder need not be ours, so one that is closed to us has neither file.
            let mark = if mark.exists() { disk::read(&mark)? } else { None };
            Ok((mark.is_some(), legacy.filter(|legacy| mark != Some(receipt(legacy)))))
        })
        .await
    }

    pub async fn write(&self) -> Result<()> {
        let files = self.files.clone();
        self.run(move |mark, legacy| {
            let _lock = files.lock()?;
            disk::replace(&mark, &legacy.as_ref().map(receipt).unwrap_or_default())
        })
        .await
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(PathBuf, Option<Legacy>) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let mark = self.path.clone();
        let legacy = self.carries_over.then(|| self.files.document(Document::Clients));
        let work = blocking(move || {
            let read = |path: PathBuf| {
                std::fs::read(&path)
                    .map(|record| Legacy { place: path.display().to_string(), record })
            };
            work(mark, legacy.filter(|path| path.exists()).map(read).transpose()?)
        });
        let outcome = timeout(LIMIT, work).await.unwrap_or_else(|late| Err(late.into()));
        outcome.map_err(|cause| {
            Error::Refused(format!(
                "cannot use the clients' files in state.dir: {cause}; check that this user may read and write them"
            ))
        })
    }
}

fn receipt(legacy: &Legacy) -> Vec<u8> {
    hex::encode(sha256(&legacy.record)).into_bytes()
}
