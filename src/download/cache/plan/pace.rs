//! Which of the fills that exist go on, pause or stop.

use super::super::progress::{Fill, Id};
use super::super::scans::BRIEF_LINGER;
use super::super::spans::Spans;
use super::layout::{Lane, Layout};
use super::{Keep, Link, Plan, View};

/// After this many rounds of failures, it may be our own connections that leave room for no other.
const LOCKED_OUT_AFTER: usize = 2;

/// Stops the stripes of a reader for which storage turns other fills down, so that one fill can
/// bring it all. Should storage be failing instead, only that reader loses them.
pub fn make_way(view: &View<'_>, layout: &mut Layout<'_>, plan: &mut Plan) {
    let progress = view.progress;
    if !progress.was_turned_down {
        return;
    }
    let covered = layout.covered(Lane::is_sound);
    let mut locked_out = Spans::default();
    let mut relied_on = Spans::default();
    let mut awaited = Vec::new();
    for want in progress.readers.values() {
        let Some(need) = progress.need(want) else { continue };
        awaited.extend(layout.bringing(need).and_then(|lane| lane.fill).map(|(id, _)| id));
        let failures = want.backoff.failures().max(progress.backoff.failures());
        if covered.holds(&want.rest) {
            relied_on.insert(want.rest.clone());
        } else if want.is_long && failures >= LOCKED_OUT_AFTER {
            locked_out.insert(want.rest.clone());
        }
    }
    layout.lanes.retain(|lane| {
        let touches = |spans: &Spans| spans.within(lane.reach.clone()).next().is_some();
        let id = lane.fill.map(|(id, _)| id).filter(|id| !awaited.contains(id));
        let in_the_way = id.filter(|_| touches(&locked_out) && !touches(&relied_on));
        plan.stop.extend(in_the_way);
        in_the_way.is_none()
    });
}

/// Takes the fills that stop out of `layout`.
pub fn keep_or_stop(view: &View<'_>, layout: &mut Layout<'_>, plan: &mut Plan) {
    let mut shares = layout.shares(Lane::is_flowing).into_iter();
    layout.lanes.retain(|lane| {
        let Some(((id, fill), share)) = lane.fill.zip(shares.next()) else { return true };
        let keep = judge(view, id, fill, &share);
        let is_kept = keep.is_some();
        plan.keep.extend(keep);
        plan.stop.extend((!is_kept).then_some(id));
        is_kept
    });
}

fn judge(view: &View<'_>, id: Id, fill: &Fill, share: &Spans) -> Option<Keep> {
    let demand = &view.demand;
    let position = fill.rest.start;
    let first = share.ranges().first()?;
    // It may stand in a queue at storage, in front of the fill that replaces it.
    let is_awaited = || view.progress.readers.values().any(|want| want.rest.start == position);
    if fill.is_unanswered() && view.link == Link::Fresh && !is_awaited() {
        return None;
    }
    // Rather than fetch anything twice on a guess, it can be opened again at the last call.
    let is_blocked = first.start > position && view.link == Link::Fresh;
    if is_blocked && share.and(&demand.asked).is_empty() {
        return None;
    }
    if let Some(useful_until) = share.and(&demand.useful).end() {
        return Some(Keep { fill: id, until: first.end.min(useful_until), needed_at: view.now });
    }
    if view.means.spare == 0 {
        return None;
    }
    if !share.and(&demand.expected).is_empty() {
        return Some(Keep { fill: id, until: position, needed_at: view.now });
    }
    let lingers = view.link != Link::Fresh && view.now - fill.needed_at < BRIEF_LINGER;
    lingers.then_some(Keep { fill: id, until: position, needed_at: fill.needed_at })
}
