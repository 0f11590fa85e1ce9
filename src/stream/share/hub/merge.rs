//! Hands a lane's readers over to another lane.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::fit::{Fit, fit};
use super::lane::{Lane, Order, READ_AHEAD, Seat, State};
use super::log::Entry;
use super::{Hub, LaneId};
use crate::base::clock::{Time, secs};

/// Each lane is compared with only so many others.
const TARGETS: usize = 8;
/// How long a lane waits for another that is just behind it, and how long until it does so again.
const HOLD: Duration = secs(1);
const HOLD_AGAIN: Duration = secs(5);
/// Each entry of a crossing gets an id of its own, under the lock.
const MAX_LACKING: usize = 250;

/// The way from one lane's position into another lane.
struct Crossing {
    /// Partitions come in any order, so the readers may lack entries from before their last.
    lacking: Vec<Entry>,
    /// From this entry on, the two positions are the same.
    next: u64,
}

impl Hub {
    /// The running lanes, those first that others should merge into.
    pub(super) fn ranking(&self, now: Time) -> Vec<LaneId> {
        let mut running: Vec<_> = self.lanes.iter().filter(|(_, lane)| lane.is_running()).collect();
        if running.len() > 1 {
            running.sort_by_cached_key(|(id, lane)| {
                let is_ready = lane.is_trusted(now) && lane.is_live(now);
                Reverse((self.fleet == Some(**id), lane.seats.len(), is_ready))
            });
        }
        running.into_iter().map(|(id, _)| *id).collect()
    }

    pub(super) fn try_to_merge(&mut self, id: LaneId, ranking: &[LaneId], now: Time) {
        let Some(from) = self.lanes.get(&id) else { return };
        if from.state != State::Upstream || self.fleet == Some(id) {
            return;
        }
        let is_newcomer = from.began_live && !from.is_connected;
        let mut is_better = true;
        let mut is_worth_a_wait = false;
        for into in ranking.iter().take(if is_newcomer { usize::MAX } else { TARGETS }) {
            is_better &= *into != id;
            let to = self.lanes.get(into).filter(|to| *into != id && to.is_running());
            let Some(to) = to.filter(|to| to.is_connected || !from.is_connected) else { continue };
            if is_newcomer {
                if to.is_live(now) && to.is_trusted(now) {
                    let crossing = Crossing { lacking: Vec::new(), next: to.log.end() };
                    return self.merge(id, *into, crossing, now);
                }
                continue;
            }
            match fit(from, to, now) {
                Fit::Covered(had) => {
                    if let Some(crossing) = Crossing::find(from, to, &had) {
                        return self.merge(id, *into, crossing, now);
                    }
                }
                Fit::Ahead => {
                    let is_near = to.backlog.was_live_lately(now) || !from.is_connected;
                    let is_paused =
                        to.state == State::Upstream && to.is_connected && to.order == Order::Wait;
                    is_worth_a_wait |= is_better && is_near && !is_paused;
                }
                Fit::Apart => {}
            }
        }
        if let Some(from) = self.lanes.get_mut(&id)
            && is_worth_a_wait
            && now >= from.held_until + HOLD_AGAIN
        {
            from.held_until = now + HOLD;
        }
    }

    fn merge(&mut self, id: LaneId, into: LaneId, crossing: Crossing, now: Time) {
        if let Some(to) = self.lanes.get_mut(&into) {
            to.seats.insert(Seat::Lane(id), crossing.next);
        }
        let Some(from) = self.lanes.get_mut(&id) else { return };
        for Entry { event, place, .. } in crossing.lacking {
            let Some(place) = place else { continue };
            from.cursor.advance(place.partition, place.offset, place.time, now);
            from.push(event, Some(place.partition), now);
        }
        from.state = State::Merged(into);
        self.changed.insert(id);
        self.steer(id, now);
    }
}

impl Crossing {
    /// `None` for readers so far back that they would soon fall behind again, or who lack too much.
    fn find(from: &Lane, to: &Lane, had: &BTreeMap<u8, u64>) -> Option<Self> {
        let beyond = |partition: &u8| to.log.first_beyond(*partition, had.get(partition).copied());
        let first = to.partitions.keys().filter_map(beyond).min().unwrap_or(to.log.end());
        let unread = from.fastest().map_or(0, |next| from.log.bytes_from(next));
        if from.is_connected && unread + to.log.bytes_from(first) > to.allowance / 2 {
            return None;
        }
        let last = had.iter().filter_map(|(at, offset)| to.log.last_up_to(*at, *offset)).max();
        let next = last.map_or(first, |last| first.max(last + 1));
        let is_lacking = |entry: &&Entry| {
            entry.place.is_some_and(|place| Some(&place.offset) > had.get(&place.partition))
        };
        let mut lacking = Vec::new();
        let mut bytes = 0;
        for entry in (first..next).filter_map(|number| to.log.get(number)).filter(is_lacking) {
            // One event of any size is allowed.
            if lacking.len() == MAX_LACKING || bytes > READ_AHEAD {
                return None;
            }
            bytes += entry.event.size() as u64;
            lacking.push(entry.clone());
        }
        Some(Self { lacking, next })
    }
}
