//! Upstream, storage and the store: links that last a minute, and connections with a speed.

use std::ops::Range;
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
    /// How fast the store writes, and how fast it reads, for all together.
    pub store_speed: Option<f64>,
    /// When the store does neither.
    pub outages: Vec<Range<Time>>,
    pub cuts: Vec<(Time, Cut)>,
    pub replaced_at: Option<Time>,
    /// When a replica dies.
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

    pub fn happens(&mut self, likelihood: f64) -> bool {
        self.rng.f64() < likelihood
    }

    /// What a connection can bring in this step.
    pub fn supply(&self, connection: &Connection) -> u64 {
        let time = (self.now + self.step - connection.opens_at).min(self.step);
        (connection.speed * time.as_secs_f64()) as u64
    }

    /// What the store can write in this step, and as much again that it can read.
    pub fn store_supply(&self) -> u64 {
        let Conditions { store_speed, outages, .. } = &self.conditions;
        let is_down = outages.iter().any(|outage| outage.contains(&self.now));
        if is_down {
            0
        } else {
            store_speed.map_or(u64::MAX, |speed| (speed * self.step.as_secs_f64()) as u64)
        }
    }

    /// Closes a connection that has `left` bytes to go. Its buffers are full if something held it back.
    pub fn close(&mut self, connection: &Connection, left: u64, is_paused: bool) {
        let is_held_back = is_paused || self.conditions.store_speed.is_some();
        let lost = if is_held_back { BUFFERS } else { (connection.speed * ROUND_TRIP) as u64 };
        self.bytes += lost.min(left);
        self.lost += lost.min(left);
    }

    pub fn kills_a_replica(&self) -> bool {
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
