//! How long a reader will wait, and when that is worth a counted request.

use std::time::Duration;

use super::super::progress::{Progress, Want};
use super::demand::keeps_up;
use super::layout::{Lane, Layout, time_for};
use super::{Advice, Plan, View};
use crate::base::clock::{Time, secs};

/// The wait that is promised without a link is 15 s. At 20 MB/s, the last of an SDK's ten ranges
/// waits 11.8 s for a single fill, and that must not cost a link.
const MAX_WAIT: Duration = secs(14);
/// A link is bought no sooner while there is hope, and no later: it takes time to get and use.
const BUY_AT: Duration = secs(12);
/// A byte that comes within this time comes no sooner with a new link.
const IMMINENT: Duration = secs(1);
/// A wait that heads for more than this gets the whole line, in case that is the limit.
const TIGHT: Duration = Duration::from_millis(13_500);
/// If that has helped, it keeps the line until the waits are below this.
const EASY: Duration = secs(6);
/// An SDK's ten ranges lie within this distance.
const NEAR: u64 = 256 << 20;
/// How long a first byte that is here may be held back, to make sure of the others.
const SECURING: Duration = Duration::from_millis(1200);

/// A reader's wait for a lane that has yet to reach it.
pub struct Wait {
    pub gap: u64,
    pub so_far: Duration,
    /// `None` until the speed is known.
    pub left: Option<Duration>,
}

impl Wait {
    /// `None` if the reader follows the lane, and so gets bytes as they come.
    pub fn of(view: &View<'_>, want: &Want, need: u64, lane: &Lane<'_>) -> Option<Self> {
        if lane.reach.start >= want.rest.start {
            return None;
        }
        let gap = need - lane.reach.start;
        let is_waiting = need == want.rest.start;
        let so_far = if is_waiting { view.now - want.served_at } else { Duration::ZERO };
        let speed = lane.speed().or_else(|| slowest(view.progress));
        Some(Self { gap, so_far, left: speed.map(|speed| time_for(gap, speed)) })
    }

    pub fn will_exceed(&self, limit: Duration) -> bool {
        self.so_far + self.left.unwrap_or_default() > limit
    }

    pub fn ends_within(&self, time: Duration) -> bool {
        self.left.is_some_and(|left| left <= time)
    }

    fn starves(&self, progress: &Progress) -> bool {
        let whole_line: f64 = progress.fills.values().map(|fill| fill.speed.best()).sum();
        let is_too_slow = whole_line > 0.0 && time_for(self.gap, whole_line) > MAX_WAIT;
        let is_hopeless = self.gap > NEAR && is_too_slow;
        let is_late = self.will_exceed(MAX_WAIT) || self.left.is_none();
        is_hopeless || (self.so_far >= BUY_AT && is_late && !self.ends_within(IMMINENT))
    }
}

pub fn without_a_link(view: &View<'_>, layout: &Layout<'_>, plan: &mut Plan) {
    let progress = view.progress;
    let covered = layout.covered(Lane::is_sound);
    let may_buy_ahead = progress.backoff.failures() == 0;
    for (id, want) in &progress.readers {
        let Some(need) = progress.need(want) else { continue };
        let lane = layout.bringing(need);
        let wait = lane.and_then(|lane| Wait::of(view, want, need, lane));
        let is_waiting = need == want.rest.start;
        let is_stranded = lane.is_none() && is_waiting;
        // Left for later, the hole could not be mended if the file were replaced meanwhile.
        let will_strand = !covered.holds(&want.rest) && may_buy_ahead;
        // A reader that had a link would have sat out a stall without the cache too.
        let is_held_up = want.linked_at.is_none()
            && lane.is_some_and(Lane::is_stalled)
            && view.now - want.served_at >= BUY_AT;
        let is_slow = wait.is_some_and(|wait| wait.starves(progress));
        let starves = want.can_buy && (is_waiting || may_buy_ahead) && (is_slow || is_held_up);
        if progress.is_replaced {
            plan.advice.extend(is_stranded.then_some((*id, Advice::GiveUp)));
        } else if (is_stranded || will_strand || starves) && want.backoff.is_due(view.now) {
            plan.advice.insert(*id, Advice::Buy);
        }
    }
}

/// Pauses the fills that nobody is waiting for, while they may be starving one that somebody is.
pub fn clear_the_line(view: &View<'_>, layout: &Layout<'_>, plan: &mut Plan) {
    let progress = view.progress;
    let paused = progress.fills.values().filter(|fill| fill.until <= fill.rest.start);
    let while_sharing = paused.filter_map(|fill| fill.speed.now()).reduce(f64::min);
    let mut awaited = Vec::new();
    let mut is_tight = false;
    for want in progress.readers.values().filter(|want| keeps_up(progress, want)) {
        let Some(need) = progress.need(want) else { continue };
        let Some(lane) = layout.bringing(need) else { continue };
        awaited.extend(lane.fill.map(|(id, _)| id));
        let has_gained =
            lane.speed().zip(while_sharing).is_some_and(|(now, then)| now > 2.0 * then);
        let limit = if has_gained { EASY } else { TIGHT };
        is_tight |= Wait::of(view, want, need, lane).is_some_and(|wait| wait.will_exceed(limit));
    }
    if is_tight {
        let others = plan.keep.iter_mut().filter(|keep| !awaited.contains(&keep.fill));
        others.for_each(|keep| keep.until = 0);
    }
}

/// Whether all that a reader wants is held, or within reach of a fill.
pub fn is_under_way(progress: &Progress, want: &Want) -> bool {
    progress.need(want).is_none() || Layout::of(progress).covered(|_| true).holds(&want.rest)
}

/// The same, and its next byte is not far off.
pub fn is_near(progress: &Progress, want: &Want) -> bool {
    let layout = Layout::of(progress);
    let is_near = |need| layout.bringing(need).is_some_and(|lane| need - lane.reach.start <= NEAR);
    is_under_way(progress, want) && progress.need(want).is_none_or(is_near)
}

/// Whether a reader's headers may go out. Until they do, a refusal can keep its status, and a file
/// that turns out to be replaced can be served in its new version.
pub fn may_answer(progress: &Progress, want: &Want, now: Time) -> bool {
    let can_begin = want.advice == Advice::Wait && !progress.readable(want).is_empty();
    let since = want.linked_at.unwrap_or(want.joined_at);
    let cannot_wait = can_begin && now - since >= SECURING && !progress.is_replaced;
    cannot_wait || is_secured(progress, want)
}

/// Whether a reader is sure of its bytes, even if the file is replaced now.
fn is_secured(progress: &Progress, want: &Want) -> bool {
    let Some(need) = progress.need(want) else { return true };
    let layout = Layout::of(progress);
    let follows = |lane: &Lane<'_>| lane.is_flowing() && lane.reach.start >= want.rest.start;
    layout.bringing(need).is_some_and(follows) && layout.covered(Lane::is_flowing).holds(&want.rest)
}

fn slowest(progress: &Progress) -> Option<f64> {
    progress.fills.values().filter_map(|fill| fill.speed.now()).reduce(f64::min)
}
