//! When Kafka's brokers answer, and so where a connection begins that has been given no real offset.

use std::time::{Duration, SystemTime};

use super::log::Log;

/// Each leads every third partition. By default they answer at once.
#[derive(Default)]
pub struct Brokers {
    pub slow_until: [Option<SystemTime>; 3],
    /// How long after a broker's first answer the live end is fixed.
    pub live_end_delay: Duration,
}

/// A partition's start that is not fixed yet.
#[derive(Clone, Copy)]
pub struct LiveEnd {
    /// A seek by time still finds an event that was written by then.
    pub sought: Option<SystemTime>,
    pub fixed: SystemTime,
}

impl Brokers {
    /// When this partition's broker answers what is asked now.
    pub fn answer(&self, partition: u64, now: SystemTime) -> SystemTime {
        self.slow_until[partition as usize % 3].map_or(now, |until| until.max(now))
    }

    /// A seek by time waits for every broker.
    pub fn answer_a_seek(&self, now: SystemTime) -> SystemTime {
        (0..3).map(|broker| self.answer(broker, now)).max().unwrap_or(now)
    }
}

impl LiveEnd {
    /// The start, in a partition that ended at `end` when it was asked for.
    pub fn offset(self, log: &Log, partition: u64, end: u64) -> u64 {
        let is_found = log.get(partition, end).is_some_and(|next| Some(next.time) <= self.sought);
        if is_found { end } else { log.seek_time(partition, self.fixed).max(end) }
    }
}
