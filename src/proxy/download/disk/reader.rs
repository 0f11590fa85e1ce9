//! One caller's range of a cached file, served as it arrives.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tracing::warn;

use super::Disk;
use super::entry::Entry;
use super::fill::Fill;
use super::progress::{Progress, Step};
use crate::net::{Body, Cut};
use crate::proxy::download::transfer::Transfer;
use crate::proxy::send::Call;
use crate::sync::{blocking, lock};

const CHUNK: u64 = 256 << 10;
/// An SDK's ten ranges arrive in any order, but within this time.
const GRACE: Duration = Duration::from_secs(1);

pub struct Reader {
    id: u64,
    disk: Arc<Disk>,
    entry: Arc<Entry>,
    file: Arc<File>,
    call: Call,
    rest: Range<u64>,
    began: Instant,
    /// Whether this reader had to start a fill.
    pub filled: bool,
    /// Takes over if the cache fails in mid-reply.
    direct: Option<Transfer>,
}

impl Reader {
    pub async fn open(
        disk: Arc<Disk>,
        entry: Arc<Entry>,
        call: Call,
        range: Range<u64>,
    ) -> Option<Self> {
        let file = match entry.open().await {
            Ok(file) => Arc::new(file),
            Err(error) => return discard(&disk, &entry, &error).await,
        };
        let id = fastrand::u64(..);
        entry.change(|state| state.progress.asks.push((id, range.clone())));
        Some(Self {
            id,
            disk,
            entry,
            file,
            call,
            rest: range,
            began: Instant::now(),
            filled: false,
            direct: None,
        })
    }

    /// Waits until the first byte is on disk, or the fill that will bring it is delivering. `None` if
    /// the cache cannot provide it.
    pub async fn begin(&mut self) -> Option<()> {
        let at = self.rest.start;
        let awaited = self.arrange(None)?;
        self.wait_for(awaited, |progress| {
            let delivering = |rest: &Range<u64>| {
                rest.contains(&at) && progress.held.find(rest.start.wrapping_sub(1)).is_ok()
            };
            (progress.held.find(at).is_ok()
                || progress.fills.iter().any(|(_, rest)| at > rest.start && delivering(rest)))
            .then_some(())
        })
        .await
    }

    /// Sees to it that the next byte is being fetched, until `ready` has an answer.
    async fn wait_for<T>(
        &mut self,
        mut awaited: Option<u64>,
        ready: impl Fn(&Progress) -> Option<T>,
    ) -> Option<T> {
        let mut changed = self.entry.changed.subscribe();
        loop {
            if let Some(answer) = self.entry.inspect(|state| ready(&state.progress)) {
                return Some(answer);
            }
            awaited = self.arrange(awaited)?;
            if awaited.is_some() {
                let _ = tokio::time::timeout(GRACE, changed.changed()).await;
            }
        }
    }

    pub fn into_body(self) -> Body {
        Body::unfold(Box::new(self), |mut reader| async {
            Ok(reader.next().await?.map(|chunk| (chunk, reader)))
        })
    }

    /// Finds or starts the fill to wait for, unless the `awaited` one has failed.
    fn arrange(&mut self, awaited: Option<u64>) -> Option<Option<u64>> {
        let now = self.disk.source.upstream.clock.now();
        let patient = self.began.elapsed() < GRACE
            || self.disk.source.links.slot(&self.call).live(now).is_none();
        let mut state = lock(&self.entry.state);
        let failed = state.removed || awaited.is_some_and(|fill| state.failed.contains(&fill));
        match state.progress.step(self.rest.start, self.entry.version.size, patient) {
            Step::Read { .. } => Some(None),
            _ if failed => None,
            Step::Wait { fill } => Some(Some(fill)),
            Step::Fill(range) if now >= *lock(&self.disk.resting_until) => {
                let place = self.disk.fills.clone().try_acquire_owned().ok()?;
                let id = fastrand::u64(..);
                state.progress.begin_fill(id, range.clone());
                let fill = Fill {
                    id,
                    disk: self.disk.clone(),
                    entry: self.entry.clone(),
                    file: self.file.clone(),
                    call: self.call.clone(),
                };
                tokio::spawn(async move {
                    fill.run(range).await;
                    drop(place);
                });
                self.filled = true;
                Some(Some(id))
            }
            Step::Fill(_) | Step::Bypass => None,
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Cut> {
        if self.direct.is_none() {
            if self.rest.is_empty() {
                return Ok(None);
            }
            if let Some(chunk) = self.read().await {
                return Ok(Some(chunk));
            }
            // A fill must not fetch these bytes too.
            self.withdraw();
        }
        let direct = || {
            Transfer::new(
                self.disk.source.clone(),
                self.call.clone(),
                self.entry.version.clone(),
                self.rest.clone(),
                Body::empty(),
            )
        };
        self.direct.get_or_insert_with(direct).next().await
    }

    async fn read(&mut self) -> Option<Bytes> {
        let (start, file) = (self.rest.start, self.file.clone());
        let until = self.wait_for(None, |progress| progress.held.find(start).ok()).await?;
        let length = (until.min(self.rest.end) - start).min(CHUNK);
        let mut bytes = vec![0; length as usize];
        let bytes =
            match blocking(move || file.read_exact_at(&mut bytes, start).map(|()| bytes)).await {
                Ok(bytes) => bytes,
                Err(error) => return discard(&self.disk, &self.entry, &error).await,
            };
        self.rest.start += length;
        let mut state = lock(&self.entry.state);
        let first_time = length.min(state.unserved);
        state.unserved -= first_time;
        self.call.saved(0, length - first_time);
        Some(bytes.into())
    }

    fn withdraw(&self) {
        self.entry.change(|state| state.progress.asks.retain(|(id, _)| *id != self.id));
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// Drops an entry whose file fails, unless the process is merely short of descriptors or memory.
async fn discard<T>(disk: &Disk, entry: &Arc<Entry>, error: &std::io::Error) -> Option<T> {
    use rustix::io::Errno;
    warn!(%error, "cannot use a file in downloads.cache_dir; passing the download through");
    if !matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)) {
        disk.shelf.remove(|other| Arc::ptr_eq(other, entry)).await;
    }
    None
}
