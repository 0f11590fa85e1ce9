//! Takes a state folder's record and counts to Redis, once.
//!
//! The folder's files stay as they are, and a receipt beside them says what was carried over. Both
//! steps can be repeated, so neither a crash nor a read-only folder counts anything twice.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tracing::{info, warn};

use super::folder::{Files, parse};
use super::redis::Redis;
use super::{Change, Counts, Error, Result, Role, Tally, disk};
use crate::base::{blocking, sha256};

const FORMAT: u64 = 1;
/// As many as Redis keeps.
const MONTHS: usize = 13;

pub struct CarryOver {
    files: Arc<Files>,
    redis: Arc<Redis>,
    role: Role,
    stage: Mutex<Stage>,
}

/// A document that a state folder holds.
#[derive(Clone)]
pub struct Legacy {
    pub place: String,
    pub record: Vec<u8>,
}

enum Stage {
    Unread,
    Pending(Contents),
    Done,
}

/// What the folder holds, and what of it was carried over before.
struct Contents {
    legacy: Legacy,
    receipt: Receipt,
    earlier: BTreeMap<String, Counts>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Receipt {
    format: u64,
    /// Whose share the counts are in Redis. It comes from the content, so that copies agree.
    writer: String,
    record_sha256: String,
    months: BTreeMap<String, Counts>,
}

impl CarryOver {
    pub fn new(dir: &Path, account: &str, redis: Arc<Redis>, role: Role) -> Self {
        let files = Arc::new(Files::new(dir, account));
        Self { files, redis, role, stage: Mutex::new(Stage::Unread) }
    }

    pub async fn pending(&self) -> Result<Option<Legacy>> {
        let mut stage = self.stage.lock().await;
        if matches!(*stage, Stage::Unread) {
            *stage = self.examine().await?;
        }
        match &*stage {
            Stage::Pending(contents) => Ok(Some(contents.legacy.clone())),
            Stage::Unread | Stage::Done => Ok(None),
        }
    }

    pub async fn finish(&self) -> Result<()> {
        let mut stage = self.stage.lock().await;
        let Stage::Pending(Contents { receipt, earlier, .. }) = &*stage else { return Ok(()) };
        for (month, counts) in &receipt.months {
            let change = |(name, count): (&String, &u64)| {
                let carried = earlier.get(month).and_then(|counts| counts.get(name));
                let known = Tally { total: 0, share: carried.copied().unwrap_or(0) };
                Change { name: name.clone(), known, share: *count, is_budget: false }
            };
            let changes: Vec<_> = counts.iter().map(change).collect();
            self.redis.import(month, &receipt.writer, &changes).await?;
        }
        self.write(receipt.clone()).await;
        info!(dir = %self.files.dir().display(), "carried the state folder over to Redis");
        *stage = Stage::Done;
        Ok(())
    }

    async fn examine(&self) -> Result<Stage> {
        let files = self.files.clone();
        let Some(contents) = blocking(move || read(&files)).await.transpose() else {
            return Ok(Stage::Done);
        };
        if !self.redis.predates_carry_over().await? {
            return contents.map(Stage::Pending).map_err(|cause| {
                let dir = self.files.dir().display();
                Error::Refused(format!(
                    "cannot carry {dir} over to Redis: {cause}; let this user read its files, or \
                     empty it if it is out of date"
                ))
            });
        }
        // Whoever moved to Redis then left the folder behind, and it is long out of date.
        warn!(
            "{} is not carried over, as an earlier release already used this Redis. If the folder is \
             the more recent, set the Redis key {} to 1, delete {} and restart",
            self.files.dir().display(),
            self.redis.key("begun"),
            self.files.carried_over().display()
        );
        if let (Ok(contents), Role::Owner) = (contents, self.role) {
            self.write(contents.receipt).await;
        }
        Ok(Stage::Done)
    }

    async fn write(&self, receipt: Receipt) {
        let files = self.files.clone();
        let write = move || {
            let _lock = files.lock()?;
            disk::replace(&files.carried_over(), &serde_json::to_vec(&receipt)?)
        };
        if let Err(error) = blocking(write).await {
            warn!(%error, "cannot note in state.dir that it was carried over; empty it or unmount it");
        }
    }
}

/// With Redis the folder need not exist, nor be ours, so one that is closed to us stops nothing.
fn has_record(files: &Files) -> bool {
    files.record().try_exists().unwrap_or_else(|error| {
        warn!(
            %error,
            dir = %files.dir().display(),
            "cannot look into state.dir, so no password, suspension or count in it is carried over \
             to Redis. If a proxy has used it, let this user read it and restart"
        );
        false
    })
}

/// `None` if the folder has nothing that was not carried over.
fn read(files: &Files) -> io::Result<Option<Contents>> {
    if !has_record(files) {
        return Ok(None);
    }
    let record = disk::read(&files.record())?.unwrap_or_default();
    let mut months = BTreeMap::new();
    for month in files.months()?.into_iter().rev().take(MONTHS) {
        let counts = files.read_all_counts(&month)?;
        months.insert(month, counts);
    }
    let path = files.carried_over();
    let earlier: Option<Receipt> = parse(&path, &disk::read(&path)?.unwrap_or_default(), FORMAT)?;
    let writer = match &earlier {
        Some(earlier) => earlier.writer.clone(),
        None => hex::encode(&sha256(&serde_json::to_vec(&months)?)[..16]),
    };
    let record_sha256 = hex::encode(sha256(&record));
    let receipt = Receipt { format: FORMAT, writer, record_sha256, months };
    if earlier.as_ref() == Some(&receipt) {
        return Ok(None);
    }
    Ok(Some(Contents {
        legacy: Legacy { place: files.record().display().to_string(), record },
        receipt,
        earlier: earlier.map(|earlier| earlier.months).unwrap_or_default(),
    }))
}
