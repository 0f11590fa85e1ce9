//! The planner: a pure function from a file's [`Progress`] to the fills to start and stop.
//!
//! One fact shapes it. A link costs a counted request and lasts a minute, but a transfer that began
//! in time may run on. So while the link lives, connections are free and every reader gets one that
//! needs it; and when it expires, all that will be wanted must be within reach of an open one.
//! `docs/downloads.md` has the promises, and `simulation` checks them.

mod demand;
mod layout;
mod pace;
mod spread;
mod start;
mod wait;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use demand::Demand;
use layout::Layout;
pub use start::MAX_SPANS;
pub use wait::{is_near, is_under_way, may_answer};

use super::progress::{Id, Progress, STALL};
use crate::base::clock::{Time, secs};

/// The end of a link's life, in which connections are opened for what scans will want later. It
/// allows for a link that is a second or two older than it seems, and for a few retries.
const LAST_CALL: Duration = secs(8);
/// Then there is no time to see whether a silent fill goes on.
const STALL_AT_THE_LAST_CALL: Duration = secs(3);

/// What the planner has to work with.
#[derive(Clone, Copy)]
pub struct Means {
    /// The link's remaining life, if there is a link.
    pub link: Option<Duration>,
    /// `downloads.connections`.
    pub connections: usize,
    /// How many more fills the process can afford.
    pub spare: usize,
    /// Whether the fills bring bytes faster than they can be stored.
    pub is_backed_up: bool,
}

/// What to do now.
#[derive(Debug, Default)]
pub struct Plan {
    pub start: Vec<Start>,
    pub stop: Vec<Id>,
    pub keep: Vec<Keep>,
    /// By reader. The others wait.
    pub advice: BTreeMap<Id, Advice>,
    pub has_a_link: bool,
}

/// A new fill.
#[derive(Debug)]
pub struct Start {
    pub range: Range<u64>,
    pub bridge: u64,
}

/// A fill that goes on, or pauses if it has come as far as `until`.
#[derive(Debug)]
pub struct Keep {
    pub fill: Id,
    pub until: u64,
    pub needed_at: Time,
}

/// What a reader should do about the bytes that are not held.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advice {
    Wait,
    /// Get a new link, at its own client's cost.
    Buy,
    /// Fetch for itself: the file is in too many pieces, or has too many fills.
    Bypass,
    /// The bytes cannot be had any more.
    GiveUp,
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Fresh,
    Closing,
    None,
}

/// The planner's inputs, and what follows from them alone.
struct View<'a> {
    progress: &'a Progress,
    demand: Demand,
    means: Means,
    link: Link,
    now: Time,
}

pub fn plan(progress: &Progress, means: Means, now: Time) -> Plan {
    let link = match means.link.filter(|_| !progress.is_replaced) {
        Some(left) if left > LAST_CALL => Link::Fresh,
        Some(_) => Link::Closing,
        None => Link::None,
    };
    let view = View { progress, demand: Demand::of(progress, now), means, link, now };
    let mut layout = Layout::of(progress);
    let mut plan = Plan { has_a_link: link != Link::None, ..Plan::default() };
    if plan.has_a_link {
        pace::make_way(&view, &mut layout, &mut plan);
        layout.write_off(if link == Link::Fresh { STALL } else { STALL_AT_THE_LAST_CALL });
    }
    pace::keep_or_stop(&view, &mut layout, &mut plan);
    if link == Link::None {
        wait::without_a_link(&view, &layout, &mut plan);
        wait::clear_the_line(&view, &layout, &mut plan);
        return plan;
    }
    start::for_readers(&view, &mut layout, &mut plan);
    if progress.backoff.is_due(now) {
        start::for_the_rest(&view, &mut layout);
        if spread::is_safe(&view, &layout) {
            spread::around_held_bytes(&view, &mut layout);
            spread::over_connections(&view, &mut layout);
        }
    }
    // A request that is cut short wastes the bytes in flight. But one that overlaps the next can
    // stand in for it, should storage turn that down or the link expire first.
    if link == Link::Fresh && !progress.was_turned_down {
        layout.trim_new();
    }
    plan.start = layout.into_starts();
    plan
}

impl View<'_> {
    /// What must be within reach of a fill.
    fn due(&self) -> &super::spans::Spans {
        match self.link {
            Link::Closing if self.means.spare > 0 => &self.demand.expected,
            _ => &self.demand.asked,
        }
    }
}
