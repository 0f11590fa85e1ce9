//! The names of one account's files in the state folder.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::de::DeserializeOwned;

use super::live::Live;
use super::usage::{MonthFiles, raise};
use crate::store::disk::{self, Lock};
use crate::store::{Counts, Document, format_of};

pub struct Files {
    dir: PathBuf,
    account: String,
}

impl Files {
    pub fn new(dir: &Path, account: &str) -> Self {
        Self { dir: dir.to_owned(), account: account.to_owned() }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn record(&self) -> PathBuf {
        self.document(Document::Account)
    }

    pub fn document(&self, document: Document) -> PathBuf {
        self.dir.join(format!("{}-{}.json", document.name(), self.account))
    }

    /// A folder. Its name has the version of the reports' format.
    pub fn reports(&self) -> PathBuf {
        self.dir.join(format!("reports-1-{}", self.account))
    }

    pub fn live(&self) -> PathBuf {
        self.dir.join(format!("live-{}.json", self.account))
    }

    pub fn presence(&self) -> PathBuf {
        self.dir.join(format!("presence-{}", self.account))
    }

    pub fn carried_over(&self) -> PathBuf {
        self.dir.join(format!("carried-over-{}.json", self.account))
    }

    /// A folder.
    pub fn positions(&self) -> PathBuf {
        self.dir.join(format!("positions-{}", self.account))
    }

    pub fn probe(&self) -> PathBuf {
        self.dir.join("probe")
    }

    pub fn usage(&self, month: &str) -> PathBuf {
        self.dir.join(format!("usage-{}-{month}.json", self.account))
    }

    /// Keeps other processes from writing the record or the usage.
    pub fn lock(&self) -> io::Result<Lock> {
        Lock::take(&self.dir.join("lock"))
    }

    /// The months that have a usage file, in order.
    pub fn months(&self) -> io::Result<Vec<String>> {
        let prefix = format!("usage-{}-", self.account);
        let mut months = Vec::new();
        for item in fs::read_dir(&self.dir)? {
            let name = item?.file_name();
            let month = name.to_str().and_then(|name| name.strip_prefix(&prefix));
            months.extend(month.and_then(|rest| rest.strip_suffix(".json")).map(str::to_owned));
        }
        months.sort();
        Ok(months)
    }

    /// The usage, with the budgets that a killed process had not yet written there.
    pub fn read_all_counts(&self, month: &str) -> io::Result<Counts> {
        let mut counts = MonthFiles::read(self, month)?.totals;
        let bytes = disk::read(&self.live())?.unwrap_or_default();
        raise(&mut counts, Live::parse(self, &bytes)?.budgets(month).clone());
        Ok(counts)
    }
}

/// `None` if it is corrupt. A newer format is an error, so that it is never overwritten.
pub fn parse<T: DeserializeOwned>(path: &Path, bytes: &[u8], format: u64) -> io::Result<Option<T>> {
    if format_of(bytes).is_some_and(|found| found > format) {
        let path = path.display();
        return Err(io::Error::other(format!(
            "{path} is from a newer wme-proxy and is left as it is"
        )));
    }
    Ok(serde_json::from_slice(bytes).ok())
}
