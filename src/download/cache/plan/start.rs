//! The fills without which a reader would wait too long, or need another link.

use std::ops::Range;
use std::time::Duration;

use super::super::progress::Want;
use super::super::spans::Spans;
use super::layout::{Lane, Layout};
use super::wait::Wait;
use super::{Advice, Plan, View};

/// The wait that is promised with a link is 2 s, and a new connection needs some of that.
const MAX_WAIT: Duration = Duration::from_millis(1500);
/// By then a fill's speed should be known.
const MAX_BLIND_WAIT: Duration = Duration::from_millis(750);
/// A byte that comes within this time comes no sooner on a new connection.
const IMMINENT: Duration = Duration::from_millis(250);
/// The Go SDK's ranges overlap by a byte. That is no reason to wait for the range before.
const OVERLAP: u64 = 1024;
/// How many more fills than readers a file may have.
const MAX_UNATTENDED: usize = 64;
pub const MAX_SPANS: usize = 4096;

/// Gives a fill of its own to each reader that none will reach in time.
pub fn for_readers(view: &View<'_>, layout: &mut Layout<'_>, plan: &mut Plan) {
    let progress = view.progress;
    let due = progress.readers.iter().filter(|(_, want)| want.backoff.is_due(view.now));
    let mut needs: Vec<_> =
        due.filter_map(|(id, want)| Some((progress.need(want)?, *id, want))).collect();
    needs.sort_by_key(|(need, ..)| *need);
    for (need, id, want) in needs {
        let reach = match layout.bringing(need) {
            // Only a reader that waits has a backoff of its own.
            None if need > want.rest.start && !progress.backoff.is_due(view.now) => continue,
            None => stretch(view, &layout.covered(Lane::is_sound), need..want.rest.end),
            Some(lane) if is_late(view, want, need, lane) => {
                need..takes_over(view, want, need, lane)
            }
            Some(_) => continue,
        };
        let is_new_piece = need > 0 && progress.held.end_of(need - 1).is_none();
        let is_shredded = is_new_piece && progress.held.ranges().len() >= MAX_SPANS;
        let unattended =
            if view.means.spare == 0 { view.means.connections } else { MAX_UNATTENDED };
        if is_shredded || layout.lanes.len() >= progress.readers.len() + unattended {
            plan.advice.insert(id, Advice::Bypass);
        } else {
            layout.add(reach);
        }
    }
}

/// Brings all else that is due within reach, with as few fills as can do it.
pub fn for_the_rest(view: &View<'_>, layout: &mut Layout<'_>) {
    let mut covered = layout.covered(Lane::is_sound);
    for span in view.due().ranges() {
        while layout.lanes.len() < view.progress.readers.len() + MAX_UNATTENDED {
            let Some(hole) = covered.gaps(span.clone()).next() else { break };
            let reach = stretch(view, &covered, hole.start..span.end);
            covered.insert(reach.clone());
            layout.add(reach);
        }
    }
}

fn is_late(view: &View<'_>, want: &Want, need: u64, lane: &Lane<'_>) -> bool {
    let Some(wait) = Wait::of(view, want, need, lane) else { return false };
    let only_overlaps = lane.reach.end - need <= OVERLAP && want.rest.end > lane.reach.end;
    let limit = if wait.left.is_some() { MAX_WAIT } else { MAX_BLIND_WAIT };
    let will_be_late = (only_overlaps || wait.will_exceed(limit)) && !wait.ends_within(IMMINENT);
    will_be_late || wait.so_far > MAX_WAIT
}

/// Where a fill ends that begins in `lane`'s way.
///
/// A lone short range is fetched twice. Any other would leave too much in the way for that, so its
/// fill takes over what is due behind it too.
fn takes_over(view: &View<'_>, want: &Want, need: u64, lane: &Lane<'_>) -> u64 {
    let own_end = want.rest.end.min(lane.reach.end);
    if !want.is_long && view.progress.scan_of(want).is_none() {
        return want.rest.end;
    }
    let due_until = view.due().end_of(need).unwrap_or(own_end);
    due_until.min(lane.reach.end).max(if want.is_long { own_end } else { want.rest.end })
}

/// The start of `range` up to its last hole that only held bytes part from the first.
fn stretch(view: &View<'_>, covered: &Spans, range: Range<u64>) -> Range<u64> {
    let mut end = range.start;
    for hole in covered.gaps(range.clone()) {
        if !view.progress.held.holds(&(end..hole.start)) {
            break;
        }
        end = hole.end;
    }
    range.start..end
}
