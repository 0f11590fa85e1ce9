//! The `object_store` crate, for S3 and for a folder.

use std::collections::BTreeMap;
use std::io::Read;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    BackoffConfig, Error, GetResult, GetResultPayload, ObjectStore, ObjectStoreExt, RetryConfig,
};
use tokio::sync::Semaphore;

use super::transport::Transport;
use super::{Item, ObjectResult, Objects};
use crate::base::{Secret, blocking, printable};
use crate::config;
use crate::config::Config;
use crate::net;

/// A file system that hangs keeps a thread for each call, and the runtime has only so many.
const FOLDER_CALLS: usize = 64;
/// Characters kept of an error's cause: enough for a TLS failure with its cure.
const MAX_CAUSE: usize = 1000;

struct Client {
    store: Arc<dyn ObjectStore>,
    root: Path,
    folder: Option<Folder>,
}

struct Folder {
    root: PathBuf,
    calls: Arc<Semaphore>,
}

pub(super) fn open(
    settings: &config::Bucket,
    config: &Config,
) -> Result<Box<dyn Objects>, config::Error> {
    let unusable =
        |cause: String| config::Error(format!("downloads.cache_url cannot be used: {cause}"));
    let account = format!("wme-proxy-{}", config.account_id());
    Ok(Box::new(match settings {
        config::Bucket::S3 { name, prefix, variables } => {
            let connector = config.upstream.connector().map_err(|error| unusable(cause(&error)))?;
            let client = net::Client::new(&connector).map_err(|error| unusable(cause(&error)))?;
            let store = s3(name, variables, client).build().map_err(|error| {
                unusable(format!(
                    "{}; check the AWS_* variables",
                    without_values(&error, variables)
                ))
            })?;
            let root = Path::from(format!("{prefix}/{account}"));
            Client { store: Arc::new(store), root, folder: None }
        }
        config::Bucket::Folder(path) => {
            let path = path.join(account);
            let root = Path::from_absolute_path(&path).map_err(|error| unusable(cause(&error)))?;
            let folder = Folder { root: path, calls: Arc::new(Semaphore::new(FOLDER_CALLS)) };
            Client { store: Arc::new(LocalFileSystem::new()), root, folder: Some(folder) }
        }
    }))
}

/// As `AmazonS3Builder::from_env` would make it, with retries that fit a reader's timeout.
fn s3(bucket: &str, variables: &BTreeMap<String, Secret>, client: net::Client) -> AmazonS3Builder {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in variables {
        if let Ok(key) = name.to_ascii_lowercase().parse() {
            builder = builder.with_config(key, value.expose());
        }
    }
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_millis(300),
        base: 2.0,
    };
    builder
        .with_bucket_name(bucket)
        // Only an endpoint that the operator wrote with http:// is reached without TLS.
        .with_allow_http(true)
        .with_retry(RetryConfig { backoff, max_retries: 3, retry_timeout: Duration::from_secs(30) })
        .with_http_connector(Transport { client, allows_http: false })
}

impl Client {
    fn path(&self, name: &str) -> Path {
        self.root.parts().chain(name.split('/').map(Into::into)).collect()
    }

    /// For a folder, a call keeps its place until it has really ended, though its caller gives up.
    async fn call<T, F>(&self, work: impl FnOnce(Arc<dyn ObjectStore>) -> F) -> ObjectResult<T>
    where
        T: Send + 'static,
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        // The crate takes for granted that credentials fit in a header, and that replies make sense.
        let work = AssertUnwindSafe(work(self.store.clone())).catch_unwind();
        let outcome = match &self.folder {
            None => work.await,
            Some(folder) => {
                let place = folder.calls.clone().acquire_owned().await;
                let task = tokio::spawn(async move {
                    let _place = place;
                    work.await
                });
                task.await.map_err(|error| cause(&error))?
            }
        };
        let outcome = outcome.map_err(|_| "its credentials or one of its replies are malformed")?;
        outcome.map_err(|error| cause(&error))
    }
}

#[async_trait]
impl Objects for Client {
    async fn get(&self, name: &str, most: usize) -> ObjectResult<Option<Bytes>> {
        let path = self.path(name);
        self.call(|store| async move {
            match store.get(&path).await {
                Ok(object) if object.meta.size > most as u64 => Ok(Some(Bytes::new())),
                Ok(object) => read(object).await.map(Some),
                Err(Error::NotFound { .. }) => Ok(None),
                Err(error) => Err(error),
            }
        })
        .await
    }

    async fn put(&self, name: &str, bytes: Bytes) -> ObjectResult<()> {
        let path = self.path(name);
        self.call(|store| async move { store.put(&path, bytes.into()).await.map(drop) }).await
    }

    async fn list(&self, folder: &str, most: usize) -> ObjectResult<Vec<Item>> {
        let folder = self.path(folder);
        let start = format!("{folder}/");
        let item = move |object: object_store::ObjectMeta| {
            let name = object.location.as_ref().strip_prefix(&start).unwrap_or_default().to_owned();
            Item {
                name,
                size: object.size,
                modified: SystemTime::from(object.last_modified).into(),
            }
        };
        self.call(|store| store.list(Some(&folder)).map_ok(item).take(most).try_collect()).await
    }

    async fn folders(&self, folder: &str) -> ObjectResult<Vec<String>> {
        let folder = self.path(folder);
        let listing = self
            .call(|store| async move { store.list_with_delimiter(Some(&folder)).await })
            .await?;
        let names = listing.common_prefixes.iter().filter_map(Path::filename);
        Ok(names.map(str::to_owned).collect())
    }

    async fn delete(&self, names: &[String]) -> ObjectResult<()> {
        let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
        self.call(|store| async move {
            let mut outcomes = store.delete_stream(stream::iter(paths).boxed());
            while let Some(outcome) = outcomes.next().await {
                if !matches!(outcome, Err(Error::NotFound { .. })) {
                    outcome?;
                }
            }
            Ok(())
        })
        .await
    }

    async fn tidy(&self, folder: &str) {
        let Some(path) = self.place_of(folder) else { return };
        let tidy = async move {
            let _ = blocking(move || remove_drafts_and_folder(&path)).await;
            Ok(())
        };
        let _ = self.call(|_| tidy).await;
    }

    fn place_of(&self, folder: &str) -> Option<PathBuf> {
        self.folder.as_ref().map(|Folder { root, .. }| root.join(folder))
    }
}

/// The crate would allocate a file's bytes on the thread that reads them. mimalloc is slow to take memory
/// back to a thread that allocates so seldom, and each of dozens would keep 100 MiB.
async fn read(object: GetResult) -> object_store::Result<Bytes> {
    let GetResultPayload::File(mut file, _) = object.payload else { return object.bytes().await };
    let length = object.meta.size;
    let mut bytes = Vec::with_capacity(length as usize + 1);
    let read = move || file.by_ref().take(length).read_to_end(&mut bytes).map(|_| bytes.into());
    blocking(read).await.map_err(|error| Error::Generic { store: "folder", source: error.into() })
}

/// The crate writes `NAME#N` and renames it. It does not list what a crash left of those.
fn remove_drafts_and_folder(folder: &std::path::Path) -> std::io::Result<()> {
    for item in std::fs::read_dir(folder)?.flatten() {
        let name = item.file_name();
        let number = name.to_str().and_then(|name| name.split_once('#'));
        let is_draft = number.is_some_and(|(name, number)| {
            name.parse::<u64>().is_ok() && number.parse::<u64>().is_ok()
        });
        if is_draft {
            std::fs::remove_file(item.path())?;
        }
    }
    std::fs::remove_dir(folder)
}

/// The outer errors quote URLs, and one for credentials has a token in its query.
fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    let text = net::root_cause(error);
    let text = text.replace("Server returned non-2xx status code:", "it answered");
    printable(text.trim_end_matches([':', ' '])).chars().take(MAX_CAUSE).collect()
}

fn without_values(error: &Error, variables: &BTreeMap<String, Secret>) -> String {
    let secrets =
        variables.iter().filter(|(name, _)| name.contains("KEY") || name.contains("TOKEN"));
    secrets.fold(cause(error), |text, (_, value)| text.replace(value.expose(), "(hidden)"))
}
