//! What a replica tells the others about one copy in the bucket. This is a stored format.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock::secs;
use crate::download::cache::spans::Spans;
use crate::download::storage::ContentHeaders;

/// A replica that has not reported for this long is taken for dead.
pub const LEASE: Duration = secs(4);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// What the replica has written to the bucket.
    pub written: Spans,
    pub headers: ContentHeaders,
    /// What it will write there.
    pub claims: Vec<Claim>,
    /// What a connection brings it, in bytes a second.
    pub speed: Option<u64>,
    /// What its readers lack. The others' fetches go on for them.
    pub wanted: Spans,
    /// The bytes that its readers are waiting for at this moment.
    pub awaited: Vec<u64>,
    pub requests: Vec<Request>,
}

/// The bytes that one connection to storage has yet to bring.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub rest: Range<u64>,
    /// Whether storage has answered.
    pub is_open: bool,
    pub waits_for: WaitsFor,
    /// For how long storage has kept it waiting.
    pub silence: Duration,
    /// Whether it counts against `downloads.connections`. A short range would have had a connection of
    /// its own without the cache, so one for that does not.
    pub is_long: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum WaitsFor {
    #[default]
    Planner,
    Storage,
    Store,
}

/// A caller's request, which is running or has ended lately.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub range: Range<u64>,
    pub client: String,
    pub is_running: bool,
}

impl Report {
    /// The bytes that the replica has taken care of.
    pub fn taken(&self) -> Spans {
        let mut taken = self.written.clone();
        taken.extend(self.claims.iter().map(|claim| claim.rest.clone()));
        taken
    }
}

#[test]
fn a_report_of_format_1_opens() {
    let stored =
        hex::decode(include_str!("../../../../tests/fixtures/claims-1.hex").trim()).unwrap();
    let report = Report {
        written: Spans::from_iter([0..1, 5..300]),
        headers: vec![("a".to_owned(), "b".to_owned())],
        claims: vec![Claim {
            rest: 7..9,
            is_open: true,
            waits_for: WaitsFor::Store,
            silence: secs(3),
            is_long: false,
        }],
        speed: Some(20),
        wanted: Spans::from_iter([1..2, 7..8]),
        awaited: vec![7],
        requests: vec![Request { range: 0..8, client: "c".to_owned(), is_running: true }],
    };
    assert_eq!(postcard::from_bytes(&stored), Ok(report));
}
