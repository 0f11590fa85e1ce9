//! The connections to storage for one version of the file, as the real planner wants them.

use std::collections::BTreeMap;

use super::super::plan::{Means, Plan, plan};
use super::super::progress::{Id, Progress};
use super::super::spans::{Spans, length};
use super::CONNECTIONS;
use super::world::{Connection, World};

pub struct Connections {
    version: u32,
    open: BTreeMap<Id, Connection>,
    /// What storage has sent, kept apart from the progress's own account.
    pub received: Spans,
    /// Whether the last plan had a link.
    pub has_a_link: bool,
}

impl Connections {
    pub fn new(version: u32, held: Spans) -> Self {
        Self { version, open: BTreeMap::new(), received: held, has_a_link: false }
    }

    pub fn count(&self) -> usize {
        self.open.len()
    }

    pub fn busy(progress: &Progress) -> usize {
        progress.fills.values().filter(|fill| fill.rest.start < fill.until).count()
    }

    /// Cuts, plans and opens. `advise` sees each plan before it is carried out.
    pub fn advance(
        &mut self,
        progress: &mut Progress,
        world: &mut World,
        advise: fn(&Plan, &mut World),
    ) {
        self.cut(progress, world);
        self.replan(progress, world, advise);
        if self.answer(progress, world) {
            self.replan(progress, world, advise);
        }
    }

    pub fn receive(&mut self, progress: &mut Progress, world: &mut World, busy: usize) {
        for id in self.open.keys().copied().collect::<Vec<_>>() {
            let fill = &progress.fills[&id];
            let start = fill.rest.start;
            let end = fill.until.min(start + world.supply(&self.open[&id], busy));
            if !fill.is_open || end <= start {
                continue;
            }
            let is_done = end == fill.rest.end;
            world.bytes += end - start;
            self.received.insert(start..end);
            progress.stored(id, start..end);
            if is_done {
                self.end(progress, world, id);
            }
        }
    }

    fn replan(
        &mut self,
        progress: &mut Progress,
        world: &mut World,
        advise: fn(&Plan, &mut World),
    ) {
        progress.tick(world.now);
        let means = Means {
            link: world.link_life(),
            connections: CONNECTIONS,
            spare: 200,
            is_backed_up: false,
        };
        self.has_a_link = means.link.is_some();
        let plan = plan(progress, means, world.now);
        for id in &plan.stop {
            let fill = &progress.fills[id];
            let connection = self.open.remove(id).unwrap();
            let was_read = world.now - fill.needed_at <= world.step && fill.until > 0;
            world.close(&connection, length(&fill.rest), was_read.then(|| Self::busy(progress)));
        }
        advise(&plan, world);
        for (id, _) in progress.apply(&plan, world.now) {
            self.open.insert(id, world.connect());
        }
    }

    fn cut(&mut self, progress: &mut Progress, world: &World) {
        let count = self.open.len();
        let numbered = self.open.keys().copied().enumerate();
        let cut: Vec<_> = numbered.filter(|(number, _)| world.cuts(*number, count)).collect();
        cut.into_iter().for_each(|(_, id)| self.end(progress, world, id));
    }

    /// Says whether storage has answered any fill.
    fn answer(&mut self, progress: &mut Progress, world: &mut World) -> bool {
        let is_answered = |(id, connection): &(&Id, &Connection)| {
            world.is_open(connection) && !progress.fills[*id].is_open
        };
        let answered = self.open.iter().filter(is_answered);
        let mut answered: Vec<_> = answered.map(|(id, sent)| (*id, sent.version)).collect();
        world.shuffle(&mut answered);
        for (id, version) in &answered {
            let open = progress.fills.values().filter(|fill| fill.is_open).count();
            if world.conditions.most_connections.is_some_and(|most| open >= most) {
                self.end(progress, world, *id);
            } else if *version == self.version {
                progress.opened(*id);
            } else {
                progress.is_replaced = true;
                self.end(progress, world, *id);
            }
        }
        !answered.is_empty()
    }

    fn end(&mut self, progress: &mut Progress, world: &World, id: Id) {
        self.open.remove(&id);
        progress.ended(id, world.now);
    }
}
