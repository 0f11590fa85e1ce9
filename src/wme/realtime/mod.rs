//! A request for a stream, as upstream understands it: what is selected, and where it starts.

mod bind;
mod format;
pub mod framing;
pub mod json;
pub mod position;
mod selection;

use std::collections::BTreeMap;
use std::time::Duration;

pub use bind::{Binding, bind};
pub use format::Format;
pub use selection::Selection;

use crate::base::clock::{Time, days, secs};

/// How long upstream keeps an event.
pub const RETENTION: Duration = days(2);
/// How far an event's `date_published` is taken to be, at most, from when it entered upstream's log.
pub const DATE_ERROR: Duration = secs(10);
pub const PARTS: u8 = 10;
pub const PARTITIONS_PER_PART: u8 = 5;
const PARTITIONS: u8 = PARTS * PARTITIONS_PER_PART;
/// Naming any field of `event` also brings `event.partition` and `event.offset`.
const DATE_FIELD: &str = "event.date_published";

/// One of the two streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Articles,
    /// Whether this stream honours `offsets` is unknown.
    Wikidata,
}

/// Where a stream starts.
#[derive(Clone, Debug, PartialEq)]
pub enum Start {
    Live,
    Since(Time),
    /// A partition that is not named starts at the live end.
    Each(BTreeMap<u8, Seek>),
}

/// Where one partition starts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Seek {
    /// Inclusive. One that upstream does not keep means the live end.
    Offset(i64),
    /// One that is too old means the oldest event kept.
    Time(Time),
}

/// What must be added to `fields` for events to say where they stand and when they were published.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Added {
    Nothing,
    /// `date_published`, inside `event`.
    Date,
    /// All of `event`.
    Event,
}

impl Start {
    /// The earliest time that it names.
    pub fn earliest(&self) -> Option<Time> {
        let time = |seek: &Seek| match seek {
            Seek::Time(time) => Some(*time),
            Seek::Offset(_) => None,
        };
        match self {
            Self::Live => None,
            Self::Since(time) => Some(*time),
            Self::Each(seeks) => seeks.values().filter_map(time).min(),
        }
    }
}

/// For people: "partition 3", "partitions 3, 6".
pub fn name_partitions(partitions: &[u8]) -> String {
    let numbers: Vec<_> = partitions.iter().map(u8::to_string).collect();
    let plural = if numbers.len() == 1 { "" } else { "s" };
    format!("partition{plural} {}", numbers.join(", "))
}
