//! Which of the fills that exist go on, pause or stop.

use super::super::progress::{Fill, Id};
use super::super::scans::BRIEF_LINGER;
use super::super::spans::Spans;
use super::layout::{Lane, Layout};
use super::{Keep, Link, Plan, View};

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
