//! The proxy with the cache: one process with a disk, or three replicas with a bucket.

use std::collections::BTreeMap;
use std::ops::Range;

use super::super::plan::{Id, Progress, Report, Resources, Step, WaitsFor, replan};
use super::super::spans::{Spans, length};
use super::super::store::bucket::block::BLOCK;
use super::world::{Connection, World};
use super::{Aborted, CONNECTIONS, Request, Way};
use crate::base::clock::Time;

/// The file before and after it is replaced.
pub struct Cached {
    fleets: [Fleet; 2],
    /// Each request's version, and its name in that fleet.
    requests: Vec<(usize, Request)>,
}

struct Fleet {
    version: u32,
    size: u64,
    /// In which the store takes bytes.
    write_unit: u64,
    replicas: Vec<Replica>,
    /// What a new replica finds in the store.
    manifest: Spans,
    /// What Redis holds, with when it was posted.
    reports: BTreeMap<u64, (Report, Time)>,
    /// Each request's replica, and its name there.
    readers: BTreeMap<Request, (usize, Id)>,
    /// How many more bytes the store reads in this step.
    readable: u64,
    last_name: u64,
}

struct Replica {
    name: u64,
    progress: Progress,
    /// What it knows to be in the store, and the part of that which it wrote.
    stored: Spans,
    written: Spans,
    connections: BTreeMap<Id, Connection>,
}

impl Cached {
    pub fn new(size: u64, held: &Spans, is_shared: bool) -> Self {
        let fleets = [
            Fleet::new(0, size, held, is_shared),
            Fleet::new(1, size, &Spans::default(), is_shared),
        ];
        Self { fleets, requests: Vec::new() }
    }
}

impl Way for Cached {
    fn open(&mut self, world: &World, range: Range<u64>) -> Request {
        let version = world.version_at(world.now) as usize;
        self.requests.push((version, self.fleets[version].open(range)));
        self.requests.len() as u64 - 1
    }

    fn step(&mut self, world: &mut World) {
        let versions = 1 + world.version_at(world.now) as usize;
        self.fleets[..versions].iter_mut().for_each(|fleet| fleet.step(world));
    }

    fn read(&mut self, world: &mut World, request: Request, most: u64) -> Result<u64, Aborted> {
        let (version, name) = self.requests[request as usize];
        self.fleets[version].read(world, name, most).or_else(|unanswered| {
            // A request that has had no reply yet begins again, on the new version.
            let range = unanswered.ok_or(Aborted)?;
            self.fleets[version].close(name);
            self.requests[request as usize] = (1, self.fleets[1].open(range));
            Ok(0)
        })
    }

    fn close(&mut self, _: &World, request: Request) {
        let (version, name) = self.requests[request as usize];
        self.fleets[version].close(name);
    }

    fn connections(&self) -> usize {
        self.fleets.iter().map(Fleet::connections).sum()
    }
}

impl Fleet {
    fn new(version: u32, size: u64, held: &Spans, is_shared: bool) -> Self {
        let (count, write_unit) = if is_shared { (3, BLOCK) } else { (1, 1) };
        let mut fleet = Self {
            version,
            size,
            write_unit,
            replicas: Vec::new(),
            manifest: held.clone(),
            reports: BTreeMap::new(),
            readers: BTreeMap::new(),
            readable: 0,
            last_name: 0,
        };
        fleet.replicas = (0..count).map(|_| fleet.new_replica()).collect();
        fleet
    }

    fn new_replica(&mut self) -> Replica {
        self.last_name += 1;
        let mut progress = Progress::new(self.size);
        progress.held = self.manifest.clone();
        let (written, connections) = Default::default();
        Replica {
            name: self.last_name,
            progress,
            stored: self.manifest.clone(),
            written,
            connections,
        }
    }

    /// The replica with the most connections dies. Its callers go on with its successor.
    fn kill(&mut self, world: &mut World) {
        let at =
            (0..self.replicas.len()).max_by_key(|at| self.replicas[*at].connections.len()).unwrap();
        let successor = self.new_replica();
        let mut dead = std::mem::replace(&mut self.replicas[at], successor);
        let progress = &mut self.replicas[at].progress;
        for (_, id) in self.readers.values_mut().filter(|(replica, _)| *replica == at) {
            *id = progress.join(dead.progress.readers[id].rest.clone(), "", true);
        }
        dead.progress.stop_all();
        dead.close_stopped(world, &BTreeMap::new());
    }

    fn exchange(&mut self, at: usize, now: Time) {
        let replica = &mut self.replicas[at];
        let report = Report { written: replica.written.clone(), ..replica.progress.report(true) };
        self.reports.insert(replica.name, (report, now));
        for (name, (report, posted_at)) in
            self.reports.iter().filter(|(name, _)| **name != replica.name)
        {
            replica.stored.add(&replica.progress.hear(*name, report.clone(), now - *posted_at));
        }
    }

    fn plan(&mut self, world: &mut World, is_shared: bool) {
        let resources = Resources {
            link: world.link_life(),
            write_unit: Some(self.write_unit),
            connections: CONNECTIONS,
            spare: 500,
            spare_stripes: 500,
        };
        // All plan before any posts, so that their claims collide.
        for replica in &mut self.replicas {
            let before = replica
                .progress
                .fetches
                .iter()
                .map(|(id, it)| (*id, (length(&it.claim.rest), it.is_paused())));
            let before = before.collect();
            replan(&mut replica.progress, resources);
            replica.close_stopped(world, &before);
        }
        for at in 0..self.replicas.len() {
            if is_shared {
                self.exchange(at, world.now);
            }
            let replica = &mut self.replicas[at];
            for (id, _) in replica.progress.confirm() {
                replica.connections.insert(id, world.connect());
            }
        }
    }

    fn open(&mut self, range: Range<u64>) -> Request {
        self.last_name += 1;
        let at = self.last_name as usize % self.replicas.len();
        self.readers.insert(self.last_name, (at, self.replicas[at].progress.join(range, "", true)));
        self.last_name
    }

    fn step(&mut self, world: &mut World) {
        let is_shared = self.replicas.len() > 1;
        if is_shared && world.kills_a_replica() {
            self.kill(world);
        }
        self.reports.retain(|_, (_, posted_at)| (world.now - *posted_at).as_secs() < 16);
        for replica in &mut self.replicas {
            if world.store_supply() > 0 {
                replica.store(self.write_unit);
            }
            replica.progress.tick(world.step, false);
            if world.now.0.is_multiple_of(2000) {
                self.manifest.add(&replica.written);
                replica.stored.add(&self.manifest);
            }
        }
        // A driver plans again as soon as it has started a fetch.
        self.plan(world, is_shared);
        self.plan(world, is_shared);
        let fetches = self.replicas.iter().flat_map(|replica| replica.progress.fetches.values());
        let most =
            world.store_supply() / fetches.filter(|fetch| !fetch.is_paused()).count().max(1) as u64;
        let (mut numbers, count) = (0.., self.connections());
        let mut is_cut = |world: &World| world.cuts(numbers.next().unwrap(), count);
        self.replicas
            .iter_mut()
            .for_each(|replica| replica.receive(world, self.version, most, &mut is_cut));
        let can_read = |replica: &Replica| {
            let progress = &replica.progress;
            progress
                .readers
                .values()
                .filter(|want| progress.held.end_of(want.rest.start).is_some())
                .count()
        };
        self.readable =
            world.store_supply() / self.replicas.iter().map(can_read).sum::<usize>().max(1) as u64;
    }

    /// Fails with its range if the file was replaced before the reply began.
    fn read(
        &mut self,
        world: &mut World,
        request: Request,
        most: u64,
    ) -> Result<u64, Option<Range<u64>>> {
        let (at, id) = self.readers[&request];
        let progress = &mut self.replicas[at].progress;
        loop {
            match progress.step(id) {
                None => return Ok(0),
                Some(Step::Answer) => progress.answered(id),
                Some(Step::Buy) => {
                    world.buy();
                    progress.bought(id);
                }
                Some(Step::Read(range)) => {
                    let in_memory =
                        progress.buffered.end_of(range.start).map_or(0, |end| end - range.start);
                    let bytes = length(&range).min(most).min(in_memory.max(self.readable));
                    if bytes > 0 {
                        progress.served(id, bytes);
                    }
                    return Ok(bytes);
                }
                Some(step) => {
                    let want = &progress.readers[&id];
                    return Err(
                        (step == Step::Replaced && !want.is_answered).then(|| want.rest.clone())
                    );
                }
            }
        }
    }

    fn close(&mut self, request: Request) {
        let (at, id) = self.readers.remove(&request).unwrap();
        self.replicas[at].progress.leave(id);
    }

    fn connections(&self) -> usize {
        self.replicas.iter().map(|replica| replica.connections.len()).sum()
    }
}

impl Replica {
    /// `before` has how much each fetch had left, and whether it was paused.
    fn close_stopped(&mut self, world: &mut World, before: &BTreeMap<Id, (u64, bool)>) {
        for (id, connection) in
            self.connections.extract_if(.., |id, _| !self.progress.fetches.contains_key(id))
        {
            let (left, is_paused) = before.get(&id).copied().unwrap_or((u64::MAX, false));
            world.close(&connection, left, is_paused);
        }
    }

    /// Writes the whole blocks that are in memory, and drops the parts that no fetch is in any more.
    fn store(&mut self, write_unit: u64) {
        let progress = &mut self.progress;
        let whole = |span: &Range<u64>| {
            let end =
                if span.end == progress.size { span.end } else { span.end - span.end % write_unit };
            span.start.next_multiple_of(write_unit)..end
        };
        let blocks = Spans::from_iter(progress.buffered.ranges().iter().map(whole));
        self.written.add(&blocks);
        self.stored.add(&blocks);
        let positions = progress.fetches.values().map(|fetch| fetch.claim.rest.start);
        let positions = positions.chain(progress.readers.values().map(|want| want.rest.start));
        let needed =
            positions.map(|at| at - at % write_unit..at.next_multiple_of(write_unit)).collect();
        progress.buffered = progress.buffered.without(&blocks).and(&needed);
        progress.held = self.stored.clone();
        progress.held.add(&progress.buffered);
    }

    /// Each fetch brings what its connection does, but at most what the store takes of it.
    fn receive(
        &mut self,
        world: &mut World,
        version: u32,
        most: u64,
        is_cut: &mut impl FnMut(&World) -> bool,
    ) {
        let progress = &mut self.progress;
        self.connections.retain(|id, connection| {
            let has_another_version = world.is_open(connection) && connection.version != version;
            if is_cut(world) || has_another_version {
                progress.is_replaced |= has_another_version;
                progress.ended(*id);
                return false;
            }
            if !world.is_open(connection) {
                return true;
            }
            progress.opened(*id);
            let fetch = &progress.fetches[id];
            let (rest, supply) = (fetch.claim.rest.clone(), world.supply(connection));
            let bytes = supply.min(most).min(fetch.until.min(rest.end).saturating_sub(rest.start));
            if bytes > 0 {
                progress.received(*id, rest.start..rest.start + bytes);
                world.bytes += bytes;
            }
            // For a part of the step, where something else than the connection is the limit.
            let other = if bytes == most { WaitsFor::Store } else { WaitsFor::Planner };
            let is_listening = world.happens(bytes as f64 / supply.max(1) as f64);
            progress.set_waiting(*id, if is_listening { WaitsFor::Storage } else { other });
            if bytes == length(&rest) {
                progress.ended(*id);
            }
            bytes < length(&rest)
        });
    }
}
