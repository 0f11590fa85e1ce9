//! The real hub and cursor against a simulated upstream, with readers that come, dawdle and go.
//!
//! After each step, every reader has had each partition's events once and in order, and the logs keep to
//! their allowance. In the end all have everything, from one connection.

mod upstream;

use std::collections::BTreeMap;

use fastrand::Rng;
use upstream::{Connection, Log, Message, PARTITIONS, STEP, seek};

use super::*;
use crate::base::clock::secs;
use crate::stream::cursor::Stand;
use crate::wme::realtime::{Format, Seek, Selection, Start};

const ALLOWANCE: u64 = 60_000;
/// The most that one entry takes.
const ENTRY: u64 = 1000;

struct World {
    rng: Rng,
    now: Time,
    selection: Selection,
    /// Of a hundred messages, how many the filter lets through.
    matching: u8,
    /// Of a hundred steps, how many bring a message. It differs by partition, and some are quiet.
    rates: [u8; PARTITIONS],
    log: Log,
    hub: Hub,
    starts: BTreeMap<LaneId, Option<Start>>,
    connections: BTreeMap<LaneId, Connection>,
    readers: Vec<Reader>,
    /// Those who left, with their last id.
    gone: Vec<Reader>,
    tally: Tally,
}

struct Reader {
    ticket: Ticket,
    id: String,
    /// In each partition, the offset from which it is owed every event.
    next: [usize; PARTITIONS],
    /// A reader of the live end may also get what came since then.
    extra_since: Option<Time>,
    has_had: [bool; PARTITIONS],
    asleep_until: Time,
}

#[derive(Default)]
struct Tally {
    fell_behind: u64,
    seated_at_once: u64,
    merged: u64,
}

#[test]
fn readers_lose_and_repeat_nothing_and_end_on_one_connection() {
    let seeds = crate::seeds(20);
    let mut total = Tally::default();
    for seed in 0..seeds {
        let outcome = std::panic::catch_unwind(|| World::new(seed).run());
        let tally = outcome.unwrap_or_else(|_| panic!("seed {seed}"));
        total.fell_behind += tally.fell_behind;
        total.seated_at_once += tally.seated_at_once;
        total.merged += tally.merged;
    }
    // Otherwise the scenarios would miss what they are for.
    assert!(total.fell_behind.min(total.seated_at_once).min(total.merged) >= seeds / 2);
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let matching = rng.choice([100, 100, 50, 5]).unwrap();
        let filters = if matching < 100 { r#"{"filters":[{"field":"a","value":1}]}"# } else { "" };
        Self {
            now: Time(1_800_000_000_000),
            selection: Selection::of("/v2/articles?parts=0", filters),
            rates: std::array::from_fn(|_| rng.choice([0, 1, 10, 15]).unwrap()),
            log: Log::default(),
            hub: Hub::new(matching < 100, ALLOWANCE),
            starts: BTreeMap::new(),
            connections: BTreeMap::new(),
            readers: Vec::new(),
            gone: Vec::new(),
            tally: Tally::default(),
            matching,
            rng,
        }
    }

    fn run(mut self) -> Tally {
        // A past, in which even the quiet partitions had events.
        let rates = self.rates;
        self.rates = rates.map(|rate| rate.max(2));
        (0..600).for_each(|_| self.step());
        self.rates = rates;
        for _ in 0..2400 {
            self.disturb();
            self.step();
        }
        self.arrive();
        // Under a filter, an own offset in a partition that stays quiet keeps its lane apart for hours.
        let is_own = |(_, stand)| matches!(stand, Stand::Offset { .. });
        if self.matching < 100
            && self.hub.lanes.values().any(|lane| lane.cursor.stands().any(is_own))
        {
            self.rates = [15; PARTITIONS];
        }
        let calm = self.now + secs(600);
        while self.hub.connections() > 1
            || self.readers.iter().any(|one| one.asleep_until > self.now)
        {
            assert!(self.now < calm, "the lanes never merge");
            if self.now == calm - secs(200) && self.only_an_event_can_tell() {
                self.rates = [15; PARTITIONS];
            }
            self.step();
        }
        self.rates = [0; PARTITIONS];
        while self.readers.iter().any(|reader| self.lacks_any(reader)) {
            assert!(self.now < calm + secs(600), "an event never came");
            self.step();
        }
        self.readers.drain(..).for_each(|reader| self.hub.leave(reader.ticket));
        assert!(self.hub.lanes.is_empty());
        self.tally
    }

    /// Lanes may stay apart while the whole stream is silent, while each stands at a caller's offset, or
    /// while one has resumed at such an offset. No probe would hear from a silent partition.
    fn only_an_event_can_tell(&self) -> bool {
        let is_target = |lane: &Lane| lane.is_running() && lane.is_trusted(self.now);
        let may_have_skipped =
            |lane: &Lane| lane.partitions.keys().any(|at| !lane.cursor.is_proven(*at));
        self.rates == [0; PARTITIONS]
            || !self.hub.lanes.values().any(is_target)
            || self.hub.lanes.values().any(may_have_skipped)
    }

    fn step(&mut self) {
        self.now = self.now + STEP;
        for (messages, rate) in self.log.iter_mut().zip(self.rates) {
            if self.rng.u8(..100) < rate {
                // Not at the very moment of a reader's start, which could count either way.
                let time = Time(self.now.0 - 1);
                messages.push(Message { time, matches: self.rng.u8(..100) < self.matching });
            }
        }
        if self.now.0.is_multiple_of(100) {
            self.hub.tick(ALLOWANCE, self.now);
            let unread = (self.hub.lanes.len() as u64) * 2 * ENTRY + self.read_ahead();
            assert!(self.hub.bytes() <= ALLOWANCE + ALLOWANCE / 4 + unread);
        }
        for lane in self.starts.keys().copied().collect::<Vec<_>>() {
            self.feed(lane);
        }
        for number in 0..self.readers.len() {
            if self.readers[number].asleep_until <= self.now {
                self.read(number);
            }
        }
    }

    /// What the fastest reader of each lane has yet to take is kept in any case.
    fn read_ahead(&self) -> u64 {
        let unread = |lane: &Lane| lane.fastest().map_or(0, |next| lane.log.bytes_from(next));
        self.hub.lanes.values().map(unread).sum()
    }

    fn disturb(&mut self) {
        let reader = self.rng.choice(0..self.readers.len());
        let lane = self.rng.choice(self.connections.keys().copied().collect::<Vec<_>>());
        match (self.rng.u16(..600), reader, lane) {
            (0..5, ..) => self.arrive(),
            (5..7, Some(reader), _) => {
                let mut reader = self.readers.swap_remove(reader);
                if let Some(cursor) = self.hub.position(reader.ticket, self.now) {
                    reader.id = cursor.id();
                }
                self.hub.leave(reader.ticket);
                self.gone.push(reader);
            }
            (7..10, Some(reader), _) => {
                self.readers[reader].asleep_until = self.now + secs(self.rng.u64(1..40));
            }
            (10, _, Some(lane)) => {
                let at = self.now + STEP * self.rng.u32(..100);
                let cursor = self.connections[&lane].cursor.clone();
                self.connections.insert(lane, Connection::resume(cursor, &self.log, at));
                self.hub.reconnect(lane, at);
            }
            (11, _, Some(lane)) => {
                let until = self.now + secs(self.rng.u64(1..60));
                self.connections.get_mut(&lane).unwrap().stalled_until = until;
            }
            _ => {}
        }
    }

    fn arrive(&mut self) {
        let since = Seek::Time(self.now - STEP * self.rng.u32(1..600));
        let offsets = self.own_offsets();
        let start = match self.rng.u8(..6) {
            0 => Start::Each((0..PARTITIONS as u8).map(|at| (at, since)).collect()),
            1 => Start::Each(offsets),
            2 | 3 if !self.gone.is_empty() => {
                let mut reader = self.gone.swap_remove(self.rng.usize(..self.gone.len()));
                reader.ticket = self.join(self.cursor(&reader.id), None);
                return self.readers.push(reader);
            }
            _ => Start::Live,
        };
        let cursor = Cursor::new(&self.selection, &start, self.now);
        let reader = Reader {
            id: cursor.id(),
            next: seek(&self.log, &start),
            // A stall shows no more than a quiet stream does.
            extra_since: (start == Start::Live).then(|| self.now - secs(130)),
            has_had: [false; PARTITIONS],
            asleep_until: self.now,
            ticket: self.join(cursor, Some(start)),
        };
        self.readers.push(reader);
    }

    /// From anywhere in the past, or from around the end. Some of those are yet to come.
    fn own_offsets(&mut self) -> BTreeMap<u8, Seek> {
        let is_near_the_end = self.rng.bool();
        let seek = |(partition, messages): (u8, &Vec<Message>)| {
            let end = messages.len();
            let range = if is_near_the_end { end.saturating_sub(2)..=end + 3 } else { 0..=end };
            (partition, Seek::Offset(self.rng.usize(range) as i64))
        };
        (0..).zip(&self.log).map(seek).collect()
    }

    fn join(&mut self, cursor: Cursor, start: Option<Start>) -> Ticket {
        let ticket = self.hub.join(cursor, start.as_ref(), self.now);
        if self.hub.order(ticket.lane) == Order::Close {
            self.tally.seated_at_once += 1;
        } else {
            self.starts.insert(ticket.lane, start);
            self.feed(ticket.lane);
        }
        ticket
    }

    fn cursor(&self, id: &str) -> Cursor {
        Cursor::from_id(id.as_bytes(), &self.selection, self.now).unwrap()
    }

    fn feed(&mut self, lane: LaneId) {
        let now = self.now;
        match self.hub.order(lane) {
            Order::Read => {}
            Order::Wait => return,
            Order::Close => {
                let is_merged = self.hub.has(lane);
                self.tally.merged +=
                    u64::from(self.connections.remove(&lane).is_some() && is_merged);
                self.starts.remove(&lane);
                return;
            }
        }
        let connection = self.connections.entry(lane).or_insert_with(|| {
            let cursor = self.hub.head(lane, now).unwrap();
            let answers = now + STEP * self.rng.u32(..60);
            match &self.starts[&lane] {
                Some(start) => Connection::new(cursor, start, &self.log, answers),
                None => Connection::resume(cursor, &self.log, answers),
            }
        });
        let read = connection.read(&self.log, &mut self.rng, now);
        if read.is_some() && !std::mem::replace(&mut connection.has_answered, true) {
            self.hub.answer(lane, Some(now), now);
        }
        let arrival = read.map(|(partition, offset)| {
            let line = format!("{partition} {offset} {}\n", "x".repeat(self.rng.usize(..400)));
            Arrival {
                event: SharedEvent::new(Format::Ndjson, line.as_bytes()),
                partition: Some(partition),
                published: Some(self.log[usize::from(partition)][offset as usize].time),
            }
        });
        self.hub.advance(lane, connection.cursor.clone(), arrival, now);
    }

    fn read(&mut self, number: usize) {
        loop {
            let reader = &mut self.readers[number];
            match self.hub.take(&mut reader.ticket, || self.now) {
                Take::Entry(entry) => reader.check(&entry, &self.log),
                Take::Nothing => return,
                Take::Ended => panic!("no lane ends here"),
                Take::FellBehind => {
                    self.tally.fell_behind += 1;
                    self.hub.leave(reader.ticket);
                    let cursor = self.cursor(&self.readers[number].id);
                    self.readers[number].ticket = self.join(cursor, None);
                }
            }
        }
    }

    fn lacks_any(&self, reader: &Reader) -> bool {
        self.log
            .iter()
            .zip(reader.next)
            .any(|(messages, next)| messages[next..].iter().any(|m| m.matches))
    }
}

impl Reader {
    fn check(&mut self, entry: &Entry, log: &Log) {
        let text = str::from_utf8(&entry.event.ndjson).unwrap();
        let mut numbers = text.split(' ').map(|word| word.parse::<usize>().unwrap());
        let partition = numbers.next().unwrap();
        let offset = numbers.next().unwrap();
        let messages = &log[partition];
        let next = self.next[partition];
        if offset < next {
            let is_extra = !self.has_had[partition]
                && self.extra_since.is_some_and(|since| messages[offset].time >= since);
            assert!(is_extra, "{partition}/{offset} is a repeat");
        } else {
            let is_gap = messages[next..offset].iter().any(|message| message.matches);
            assert!(!is_gap, "there is a gap before {partition}/{offset}");
        }
        self.next[partition] = offset + 1;
        self.has_had[partition] = true;
        self.id = entry.id.id().to_owned();
    }
}
