//! One connection's way through a log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;

use super::brokers::LiveEnd;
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
    /// The partitions that begin at the live end, until that is fixed.
    live_ends: BTreeMap<u64, LiveEnd>,
    /// Nothing is read until a seek by time has been answered.
    begins: SystemTime,
    /// The partition of the last message.
    last: u64,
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
        let seeks = since.is_some() || !times.is_empty();
        let begins = if seeks { state.brokers.answer_a_seek(now) } else { now };
        let mut live_ends = BTreeMap::new();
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
            let is_real = start < log.end(partition) || offset == Some(&start.cast_signed());
            let fixed = state.brokers.answer(partition, begins) + state.brokers.live_end_delay;
            if !is_real && fixed > now {
                live_ends.insert(partition, LiveEnd { sought: time.map(|_| begins), fixed });
            }
        }
        let repeats = (0..parts.len()).any(|at| parts[..at].contains(&parts[at]));
        let remaining = repeats.then_some(0);
        let last_sent = SystemTime::UNIX_EPOCH;
        Ok(Self {
            feed,
            view,
            parts,
            offsets,
            remaining,
            last_sent,
            is_interleaved,
            live_ends,
            begins,
            last: 0,
        })
    }

    /// The next event's JSON; `None` when the reader has failed.
    pub async fn next(&mut self, world: &World) -> Option<String> {
        let mut published = world.published.subscribe();
        loop {
            self.throttle(world).await;
            if self.remaining == Some(0) {
                return None;
            }
            let is_held_back = self.is_held_back(&world.state());
            let entry = self.take(&mut world.state());
            self.remaining = self.remaining.map(|remaining| remaining - 1);
            match entry.as_ref().map(|entry| &entry.message) {
                Some(Message::Change(_) | Message::Event(_)) => {
                    let record = entry.and_then(|entry| entry.record());
                    if let Some(json) = record.and_then(|record| self.view.show(&record)) {
                        self.last_sent = world.state().now();
                        return Some(json);
                    }
                }
                Some(Message::Undecodable) => self.remaining = self.remaining.or(Some(STRAGGLERS)),
                None if self.remaining.is_none() => tokio::select! {
                    changed = published.changed() => changed.ok()?,
                    () = tokio::time::sleep(Duration::from_millis(10)), if is_held_back => {}
                },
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

    /// Whether time alone may bring a message.
    fn is_held_back(&self, state: &State) -> bool {
        !self.live_ends.is_empty() || state.brokers.answer_a_seek(self.begins) > state.now()
    }

    fn take(&mut self, state: &mut State) -> Option<Arc<Entry>> {
        let now = state.now();
        let log = &mut state.logs[self.feed as usize];
        log.expire(now);
        for (partition, end) in self.live_ends.extract_if(.., |_, end| end.fixed <= now) {
            self.offsets.entry(partition).and_modify(|at| *at = end.offset(log, partition, *at));
        }
        let mut waiting = self.waiting(log);
        waiting.retain(|(partition, _)| {
            state.brokers.answer(*partition, self.begins) <= now
                && !self.live_ends.contains_key(partition)
        });
        let (partition, entry) = match &mut state.shuffle {
            Some(rng) => {
                let run = waiting.iter().find(|(at, _)| *at == self.last && rng.u8(..10) > 0);
                run.cloned().or_else(|| rng.choice(waiting))
            }
            None => waiting.into_iter().min_by_key(|(_, entry)| entry.number),
        }?;
        self.last = partition;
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
