//! The proxy with the cache: the real planner and progress, in a shell that does no I/O.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::super::plan::{Advice, Plan, may_answer};
use super::super::progress::{Id, Progress};
use super::super::spans::{Spans, length};
use super::fills::Connections;
use super::world::World;
use super::{Aborted, Request, Way};
use crate::base::clock::secs;

/// How old the HEAD may be that a request goes by.
const HEAD_AGE: Duration = secs(3);

pub struct Cached {
    /// By version.
    files: [File; 2],
    readers: BTreeMap<Request, Reader>,
    requests: u64,
}

struct File {
    progress: Progress,
    connections: Connections,
}

struct Reader {
    version: usize,
    id: Id,
    is_answered: bool,
}

impl Cached {
    pub fn new(size: u64, held: &Spans) -> Self {
        let file = |version, held: Spans| File {
            progress: Progress::new(size, held.clone()),
            connections: Connections::new(version, held),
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
        for File { progress, connections } in &mut self.files {
            if !progress.is_at_rest() {
                connections.advance(progress, world, buy_if_advised);
            }
        }
        let busy = self.files.iter().map(|file| Connections::busy(&file.progress)).sum();
        for File { progress, connections } in &mut self.files {
            connections.receive(progress, world, busy);
        }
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
        assert!(file.connections.received.holds(&readable), "a byte was served that never came");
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
        self.files.iter().map(|file| file.connections.count()).sum()
    }
}

fn buy_if_advised(plan: &Plan, world: &mut World) {
    if plan.advice.values().any(|advice| *advice == Advice::Buy) {
        world.buy();
    }
}
