//! The file by which processes on one folder act as one: budgets, rates and the lease.
//!
//! The file is rewritten in place and never synced, so it is quick and needs no room on a full disk. If a
//! power cut spoils it, the budgets come back from the usage file.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Files, month_in, parse};
use crate::base::clock::Time;
use crate::store::Counts;
use crate::store::backend::LEASE;
use crate::store::disk::{self, Lock};
use crate::store::rate::Rate;

const FORMAT: u64 = 1;
/// The file is padded to whole blocks, so that it seldom has to grow.
const BLOCK: usize = 4096;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Live {
    format: u64,
    /// By month.
    budgets: BTreeMap<String, Counts>,
    /// The holder, and when it last took the lease.
    lease: Option<(u64, Time)>,
    /// When each rate's next request is due, in microseconds since 1970.
    rates: BTreeMap<String, u64>,
}

impl Live {
    /// Runs `change` under the file's lock, and writes the file if it changed anything.
    pub fn update<T>(files: &Files, change: impl FnOnce(&mut Self) -> T) -> io::Result<T> {
        let lock = Lock::take(&files.live())?;
        let mut old = Vec::new();
        lock.file().read_to_end(&mut old)?;
        let mut live = Self::parse(files, &old)?;
        let before = live.clone();
        let outcome = change(&mut live);
        live.budgets.retain(|_, counts| !counts.is_empty());
        if live != before {
            let mut new = serde_json::to_vec(&live)?;
            new.resize(new.len().max(old.len()).next_multiple_of(BLOCK), b' ');
            // The end first: if there is no room for it, the old content is still whole.
            lock.file().write_all_at(&vec![b' '; new.len() - old.len()], old.len() as u64)?;
            old.resize(new.len(), b' ');
            let differs = |at: &usize| old[*at] != new[*at];
            if let Some((first, last)) =
                (0..new.len()).find(differs).zip((0..new.len()).rfind(differs))
            {
                lock.file().write_all_at(&new[first..=last], first as u64)?;
            }
        }
        Ok(outcome)
    }

    pub fn parse(files: &Files, bytes: &[u8]) -> io::Result<Self> {
        let live = parse(&files.live(), bytes, FORMAT)?;
        Ok(Self { format: FORMAT, ..live.unwrap_or_default() })
    }

    pub fn budgets(&mut self, month: &str) -> &mut Counts {
        month_in(&mut self.budgets, month)
    }

    pub fn lease(&mut self, id: u64) -> bool {
        let now = Time::from(SystemTime::now());
        let taken = self.lease.is_some_and(|(holder, at)| holder != id && now.abs_diff(at) < LEASE);
        if !taken {
            self.lease = Some((id, now));
        }
        !taken
    }

    pub fn release(&mut self, id: u64) {
        if self.lease.is_some_and(|(holder, _)| holder == id) {
            self.lease = None;
        }
    }

    pub fn pace(&mut self, name: String, rate: Rate) -> Duration {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.rates.retain(|_, due| Duration::from_micros(*due) > now);
        let stored = self.rates.entry(name).or_default();
        let mut due = Duration::from_micros(*stored);
        let wait = rate.take(&mut due, now);
        *stored = u64::try_from(due.as_micros()).unwrap_or(u64::MAX);
        wait
    }
}

/// Every process holds a shared lock on one file, so the one that can have it exclusively is alone.
pub fn is_alone(files: &Files, presence: &mut Option<File>) -> io::Result<bool> {
    // Asking means letting go for a moment, so one process asks at a time.
    let _turn = Lock::take(&files.live())?;
    let file = match presence.take() {
        Some(file) if file.metadata()?.nlink() > 0 => file,
        _ => disk::open(&files.presence())?,
    };
    file.unlock()?;
    let alone = match file.try_lock() {
        Ok(()) => true,
        Err(TryLockError::WouldBlock) => false,
        Err(TryLockError::Error(error)) => return Err(error),
    };
    file.unlock()?;
    file.lock_shared()?;
    *presence = Some(file);
    Ok(alone)
}
