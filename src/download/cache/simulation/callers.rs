//! The programs that download, each with its pattern of requests.

use std::ops::Range;
use std::time::Duration;

use super::world::World;
use super::{Aborted, Request, Way};
use crate::base::clock::Time;

const MIB: u64 = 1 << 20;
/// aria2 does not split a piece that is shorter than twice this.
const MIN_SPLIT: u64 = 20 * MIB;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pattern {
    /// Ten ranges of 20 MiB at a time.
    Python,
    /// Ten of 25 MiB, which overlap by a byte.
    Go,
    Curl,
    /// A plain GET, and this many connections in all, each taking half of the longest piece.
    Aria2(usize),
    /// This many ranges of up to 8 MiB anywhere, with pauses of up to 20 s.
    Seeks(u64),
}

#[derive(Clone, Debug)]
pub struct Caller {
    pub pattern: Pattern,
    pub starts_at: Time,
    /// How fast it takes each reply, in bytes a second.
    pub speed: f64,
    pub hangs_up_at: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Complete,
    /// Every reply was whole, but the file was replaced between two that belong together.
    Spliced,
    Aborted,
    HungUp,
}

/// A caller at work.
pub struct Running {
    caller: Caller,
    transfers: Vec<Transfer>,
    requests: u64,
    next_at: Time,
    rng: fastrand::Rng,
    pub ended: Option<Ending>,
    pub longest_wait: Duration,
}

struct Transfer {
    request: Request,
    /// What the caller will take of it.
    rest: Range<u64>,
    served_at: Time,
}

impl Running {
    pub fn new(caller: Caller) -> Self {
        Self {
            next_at: caller.starts_at,
            rng: fastrand::Rng::with_seed(caller.starts_at.0),
            caller,
            transfers: Vec::new(),
            requests: 0,
            ended: None,
            longest_wait: Duration::ZERO,
        }
    }

    pub fn ask(&mut self, world: &World, way: &mut dyn Way) {
        if self.ended.is_some() || world.now < self.next_at {
            return;
        }
        if self.caller.hangs_up_at.is_some_and(|at| at <= world.now) {
            return self.end(Ending::HungUp, world, way);
        }
        while let Some(rest) = self.next_range(world.conditions.size) {
            self.requests += 1;
            let request = way.open(world, rest.clone());
            self.transfers.push(Transfer { request, rest, served_at: world.now });
        }
        if self.transfers.is_empty() {
            let is_one_file =
                self.requests > 1 && !matches!(self.caller.pattern, Pattern::Seeks(_));
            let has_changed =
                world.version_at(self.caller.starts_at) != world.version_at(world.now);
            let is_spliced = is_one_file && has_changed;
            self.ended = Some(if is_spliced { Ending::Spliced } else { Ending::Complete });
        }
    }

    /// Takes what has come by the end of this step.
    pub fn read(&mut self, world: &mut World, way: &mut dyn Way) {
        let end = world.now + world.step;
        let appetite = (self.caller.speed * world.step.as_secs_f64()) as u64;
        for transfer in &mut self.transfers {
            let most = appetite.min(transfer.rest.end - transfer.rest.start);
            let bytes = match way.read(world, transfer.request, most) {
                Ok(bytes) => bytes,
                Err(Aborted) => return self.end(Ending::Aborted, world, way),
            };
            self.longest_wait = self.longest_wait.max(end - transfer.served_at);
            transfer.rest.start += bytes;
            if bytes > 0 {
                transfer.served_at = end;
            }
        }
        for done in self.transfers.extract_if(.., |transfer| transfer.rest.is_empty()) {
            way.close(world, done.request);
            if matches!(self.caller.pattern, Pattern::Seeks(_)) {
                self.next_at = end + Duration::from_millis(self.rng.u64(..20_000));
            }
        }
    }

    fn next_range(&mut self, size: u64) -> Option<Range<u64>> {
        let open = self.transfers.len();
        let part = |length: u64, overlap: u64| {
            let start = self.requests * length;
            (open < 10 && start < size).then(|| start..size.min(start + length + overlap))
        };
        match self.caller.pattern {
            Pattern::Python => part(20 * MIB, 0),
            Pattern::Go => part(25 * MIB, 1),
            Pattern::Curl | Pattern::Aria2(_) if self.requests == 0 => Some(0..size),
            Pattern::Aria2(connections) if open < connections => {
                let rests = self.transfers.iter_mut().map(|transfer| &mut transfer.rest);
                let longest = rests.max_by_key(|rest| rest.end - rest.start)?;
                let half = Some((longest.end - longest.start) / 2).filter(|n| *n >= MIN_SPLIT)?;
                longest.end -= half;
                Some(longest.end..longest.end + half)
            }
            Pattern::Seeks(count) if open == 0 && self.requests < count => {
                let start = self.rng.u64(..size);
                Some(start..size.min(start + self.rng.u64(1..8 * MIB)))
            }
            _ => None,
        }
    }

    fn end(&mut self, how: Ending, world: &World, way: &mut dyn Way) {
        self.transfers.drain(..).for_each(|transfer| way.close(world, transfer.request));
        self.ended = Some(how);
    }
}
