//! The store in `state.dir`. Any number of processes may use one folder.
//!
//! The record and the usage are synced to the disk, under the file `lock`. What requests wait for is
//! in the [`live`] file, which has a lock of its own and is not synced.

mod files;
mod lane;
mod live;
mod positions;
mod reports;
mod usage;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Bound::{Excluded, Unbounded};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
pub(super) use files::{Files, parse};
use lane::Lane;
use live::Live;
use usage::MonthFiles;

use super::backend::{CounterPage, Document, PAGE};
use super::counts::GCounter;
use super::rate::Rate;
use super::{Backend, Change, Counts, Error, Result, Role, Spend, Tallies, Tally, disk};

/// This process keeps its shares of this many months, as the ledger does.
const MONTHS: usize = 3;

pub struct Folder {
    files: Arc<Files>,
    durable: Lane<Durable>,
    live: Lane<LiveState>,
    /// The record is read without a lock, so no write holds that up.
    reading: Lane<()>,
    reporting: Lane<()>,
    /// Names this process as the holder of the lease, and in its report.
    id: u64,
    alone: AtomicBool,
    /// Whether the live file has ever worked for this process.
    has_had_live: AtomicBool,
    role: Role,
}

/// What this process has added to each month. It needs no storing: it is told whether a write worked.
#[derive(Default)]
struct Shares(BTreeMap<String, Counts>);

#[derive(Default)]
struct Durable {
    shares: Shares,
    /// The month that was last counted in.
    usage: Option<MonthFiles>,
}

#[derive(Default)]
struct LiveState {
    shares: Shares,
    /// Holds the lock by which other processes see this one.
    presence: Option<File>,
}

impl Folder {
    pub fn new(dir: &Path, account: &str, role: Role) -> Self {
        let files = Arc::new(Files::new(dir, account));
        Self {
            durable: Lane::new(files.clone(), Duration::from_secs(5)),
            live: Lane::new(files.clone(), Duration::from_secs(2)),
            reading: Lane::new(files.clone(), Duration::from_secs(2)),
            reporting: Lane::new(files.clone(), Duration::from_secs(2)),
            files,
            id: fastrand::u64(..),
            alone: AtomicBool::new(false),
            has_had_live: AtomicBool::new(false),
            role,
        }
    }

    /// Works on the budgets' counters of a month.
    async fn budgets<T: Send + 'static>(
        &self,
        month: &str,
        work: impl FnOnce(&mut GCounter) -> T + Send + 'static,
    ) -> Result<T> {
        let month = month.to_owned();
        let job = move |files: &Files, state: &mut LiveState| {
            let mut shares = state.shares.of(&month).clone();
            let outcome = Live::update(files, |live| {
                work(&mut GCounter { totals: live.budgets(&month), shares: &mut shares })
            })?;
            *state.shares.of(&month) = shares;
            Ok(outcome)
        };
        self.live.run(job).await.inspect(|_| self.has_had_live.store(true, Relaxed))
    }

    /// Adds to the usage file, and raises its budgets to the `live` ones.
    async fn add_usage(&self, month: &str, changes: Vec<Change>, live: Counts) -> Result<Tallies> {
        if changes.is_empty() {
            // The usage file follows when the request's figures are stored.
            return Ok(Tallies::new());
        }
        let month = month.to_owned();
        let add = move |files: &Files, state: &mut Durable| {
            let _lock = files.lock()?;
            let usage = state.take_usage(files, &month)?;
            let (mut added, mut tallies) = (Counts::new(), Tallies::new());
            for change in changes {
                let before = state.tally(&usage, &change.name);
                let after = change.applied_to(before);
                added.insert(change.name.clone(), after.total - before.total);
                tallies.insert(change.name, after);
            }
            state.usage = Some(usage.store(live, added)?);
            let shares = tallies.iter().map(|(name, tally)| (name.clone(), tally.share));
            state.shares.of(&month).extend(shares.filter(|(_, share)| *share > 0));
            Ok(tallies)
        };
        self.durable.run(add).await
    }
}

#[async_trait]
impl Backend for Folder {
    fn place(&self, document: Document) -> String {
        self.files.document(document).display().to_string()
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn is_alone(&self) -> bool {
        self.alone.load(Relaxed)
    }

    fn connections(&self) -> u64 {
        0
    }

    async fn poll_topology(&self) {
        let alone = self.live.run(|files, state| live::is_alone(files, &mut state.presence)).await;
        self.alone.store(alone.unwrap_or(false), Relaxed);
    }

    async fn probe(&self) -> Result<()> {
        let probe = |files: &Files, _: &mut Durable| {
            let _lock = files.lock()?;
            disk::replace(&files.probe(), b"probe")?;
            disk::remove(&files.probe())
        };
        self.live.run(|files, _| Live::update(files, |_| ())).await?;
        self.durable.run(probe).await
    }

    async fn read(&self, document: Document) -> Result<Option<Vec<u8>>> {
        let read = move |files: &Files, _: &mut ()| match disk::read(&files.document(document)) {
            // Where there is no folder, nothing was stored. The probe reports it.
            Err(error) if error.kind() == io::ErrorKind::NotADirectory => Ok(None),
            outcome => outcome,
        };
        self.reading.run(read).await
    }

    async fn swap(&self, document: Document, old: Option<&[u8]>, new: &[u8]) -> Result<bool> {
        let old = old.map(<[u8]>::to_vec);
        let new = new.to_vec();
        // A proxy's secrets are its own, but a guest leaves them for a proxy that must read them.
        let is_for_folder = old.is_none() && self.role == Role::Guest;
        let swap = move |files: &Files, _: &mut Durable| {
            let _lock = files.lock()?;
            let path = files.document(document);
            let unchanged = disk::read(&path)? == old;
            if unchanged {
                let like = if is_for_folder { files.dir() } else { &path };
                disk::replace_owned_like(&path, &new, like)?;
            }
            Ok(unchanged)
        };
        self.durable.run(swap).await
    }

    async fn set_aside(&self, corrupt: &[u8]) -> Result<()> {
        let corrupt = Some(corrupt.to_vec());
        let set_aside = move |files: &Files, _: &mut Durable| {
            let _lock = files.lock()?;
            if disk::read(&files.record())? == corrupt {
                disk::set_aside(&files.record())?;
            }
            Ok(())
        };
        self.durable.run(set_aside).await
    }

    async fn counts(&self, month: &str, names: &[String]) -> Result<Tallies> {
        let [of_live, names] = [names.to_vec(), names.to_vec()];
        let budgets = self.budgets(month, move |counters| counters.read(&of_live)).await;
        let month = month.to_owned();
        let read = move |files: &Files, state: &mut Durable| {
            // A folder that cannot be written has no lock.
            let _lock = files.lock();
            let usage = state.take_usage(files, &month)?;
            let tallies = state.tallies(&usage, names.iter());
            state.usage = Some(usage);
            Ok(tallies)
        };
        let mut tallies = self.durable.run(read).await?;
        // A folder that cannot be written has no live file, and its usage counts all the same.
        for (name, live) in budgets.unwrap_or_default() {
            let tally = tallies.entry(name).or_default();
            *tally = tally.max(live);
        }
        Ok(tallies)
    }

    /// The month that is counted in comes from memory, as [`Self::counts`] has last read it.
    async fn scan(&self, month: &str, after: Option<String>) -> Result<CounterPage> {
        let month = month.to_owned();
        let read = move |files: &Files, state: &mut Durable| {
            if let Some(usage) = state.usage.as_ref().filter(|usage| usage.month == month) {
                let rest = usage.totals.range((after.map_or(Unbounded, Excluded), Unbounded));
                let tallies = state.tallies(usage, rest.take(PAGE).map(|(name, _)| name));
                let next = tallies.keys().nth(PAGE - 1).cloned();
                return Ok(Ok(CounterPage { tallies, next }));
            }
            let _lock = files.lock();
            let Some(usage) = MonthFiles::read_unless_corrupt(files, &month)? else {
                let path = files.usage(&month);
                return Ok(Err(format!("{} is damaged; restore it from a backup", path.display())));
            };
            Ok(Ok(CounterPage { tallies: state.tallies(&usage, usage.totals.keys()), next: None }))
        };
        self.durable.run(read).await?.map_err(Error::Refused)
    }

    async fn add(&self, month: &str, changes: &[Change]) -> Result<Tallies> {
        let (budgets, others): (Vec<_>, Vec<_>) =
            changes.iter().cloned().partition(|change| change.is_budget);
        let add_live =
            move |counters: &mut GCounter| (counters.add(&budgets), counters.totals.clone());
        match self.budgets(month, add_live).await {
            Ok((mut tallies, live)) => {
                tallies.extend(self.add_usage(month, others, live).await?);
                Ok(tallies)
            }
            // The live file is likely to come back, and budgets added in two places would not sum up.
            Err(error) if self.has_had_live.load(Relaxed) => {
                self.add_usage(month, others, Counts::new()).await?;
                Err(error)
            }
            // The probe reports it. Budgets are then stored as any other counts.
            Err(_) => self.add_usage(month, changes.to_vec(), Counts::new()).await,
        }
    }

    async fn spend(&self, month: &str, spend: &Spend) -> Result<(bool, Tallies)> {
        let spend = spend.clone();
        self.budgets(month, move |counters| counters.spend(&spend)).await
    }

    async fn lease(&self) -> Result<bool> {
        let id = self.id;
        self.live.run(move |files, _| Live::update(files, |live| live.lease(id))).await
    }

    async fn release(&self) -> Result<()> {
        let id = self.id;
        self.live.run(move |files, _| Live::update(files, |live| live.release(id))).await
    }

    async fn pace(&self, name: &str, rate: Rate) -> Result<Duration> {
        let name = name.to_owned();
        self.live.run(move |files, _| Live::update(files, |live| live.pace(name, rate))).await
    }

    /// Reading the clients costs no more than asking whether they have changed.
    async fn post_report(&self, report: Vec<u8>, _: &[u8]) -> Result<bool> {
        let id = self.id;
        self.reporting.run(move |files, _| reports::post(files, id, &report)).await.map(|()| true)
    }

    async fn reports(&self) -> Result<Vec<(Duration, Vec<u8>)>> {
        let id = self.id;
        self.reporting.run(move |files, _| reports::others(files, id)).await
    }

    async fn positions(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let name = name.to_owned();
        self.reading.run(move |files, _| positions::read(files, &name)).await
    }

    async fn swap_positions(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: &[u8],
        _: Duration,
    ) -> Result<bool> {
        let name = name.to_owned();
        let old = old.map(<[u8]>::to_vec);
        let new = new.to_vec();
        self.durable.run(move |files, _| positions::swap(files, &name, old.as_deref(), &new)).await
    }

    async fn sweep_positions(&self, life: Duration) -> Result<()> {
        self.durable.run(move |files, _| positions::sweep(files, life)).await
    }
}

impl Durable {
    /// Up to date with the files. After a failure it is not put back, and so is read anew.
    fn take_usage(&mut self, files: &Files, month: &str) -> io::Result<MonthFiles> {
        match self.usage.take().filter(|usage| usage.month == month) {
            Some(usage) => usage.refresh(files),
            None => MonthFiles::read(files, month),
        }
    }

    fn tally(&self, usage: &MonthFiles, name: &str) -> Tally {
        let share = self.shares.0.get(&usage.month).and_then(|shares| shares.get(name));
        Tally { total: usage.total(name), share: share.copied().unwrap_or(0) }
    }

    fn tallies<'a>(&self, usage: &MonthFiles, names: impl Iterator<Item = &'a String>) -> Tallies {
        names.map(|name| (name.clone(), self.tally(usage, name))).collect()
    }
}

impl Shares {
    fn of(&mut self, month: &str) -> &mut Counts {
        month_in(&mut self.0, month)
    }
}

/// A month's counts, for which the oldest month may have to make room.
fn month_in<'a>(months: &'a mut BTreeMap<String, Counts>, month: &str) -> &'a mut Counts {
    if months.len() >= MONTHS && !months.contains_key(month) {
        months.pop_first();
    }
    months.entry(month.to_owned()).or_default()
}
