//! The task that fetches one stretch of a file into the cache.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use http::header;
use tracing::warn;

use super::Disk;
use super::entry::Entry;
use crate::clock::secs;
use crate::net::Body;
use crate::proxy::download::link::file_id;
use crate::proxy::download::transfer::Transfer;
use crate::proxy::headers;
use crate::proxy::send::Call;
use crate::sync::{blocking, lock};

/// How long an unwanted fill keeps its connection, in case the next range is coming.
const LINGER: Duration = secs(120);
/// What a crash can cost: the bytes of this long are fetched again.
const SAVE_EVERY: Duration = secs(2);
/// After a disk error, downloads pass through for this long.
const REST: Duration = secs(60);

pub struct Fill {
    pub id: u64,
    pub disk: Arc<Disk>,
    pub entry: Arc<Entry>,
    pub file: Arc<File>,
    pub call: Call,
}

impl Fill {
    pub async fn run(self, range: Range<u64>) {
        let upstream = &self.disk.source.upstream;
        let mut halts = upstream.tokens.halts();
        let outcome = tokio::select! {
            outcome = self.fetch(range) => outcome,
            _ = halts.changed() => Ok(false),
        };
        if outcome.is_err() {
            *lock(&self.disk.resting_until) = upstream.clock.now() + REST;
        }
        self.entry.change(|state| {
            state.progress.fills.retain(|(id, _)| *id != self.id);
            if !matches!(outcome, Ok(true)) {
                state.failed.insert(0, self.id);
                state.failed.truncate(64);
            }
        });
        let saved = self.entry.save().await;
        if let Err(error) = outcome.and(saved) {
            warn!(%error, "cannot write to downloads.cache_dir; passing downloads through");
        }
    }

    /// `Ok(false)` if the bytes cannot be had or kept. The readers then ask for themselves, and each
    /// gets its own answer.
    async fn fetch(&self, range: Range<u64>) -> io::Result<bool> {
        let (source, file_id) = (&self.disk.source, file_id(&self.call));
        let mut transfer = Transfer::new(
            source.clone(),
            self.call.clone(),
            self.entry.version.clone(),
            range,
            Body::empty(),
        );
        let Some(reply) = transfer.open().await else { return Ok(false) };
        let described =
            [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_DISPOSITION];
        let described = described
            .into_iter()
            .filter_map(|name| Some((name.to_string(), headers::text(&reply, name)?.to_owned())));
        self.entry.change(|state| state.headers = described.collect());

        let mut saved_at = source.upstream.clock.now();
        while let Some(rest) = self.wanted().await? {
            let Ok(Some(mut chunk)) = transfer.next().await else { return Ok(false) };
            chunk.truncate(usize::try_from(rest.end - rest.start).unwrap_or(usize::MAX));
            let (length, file) = (chunk.len() as u64, self.file.clone());
            if !self.disk.shelf.book(file_id, &self.entry, length).await {
                return Ok(false);
            }
            blocking(move || file.write_all_at(&chunk, rest.start)).await?;
            self.entry.change(|state| state.unserved += state.progress.advance(self.id, length));
            if source.upstream.clock.now() - saved_at >= SAVE_EVERY {
                self.entry.save().await?;
                saved_at = source.upstream.clock.now();
            }
        }
        Ok(true)
    }

    /// Waits until a reader wants more, and returns what is left to fetch; `None` to stop.
    async fn wanted(&self) -> io::Result<Option<Range<u64>>> {
        let (clock, mut changed) =
            (&self.disk.source.upstream.clock, self.entry.changed.subscribe());
        let deadline = clock.now() + LINGER;
        loop {
            let (rest, wanted) = self.entry.inspect(|state| {
                let rest = state.progress.rest(self.id).filter(|_| !state.removed);
                (rest.clone(), rest.is_none_or(|rest| state.progress.is_wanted(&rest)))
            });
            if wanted {
                return Ok(rest);
            }
            tokio::select! {
                _ = changed.changed() => {}
                () = tokio::time::sleep(Duration::from_millis(250)) => self.entry.save().await?,
            }
            if clock.now() >= deadline
                && !self
                    .entry
                    .inspect(|state| rest.is_some_and(|rest| state.progress.is_wanted(&rest)))
            {
                return Ok(None);
            }
        }
    }
}
