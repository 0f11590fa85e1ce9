//! One selection's upstream connection for all replicas. The holder of a lease writes its lane to a journal
//! in Redis, and the others mirror that.
//!
//! The lease only saves money. Every lane can go on from upstream by itself, and does when in doubt.

mod format;
mod holder;
mod mirror;

use std::sync::Arc;
use std::time::Duration;

use format::{Note, VERSION};
use holder::Holder;
use mirror::Mirror;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::sleep;

use super::group::Group;
use super::hub::Condition;
use crate::shared::{CacheRedis, Claim, Journal, LeaseStatus};
use crate::store;

/// The pause between looks at a journal that this replica neither writes nor mirrors.
const LOOK_AGAIN: Duration = Duration::from_millis(250);

/// This replica's part in one selection's journal.
pub struct Member {
    group: Arc<Group>,
    journal: Journal,
    _permit: OwnedSemaphorePermit,
}

/// What a look at the journal has led to.
#[derive(PartialEq)]
enum Outcome {
    Settled,
    /// Another replica was quicker.
    Outrun,
}

impl Member {
    /// The group's first reader then waits for the first look.
    pub fn new(group: Arc<Group>, redis: &CacheRedis, permit: OwnedSemaphorePermit) -> Self {
        group.with(|hub, now| hub.load(now));
        let journal =
            Journal::new(&redis.shared, format!("stream:{VERSION}:{{{}}}", group.subscription.key));
        Self { group, journal, _permit: permit }
    }

    pub async fn run(self) {
        let mut was_outrun = false;
        while self.group.has_readers() {
            let is_outrun = matches!(self.claim_or_wait().await, Ok(Outcome::Outrun));
            self.group.with(|hub, now| hub.leave_the_fleet(now));
            if !is_outrun || was_outrun {
                self.group.with(|hub, now| hub.loaded(now));
                if self.group.has_readers() {
                    sleep(LOOK_AGAIN).await;
                }
            }
            was_outrun = is_outrun;
        }
    }

    async fn claim_or_wait(&self) -> store::Result<Outcome> {
        let page = self.journal.read(None).await?;
        let wants_history = self.group.with(|hub, _| hub.wants_history());
        if (page.is_held || wants_history)
            && let Some(mirror) = Mirror::new(&self.group, &self.journal, &page, wants_history)
        {
            if let Some(holder) = mirror.run().await {
                holder.run().await;
            }
        } else if !page.is_held && self.begin(Claim::IfVacant).await? == Outcome::Outrun {
            return Ok(Outcome::Outrun);
        }
        while self.group.with(|hub, now| hub.has_a_better_lane(now)) {
            self.begin(Claim::FromAnybody).await?;
        }
        Ok(Outcome::Settled)
    }

    /// Begins a new journal and writes it, if a lane here is fit for all.
    async fn begin(&self, claim: Claim) -> store::Result<Outcome> {
        let group = &self.group;
        let link = fastrand::u32(..);
        let offered = group.with(|hub, now| {
            let id = hub.offer(now)?;
            hub.leave_the_fleet(now);
            hub.lead_with(id, now);
            let lane = hub.lane(id)?;
            let (position, condition) = (lane.head(now).id(), Condition::of(lane, now));
            Some((id, lane.log.end(), Note { end: 0, link, position, condition }))
        });
        let Some((lane, next, note)) = offered else { return Ok(Outcome::Settled) };
        match self.journal.begin(&note.encode(), claim).await? {
            LeaseStatus::Held => {
                group.with(|hub, now| hub.loaded(now));
                Holder { group, journal: &self.journal, lane, next, end: 0, link, largest: 0 }
                    .run()
                    .await;
                Ok(Outcome::Settled)
            }
            LeaseStatus::Lost => Ok(Outcome::Outrun),
            LeaseStatus::NoRoom => Ok(Outcome::Settled),
        }
    }
}
