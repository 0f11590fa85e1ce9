//! The real hub and cursor against a simulated upstream, with readers that come, dawdle and go.
//!
//! After each step, every reader has had each partition's events once and in order, and the logs keep to
//! their allowance. In the end all have everything, and once the stream is busy, from one connection.

mod upstream;

use std::collections::BTreeMap;

use fastrand::Rng;
use upstream::{Connection, Consumer, Kafka, Message, PARTITIONS, Read, STEP};

use super::*;
use crate::wme::realtime::{Format, Seek, Selection, Start};

const ALLOWANCE: u64 = 60_000;
/// The most that one entry takes.
const ENTRY: u64 = 1000;
/// The most that a request takes to reach Kafka.
const SLOWEST_REQUEST: Duration = secs(3);

struct World {
    rng: Rng,
    now: Time,
    selection: Selection,
    /// Of a hundred messages, how many the filter lets through.
    matching: u8,
    /// Of a hundred steps, how many bring a message. It differs by partition, and some are quiet.
    rates: [u8; PARTITIONS],
    kafka: Kafka,
    hub: Hub,
    connections: BTreeMap<LaneId, Connection>,
    readers: Vec<Reader>,
    /// Those who left, with their last id.
    gone: Vec<Reader>,
    tally: Tally,
}

struct Reader {
    seat: Seat,
    /// In each partition, the offset from which it is owed every event.
    next: [usize; PARTITIONS],
    /// Where it began at the live end and has had no event yet, it may get what came since this time, and is
    /// owed only what `live_end` would have read.
    extra_since: [Option<Time>; PARTITIONS],
    live_end: Consumer,
    asleep_until: Time,
}

#[derive(Default)]
struct Tally {
    fell_behind: u64,
    seated_at_once: u64,
    moved: u64,
}

#[test]
fn readers_lose_and_repeat_nothing_and_end_on_one_connection() {
    let seeds = crate::seeds(20);
    let mut total = Tally::default();
    // The first have rare turns: a reader's own offset is replaced by a time, or a reader moves twice.
    for seed in [36, 39, 688].into_iter().chain(0..seeds) {
        let outcome = std::panic::catch_unwind(|| World::new(seed).run());
        let tally = outcome.unwrap_or_else(|_| panic!("seed {seed}"));
        total.fell_behind += tally.fell_behind;
        total.seated_at_once += tally.seated_at_once;
        total.moved += tally.moved;
    }
    // Otherwise the scenarios would miss what they are for.
    assert!(total.fell_behind.min(total.seated_at_once).min(total.moved) >= seeds / 2);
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
            kafka: Kafka::default(),
            hub: Hub::new(ALLOWANCE),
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
        // Silence must not hide an event either.
        self.rates = [0; PARTITIONS];
        self.run_until("an event never came", Self::has_served_all);
        self.rates = [15; PARTITIONS];
        self.run_until("the lanes never merge", |world| world.hub.connections() == 1);
        self.rates = [0; PARTITIONS];
        self.run_until("an event never came after the merge", Self::has_served_all);
        self.readers.drain(..).for_each(|reader| self.hub.leave(reader.seat.ticket));
        assert!(self.hub.lanes.is_empty());
        self.tally
    }

    fn run_until(&mut self, otherwise: &str, is_done: impl Fn(&Self) -> bool) {
        let deadline = self.now + secs(400);
        while !is_done(self) || self.readers.iter().any(|one| one.asleep_until > self.now) {
            assert!(self.now < deadline, "{otherwise}");
            self.step();
        }
    }

    fn has_served_all(&self) -> bool {
        self.readers.iter().all(|reader| {
            (0..PARTITIONS).all(|at| !reader.lacks_any(&self.kafka, at, self.kafka.log[at].len()))
        })
    }

    fn step(&mut self) {
        self.now = self.now + STEP;
        for (messages, rate) in self.kafka.log.iter_mut().zip(self.rates) {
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
        self.connections.retain(|lane, _| self.hub.order(*lane) != Order::Close);
        self.connections.values_mut().for_each(|one| one.consumer.poll(&self.kafka, self.now));
        for lane in self.hub.lanes.keys().copied().collect::<Vec<_>>() {
            self.feed(lane);
        }
        for reader in self.readers.iter_mut().chain(&mut self.gone) {
            reader.live_end.poll(&self.kafka, self.now);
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
                if let Some(cursor) = self.hub.position(&reader.seat, self.now) {
                    reader.seat.set(cursor);
                }
                self.hub.leave(reader.seat.ticket);
                self.gone.push(reader);
            }
            (7..10, Some(reader), _) => {
                self.readers[reader].asleep_until = self.now + secs(self.rng.u64(1..40));
            }
            (10, _, Some(lane)) => {
                let at = self.now + STEP * self.rng.u32(..100);
                self.connections.get_mut(&lane).unwrap().reconnect(at);
            }
            (11, _, Some(lane)) => {
                let until = self.now + secs(self.rng.u64(1..60));
                self.connections.get_mut(&lane).unwrap().stalled_until = until;
            }
            (12, ..) => {
                self.kafka.slow_until[self.rng.usize(..3)] = self.now + secs(self.rng.u64(1..=60));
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
                reader.seat = self.join(self.cursor(&reader.seat), None);
                return self.readers.push(reader);
            }
            _ => Start::Live,
        };
        let seek = |partition: usize| match &start {
            Start::Each(seeks) => seeks.get(&(partition as u8)).copied(),
            _ => None,
        };
        let end = |partition: usize| self.kafka.log[partition].len();
        let next: [_; PARTITIONS] = std::array::from_fn(|partition| match seek(partition) {
            Some(Seek::Time(since)) => self.kafka.first_since(partition, since),
            Some(Seek::Offset(offset)) => offset as usize,
            None => end(partition),
        });
        // A stall shows no more than a quiet stream does.
        let extra_since = std::array::from_fn(|partition| {
            (seek(partition).is_none() || next[partition] > end(partition))
                .then(|| self.now - secs(130))
        });
        let cursor = Cursor::new(&self.selection, &start, self.now);
        let reader = Reader {
            next,
            extra_since,
            live_end: Consumer::new(&Start::Live, self.now + SLOWEST_REQUEST + STEP),
            asleep_until: self.now,
            seat: self.join(cursor, Some(start)),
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
        (0..).zip(&self.kafka.log).map(seek).collect()
    }

    fn join(&mut self, cursor: Cursor, start: Option<Start>) -> Seat {
        let seat = self.hub.join(cursor, start, self.now);
        self.tally.seated_at_once += u64::from(self.connections.contains_key(&seat.ticket.lane));
        seat
    }

    fn cursor(&self, seat: &Seat) -> Cursor {
        Cursor::from_id(&seat.id().id(), &self.selection, self.now).unwrap()
    }

    fn feed(&mut self, id: LaneId) {
        let now = self.now;
        let Some(lane) = self.hub.lane(id).filter(|lane| lane.order == Order::Read) else { return };
        let connection = self.connections.entry(id).or_insert_with(|| {
            let at = now + SLOWEST_REQUEST.mul_f64(self.rng.f64());
            match &lane.start {
                Some(start) => Connection::new(Cursor::new(&self.selection, start, now), start, at),
                None => Connection::resume(lane.head(now), at),
            }
        });
        let reread = self.hub.take_reread(id);
        if !reread.is_empty() && connection.cursor.reread(reread, now) {
            connection.reconnect(now);
        }
        let read = connection.read(&self.kafka, &mut self.rng, now);
        if read.is_some() {
            self.hub.answer(id, Some(now), now);
        }
        let arrival = match read {
            Some(Read::New(place @ Place { partition, offset, .. })) => {
                let line = format!("{partition} {offset} {}\n", "x".repeat(self.rng.usize(..400)));
                let event = SharedEvent::new(Format::Ndjson, line.as_bytes());
                Some(Arrival { event, place: Some(place) })
            }
            Some(Read::Repeat(place)) => {
                self.hub.confirm(id, place);
                None
            }
            None => None,
        };
        self.hub.advance(id, connection.cursor.clone(), arrival, now);
    }

    fn read(&mut self, number: usize) {
        loop {
            let reader = &mut self.readers[number];
            match self.hub.take(&mut reader.seat, || self.now) {
                Take::Entry(entry) => {
                    reader.check(&entry, &self.kafka);
                    continue;
                }
                Take::Nothing => return,
                Take::Ended => panic!("no lane ends here"),
                Take::Move => self.tally.moved += 1,
                Take::FellBehind => self.tally.fell_behind += 1,
            }
            let seat = &self.readers[number].seat;
            let cursor = self.hub.position(seat, self.now).unwrap_or_else(|| self.cursor(seat));
            self.hub.rejoin(&mut self.readers[number].seat, cursor, self.now);
        }
    }
}

impl Reader {
    /// Whether it is owed an event of this partition before `end`.
    fn lacks_any(&self, kafka: &Kafka, partition: usize, end: usize) -> bool {
        let live_end =
            self.extra_since[partition].map(|_| self.live_end.next(partition).unwrap_or(end));
        let owed = self.next[partition].max(live_end.unwrap_or(0));
        kafka.log[partition][owed.min(end)..end].iter().any(|message| message.matches)
    }

    fn check(&mut self, entry: &Entry, kafka: &Kafka) {
        let text = str::from_utf8(&entry.event.ndjson).unwrap();
        let mut numbers = text.split(' ').map(|word| word.parse::<usize>().unwrap());
        let (partition, offset) = (numbers.next().unwrap(), numbers.next().unwrap());
        let time = kafka.log[partition][offset].time;
        let is_extra = self.extra_since[partition].is_some_and(|since| time >= since);
        assert!(offset >= self.next[partition] || is_extra, "{partition}/{offset} is a repeat");
        assert!(!self.lacks_any(kafka, partition, offset), "a gap before {partition}/{offset}");
        self.next[partition] = offset + 1;
        self.extra_since[partition] = None;
    }
}
