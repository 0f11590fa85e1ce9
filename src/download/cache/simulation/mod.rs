//! Runs the planner at real sizes and speeds, in simulated time, beside a proxy without the cache:
//! once for a single process, and once for a fleet.
//! `WME_PROXY_SEEDS` sets how many seeded runs each promise gets.
//!
//! Files have 25 or 150 GB, and a connection 2 to 200 MB/s. One takes 0.1 s to open, and closing it early
//! wastes 50 ms, or 6 MiB if it was paused. A fleet is three replicas with a bucket, which
//! may be slow or fail for moments. Storing a block takes a step of 0.1 s (0.2 s below 10 MB/s), and so
//! does telling the others. A replica may be killed.

mod callers;
mod fleet;
mod promises;
mod uncached;
mod world;

use std::ops::Range;
use std::time::Duration;

use callers::{Caller, Ending, Running};
use fleet::Cached;
use uncached::Uncached;
use world::{Conditions, World};

use super::spans::Spans;
use crate::base::clock::{Time, secs};

const CONNECTIONS: usize = 8;
/// How long a run goes on after its last caller has left.
const AFTERMATH: Duration = secs(130);

type Request = u64;

/// A reply that was cut short.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Aborted;

/// A proxy, as its callers see it.
trait Way {
    fn open(&mut self, world: &World, range: Range<u64>) -> Request;
    fn step(&mut self, world: &mut World);
    fn read(&mut self, world: &mut World, request: Request, most: u64) -> Result<u64, Aborted>;
    fn close(&mut self, world: &World, request: Request);
    fn connections(&self) -> usize;
}

#[derive(Clone, Debug)]
struct Scenario {
    conditions: Conditions,
    callers: Vec<Caller>,
    /// What earlier downloads left in the cache.
    held: Spans,
    is_a_fleet: bool,
}

#[derive(Debug, Default)]
struct Outcome {
    counted: u32,
    bytes: u64,
    /// How each caller fared.
    endings: Vec<Ending>,
    ended_at: Time,
    longest_wait: Duration,
    most_connections: usize,
    /// What was fetched from a second after the last caller had left, and what stayed open.
    late_bytes: u64,
    late_connections: usize,
}

impl Scenario {
    fn new(conditions: Conditions, callers: Vec<Caller>, held: Spans) -> Self {
        Self { conditions, callers, held, is_a_fleet: false }
    }

    fn cached(&self) -> Outcome {
        self.run(&mut Cached::new(self.conditions.size, &self.held, self.is_a_fleet))
    }

    fn uncached(&self) -> Outcome {
        self.run(&mut Uncached::default())
    }

    fn run(&self, way: &mut dyn Way) -> Outcome {
        // Slow runs are long, and little happens in a step.
        let step = if self.conditions.speed < 10e6 { 200 } else { 100 };
        let mut world = World::new(self.conditions.clone(), Duration::from_millis(step));
        let mut callers: Vec<_> = self.callers.iter().cloned().map(Running::new).collect();
        let mut outcome = Outcome::default();
        while callers.iter().any(|caller| caller.ended.is_none()) {
            callers.iter_mut().for_each(|caller| caller.ask(&world, way));
            way.step(&mut world);
            callers.iter_mut().for_each(|caller| caller.read(&mut world, way));
            world.now = world.now + world.step;
            outcome.most_connections = outcome.most_connections.max(way.connections());
            let longest = callers.iter().map(|caller| caller.longest_wait).max();
            assert!(longest < Some(secs(600)), "a caller hangs in {self:?}");
        }
        outcome.ended_at = world.now;
        while world.now < outcome.ended_at + AFTERMATH {
            let before = world.bytes - world.lost;
            way.step(&mut world);
            if world.now >= outcome.ended_at + secs(1) {
                outcome.late_bytes += world.bytes - world.lost - before;
            }
            world.now = world.now + world.step;
        }
        Outcome {
            counted: world.counted,
            bytes: world.bytes,
            endings: callers.iter().filter_map(|caller| caller.ended).collect(),
            longest_wait: callers.iter().map(|caller| caller.longest_wait).max().unwrap(),
            late_connections: way.connections(),
            ..outcome
        }
    }
}
