//! Whether a connection's seeks by time have found an event.
//!
//! A seek that finds none starts at the live end, which upstream fixes late, and so skips what is
//! written in between. Until a seek is known to have found an event, it is "blind", and none of its
//! partition's events is passed on. If the first is a new one, the stream connects again: that event is
//! then there to be found.

use std::collections::BTreeMap;
use std::time::Duration;

use super::horizon::is_kept;
use crate::base::clock::{Time, secs};
use crate::wme::realtime::DATE_ERROR;

/// A probe looks from this long before the connection was asked for, as clocks differ. It looks no further
/// back, because upstream sends a backlog slowly and one partition at a time.
const JUST_BEFORE: Duration = secs(2);

/// What a stream knows of its seeks by time.
#[derive(Clone, Debug, Default)]
pub struct TimeSeeks {
    /// When the current connection was asked for, by our clock.
    asked: Time,
    /// How far our clock may be ahead of upstream's.
    lead: Duration,
    /// The current connection's blind seeks.
    blind: BTreeMap<u8, Time>,
    /// The date of an event that a seek in this partition will find.
    findable: BTreeMap<u8, Time>,
}

impl TimeSeeks {
    /// Notes a new connection, with its seeks in the partitions that have had no event that is still kept.
    pub fn connect(&mut self, mut seeks: BTreeMap<u8, Time>, at: Time) {
        self.findable.retain(|_, date| is_kept(*date, at));
        seeks.retain(|partition, _| !self.findable.contains_key(partition));
        self.blind = seeks;
        self.asked = at;
    }

    /// Takes in, before the connection is asked for, the times since which partitions have had an event.
    pub fn trust(&mut self, has_one_since: impl Fn(u8) -> Option<Time>) {
        self.blind.retain(|partition, sought| {
            has_one_since(*partition).filter(|time| is_kept(*time, self.asked)) < Some(*sought)
        });
    }

    pub fn check_clock(&mut self, date: Time, now: Time) {
        self.lead = now - date;
    }

    /// Notes an event whose offset shows that the connection has skipped nothing before it.
    pub fn prove(&mut self, partition: u8) {
        self.blind.remove(&partition);
    }

    /// Notes an event that a partition's seek would find by now. False if the seek stays blind.
    pub fn witness(&mut self, partition: u8, date: Time) -> bool {
        if let Some(sought) = self.blind.get(&partition)
            && !self.findable.contains_key(&partition)
        {
            // A date from before the time that was sought does not tell when the event was written.
            let was_there = *sought - DATE_ERROR..=self.asked - self.lead - DATE_ERROR;
            if was_there.contains(&date) {
                self.findable.insert(partition, date);
                self.prove(partition);
            } else {
                // The event counts as new, and so as kept for the whole of the retention.
                self.findable.insert(partition, date.max(self.asked));
            }
        }
        !self.blind.contains_key(&partition)
    }

    /// Whether a seek that is blind now would find an event on a new connection.
    pub fn should_be_repeated(&self) -> bool {
        self.blind.keys().any(|partition| self.findable.contains_key(partition))
    }

    /// From when a probe should look in each blind partition. It needs just one event of each.
    pub fn to_probe(&self) -> impl Iterator<Item = (u8, Time)> {
        let lately = self.asked - self.lead - JUST_BEFORE;
        self.blind.iter().map(move |(partition, time)| (*partition, lately.max(*time)))
    }
}
