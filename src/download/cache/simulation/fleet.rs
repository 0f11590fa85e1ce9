//! Three replicas behind a round-robin balancer: the real views, stand-ins and planner, in a shell that
//! does no I/O. Reports, uploads and bulletins each take a step to arrive.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::super::archive::block::range_of;
use super::super::archive::name::{CopyName, VersionId};
use super::super::fleet::message::{Bulletin, End, Report, Stock};
use super::super::fleet::stand_ins::StandIns;
use super::super::fleet::view::{Step, View};
use super::super::spans::{Spans, length};
use super::super::state::State;
use super::super::volume::Manifest;
use super::fills::Connections;
use super::world::World;
use super::{Aborted, Request, Way};
use crate::base::clock::{Time, secs};
use crate::download::range::Version;
use crate::shared::Stamp;

const REPLICAS: usize = 3;
/// How old the HEAD may be that a request goes by.
const HEAD_AGE: Duration = secs(3);
/// The lease's life, and the start of the next filler.
const TAKEOVER: Duration = secs(5);

pub struct Fleet {
    /// By version.
    files: [File; 2],
    readers: BTreeMap<Request, Reader>,
    requests: u64,
}

struct File {
    version: Version,
    number: u32,
    views: [View; REPLICAS],
    filler: Option<Filler>,
    /// When the next filler begins.
    vacant_until: Time,
    published: Spans,
    /// What is on its way: to the filler, to the bucket, and to the views.
    reports: Vec<Report>,
    uploading: Spans,
    bulletin: Option<Bulletin>,
    is_replaced: bool,
}

struct Filler {
    state: State,
    stand_ins: StandIns,
    connections: Connections,
}

struct Reader {
    version: usize,
    replica: usize,
    range: Range<u64>,
    is_answered: bool,
    is_buying: bool,
}

impl Fleet {
    pub fn new(size: u64, held: &Spans) -> Self {
        let files = [File::new(0, size, held.clone()), File::new(1, size, Spans::default())];
        Self { files, readers: BTreeMap::new(), requests: 0 }
    }

    fn join(&mut self, world: &World, request: Request, range: Range<u64>) {
        let is_known = self.files[0].is_replaced;
        let version = if is_known { 1 } else { world.version_at(world.now - HEAD_AGE) as usize };
        let replica = request as usize % REPLICAS;
        self.files[version].views[replica].join(request, range.clone(), Some("a"), world.now);
        let reader = Reader { version, replica, range, is_answered: false, is_buying: false };
        self.readers.insert(request, reader);
    }
}

impl Way for Fleet {
    fn open(&mut self, world: &World, range: Range<u64>) -> Request {
        self.requests += 1;
        self.join(world, self.requests, range);
        self.requests
    }

    fn step(&mut self, world: &mut World) {
        self.files.iter_mut().for_each(|file| file.plan(world));
        let fillers = self.files.iter().filter_map(|file| file.filler.as_ref());
        let busy = fillers.map(|filler| Connections::busy(&filler.state.progress)).sum();
        for file in &mut self.files {
            file.receive(world, busy);
            file.exchange(world.now);
        }
    }

    fn read(&mut self, world: &mut World, request: Request, most: u64) -> Result<u64, Aborted> {
        let reader = self.readers.get_mut(&request).unwrap();
        let file = &mut self.files[reader.version];
        let view = &mut file.views[reader.replica];
        if reader.is_buying && world.link_life().is_some() {
            reader.is_buying = false;
            view.bought(request, None);
        }
        loop {
            match view.step(request, world.now) {
                None => return Ok(0),
                Some(Step::Answer) => reader.is_answered = true,
                Some(Step::Buy) => {
                    reader.is_buying = true;
                    world.buy();
                }
                Some(Step::Read(range)) => {
                    assert!(file.published.holds(&range), "a byte was served that is not stored");
                    let bytes = length(&range).min(most);
                    view.served(request, bytes);
                    return Ok(bytes);
                }
                Some(Step::End(End::Replaced)) if reader.is_answered => return Err(Aborted),
                Some(Step::End(End::Replaced)) => {
                    file.is_replaced = true;
                    let range = reader.range.clone();
                    self.close(world, request);
                    self.join(world, request, range);
                    return Ok(0);
                }
                Some(Step::End(end)) => panic!("a reader was turned away: {end:?}"),
            }
        }
    }

    fn close(&mut self, world: &World, request: Request) {
        let reader = self.readers.remove(&request).unwrap();
        self.files[reader.version].views[reader.replica].leave(request, world.now);
    }

    fn connections(&self) -> usize {
        let fillers = self.files.iter().filter_map(|file| file.filler.as_ref());
        fillers.map(|filler| filler.connections.count()).sum()
    }
}

impl File {
    fn new(number: u32, size: u64, held: Spans) -> Self {
        let mut file = Self {
            version: Version { etag: number.to_string(), size },
            number,
            views: [(); REPLICAS].map(|()| View::new(size)),
            filler: None,
            vacant_until: Time(0),
            published: held,
            reports: Vec::new(),
            uploading: Spans::default(),
            bulletin: None,
            is_replaced: false,
        };
        let stock = file.stock();
        file.views.iter_mut().for_each(|view| view.found(stock.clone()));
        file
    }

    fn stock(&self) -> Stock {
        let stamp = Stamp { made_at: Time(0), purged_at: Time(0) };
        let copy =
            CopyName { file: [0; 32], stamp, version: VersionId::of(&self.version), random: 0 };
        Stock { copy, held: self.published.clone(), headers: Vec::new() }
    }

    /// The filler's part of a step, up to its plan.
    fn plan(&mut self, world: &mut World) {
        if world.kills_the_filler() && self.filler.take().is_some() {
            self.uploading = Spans::default();
            self.vacant_until = world.now + TAKEOVER;
        }
        let may_begin = world.now >= self.vacant_until && self.views.iter().any(View::is_needy);
        if self.filler.is_none() && may_begin {
            self.views.iter_mut().for_each(|view| view.hear_nobody(None));
            self.filler = Some(self.new_filler(world.now));
        }
        let Some(Filler { state, stand_ins, connections }) = &mut self.filler else { return };
        state.progress.tick(world.now);
        stand_ins.hear(&self.reports, state, world.now);
        if !state.progress.is_at_rest() {
            connections.advance(&mut state.progress, world, |_, _| {});
        }
    }

    fn receive(&mut self, world: &mut World, busy: usize) {
        let Some(Filler { state, connections, .. }) = &mut self.filler else { return };
        connections.receive(&mut state.progress, world, busy);
    }

    fn exchange(&mut self, now: Time) {
        self.reports = self.views.iter_mut().map(|view| view.report(now)).collect();
        if let Some(bulletin) = self.bulletin.take() {
            self.views.iter_mut().for_each(|view| view.hear(&bulletin, now));
        }
        self.published.extend(std::mem::take(&mut self.uploading).ranges().iter().cloned());
        let stock = self.stock();
        let Some(Filler { state, stand_ins, connections }) = &mut self.filler else { return };
        let verdicts = stand_ins.judge(state, &self.published, connections.has_a_link, now);
        let asked = Spans::default();
        self.bulletin = Some(Bulletin { stock: Some(stock), asked, verdicts, noted: Vec::new() });

        let progress = &state.progress;
        self.uploading = progress.held.clone();
        for number in stand_ins.unfinished(progress, &self.published, now) {
            let block = range_of(number, progress.size);
            if !progress.held.holds(&block) {
                self.uploading.remove(block);
            }
        }
    }

    fn new_filler(&self, now: Time) -> Filler {
        let held = self.published.clone();
        let version = self.version.clone();
        let manifest =
            Manifest { version, modified: None, headers: Vec::new(), held: held.clone() };
        Filler {
            state: State::new(manifest, now),
            stand_ins: StandIns::new(held.clone()),
            connections: Connections::new(self.number, held),
        }
    }
}
