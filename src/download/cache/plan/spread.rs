//! The fills that only make a long download cheaper or faster.

use std::cmp::Reverse;
use std::time::Duration;

use super::super::spans::Spans;
use super::demand::LARGE;
use super::layout::{Lane, Layout, time_for};
use super::{Link, View};
use crate::base::clock::secs;

/// Fewer held bytes than this are not worth a connection that skips them.
const MIN_SKIP: u64 = 1 << 20;
/// This many are worth more than `downloads.connections`, up to `MAX_SKIPPING` in all.
const LONG_SKIP: u64 = 16 << 20;
const MAX_SKIPPING: usize = 32;
const MIN_STRIPE: u64 = 4 << 20;
/// Splitting a running fill wastes its bytes in flight, so it must have this much to do.
const WORTH_SPLITTING: Duration = secs(10);

/// Whether more fills cannot take the place at storage of one that is needed.
pub fn is_safe(view: &View<'_>, layout: &Layout<'_>) -> bool {
    if !view.progress.was_turned_down {
        return true;
    }
    let secured = layout.covered(Lane::is_flowing);
    view.due().ranges().iter().all(|span| secured.holds(span))
}

/// Starts fills behind held bytes that another would otherwise fetch again, the most first.
pub fn around_held_bytes(view: &View<'_>, layout: &mut Layout<'_>) {
    let mut wanted = view.demand.settled.clone();
    if view.link == Link::Closing {
        wanted.extend(view.progress.scans.start().map(|start| start..view.progress.size));
    }
    if wanted.is_empty() {
        return;
    }
    let shares = layout.shares(Lane::is_sound);
    let mut skips = Vec::new();
    for (lane, share) in layout.lanes.iter().zip(&shares).filter(|(lane, _)| lane.is_sound()) {
        let mut before = lane.reach.start;
        for piece in share.ranges() {
            if wanted.end_of(piece.start).is_some() {
                skips.push((piece.start - before, piece.start..lane.reach.end));
            }
            before = piece.end;
        }
    }
    skips.sort_by_key(|(skipped, _)| Reverse(*skipped));
    for (busy, (skipped, reach)) in (working_ahead(view, &shares)..).zip(skips) {
        let connections = view.means.connections;
        let limit = if skipped >= LONG_SKIP { connections.max(MAX_SKIPPING) } else { connections };
        if skipped < MIN_SKIP || busy >= limit || layout.planned() >= view.means.spare {
            break;
        }
        layout.add(reach);
    }
}

/// Shares out the connections that are left, so that the longest stretch becomes the shortest.
pub fn over_connections(view: &View<'_>, layout: &mut Layout<'_>) {
    let mut wanted = view.demand.urgent.clone();
    // Until the last call a scan's ranges each get their own request, and none is a guess.
    if view.link == Link::Closing {
        wanted.extend(view.demand.foreseen.ranges().iter().cloned());
    }
    // More would gain nothing, and each that is split wastes all that its socket's buffers hold.
    let is_futile = view.means.is_backed_up && view.link == Link::Fresh;
    if wanted.is_empty() || is_futile {
        return;
    }
    let shares = layout.shares(Lane::is_sound);
    let free = view.means.connections.saturating_sub(working_ahead(view, &shares));
    let free = free.min(view.means.spare.saturating_sub(layout.planned()));
    let mut stretches: Vec<_> = (layout.lanes.iter().zip(&shares))
        .filter(|(_, share)| !only_short_ranges(view, share))
        .filter_map(|(lane, share)| Stretch::of(lane, share.and(&wanted)))
        .collect();
    for _ in 0..free {
        let splittable = stretches.iter_mut().filter(|stretch| stretch.can_split());
        let Some(longest) = splittable.max_by_key(|stretch| stretch.stripe()) else { break };
        longest.stripes += 1;
    }
    for stretch in stretches {
        let starts = (1..stretch.stripes).filter_map(|n| stretch.bytes.nth(n * stretch.stripe()));
        starts.for_each(|start| layout.add(start..stretch.end));
    }
}

/// One lane's work, and into how many stripes it is cut.
struct Stretch {
    bytes: Spans,
    length: u64,
    end: u64,
    stripes: u64,
}

impl Stretch {
    /// `None` if the lane is best left whole.
    fn of(lane: &Lane<'_>, bytes: Spans) -> Option<Self> {
        let length = bytes.bytes();
        let is_slow = lane.speed().is_some_and(|speed| time_for(length, speed) >= WORTH_SPLITTING);
        let is_worth_it = lane.fill.is_none() || is_slow || length >= LARGE / 2;
        let stretch = Self { bytes, length, end: lane.reach.end, stripes: 1 };
        (is_worth_it && lane.is_sound()).then_some(stretch)
    }

    fn stripe(&self) -> u64 {
        self.length / self.stripes
    }

    fn can_split(&self) -> bool {
        self.length / (self.stripes + 1) >= MIN_STRIPE
    }
}

/// The lanes that count against `downloads.connections`. A short range would have had a connection
/// of its own without the cache, so its lane does not.
fn working_ahead(view: &View<'_>, shares: &[Spans]) -> usize {
    shares.iter().filter(|share| !only_short_ranges(view, share)).count()
}

fn only_short_ranges(view: &View<'_>, share: &Spans) -> bool {
    share.ranges().iter().all(|piece| view.demand.short.holds(piece))
}

#[cfg(test)]
mod tests {
    use super::super::{Means, plan};
    use super::*;
    use crate::base::clock::Time;
    use crate::download::cache::progress::Progress;

    #[test]
    fn stripes_wait_for_the_last_call_while_the_bucket_is_the_limit() {
        let mut progress = Progress::new(4 * LARGE, Spans::default());
        progress.join(0..4 * LARGE, Time(0));
        let fills = |link, is_backed_up| {
            let means = Means { link: Some(secs(link)), connections: 8, spare: 99, is_backed_up };
            plan(&progress, means, Time(1000)).start.len()
        };
        assert_eq!([fills(50, false), fills(50, true), fills(5, true)], [8, 1, 8]);
    }
}
