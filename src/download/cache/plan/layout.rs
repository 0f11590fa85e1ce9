//! Which connection will bring which bytes, of all that the replicas have or plan.

use std::ops::Range;
use std::time::Duration;

use super::report::{Claim, WaitsFor};
use crate::download::cache::spans::Spans;

/// Names a reader or a fetch.
pub type Id = u64;

pub struct Layout {
    pub held: Spans,
    /// In the order of their positions.
    pub lanes: Vec<Lane>,
}

/// A connection, as the planner sees it.
#[derive(Clone)]
pub struct Lane {
    pub owner: Owner,
    pub rest: Range<u64>,
    pub is_long: bool,
    /// Silent for so long that it is not counted on.
    pub is_stalled: bool,
    /// Answered by storage, and not stalled.
    pub is_flowing: bool,
    /// Its store is slower than it is.
    pub is_held_back: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Peer,
    Own(Id),
    Planned,
}

impl Layout {
    pub fn new<'a>(
        held: Spans,
        claims: impl Iterator<Item = (Owner, &'a Claim)>,
        stall: Duration,
    ) -> Self {
        let lane = |(owner, claim): (Owner, &Claim)| {
            let is_stalled = claim.silence >= stall;
            let is_held_back = claim.waits_for == WaitsFor::Store;
            let is_flowing = claim.is_open && !is_stalled;
            Lane {
                owner,
                rest: claim.rest.clone(),
                is_long: claim.is_long,
                is_stalled,
                is_flowing,
                is_held_back,
            }
        };
        let mut lanes = Vec::from_iter(claims.map(lane));
        // Of lanes at one position the last wins. If that were a peer's, both replicas would stop theirs.
        lanes.sort_by_key(|lane| (lane.rest.start, lane.is_flowing, lane.owner));
        Self { held, lanes }
    }

    pub fn plan(&mut self, rest: Range<u64>, is_long: bool) {
        let at = self.lanes.partition_point(|lane| lane.rest.start <= rest.start);
        let lane = Lane {
            owner: Owner::Planned,
            rest,
            is_long,
            is_stalled: false,
            is_flowing: false,
            is_held_back: false,
        };
        self.lanes.insert(at, lane);
    }

    /// The lane that will get to this byte first.
    pub fn bringing(&self, at: u64) -> Option<&Lane> {
        self.lanes.iter().rev().find(|lane| lane.rest.contains(&at) && !lane.is_stalled)
    }

    /// What is held, or will be brought by a lane that `counts`.
    pub fn covered(&self, counts: impl Fn(&Lane) -> bool) -> Spans {
        let mut covered = self.held.clone();
        covered.extend(self.lanes.iter().filter(|lane| counts(lane)).map(|lane| lane.rest.clone()));
        covered
    }

    /// Each lane's share: the bytes that are not held, and not left to a lane further on that `counts`.
    pub fn shares(&self, counts: impl Fn(&Lane) -> bool) -> Vec<(Lane, Spans)> {
        let mut taken = self.held.clone();
        let mut shares = Vec::with_capacity(self.lanes.len());
        for lane in self.lanes.iter().rev() {
            shares.push((lane.clone(), taken.gaps(lane.rest.clone()).collect()));
            if counts(lane) {
                taken.insert(lane.rest.clone());
            }
        }
        shares
    }
}

impl Lane {
    pub fn is_live(&self) -> bool {
        !self.is_stalled
    }
}
