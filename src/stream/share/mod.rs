//! Shared streams: the readers of one selection get their events from one upstream connection.
//!
//! A lane is one source of events, with a log of the recent ones. The pure `hub` seats readers in lanes, a
//! `group` locks it, a `feed` fills a lane from upstream, and `fleet` passes one lane through Redis.

mod event;
mod feed;
mod fleet;
mod group;
mod hub;
mod reader;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use fleet::Member;
use group::Group;
use reader::Reader;
use tokio::sync::Semaphore;

use super::Subscription;
use super::cursor::Cursor;
use crate::base::{lock, vital};
use crate::shared::CacheRedis;
use crate::telemetry::SharedSelection;
use crate::upstream::Upstream;
use crate::wme::realtime::Start;

const TICK: Duration = Duration::from_millis(100);
/// All selections together keep this many times `streams.buffer`.
const BUFFERS: u64 = 4;
/// Each selection that goes through Redis polls it. Upstream allows far fewer connections than this.
const MAX_MEMBERS: u32 = 64;

/// The selections that are being read.
pub struct Selections {
    upstream: Arc<Upstream>,
    redis: Option<Arc<CacheRedis>>,
    buffer: u64,
    groups: Mutex<HashMap<String, Arc<Group>>>,
    members: Arc<Semaphore>,
}

impl Selections {
    pub fn new(upstream: Arc<Upstream>, redis: Option<Arc<CacheRedis>>, buffer: u64) -> Arc<Self> {
        let members = Arc::new(Semaphore::new(MAX_MEMBERS as usize));
        let this = Arc::new(Self { upstream, redis, buffer, groups: Mutex::default(), members });
        tokio::spawn(vital("timer of shared streams", tick(Arc::downgrade(&this))));
        this
    }

    /// A reader that goes on from an earlier stream has no `start`.
    pub(super) fn join(
        self: &Arc<Self>,
        subscription: Arc<Subscription>,
        cursor: Cursor,
        start: Option<Start>,
        may_share: bool,
    ) -> Reader {
        let join = |group| Reader::join(self.clone(), group, subscription.clone(), cursor, start);
        if !may_share {
            return join(Group::new(self.upstream.clone(), subscription.clone(), 0));
        }
        let mut groups = lock(&self.groups);
        if let Some(group) = groups.get(&subscription.key) {
            return join(group.clone());
        }
        let fair_share = self.fair_share(groups.len() + 1);
        let group = Group::new(self.upstream.clone(), subscription.clone(), fair_share);
        groups.insert(subscription.key.clone(), group.clone());
        let member = self.redis.as_ref().and_then(|redis| {
            let permit = self.members.clone().try_acquire_owned().ok()?;
            Some(Member::new(group.clone(), redis, permit))
        });
        let reader = join(group);
        if let Some(member) = member {
            tokio::spawn(member.run());
        }
        reader
    }

    /// Waits until every lease has been given up, once the readers are gone.
    pub async fn close(&self) {
        let _ = self.members.acquire_many(MAX_MEMBERS).await;
    }

    pub fn summaries(&self) -> Vec<SharedSelection> {
        self.all().iter().map(|group| group.summary()).collect()
    }

    fn forget_if_empty(&self, group: &Group) {
        let mut groups = lock(&self.groups);
        let key = &group.subscription.key;
        if groups.get(key).is_some_and(|group| !group.has_readers()) {
            groups.remove(key);
        }
    }

    fn all(&self) -> Vec<Arc<Group>> {
        lock(&self.groups).values().cloned().collect()
    }

    fn fair_share(&self, groups: usize) -> u64 {
        (self.total() / groups.max(1) as u64).min(self.buffer)
    }

    fn total(&self) -> u64 {
        self.buffer.saturating_mul(BUFFERS)
    }

    fn tick(&self) {
        let groups = self.all();
        let sizes = groups.iter().map(|group| group.with(|hub, _| hub.bytes())).collect();
        let allowance = level(sizes, self.total()).min(self.buffer);
        for group in groups {
            group.with(|hub, now| hub.tick(allowance, now));
        }
    }
}

async fn tick(selections: Weak<Selections>) {
    while let Some(selections) = selections.upgrade() {
        selections.tick();
        drop(selections);
        tokio::time::sleep(TICK).await;
    }
}

/// The size to which the largest must keep, or may grow, for all to fit into `total`. So a quiet selection
/// takes no room from a busy one.
fn level(mut sizes: Vec<u64>, total: u64) -> u64 {
    sizes.sort_unstable();
    let mut left = total;
    let mut level = total;
    for (smaller, size) in sizes.iter().enumerate() {
        level = left / (sizes.len() - smaller) as u64;
        if *size >= level {
            break;
        }
        left -= size;
    }
    level
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn sizes_that_keep_to_the_level_fit_and_each_has_its_fair_share(
            sizes in prop::collection::vec(0..1000u64, 1..20),
            total in 0..8000u64,
        ) {
            let level = level(sizes.clone(), total);
            prop_assert!(sizes.iter().map(|size| level.min(*size)).sum::<u64>() <= total);
            prop_assert!(level >= total / sizes.len() as u64);
        }
    }
}
