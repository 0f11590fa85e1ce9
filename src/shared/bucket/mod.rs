//! The objects of one account below `downloads.cache_url`. A request that fails is sent again, and one
//! that is given up begins an outage.

mod folder;
mod objects;
#[cfg(feature = "bucket")]
mod s3;
#[cfg(feature = "bucket")]
mod transport;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use objects::{Item, Objects, Result};
use tokio::time::timeout;

use crate::base::blocking;
use crate::base::clock::{Clock, secs};
use crate::base::health::{Messages, Operation};
use crate::base::outage::{Heartbeat, Outages, RETRY_BUDGET};
use crate::config::{self, Config};

const PROBES: &str = "probe";
/// How long a check waits for a failure to pass, and anyone for what is of no consequence.
const BRIEFLY: Duration = secs(2);

/// A bucket or a shared folder.
pub struct Bucket {
    objects: Box<dyn Objects>,
    pub outages: Outages,
    /// This process's own, as R2 and GCS take only one write a second to a name.
    probe_name: String,
}

impl Bucket {
    /// The largest object that must fit: a mebibyte of a file, with its table and checksum.
    pub const BLOCK_OBJECT: usize = (1 << 20) + 16;

    /// `None` if there is none. Nothing is reached yet.
    pub fn open(
        config: &Config,
        clock: &Clock,
    ) -> std::result::Result<Option<Arc<Self>>, config::Error> {
        let Some(settings) = &config.downloads.cache_url else { return Ok(None) };
        let objects = connect(settings, config).map_err(|cause| {
            config::Error(format!("downloads.cache_url cannot be used: {cause}"))
        })?;
        let messages = Messages {
            failing: "cannot use downloads.cache_url; downloads pass it by until it works",
            mended: "downloads.cache_url works again",
        };
        let outages = Outages::new(messages, clock.clone());
        let probe_name = format!("{PROBES}/{:016x}", fastrand::u64(..));
        Ok(Some(Arc::new(Self { objects, outages, probe_name })))
    }

    pub fn error(&self) -> Option<String> {
        self.outages.error()
    }

    /// `None` if the object is missing. One of over `most` bytes comes back empty.
    pub async fn get(&self, name: &str, most: usize) -> Result<Option<Bytes>> {
        self.request(Operation::Read, |heartbeat| self.objects.get(name, most, heartbeat)).await
    }

    pub async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.request(Operation::Write, |_| self.objects.put(name, bytes.clone())).await
    }

    /// Writes a name that several replicas write. If the bucket refuses, as R2 and GCS do more than one
    /// write a second, what another has written may be enough.
    pub async fn put_shared(
        &self,
        name: &str,
        bytes: Bytes,
        is_enough: impl Fn(&[u8]) -> bool,
    ) -> Result<()> {
        let put = async |heartbeat| {
            let Err(cause) = self.objects.put(name, bytes.clone()).await else { return Ok(()) };
            let stored = self.objects.get(name, Self::BLOCK_OBJECT, heartbeat).await;
            stored.ok().flatten().filter(|stored| is_enough(stored)).map(drop).ok_or(cause)
        };
        self.request(Operation::Write, put).await
    }

    /// Tries once, for a name that many write and that needs only one of them.
    pub async fn touch(&self, name: &str, bytes: Bytes) {
        let _ = timeout(BRIEFLY, self.objects.put(name, bytes)).await;
    }

    /// Up to `most` objects at any depth, in any order.
    pub async fn list(&self, folder: &str, most: usize) -> Result<Vec<Item>> {
        self.request(Operation::Read, |heartbeat| self.objects.list(folder, most, heartbeat)).await
    }

    /// The names of the folders directly in this one.
    pub async fn folders(&self, folder: &str) -> Result<Vec<String>> {
        self.request(Operation::Read, |_| self.objects.folders(folder)).await
    }

    pub async fn delete(&self, names: &[String]) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        self.request(Operation::Write, |heartbeat| self.objects.delete(names, heartbeat)).await
    }

    /// In a file system, removes a folder that has no objects left.
    pub async fn remove_folder(&self, folder: &str) {
        let _ = timeout(BRIEFLY, self.objects.remove_folder(folder)).await;
    }

    /// Never returns.
    pub async fn keep_probing(&self) {
        self.outages.keep_probing(|| self.probe(RETRY_BUDGET)).await;
    }

    /// A brief probe that leaves no new folder. One that root made would lock the proxy's own user out.
    pub async fn probe_as_guest(&self) {
        let missing =
            timeout(BRIEFLY, self.objects.missing_folders(PROBES)).await.unwrap_or_default();
        self.probe(BRIEFLY).await;
        let _ =
            timeout(BRIEFLY, blocking(move || missing.iter().try_for_each(std::fs::remove_dir)))
                .await;
    }

    /// Lists, writes, reads and deletes as the cache does, and so begins or ends an outage.
    async fn probe(&self, most: Duration) {
        let Self { objects, outages, probe_name: name } = self;
        let budget = |operation| self.budget(operation).min(most);
        let list = |heartbeat| objects.list(PROBES, 1, heartbeat);
        if let Err(cause) = outages.retry(budget(Operation::Read), list).await {
            return outages.set(Operation::Read, Some(explain(&cause)));
        }
        let block = Bytes::from(vec![0; Self::BLOCK_OBJECT]);
        let written =
            outages.retry(budget(Operation::Write), |_| objects.put(name, block.clone())).await;
        if let Err(cause) = &written {
            outages.set(Operation::Write, Some(explain(cause)));
        }
        let get = |heartbeat| objects.get(name, block.len(), heartbeat);
        let read = outages.retry(budget(Operation::Read), get).await;
        let delete = |heartbeat| objects.delete(std::slice::from_ref(name), heartbeat);
        let deleted = outages.retry(budget(Operation::Write), delete).await;
        let is_lost = read.as_ref().is_ok_and(|read| read.as_ref() != Some(&block));
        let lost = is_lost.then(|| "it does not return what was written".to_owned());
        outages.set(Operation::Write, written.and(deleted).err().or(lost).as_deref().map(explain));
        outages.set(Operation::Read, read.err().as_deref().map(explain));
    }

    async fn request<T, F: Future<Output = Result<T>>>(
        &self,
        operation: Operation,
        send: impl Fn(Heartbeat) -> F,
    ) -> Result<T> {
        let outcome = self.outages.retry(self.budget(operation), send).await;
        outcome.inspect_err(|cause| self.outages.set(operation, Some(explain(cause))))
    }

    /// An outage has been waited for already.
    fn budget(&self, operation: Operation) -> Duration {
        let works = match operation {
            Operation::Read => self.outages.can_read(),
            _ => self.outages.can_write(),
        };
        if works { RETRY_BUDGET } else { Duration::ZERO }
    }
}

fn explain(cause: &str) -> String {
    format!(
        "cannot use downloads.cache_url: {cause}; check that it exists, has room and takes objects of \
         2 MiB, and that the proxy may list, read, write and delete there"
    )
}

fn connect(settings: &config::Bucket, config: &Config) -> Result<Box<dyn Objects>> {
    let account = format!("wme-proxy-{}", config.account_id());
    match settings {
        config::Bucket::Folder(path) => Ok(Box::new(folder::Folder::new(path.join(account)))),
        #[cfg(feature = "bucket")]
        config::Bucket::S3 { name, prefix, variables } => {
            Ok(Box::new(s3::S3::new(name, &format!("{prefix}/{account}"), variables, config)?))
        }
        #[cfg(not(feature = "bucket"))]
        config::Bucket::S3 { .. } => {
            Err("this build lacks the cargo feature `bucket`; use one that has it, or remove the setting".to_owned())
        }
    }
}
