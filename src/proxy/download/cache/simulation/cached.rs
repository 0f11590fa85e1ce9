//! The proxy with the cache: the real planner and progress, in a shell that does no I/O.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::super::plan::{Advice, Means, may_answer, plan};
use super::super::progress::{Id, Progress};
use super::super::spans::{Spans, length};
use super::world::{Connection, World};
use super::{Aborted, CONNECTIONS, Request, Way};
use crate::clock::secs;

/// How old the HEAD may be that a request goes by.
const HEAD_AGE: Duration = secs(3);

pub struct Cached {
    /// By version.
    files: [File; 2],
    readers: BTreeMap<Request, Reader>,
    requests: u64,
}

struct File {
    version: u32,
    progress: Progress,
    connections: BTreeMap<Id, Connection>,
    /// What storage has sent of this version, kept apart from the progress's own account.
    received: Spans,
}

struct Reader {
    version: usize,
    id: Id,
    is_answered: bool,
}

impl Cached {
    pub fn new(size: u64, held: &Spans) -> Self {
        let file = |version, held: Spans| File {
            version,
            progress: Progress::new(size, held.clone()),
            connections: BTreeMap::new(),
            received: held,
        };
        let files = [file(0, held.clone()), file(1, Spans::default())];
        Self { files, readers: BTreeMap::new(), requests: 0 }
    }

    fn join(&mut self, world: &World, range: Range<u64>) -> Reader {
        let is_known = self.files[0].progress.is_replaced;
        let version = if is_known { 1 } else { world.version_at(world.now - HEAD_AGE) as usize };
        let id = self.files[version].progress.join(range, world.now);
        Reader { version, id, is_answered: false }
    }
}

impl Way for Cached {
    fn open(&mut self, world: &World, range: Range<u64>) -> Request {
        self.requests += 1;
        let reader = self.join(world, range);
        self.readers.insert(self.requests, reader);
        self.requests
    }

    fn step(&mut self, world: &mut World) {
        for file in &mut self.files {
            if !file.progress.is_at_rest() {
                file.cut(world);
                file.replan(world);
                if file.open(world) {
                    file.replan(world);
                }
            }
        }
        let busy = self.files.iter().map(File::busy).sum();
        self.files.iter_mut().for_each(|file| file.receive(world, busy));
    }

    fn read(&mut self, world: &mut World, request: Request, most: u64) -> Result<u64, Aborted> {
        let reader = self.readers.get_mut(&request).unwrap();
        let file = &mut self.files[reader.version];
        let want = &file.progress.readers[&reader.id];
        reader.is_answered = reader.is_answered || may_answer(&file.progress, want, world.now);
        if !reader.is_answered {
            if file.progress.is_replaced {
                let range = want.rest.clone();
                self.close(world, request);
                let reader = self.join(world, range);
                self.readers.insert(request, reader);
            }
            return Ok(0);
        }
        match want.advice {
            Advice::GiveUp => return Err(Aborted),
            Advice::Bypass => panic!("a reader was turned away"),
            Advice::Wait | Advice::Buy => {}
        }
        let readable = file.progress.readable(want);
        assert!(file.received.holds(&readable), "a byte was served that never came");
        let bytes = length(&readable).min(most);
        if bytes > 0 {
            file.progress.served(reader.id, bytes, world.now + world.step);
        }
        Ok(bytes)
    }

    fn close(&mut self, world: &World, request: Request) {
        let reader = self.readers.remove(&request).unwrap();
        self.files[reader.version].progress.leave(reader.id, world.now);
    }

    fn connections(&self) -> usize {
        self.files.iter().map(|file| file.connections.len()).sum()
    }
}

impl File {
    fn replan(&mut self, world: &mut World) {
        self.progress.tick(world.now);
        let means = Means { link: world.link_life(), connections: CONNECTIONS, spare: 200 };
        let plan = plan(&self.progress, means, world.now);
        for id in &plan.stop {
            let fill = &self.progress.fills[id];
            let connection = self.connections.remove(id).unwrap();
            let was_read = world.now - fill.needed_at <= world.step && fill.until > 0;
            world.close(&connection, length(&fill.rest), was_read.then(|| self.busy()));
        }
        if plan.advice.values().any(|advice| *advice == Advice::Buy) {
            world.buy();
        }
        for (id, _) in self.progress.apply(&plan, world.now) {
            self.connections.insert(id, world.connect());
        }
    }

    fn cut(&mut self, world: &World) {
        let count = self.connections.len();
        let numbered = self.connections.keys().copied().enumerate();
        let cut: Vec<_> = numbered.filter(|(number, _)| world.cuts(*number, count)).collect();
        cut.into_iter().for_each(|(_, id)| self.end(world, id));
    }

    /// Says whether storage has answered any fill.
    fn open(&mut self, world: &mut World) -> bool {
        let is_answered = |(id, connection): &(&Id, &Connection)| {
            world.is_open(connection) && !self.progress.fills[*id].is_open
        };
        let answered = self.connections.iter().filter(is_answered);
        let mut answered: Vec<_> = answered.map(|(id, sent)| (*id, sent.version)).collect();
        world.shuffle(&mut answered);
        for (id, version) in &answered {
            let open = self.progress.fills.values().filter(|fill| fill.is_open).count();
            if world.conditions.most_connections.is_some_and(|most| open >= most) {
                self.end(world, *id);
            } else if *version == self.version {
                self.progress.opened(*id);
            } else {
                self.progress.is_replaced = true;
                self.end(world, *id);
            }
        }
        !answered.is_empty()
    }

    fn busy(&self) -> usize {
        self.progress.fills.values().filter(|fill| fill.rest.start < fill.until).count()
    }

    fn receive(&mut self, world: &mut World, busy: usize) {
        for id in self.connections.keys().copied().collect::<Vec<_>>() {
            let fill = &self.progress.fills[&id];
            let start = fill.rest.start;
            let end = fill.until.min(start + world.supply(&self.connections[&id], busy));
            if !fill.is_open || end <= start {
                continue;
            }
            let is_done = end == fill.rest.end;
            world.bytes += end - start;
            self.received.insert(start..end);
            self.progress.stored(id, start..end);
            if is_done {
                self.end(world, id);
            }
        }
    }

    fn end(&mut self, world: &World, id: Id) {
        self.connections.remove(&id);
        self.progress.ended(id, world.now);
    }
}
