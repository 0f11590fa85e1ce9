//! One connection's way through a log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;

use super::log::{Entry, Log, Message};
use super::view::View;
use super::{Feed, PARTITIONS};
use crate::sandbox::deviation::Deviation;
use crate::sandbox::params::Params;
use crate::sandbox::reply::Refusal;
use crate::sandbox::world::{State, World};

const PARTS: u64 = 10;
/// For each part that is asked for.
const EVENTS_A_SECOND: u32 = 5;
/// How many messages of other partitions get through once an undecodable one is reached.
const STRAGGLERS: u32 = 2;

pub struct Subscription {
    feed: Feed,
    view: View,
    parts: Vec<u64>,
    /// The offset that each partition is read at.
    offsets: BTreeMap<u64, u64>,
    /// Once the reader has failed, how many more messages it takes.
    remaining: Option<u32>,
    last_sent: SystemTime,
    is_interleaved: bool,
    /// Until then, partition 1 is not read.
    held_until: Option<SystemTime>,
}

impl Subscription {
    pub fn new(state: &mut State, feed: Feed, params: Params) -> Result<Self, Refusal> {
        let now = state.now();
        let view = View::of(&params)?;
        let since = params.since.as_deref().map(|text| time(text, now)).transpose()?.flatten();
        let lag = Duration::from_secs(if state.deviates(Deviation::VeryLateSeek) { 30 } else { 0 });
        let mut times = BTreeMap::new();
        for (partition, text) in &params.since_per_partition {
            times.extend(time(text, now)?.map(|time| (*partition, time + lag)));
        }
        let parts = params.parts;
        if parts.len() > PARTS as usize || parts.iter().any(|part| *part >= PARTS) {
            return Err(Refusal(422, "there are ten parts, from 0 to 9"));
        }
        if since.is_some() && !parts.is_empty() {
            return Err(Refusal(422, "since does not go with parts"));
        }

        let is_interleaved = state.deviates(Deviation::InterleavedParts);
        let lateness =
            Duration::from_millis(if state.deviates(Deviation::LateSeek) { 5 } else { 0 });
        let skipped = u64::from(state.deviates(Deviation::ExclusiveOffsets));
        let holds_back = since.is_some() && state.deviates(Deviation::LateBacklog);
        let log = &mut state.logs[feed as usize];
        log.expire(now);
        let mut offsets = BTreeMap::new();
        for partition in (0..PARTITIONS).chain(log.partitions()) {
            // Without `parts`, both maps are silently ignored.
            let named = parts.contains(&part_of(partition, is_interleaved));
            let time = times.get(&partition).filter(|_| named).copied().or(since);
            let offset = params.offsets.get(&partition).filter(|_| named);
            let start = match (time, offset) {
                (Some(_), Some(_)) => return Err(Refusal(422, "a partition is in both maps")),
                (Some(time), None) => log.seek_time(partition, time + lateness),
                (None, Some(offset)) => {
                    log.seek_offset(partition, offset.cast_unsigned().saturating_add(skipped))
                }
                (None, None) => log.end(partition),
            };
            offsets.insert(partition, start);
        }
        let held_until = holds_back.then(|| now + Duration::from_secs(5));
        let repeats = (0..parts.len()).any(|at| parts[..at].contains(&parts[at]));
        let remaining = repeats.then_some(0);
        let last_sent = SystemTime::UNIX_EPOCH;
        Ok(Self { feed, view, parts, offsets, remaining, last_sent, is_interleaved, held_until })
    }

    /// The next event's JSON; `None` when the reader has failed.
    pub async fn next(&mut self, world: &World) -> Option<String> {
        let mut published = world.published.subscribe();
        loop {
            self.throttle(world).await;
            if self.remaining == Some(0) {
                return None;
            }
            let entry = self.take(&mut world.state());
            self.remaining = self.remaining.map(|remaining| remaining - 1);
            match entry.as_ref().map(|entry| &entry.message) {
                Some(Message::Event(record)) => {
                    if let Some(json) = self.view.show(record) {
                        self.last_sent = world.state().now();
                        return Some(json);
                    }
                    if world.state().deviates(Deviation::SlowFilters) {
                        tokio::time::sleep(Duration::from_secs(1) / 3).await;
                    }
                }
                Some(Message::Undecodable) => self.remaining = self.remaining.or(Some(STRAGGLERS)),
                None if self.remaining.is_none() => published.changed().await.ok()?,
                None | Some(Message::Internal) => {}
            }
        }
    }

    async fn throttle(&self, world: &World) {
        let parts = if self.parts.is_empty() { PARTS as u32 } else { self.parts.len() as u32 };
        let due = self.last_sent + Duration::from_secs(1) / (EVENTS_A_SECOND * parts);
        while world.throttled && world.state().now() < due {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    fn take(&mut self, state: &mut State) -> Option<Arc<Entry>> {
        let now = state.now();
        let log = &mut state.logs[self.feed as usize];
        log.expire(now);
        let mut waiting = self.waiting(log);
        if self.held_until > Some(now) {
            waiting.retain(|(partition, _)| *partition != 1);
        }
        let (partition, entry) = match &mut state.shuffle {
            Some(rng) => rng.choice(waiting),
            None => waiting.into_iter().min_by_key(|(_, entry)| entry.number),
        }?;
        if matches!(entry.message, Message::Undecodable) {
            self.offsets.insert(partition, u64::MAX);
        } else {
            *self.offsets.entry(partition).or_default() += 1;
        }
        Some(entry)
    }

    /// The next message of each partition that has one.
    fn waiting(&mut self, log: &Log) -> Vec<(u64, Arc<Entry>)> {
        let mut waiting = Vec::new();
        for partition in log.partitions() {
            let part = part_of(partition, self.is_interleaved);
            if self.parts.is_empty() || self.parts.contains(&part) {
                let offset = self.offsets.entry(partition).or_default();
                if *offset < log.end(partition) {
                    *offset = log.seek_offset(partition, *offset);
                }
                waiting.extend(log.get(partition, *offset).map(|entry| (partition, entry.clone())));
            }
        }
        waiting
    }
}

fn part_of(partition: u64, is_interleaved: bool) -> u64 {
    if is_interleaved { partition % PARTS } else { partition / 5 }
}

/// `None` for Go's zero time, which means unset.
fn time(text: &str, now: SystemTime) -> Result<Option<SystemTime>, Refusal> {
    if matches!(text, "" | "0001-01-01T00:00:00Z") {
        return Ok(None);
    }
    let time: Timestamp = text.parse().map_err(|_| Refusal(422, "a time is not RFC 3339"))?;
    let time = SystemTime::try_from(time).unwrap_or(SystemTime::UNIX_EPOCH);
    if time > now {
        return Err(Refusal(422, "a time is in the future"));
    }
    Ok(Some(time))
}
