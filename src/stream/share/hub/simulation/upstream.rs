//! An upstream of one part: throttled, slow to answer, and with partitions that catch up in any order.

use std::time::Duration;

use fastrand::Rng;

use crate::base::clock::Time;
use crate::stream::cursor::{Cursor, Verdict};
use crate::wme::realtime::position::Position;
use crate::wme::realtime::{Seek, Start};

pub const PARTITIONS: usize = 5;
pub const STEP: Duration = Duration::from_millis(50);
/// The messages that a connection reads in a step, of which it sends one.
const SCAN: usize = 20;

#[derive(Clone, Copy)]
pub struct Message {
    pub time: Time,
    pub matches: bool,
}

pub type Log = [Vec<Message>; PARTITIONS];

/// A follower's part, with the real cursor.
pub struct Connection {
    pub cursor: Cursor,
    next: [usize; PARTITIONS],
    pub has_answered: bool,
    /// Until then nothing comes, and nothing shows that.
    pub stalled_until: Time,
}

/// Where each partition is read from.
pub fn seek(log: &Log, start: &Start) -> [usize; PARTITIONS] {
    std::array::from_fn(|partition| {
        let messages = &log[partition];
        let seek = match start {
            Start::Live => None,
            Start::Since(time) => Some(Seek::Time(*time)),
            Start::Each(seeks) => seeks.get(&(partition as u8)).copied(),
        };
        match seek {
            Some(Seek::Time(since)) => messages.partition_point(|message| message.time < since),
            Some(Seek::Offset(offset)) => messages.len().min(offset as usize),
            None => messages.len(),
        }
    })
}

impl Connection {
    pub fn new(cursor: Cursor, start: &Start, log: &Log, at: Time) -> Self {
        Self { cursor, next: seek(log, start), has_answered: false, stalled_until: at }
    }

    pub fn resume(mut cursor: Cursor, log: &Log, at: Time) -> Self {
        let start = cursor.resume(at).unwrap();
        Self::new(cursor, &start, log, at)
    }

    /// The partition and offset of the event that comes in this step, if one does.
    pub fn read(&mut self, log: &Log, rng: &mut Rng, now: Time) -> Option<(u8, u64)> {
        if now < self.stalled_until {
            return None;
        }
        for _ in 0..SCAN {
            let waiting = (0..PARTITIONS).filter(|at| self.next[*at] < log[*at].len());
            let partition = rng.choice(waiting.collect::<Vec<_>>())?;
            let offset = self.next[partition];
            self.next[partition] += 1;
            let message = log[partition][offset];
            if !message.matches {
                continue;
            }
            let position = Position {
                partition: partition as u64,
                offset: offset as u64,
                published: Some(message.time),
            };
            match self.cursor.admit(Some(position), now).unwrap() {
                Verdict::Deliver(_) => return Some((partition as u8, offset as u64)),
                Verdict::Repeat => {}
                Verdict::Rewind => *self = Self::resume(self.cursor.clone(), log, now),
            }
        }
        None
    }
}
