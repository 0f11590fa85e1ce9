//! A request for a stream, as upstream understands it: what is selected, and where it starts.

mod bind;
mod format;
pub mod framing;
pub mod json;
mod key;
pub mod pace;
pub mod position;
mod request;

use std::collections::BTreeMap;
use std::time::Duration;

pub use bind::bind;
pub use format::Format;
use http::uri::PathAndQuery;
use serde_json::value::RawValue;

use crate::base::clock::{Time, days};

/// How long upstream keeps an event.
pub const RETENTION: Duration = days(2);
pub const PARTS: u8 = 10;
pub const PARTITIONS_PER_PART: u8 = 5;
const PARTITIONS: u8 = PARTS * PARTITIONS_PER_PART;
/// Naming any field of `event` also brings `event.partition` and `event.offset`.
const DATE_FIELD: &str = "event.date_published";

/// One of the two streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feed {
    Articles,
    /// It has no `offsets`.
    Wikidata,
}

/// Which events a request asks for, and which of their fields.
#[derive(Clone)]
pub struct Selection {
    pub feed: Feed,
    /// Empty for all.
    fields: Vec<String>,
    /// Kept as written: only upstream can evaluate them.
    filters: Vec<Box<RawValue>>,
    /// Empty for all.
    parts: Vec<u8>,
    /// The path, and those parameters of the query or form that we do not know.
    target: PathAndQuery,
    /// The same of the JSON body. Upstream may have learnt them, so every request repeats them.
    unknown: Vec<(String, Box<RawValue>)>,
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

impl Selection {
    pub fn is_filtered(&self) -> bool {
        !self.filters.is_empty()
    }

    /// In ascending order.
    pub fn partitions(&self) -> impl Iterator<Item = u8> {
        (0..PARTITIONS).filter(|partition| {
            self.parts.is_empty() || self.parts.contains(&(partition / PARTITIONS_PER_PART))
        })
    }

    /// Upstream accepts this, and then ends the stream at once.
    pub fn repeats_a_part(&self) -> bool {
        self.parts.iter().enumerate().any(|(at, part)| self.parts[..at].contains(part))
    }

    pub fn lacks(&self) -> Added {
        let names = || self.fields.iter().map(|name| name.strip_suffix(".*").unwrap_or(name));
        if self.fields.is_empty() || names().any(|name| name == "event" || name == DATE_FIELD) {
            Added::Nothing
        } else if names().any(|name| name.starts_with("event.")) {
            Added::Date
        } else {
            Added::Event
        }
    }

    /// What a GET with this body selects.
    #[cfg(test)]
    pub fn of(target: &str, body: &str) -> Self {
        let request = crate::net::UpstreamRequest {
            method: http::Method::GET,
            target: target.parse().unwrap(),
            headers: Default::default(),
            body: body.to_owned().into(),
        };
        bind(&request, Time(0)).unwrap().0
    }
}
