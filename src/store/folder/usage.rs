//! A month's counts in the folder: the usage file, and a log of what was counted since it was written.
//!
//! The usage file is written anew only when the log would outgrow it, so storing costs what has changed.
//! An earlier release knows only the usage file. The log has increments, so what both count adds up.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tracing::warn;

use super::{Files, parse};
use crate::config::Stamp;
use crate::store::{Counts, disk};

const FORMAT: u64 = 1;

/// What this process has read of a month's two files. While others may write them, hold [`Files::lock`].
pub struct MonthFiles {
    pub month: String,
    pub totals: Counts,
    path: PathBuf,
    stamp: Stamp,
    length: u64,
    generation: u64,
    /// The end of the log's last whole line.
    log_length: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct UsageFile<C> {
    format: u64,
    /// The log's lines of earlier generations are in `counts`.
    #[serde(default)]
    generation: u64,
    counts: C,
}

#[derive(Serialize, Deserialize)]
struct Line {
    format: u64,
    generation: u64,
    added: Counts,
    /// The budgets' totals, which are counted in the live file.
    floors: Counts,
}

impl MonthFiles {
    /// Sets a corrupt usage file aside.
    pub fn read(files: &Files, month: &str) -> io::Result<Self> {
        if let Some(usage) = Self::read_unless_corrupt(files, month)? {
            return Ok(usage);
        }
        let path = files.usage(month);
        warn!(file = %path.display(), "the usage file is corrupt; setting it aside and counting on");
        disk::set_aside(&path)?;
        Self::read_unless_corrupt(files, month)?.ok_or(io::ErrorKind::InvalidData.into())
    }

    pub fn read_unless_corrupt(files: &Files, month: &str) -> io::Result<Option<Self>> {
        let path = files.usage(month);
        let (stamp, bytes) = (Stamp::of(&path), disk::read(&path)?);
        let length = bytes.as_ref().map_or(0, Vec::len) as u64;
        let file = bytes.map_or(Ok(Some(UsageFile::default())), |it| parse(&path, &it, FORMAT))?;
        let Some(UsageFile { generation, counts: totals, .. }) = file else { return Ok(None) };
        let month = month.to_owned();
        let mut usage = Self { month, totals, path, stamp, length, generation, log_length: 0 };
        usage.read_log().map(|()| Some(usage))
    }

    /// Takes in what other processes have stored.
    pub fn refresh(mut self, files: &Files) -> io::Result<Self> {
        let log_length = self.log().metadata().map_or(0, |log| log.len());
        if Stamp::of(&self.path) != self.stamp || log_length < self.log_length {
            return Self::read(files, &self.month);
        }
        self.read_log().map(|()| self)
    }

    pub fn total(&self, name: &str) -> u64 {
        self.totals.get(name).copied().unwrap_or(0)
    }

    /// Raises counters to their `floors`, then adds to counters, and syncs that to the disk.
    pub fn store(mut self, mut floors: Counts, mut added: Counts) -> io::Result<Self> {
        floors.retain(|name, floor| *floor > self.total(name));
        added.retain(|_, amount| *amount > 0);
        if floors.is_empty() && added.is_empty() {
            return Ok(self);
        }
        let line = Line { format: FORMAT, generation: self.generation, added, floors };
        let mut bytes = serde_json::to_vec(&line)?;
        bytes.push(b'\n');
        self.apply(line);
        match self.log_length + bytes.len() as u64 > self.length {
            true => self.compact()?,
            false => self.append(&bytes)?,
        }
        Ok(self)
    }

    fn log(&self) -> PathBuf {
        self.path.with_extension("log")
    }

    fn read_log(&mut self) -> io::Result<()> {
        let mut log = match File::open(self.log()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            log => BufReader::new(log?),
        };
        log.seek(SeekFrom::Start(self.log_length))?;
        loop {
            let mut bytes = Vec::new();
            log.read_until(b'\n', &mut bytes)?;
            if !bytes.ends_with(b"\n") {
                return Ok(());
            }
            match parse::<Line>(&self.log(), &bytes, FORMAT)? {
                Some(line) if line.generation < self.generation => return Ok(()),
                Some(line) => self.apply(line),
                None => {
                    warn!(file = %self.log().display(), "a line is corrupt; counting without it")
                }
            }
            self.log_length += bytes.len() as u64;
        }
    }

    fn apply(&mut self, line: Line) {
        self.generation = line.generation;
        raise(&mut self.totals, line.floors);
        for (name, amount) in line.added {
            let total = self.totals.entry(name).or_default();
            *total = total.saturating_add(amount);
        }
    }

    fn append(&mut self, line: &[u8]) -> io::Result<()> {
        let log = disk::open(&self.log())?;
        log.set_len(self.log_length)?;
        let written = log.write_all_at(line, self.log_length).and_then(|()| log.sync_data());
        let is_new = self.log_length == 0;
        let written =
            written.and_then(|()| if is_new { disk::sync_folder_of(&self.path) } else { Ok(()) });
        // The counts of a failed write are sent again.
        written.inspect_err(|_| drop(log.set_len(self.log_length)))?;
        self.log_length += line.len() as u64;
        Ok(())
    }

    fn compact(&mut self) -> io::Result<()> {
        self.generation = self.generation.saturating_add(1);
        let file = UsageFile { format: FORMAT, generation: self.generation, counts: &self.totals };
        let bytes = serde_json::to_vec(&file)?;
        disk::replace(&self.path, &bytes)?;
        let _ = disk::remove(&self.log());
        (self.stamp, self.length, self.log_length) = (Stamp::of(&self.path), bytes.len() as u64, 0);
        Ok(())
    }
}

pub fn raise(counts: &mut Counts, floors: Counts) {
    for (name, floor) in floors {
        let count = counts.entry(name).or_default();
        *count = floor.max(*count);
    }
}
