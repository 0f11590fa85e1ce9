//! Carries log lines to standard error in batches, so a request never waits for the log's reader.

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::base::lock;

/// Lines beyond this backlog are dropped and counted.
const MAX_BACKLOG: usize = 4 << 20;
const BATCH: Duration = Duration::from_millis(20);

static BACKLOG: Mutex<Backlog> = Mutex::new(Backlog { bytes: Vec::new(), writer_asleep: true });
static WAKE: Condvar = Condvar::new();
pub static DROPPED: AtomicU64 = AtomicU64::new(0);

struct Backlog {
    bytes: Vec<u8>,
    writer_asleep: bool,
}

pub fn start() -> std::io::Result<()> {
    std::thread::Builder::new().name("log".to_owned()).spawn(write_forever).map(drop)
}

pub fn push(line: &[u8]) {
    let mut backlog = lock(&BACKLOG);
    if backlog.bytes.len() + line.len() > MAX_BACKLOG {
        DROPPED.fetch_add(1, Relaxed);
        return;
    }
    backlog.bytes.extend_from_slice(line);
    if std::mem::take(&mut backlog.writer_asleep) {
        WAKE.notify_one();
    }
}

/// Waits, for a second at most, until everything is written.
pub fn flush() {
    let started = Instant::now();
    while !lock(&BACKLOG).writer_asleep && started.elapsed() < Duration::from_secs(1) {
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn write_forever() {
    let mut batch = Vec::new();
    loop {
        let mut backlog = lock(&BACKLOG);
        while backlog.bytes.is_empty() {
            backlog.writer_asleep = true;
            backlog = WAKE.wait(backlog).unwrap_or_else(PoisonError::into_inner);
        }
        std::mem::swap(&mut backlog.bytes, &mut batch);
        drop(backlog);
        // There is nowhere to report a log that cannot be written.
        let _ = std::io::stderr().write_all(&batch);
        batch.clear();
        std::thread::sleep(BATCH);
    }
}
