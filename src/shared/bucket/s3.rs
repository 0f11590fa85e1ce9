//! S3, through the `object_store` crate.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{Error, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};

use super::objects::{BufferPool, Item, Objects, Result};
use super::transport::Transport;
use crate::base::outage::Heartbeat;
use crate::base::{Secret, printable};
use crate::config::Config;
use crate::net;

/// Characters kept of an error's cause: enough for a TLS failure with its cure.
const MAX_CAUSE: usize = 1000;

pub struct S3 {
    /// Deletes with a request for each object, which any S3 understands.
    store: AmazonS3,
    /// Deletes a thousand objects with one request, which some do not.
    bulk: AmazonS3,
    root: Path,
    buffers: BufferPool,
}

impl S3 {
    /// As `AmazonS3Builder::from_env` would make it, but without retries of its own.
    pub fn new(
        bucket: &str,
        root: &str,
        variables: &BTreeMap<String, Secret>,
        config: &Config,
    ) -> Result<Self> {
        let connector = config.upstream.connector().map_err(|error| cause(&error))?;
        let client = net::Client::new(&connector).map_err(|error| cause(&error))?;
        let mut builder = AmazonS3Builder::new();
        for (name, value) in variables {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                builder = builder.with_config(key, value.expose());
            }
        }
        let builder = builder
            .with_bucket_name(bucket)
            // Only an endpoint that the operator wrote with http:// is reached without TLS.
            .with_allow_http(true)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_http_connector(Transport { client, allows_http: false });
        let explain =
            |error| format!("{}; check the AWS_* variables", without_values(&error, variables));
        let store = builder.clone().with_disable_bulk_delete(true).build().map_err(explain)?;
        let bulk =
            builder.with_credentials(store.credentials().clone()).build().map_err(explain)?;
        Ok(Self { store, bulk, root: Path::from(root), buffers: BufferPool::default() })
    }

    fn path(&self, name: &str) -> Path {
        self.root.parts().chain(name.split('/').map(Into::into)).collect()
    }

    async fn delete_with(
        &self,
        store: &AmazonS3,
        names: &[String],
        heartbeat: &Heartbeat,
    ) -> Result<()> {
        let paths = Vec::from_iter(names.iter().map(|name| Ok(self.path(name))));
        call(async {
            let mut outcomes = store.delete_stream(stream::iter(paths).boxed());
            while let Some(outcome) = outcomes.next().await {
                heartbeat.beat();
                if !matches!(outcome, Err(Error::NotFound { .. })) {
                    outcome?;
                }
            }
            Ok(())
        })
        .await
    }
}

#[async_trait]
impl Objects for S3 {
    async fn get(&self, name: &str, most: usize, heartbeat: Heartbeat) -> Result<Option<Bytes>> {
        call(async {
            let object = match self.store.get(&self.path(name)).await {
                Err(Error::NotFound { .. }) => return Ok(None),
                Ok(object) if object.meta.size > most as u64 => return Ok(Some(Bytes::new())),
                object => object?,
            };
            let mut buffer = self.buffers.take(object.meta.size as usize);
            let mut chunks = object.into_stream();
            while let Some(chunk) = chunks.try_next().await? {
                heartbeat.beat();
                buffer.bytes.extend_from_slice(&chunk);
            }
            Ok(Some(Bytes::from_owner(buffer)))
        })
        .await
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        call(self.store.put(&self.path(name), bytes.into())).await.map(drop)
    }

    async fn list(&self, folder: &str, most: usize, heartbeat: Heartbeat) -> Result<Vec<Item>> {
        let folder = self.path(folder);
        let start = format!("{folder}/");
        let item = |object: ObjectMeta| {
            heartbeat.beat();
            let name = object.location.as_ref().strip_prefix(&start).unwrap_or_default().to_owned();
            Item {
                name,
                size: object.size,
                modified: SystemTime::from(object.last_modified).into(),
            }
        };
        call(self.store.list(Some(&folder)).map_ok(item).take(most).try_collect()).await
    }

    async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        let listing = call(self.store.list_with_delimiter(Some(&self.path(folder)))).await?;
        Ok(listing.common_prefixes.iter().filter_map(Path::filename).map(str::to_owned).collect())
    }

    async fn delete(&self, names: &[String], heartbeat: Heartbeat) -> Result<()> {
        if names.len() > 1 && self.delete_with(&self.bulk, names, &heartbeat).await.is_ok() {
            return Ok(());
        }
        self.delete_with(&self.store, names, &heartbeat).await
    }
}

/// The crate takes for granted that credentials fit in a header, and that replies make sense.
async fn call<T>(request: impl Future<Output = object_store::Result<T>>) -> Result<T> {
    let outcome = AssertUnwindSafe(request).catch_unwind().await;
    let outcome = outcome.map_err(|_| "its credentials or one of its replies are malformed")?;
    outcome.map_err(|error| cause(&error))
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
