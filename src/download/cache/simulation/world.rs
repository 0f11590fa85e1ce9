//! Upstream and storage: links that last a minute, and connections with a speed.

use std::time::Duration;

use crate::base::clock::{Time, secs};

const LINK_LIFE: Duration = secs(60);
const TIME_TO_BUY: Duration = Duration::from_millis(200);
const TIME_TO_CONNECT: Duration = Duration::from_millis(100);
/// In seconds. The bytes of one round trip are lost when a connection is closed in mid-flow.
const ROUND_TRIP: f64 = 0.05;
/// What the sockets' buffers hold of a connection that is not being read.
const BUFFERS: u64 = 6 << 20;

/// The conditions of one run.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub size: u64,
    /// Of the slowest connection, in bytes a second. Others are up to `spread` of that faster.
    pub speed: f64,
    pub spread: f64,
    /// What all connections share.
    pub line: Option<f64>,
    /// Storage turns down the connections beyond this many.
    pub most_connections: Option<usize>,
    pub cuts: Vec<(Time, Cut)>,
    pub replaced_at: Option<Time>,
    /// When the replica that fills for a fleet dies.
    pub kills: Vec<Time>,
}

#[derive(Clone, Copy, Debug)]
pub enum Cut {
    All,
    /// The connection with this number, modulo how many there are.
    One(usize),
}

pub struct World {
    pub conditions: Conditions,
    pub now: Time,
    pub step: Duration,
    pub counted: u32,
    /// All that storage has sent, and the part of it that nobody took.
    pub bytes: u64,
    pub lost: u64,
    /// When the latest link arrives or arrived.
    link: Option<Time>,
    rng: fastrand::Rng,
}

pub struct Connection {
    pub version: u32,
    opens_at: Time,
    speed: f64,
}

impl World {
    pub fn new(conditions: Conditions, step: Duration) -> Self {
        let rng = fastrand::Rng::with_seed(conditions.size);
        Self { conditions, now: Time(0), step, counted: 0, bytes: 0, lost: 0, link: None, rng }
    }

    pub fn version_at(&self, time: Time) -> u32 {
        u32::from(self.conditions.replaced_at.is_some_and(|at| at <= time))
    }

    pub fn link_life(&self) -> Option<Duration> {
        let since = self.link.filter(|since| *since <= self.now)?;
        Some(since + LINK_LIFE - self.now).filter(|left| !left.is_zero())
    }

    /// Since when the link has been live, if it is.
    pub fn live_since(&self) -> Option<Time> {
        self.link_life().and(self.link)
    }

    /// Callers that ask at the same time share one link.
    pub fn buy(&mut self) {
        if self.link.is_none_or(|since| self.now >= since + LINK_LIFE) {
            self.link = Some(self.now + TIME_TO_BUY);
            self.counted += 1;
        }
    }

    pub fn connect(&mut self) -> Connection {
        assert!(self.link_life().is_some(), "a connection without a link");
        Connection {
            version: self.version_at(self.now),
            opens_at: self.now + TIME_TO_CONNECT,
            speed: self.conditions.speed * (1.0 + self.rng.f64() * self.conditions.spread),
        }
    }

    /// Whether storage has answered by the end of this step.
    pub fn is_open(&self, connection: &Connection) -> bool {
        connection.opens_at < self.now + self.step
    }

    /// Puts requests that were sent together in the order in which storage gets them.
    pub fn shuffle<T>(&mut self, requests: &mut [T]) {
        self.rng.shuffle(requests);
    }

    /// What a connection can bring in this step, if `busy` connections are being read.
    pub fn supply(&self, connection: &Connection, busy: usize) -> u64 {
        let time = (self.now + self.step - connection.opens_at).min(self.step);
        (self.speed(connection, busy) * time.as_secs_f64()) as u64
    }

    fn speed(&self, connection: &Connection, busy: usize) -> f64 {
        let share = self.conditions.line.map_or(f64::MAX, |line| line / busy.max(1) as f64);
        connection.speed.min(share)
    }

    /// Closes a connection that has `left` bytes to go. It was one of `busy`, or else paused.
    pub fn close(&mut self, connection: &Connection, left: u64, busy: Option<usize>) {
        let in_flight = |busy| (self.speed(connection, busy) * ROUND_TRIP) as u64;
        let lost = busy.map_or(BUFFERS, in_flight);
        self.bytes += lost.min(left);
        self.lost += lost.min(left);
    }

    pub fn kills_the_filler(&self) -> bool {
        self.conditions.kills.iter().any(|at| (self.now..self.now + self.step).contains(at))
    }

    /// Whether the connection with this number, of `count`, breaks in this step.
    pub fn cuts(&self, number: usize, count: usize) -> bool {
        let this_step = self.now..self.now + self.step;
        self.conditions.cuts.iter().filter(|(at, _)| this_step.contains(at)).any(|(_, cut)| {
            match cut {
                Cut::All => true,
                Cut::One(which) => which % count == number,
            }
        })
    }
}
