//! An upstream of one part, with Kafka's habits: a broker's partitions go silent, the live end is fixed late,
//! and a backlog comes in runs of one partition.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use crate::base::clock::{Time, secs};
use crate::stream::cursor::{Cursor, Findings, Place, Verdict};
use crate::wme::realtime::position::Position;
use crate::wme::realtime::{Seek, Start};

pub const PARTITIONS: usize = 5;
pub const STEP: Duration = Duration::from_millis(50);
const LIVE_END_DELAY: Duration = Duration::from_millis(750);
const PROBE_EVERY: Duration = secs(4);
/// The messages that a connection reads in a step, of which it sends one.
const SCAN: usize = 20;

#[derive(Clone, Copy)]
pub struct Message {
    pub time: Time,
    pub matches: bool,
}

#[derive(Default)]
pub struct Kafka {
    pub log: [Vec<Message>; PARTITIONS],
    /// Each broker leads every third partition.
    pub slow_until: [Time; 3],
}

/// Where one request reads each partition.
pub struct Consumer {
    asked: Time,
    offsets: [Offset; PARTITIONS],
}

#[derive(Clone, Copy)]
enum Offset {
    Asked(Option<Seek>),
    /// It will be the end as of this time.
    LiveEnd(Time),
    Next(usize),
}

/// A follower's part, with the real cursor.
pub struct Connection {
    pub cursor: Cursor,
    pub consumer: Consumer,
    /// The partition whose run it is in.
    run: usize,
    rewind_at: Option<Time>,
    probe_at: Time,
    /// Until then nothing comes, and nothing shows that.
    pub stalled_until: Time,
}

/// What a connection brings.
pub enum Read {
    New(Place),
    Repeat(Place),
}

impl Kafka {
    pub fn first_since(&self, partition: usize, since: Time) -> usize {
        self.log[partition].partition_point(|message| message.time < since)
    }

    fn is_silent(&self, partition: usize, now: Time) -> bool {
        now < self.slow_until[partition % 3]
    }

    fn position(&self, partition: usize, offset: usize) -> Option<Position> {
        let published = Some(self.log[partition].get(offset)?.time);
        Some(Position { partition: partition as u64, offset: offset as u64, published })
    }

    /// What a probe sees of these partitions.
    fn firsts(&self, since: BTreeMap<u8, Time>) -> BTreeMap<u8, Position> {
        let first = |(partition, since): (u8, Time)| {
            let at = usize::from(partition);
            Some((partition, self.position(at, self.first_since(at, since))?))
        };
        since.into_iter().filter_map(first).collect()
    }
}

impl Consumer {
    pub fn new(start: &Start, asked: Time) -> Self {
        let seek = |partition| match start {
            Start::Live => None,
            Start::Since(time) => Some(Seek::Time(*time)),
            Start::Each(seeks) => seeks.get(&(partition as u8)).copied(),
        };
        Self { asked, offsets: std::array::from_fn(|partition| Offset::Asked(seek(partition))) }
    }

    /// `None` until Kafka has fixed it.
    pub fn next(&self, partition: usize) -> Option<usize> {
        let Offset::Next(next) = self.offsets[partition] else { return None };
        Some(next)
    }

    /// Takes in the answers that the brokers have given by now. A seek by time waits for them all.
    pub fn poll(&mut self, kafka: &Kafka, now: Time) {
        let seeks_by_time = |offset: &Offset| matches!(offset, Offset::Asked(Some(Seek::Time(_))));
        let is_slow = kafka.slow_until.iter().any(|until| now < *until);
        if now < self.asked || (is_slow && self.offsets.iter().any(seeks_by_time)) {
            return;
        }
        for (partition, offset) in self.offsets.iter_mut().enumerate() {
            let end = kafka.log[partition].len();
            let found = match *offset {
                _ if kafka.is_silent(partition, now) => continue,
                Offset::Asked(Some(Seek::Time(since))) => {
                    Some(kafka.first_since(partition, since)).filter(|first| *first < end)
                }
                Offset::Asked(Some(Seek::Offset(own))) => {
                    Some(own as usize).filter(|own| *own <= end)
                }
                Offset::Asked(None) => None,
                Offset::LiveEnd(at) if at <= now => Some(end),
                Offset::LiveEnd(_) | Offset::Next(_) => continue,
            };
            *offset = found.map_or(Offset::LiveEnd(now + LIVE_END_DELAY), Offset::Next);
        }
    }
}

impl Connection {
    pub fn new(cursor: Cursor, start: &Start, at: Time) -> Self {
        let consumer = Consumer::new(start, at);
        Self {
            cursor,
            consumer,
            run: 0,
            rewind_at: None,
            probe_at: at + secs(1),
            stalled_until: at,
        }
    }

    pub fn resume(mut cursor: Cursor, at: Time) -> Self {
        let start = cursor.resume(at).unwrap();
        Self::new(cursor, &start, at)
    }

    pub fn reconnect(&mut self, at: Time) {
        *self = Self::resume(self.cursor.clone(), at);
    }

    /// What comes in this step, if anything does.
    pub fn read(&mut self, kafka: &Kafka, rng: &mut Rng, now: Time) -> Option<Read> {
        if self.probe(kafka, now) || self.rewind_at.is_some_and(|at| at <= now) {
            self.reconnect(now);
        }
        self.consumer.poll(kafka, now);
        if now < self.stalled_until || self.cursor.offsets_at_risk() > 0 {
            return None;
        }
        for _ in 0..SCAN {
            let (partition, offset) = self.next_message(kafka, rng, now)?;
            if !kafka.log[partition][offset].matches {
                continue;
            }
            let position = kafka.position(partition, offset)?;
            let place = Place::of(position, now)?;
            self.cursor.check_clock(now, now);
            match self.cursor.admit(Some(position), now).unwrap() {
                Verdict::Deliver(_) => return Some(Read::New(place)),
                Verdict::Repeat => return Some(Read::Repeat(place)),
                Verdict::Rewind => self.reconnect(now),
                Verdict::Withhold => drop(self.rewind_at.get_or_insert(now + STEP * 10)),
            }
        }
        None
    }

    fn next_message(&mut self, kafka: &Kafka, rng: &mut Rng, now: Time) -> Option<(usize, usize)> {
        let waits = |at: &usize| {
            !kafka.is_silent(*at, now)
                && self.consumer.next(*at).is_some_and(|next| next < kafka.log[*at].len())
        };
        if !waits(&self.run) || rng.u8(..100) == 0 {
            self.run = rng.choice((0..PARTITIONS).filter(waits).collect::<Vec<_>>())?;
        }
        let offset = self.consumer.next(self.run)?;
        self.consumer.offsets[self.run] = Offset::Next(offset + 1);
        Some((self.run, offset))
    }

    /// True if it shows that the connection began in a wrong place.
    fn probe(&mut self, kafka: &Kafka, now: Time) -> bool {
        if kafka.slow_until.iter().chain([&self.probe_at]).any(|until| now < *until) {
            return false;
        }
        self.probe_at = now + PROBE_EVERY;
        self.cursor.doubts().is_some_and(|doubts| {
            let (oldest, recent) = (kafka.firsts(doubts.oldest), kafka.firsts(doubts.recent));
            let findings =
                Findings { origin: doubts.origin, clocks: Some((now, now)), oldest, recent };
            self.cursor.learn(&findings, now).unwrap()
        })
    }
}
