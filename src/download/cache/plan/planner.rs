//! Decides which fetches start, pause and stop, and which readers need a new link.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::layout::{Id, Lane, Layout, Owner};
use super::progress::{Advice, BRIEF_LINGER, NEAR, Progress, ReaderState, STALL};
use super::report::Claim;
use super::requests::is_long;
use crate::base::clock::secs;
use crate::download::cache::spans::{Spans, length};

/// A reader that has waited this long gets a connection of its own. The promise is 20 s, and a new link
/// takes some of that.
const MAX_WAIT: Duration = secs(16);
/// The end of a link's life, in which connections are opened for what scans will want later. It allows
/// for a link that is a second or two older than it seems, and for a few retries.
const EXPIRY_MARGIN: Duration = secs(8);
/// Just before the link expires, a silent connection is replaced sooner.
const STALL_NEAR_EXPIRY: Duration = secs(3);
/// How far a connection that is open anyway reads past a scan's ranges.
const READ_AHEAD: u64 = 32 << 20;
/// A scan of this length is taken to want the whole file.
const LONG_SCAN: u64 = 128 << 20;
/// How far a fetch runs ahead of its reader while no store takes its bytes.
pub const WINDOW: u64 = 4 << 20;
/// The Go SDK's ranges overlap by a byte. That is no reason to wait for the range before.
const OVERLAP: u64 = 1024;
const MIN_STRIPE: u64 = 4 << 20;
/// Splitting a running fetch wastes its bytes in flight, so it must have this many left.
const WORTH_SPLITTING: u64 = 512 << 20;
/// This many held bytes are worth a connection that skips them, up to so many times `downloads.connections`.
const MIN_SKIP: u64 = 1 << 20;
const SKIPPING_FACTOR: usize = 4;

/// What the planner has to work with.
#[derive(Clone, Copy)]
pub struct Resources {
    /// The link's remaining life, if there is a link.
    pub link: Option<Duration>,
    /// The unit in which a store takes bytes, if one does.
    pub write_unit: Option<u64>,
    /// `downloads.connections`.
    pub connections: usize,
    /// How many more connections the process can afford for working ahead, and how many for speed alone.
    pub spare: usize,
    pub spare_stripes: usize,
}

struct Planner<'a> {
    progress: &'a Progress,
    resources: Resources,
    layout: Layout,
    /// Whether the link will still be there when a scan comes for more.
    is_fresh: bool,
    /// What is worth fetching now, for any replica.
    wanted: Spans,
    /// What scans will ask for.
    expected: Spans,
    /// What is worth several connections: long ranges, and the rest from a long scan that is kept waiting.
    long: Spans,
}

/// A fetch that goes on.
struct Keep {
    /// Where it pauses.
    until: u64,
    /// Whether anything in its share is wanted or expected.
    is_of_use: bool,
}

/// Brings the fetches and the readers' advice in line with what is wanted. New fetches are left unconfirmed.
pub fn replan(progress: &mut Progress, mut resources: Resources) {
    resources.link = resources.link.filter(|_| !progress.is_replaced);
    let mut planner = Planner::new(progress, resources);
    let kept = planner.keep_or_stop();
    let can_start = resources.link.is_some() && resources.write_unit.is_some();
    let advice = if can_start { BTreeMap::new() } else { planner.advise() };
    let new = if can_start && progress.backoff.is_due(progress.now) {
        planner.start()
    } else {
        Vec::new()
    };

    progress.fetches.retain(|id, fetch| {
        let Some(Keep { until, is_of_use }) = kept.get(id) else { return false };
        fetch.until = *until;
        fetch.wanted_at = if *is_of_use { progress.now } else { fetch.wanted_at };
        true
    });
    for (id, want) in &mut progress.readers {
        want.advice = advice.get(id).copied().unwrap_or(Advice::Wait);
        want.has_had_a_link |= resources.link.is_some();
    }
    for claim in new {
        progress.add_fetch(claim);
    }
}

impl<'a> Planner<'a> {
    fn new(progress: &'a Progress, resources: Resources) -> Self {
        let is_fresh = resources.link.is_some_and(|left| left > EXPIRY_MARGIN);
        let stall = match resources.link {
            Some(_) if is_fresh => STALL,
            Some(_) => STALL_NEAR_EXPIRY,
            None => Duration::MAX,
        };
        let (size, scans) = (progress.size, progress.scans());
        let (mut wanted, mut long) = (Spans::default(), Spans::default());
        progress.peers.live().for_each(|peer| wanted.add(&peer.wanted));
        let mut asked = Spans::from_iter(progress.readers.values().map(|want| want.rest.clone()));
        asked.add(&wanted);
        // While the link is fresh each of a scan's ranges gets its own request, and none is a guess.
        for scan in scans.ranges().iter().filter(|scan| !is_fresh && asked.overlaps(scan)) {
            wanted.insert(scan.end..scan.end.saturating_add(length(scan).min(READ_AHEAD)));
            let is_kept_waiting =
                asked.within(scan.clone()).any(|part| !progress.held.holds(&part));
            if length(scan) >= LONG_SCAN && is_kept_waiting {
                long.insert(scan.end..size);
            }
        }
        let long_readers =
            progress.readers.values().filter(|want| is_long(&want.request.range, size));
        long.extend(long_readers.map(|want| want.rest.clone()));
        wanted.add(&asked);
        wanted.add(&long);
        // The Go SDK starts all its ranges at once, so a long scan may also come back for earlier ones.
        let start_of = |scan: &Range<u64>| if length(scan) >= LONG_SCAN { 0 } else { scan.start };
        let expected = scans.ranges().iter().map(|scan| start_of(scan)..size).collect();
        Self {
            progress,
            resources,
            layout: progress.layout(stall),
            is_fresh,
            wanted,
            expected,
            long,
        }
    }

    /// The fetches that go on. The others leave the layout.
    fn keep_or_stop(&mut self) -> BTreeMap<Id, Keep> {
        let mut kept = BTreeMap::new();
        let urgent = self.urgent_lanes();
        for (lane, share) in self.layout.shares(|lane| lane.is_flowing) {
            if let Owner::Own(id) = lane.owner {
                let may_run = urgent.as_ref().is_none_or(|urgent| urgent.contains(&lane.owner));
                kept.extend(self.judge(id, &lane, &share, may_run).map(|verdict| (id, verdict)));
            }
        }
        self.layout
            .lanes
            .retain(|lane| !matches!(lane.owner, Owner::Own(id) if !kept.contains_key(&id)));
        kept
    }

    /// While a slow store delays a lane that has yet to reach its reader, only the lanes that readers await
    /// may run. These are they.
    fn urgent_lanes(&self) -> Option<Vec<Owner>> {
        let of_peers = self.progress.peers.live().flat_map(|peer| peer.awaited.iter().copied());
        let awaited = self.progress.awaited().chain(of_peers);
        let lanes = Vec::from_iter(awaited.filter_map(|at| Some((at, self.layout.bringing(at)?))));
        let is_tight =
            lanes.iter().any(|(at, lane)| lane.is_held_back && lane.rest.start < self.floor(*at));
        is_tight.then(|| lanes.iter().map(|(_, lane)| lane.owner).collect())
    }

    /// `None` if the fetch is to stop.
    fn judge(&self, id: Id, lane: &Lane, share: &Spans, may_run: bool) -> Option<Keep> {
        let position = lane.rest.start;
        let block = self.widen(position..position);
        // Half a block cannot be stored, and would be paid for again.
        let must_finish = lane.is_flowing
            && !block.is_empty()
            && block.end <= lane.rest.end
            && self.progress.buffered.holds(&(self.floor(position)..position));
        // A reader may be waiting for a block that another replica has claimed and is slow to store.
        let is_for_one_block = lane.rest.end <= self.widen(position..position + 1).end;
        if is_for_one_block && self.progress.awaited().any(|at| lane.rest.contains(&at)) {
            return Some(Keep { until: lane.rest.end, is_of_use: true });
        }
        let pause = if must_finish { block.end } else { position };
        let Some(first) = share.ranges().first() else {
            return must_finish.then_some(Keep { until: pause, is_of_use: false });
        };
        if let Some(end) = share.and(&self.wanted).end() {
            let until = match self.resources.write_unit {
                Some(_) if !may_run => pause,
                Some(_) => self.widen(position..first.end.min(end)).end,
                None => self.slowest_follower(lane).map_or(position, |at| at + WINDOW),
            };
            return Some(Keep { until, is_of_use: true });
        }
        // A fresh link can open a connection behind bytes that are in the way, when that is needed.
        let is_blocked = first.start > position && self.is_fresh;
        let is_expected = !share.and(&self.expected).is_empty() && !is_blocked;
        let idle =
            self.progress.fetches.get(&id).map(|fetch| self.progress.now - fetch.wanted_at)?;
        let may_wait =
            self.resources.spare > 0 && (is_expected || (!self.is_fresh && idle < BRIEF_LINGER));
        (may_wait || must_finish).then_some(Keep { until: pause, is_of_use: is_expected })
    }

    /// Where the reader is that a lane must not run away from, as nothing keeps its bytes.
    fn slowest_follower(&self, lane: &Lane) -> Option<u64> {
        let brings = |need| self.layout.bringing(need).is_some_and(|it| it.owner == lane.owner);
        let follows = |want: &&ReaderState| self.progress.need(&want.rest).is_some_and(brings);
        self.progress.readers.values().filter(follows).map(|want| want.rest.start).min()
    }

    /// For readers that cannot be given a new fetch, as there is no link or no store.
    fn advise(&self) -> BTreeMap<Id, Advice> {
        let covered = self.layout.covered(Lane::is_live);
        let advice = |want: &ReaderState| {
            let need = self.progress.need(&want.rest)?;
            // Left for later, a hole could not be mended if the file were replaced meanwhile.
            let has_a_hole = !covered.holds(&want.rest);
            if self.progress.is_replaced {
                covered.end_of(want.rest.start).is_none().then_some(Advice::GiveUp)
            } else if !(has_a_hole || want.can_buy && self.is_late(want, need)) {
                None
            } else if self.resources.write_unit.is_none() {
                Some(Advice::Bypass)
            } else {
                want.backoff.is_due(self.progress.now).then_some(Advice::Buy)
            }
        };
        self.progress.readers.iter().filter_map(|(id, want)| Some((*id, advice(want)?))).collect()
    }

    /// Whether a reader should stop waiting for the lane that will bring `need`, its next missing byte.
    fn is_late(&self, want: &ReaderState, need: u64) -> bool {
        let Some(lane) = self.layout.bringing(need) else { return false };
        let is_starving = need == want.rest.start && self.progress.now - want.served_at >= MAX_WAIT;
        // From here on, a lane's bytes reach the reader as they come.
        let arrived = self.floor(need).min(want.rest.start)..=need;
        let is_its_own = |lane: &Lane| {
            lane.owner != Owner::Peer
                && lane.is_live()
                && lane.rest.contains(&need)
                && arrived.contains(&lane.rest.start)
        };
        if self.layout.lanes.iter().any(is_its_own) {
            // Without the cache, a reader that had a link would sit out a stall of its connection too.
            let never_had_a_link = !want.has_had_a_link && self.resources.link.is_none();
            let waits_for_a_slower_reader = self.resources.write_unit.is_none()
                && self.slowest_follower(lane).is_some_and(|at| at < want.rest.start);
            return is_starving && (never_had_a_link || waits_for_a_slower_reader);
        }
        // If a lane brings only the range's first block, the rest arrives meanwhile.
        let ends_in_the_first_block =
            lane.rest.end < want.rest.end && lane.rest.end <= self.widen(need..need + 1).end;
        let is_on_its_way = arrived.contains(&lane.rest.start) || ends_in_the_first_block;
        is_starving
            || (!is_on_its_way && self.floor(need).saturating_sub(lane.rest.start) > self.reach())
    }

    /// How far behind a reader a lane may be, and still be waited for.
    fn reach(&self) -> u64 {
        let in_time = self.progress.speed().map(|speed| (speed * MAX_WAIT.as_secs_f64()) as u64);
        match (self.resources.link, in_time) {
            // A new connection is free, and this one too slow to feed an SDK by itself: wait a second.
            (Some(_), Some(bytes)) if bytes < NEAR => bytes / MAX_WAIT.as_secs(),
            (Some(_), _) => NEAR,
            // A new connection costs a link, which is not bought on a guess for a lane that is near.
            (None, bytes) => bytes.map_or(u64::MAX, |bytes| bytes.max(NEAR)),
        }
    }

    /// The new fetches.
    fn start(mut self) -> Vec<Claim> {
        let progress = self.progress;
        let mut readers = Vec::from_iter(progress.readers.values());
        readers.sort_by_key(|want| (is_long(&want.request.range, progress.size), want.rest.start));
        for want in &readers {
            let Some(need) = progress.need(&want.rest) else { continue };
            let is_long = is_long(&want.request.range, progress.size);
            if let Some(lane) = self.layout.bringing(need).filter(|_| self.is_late(want, need)) {
                // Another replica that is in the same block is only slow to store it.
                let end = if lane.rest.start >= self.floor(need) {
                    need + 1
                } else {
                    want.rest.end.min(lane.rest.end)
                };
                self.layout.plan(self.widen(need..end), is_long);
            }
            self.cover(want.rest.clone(), is_long);
        }
        let mut due = Spans::from_iter(readers.iter().map(|want| want.rest.clone()));
        progress.peers.live().for_each(|peer| due.add(&peer.wanted));
        if !self.is_fresh && self.resources.spare > 0 {
            due.add(&self.expected);
            self.expected.clone().ranges().iter().for_each(|range| self.cover(range.clone(), true));
        }
        self.skip_held_bytes(&due);
        self.spread();
        // A request that is cut short wastes the bytes in flight, so each asks for its share and no more.
        let shares = self.layout.shares(Lane::is_live).into_iter().rev();
        let claim = |(lane, share): (Lane, Spans)| {
            let end = self.widen(0..share.end().unwrap_or(lane.rest.start + 1)).end;
            let claim =
                Claim { rest: lane.rest.start..end, is_long: lane.is_long, ..Claim::default() };
            (lane.owner == Owner::Planned).then_some(claim)
        };
        shares.filter_map(claim).collect()
    }

    /// Gives the holes in a range a lane. Holes that are separated only by held bytes share one.
    fn cover(&mut self, range: Range<u64>, is_long: bool) {
        let mut lanes: Vec<Range<u64>> = Vec::new();
        for hole in self.layout.covered(Lane::is_live).gaps(range.clone()) {
            match lanes.last_mut() {
                Some(lane) if self.layout.held.holds(&(lane.end..hole.start)) => {
                    lane.end = hole.end
                }
                None if hole.start - range.start <= OVERLAP
                    && self.layout.held.end_of(range.start).is_none() =>
                {
                    lanes.push(range.start..hole.end);
                }
                _ => lanes.push(hole),
            }
        }
        lanes.into_iter().for_each(|lane| self.layout.plan(self.widen(lane), is_long));
    }

    /// Where a lane would go through held bytes to reach some that are due, plans another behind them.
    /// The longest detours go first.
    fn skip_held_bytes(&mut self, due: &Spans) {
        let mut skips = Vec::new();
        // Another replica sees to its own lanes, and may yet withdraw one that is not open.
        let is_own = |lane: &Lane| lane.owner != Owner::Peer && lane.is_live();
        let shares = self.layout.shares(|lane| is_own(lane) || lane.is_flowing);
        for (lane, share) in shares.iter().filter(|(lane, _)| is_own(lane)) {
            let mut before = lane.rest.start;
            for piece in share.ranges() {
                let rest = self.widen(piece.start..lane.rest.end);
                let skipped = rest.start.saturating_sub(std::mem::replace(&mut before, piece.end));
                skips.extend(
                    (skipped >= MIN_SKIP && due.overlaps(piece)).then_some((skipped, rest)),
                );
            }
        }
        skips.sort_by_key(|(skipped, _)| Reverse(*skipped));
        let free = self.free(SKIPPING_FACTOR * self.resources.connections);
        skips.into_iter().take(free).for_each(|(_, rest)| self.layout.plan(rest, true));
    }

    /// Shares out the connections that are left, so that the longest stripe becomes as short as it can.
    fn spread(&mut self) {
        let mut stretches = Vec::new();
        for (lane, share) in self.layout.shares(Lane::is_live) {
            let share = share.and(&self.long);
            if lane.is_live() && (lane.owner == Owner::Planned || share.bytes() >= WORTH_SPLITTING)
            {
                stretches.push((share.bytes(), 1, share, lane.rest.end));
            }
        }
        for _ in 0..self.free(self.resources.connections).min(self.resources.spare_stripes) {
            let splittable = stretches
                .iter_mut()
                .filter(|(bytes, stripes, ..)| bytes / (stripes + 1) >= MIN_STRIPE);
            let Some((_, stripes, ..)) =
                splittable.max_by_key(|(bytes, stripes, ..)| bytes / stripes)
            else {
                break;
            };
            *stripes += 1;
        }
        for (bytes, stripes, share, end) in stretches {
            let starts = (1..stripes).filter_map(|number| share.nth(number * (bytes / stripes)));
            starts.for_each(|start| self.layout.plan(self.widen(start..end), true));
        }
    }

    /// How many more long lanes there may be, if the file may have `most`.
    fn free(&self, most: usize) -> usize {
        let shares = self.layout.shares(Lane::is_live);
        let busy = shares
            .iter()
            .filter(|(lane, share)| lane.is_long && lane.is_live() && !share.is_empty());
        let planned = self.layout.lanes.iter().filter(|lane| lane.owner == Owner::Planned);
        most.saturating_sub(busy.count()).min(self.resources.spare.saturating_sub(planned.count()))
    }

    /// To whole blocks, but for the beginning of the first if that is in memory.
    fn widen(&self, range: Range<u64>) -> Range<u64> {
        let first = self.floor(range.start);
        let start = self.progress.buffered.end_of(first).unwrap_or(first).min(range.start);
        let end = range.end.checked_next_multiple_of(self.resources.write_unit.unwrap_or(1));
        start..end.unwrap_or(u64::MAX).min(self.progress.size)
    }

    fn floor(&self, at: u64) -> u64 {
        at - at % self.resources.write_unit.unwrap_or(1)
    }
}

#[test]
fn before_the_link_expires_a_long_scan_gets_a_connection_for_what_it_has_passed_over() {
    let mut progress = Progress::new(4 * LONG_SCAN);
    for start in (LONG_SCAN..2 * LONG_SCAN).step_by(16 << 20) {
        progress.join(start..start + (16 << 20), "a", true);
    }
    progress.held.insert(LONG_SCAN..4 * LONG_SCAN);
    for (left, expected) in [(50, None), (5, Some(0..LONG_SCAN))] {
        let link = Some(secs(left));
        replan(
            &mut progress,
            Resources { link, write_unit: Some(1), connections: 8, spare: 9, spare_stripes: 9 },
        );
        assert_eq!(progress.confirm().pop().map(|(_, range)| range), expected);
    }
}
