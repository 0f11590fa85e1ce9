//! Writes a lane to the journal, while this replica has the lease and readers for it.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::format::{Header, Note, Record};
use crate::shared::{Journal, LeaseStatus};
use crate::stream::share::group::{Group, State};
use crate::stream::share::hub::{Condition, Entry, LaneId};

/// The lease and the note are renewed at least this often.
const RENEW: Duration = Duration::from_millis(400);
const RETRY: Duration = Duration::from_millis(100);
/// One command has no more than this, so that lookups do not wait long behind it.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_EVENTS: usize = 200;
/// What a Redis that is short of room still keeps, for the replicas that poll it.
const IF_TIGHT: u64 = 1 << 20;

/// The holder of the lease.
pub struct Holder<'a> {
    pub group: &'a Group,
    pub journal: &'a Journal,
    pub lane: LaneId,
    /// The number of the lane's first entry that is not written.
    pub next: u64,
    /// The journal's end.
    pub end: u64,
    /// The last record's link.
    pub link: u32,
    /// The most that it has written at once. Trimming spares that, so that a large event can be read.
    pub largest: u64,
}

/// What is to be written next.
struct Batch {
    entries: Vec<Entry>,
    /// The lane's position after them.
    position: String,
    condition: Condition,
    has_more: bool,
}

/// The lease is lost, or no longer of use.
struct Over;

impl Holder<'_> {
    pub async fn run(mut self) {
        let _ = self.write_until_over().await;
        self.journal.release().await;
    }

    async fn write_until_over(&mut self) -> Result<(), Over> {
        let subscribe = |state: &mut State| Some(state.wires.get(&self.lane)?.changed.subscribe());
        let mut changed = self.group.change(subscribe).ok_or(Over)?;
        loop {
            changed.mark_unchanged();
            let is_needed = self.is_needed();
            let batch = self.collect().ok_or(Over)?;
            let has_more = batch.has_more;
            self.write(batch).await?;
            match (has_more, is_needed) {
                (true, _) => {}
                (false, true) => drop(timeout(RENEW, changed.changed()).await),
                (false, false) => return Ok(()),
            }
        }
    }

    fn is_needed(&self) -> bool {
        self.group.with(|hub, now| hub.needs_the_fleet(now) && !hub.has_a_better_lane(now))
    }

    /// `None` if Redis was so slow that the lane has dropped what it lacks.
    fn collect(&self) -> Option<Batch> {
        self.group.with(|hub, now| {
            let lane = hub.lane(self.lane)?;
            let end = lane.log.end();
            let mut entries = Vec::new();
            let mut bytes = 0;
            for number in (self.next..end).take(BATCH_EVENTS) {
                let entry = lane.log.get(number)?;
                bytes += entry.event.size();
                if bytes > BATCH_BYTES && !entries.is_empty() {
                    break;
                }
                entries.push(entry.clone());
            }
            let has_more = self.next + (entries.len() as u64) < end;
            let position = match entries.last().filter(|_| has_more) {
                Some(last) => last.id.text(),
                None => lane.head(now).id(),
            };
            Some(Batch { entries, position, condition: Condition::of(lane, now), has_more })
        })
    }

    async fn write(&mut self, batch: Batch) -> Result<(), Over> {
        let Batch { entries, position, condition, .. } = batch;
        self.next += entries.len() as u64;
        let mut parts = Vec::new();
        for entry in entries.into_iter().filter(|entry| !entry.event.sse.is_empty()) {
            let header = Header {
                previous: self.link,
                position: entry.id.text(),
                partition: entry.place.map(|place| place.partition),
            };
            self.link = header.link();
            parts.extend(Record { header, sse: entry.event.sse.clone() }.parts());
        }
        let note = Note { end: self.end + length(&parts), link: self.link, position, condition };
        self.largest = self.largest.max(length(&parts));
        let mut rest = &parts[..];
        // Only one large event is more than a batch, and its parts are a quarter of one each.
        while length(rest) > 2 * BATCH_BYTES as u64 {
            let (some, others) = rest.split_at(4.min(rest.len()));
            self.append(some, &[]).await?;
            rest = others;
        }
        self.append(rest, &note.encode()).await
    }

    /// Tries until Redis answers. Meanwhile the other replicas may fall back to upstream.
    async fn append(&mut self, parts: &[Vec<u8>], note: &[u8]) -> Result<(), Over> {
        loop {
            let usual = self.group.with(|hub, _| hub.allowance()).max(self.largest);
            let keep = usual.min(self.largest + IF_TIGHT)..=usual;
            match self.journal.append(self.end, parts, note, keep).await {
                Ok(LeaseStatus::Held) => break,
                Err(_) if self.is_needed() => sleep(RETRY).await,
                Ok(LeaseStatus::Lost | LeaseStatus::NoRoom) | Err(_) => return Err(Over),
            }
        }
        self.end += length(parts);
        Ok(())
    }
}

fn length(parts: &[Vec<u8>]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}
