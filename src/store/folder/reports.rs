//! The reports that the processes on one folder leave for each other, a file for each.

use std::time::Duration;
use std::{fs, io};

use super::Files;
use crate::store::backend::REPORT_LIFE;
use crate::store::disk;

/// An empty report withdraws the last one. Each new process clears out the dead ones' reports.
pub fn post(files: &Files, id: u64, report: &[u8]) -> io::Result<()> {
    let path = files.reports().join(id.to_string());
    match (report.is_empty(), path.exists()) {
        (true, true) => return disk::remove(&path),
        (true, false) => return Ok(()),
        (false, true) => {}
        (false, false) => {
            disk::create_folder(&files.reports())?;
            others(files, id)?;
        }
    }
    disk::replace_unsynced(&path, report)
}

/// The other processes' reports, with their ages. Those that are too old are deleted.
pub fn others(files: &Files, id: u64) -> io::Result<Vec<(Duration, Vec<u8>)>> {
    let mut reports = Vec::new();
    for item in fs::read_dir(files.reports()).into_iter().flatten() {
        let path = item?.path();
        // A process may withdraw or replace its report at any moment.
        let Ok(written) = path.metadata().and_then(|file| file.modified()) else { continue };
        let age = written.elapsed().unwrap_or_else(|ahead| ahead.duration());
        if age > REPORT_LIFE {
            disk::remove(&path)?;
        } else if path.extension().is_none() && !path.ends_with(id.to_string()) {
            reports.extend(disk::read(&path)?.map(|report| (age, report)));
        }
    }
    Ok(reports)
}
