//! What is stored about a copy: its `.json` file, on the disk and in the bucket.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::download::cache::spans::Spans;
use crate::download::range::Version;
use crate::download::storage::ContentHeaders;
use crate::download::versions::Current;
use crate::store::format_of;

const FORMAT: u64 = 1;

#[derive(Clone)]
pub struct Manifest {
    pub version: Version,
    pub modified: Option<SystemTime>,
    pub headers: ContentHeaders,
    pub held: Spans,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u64,
    #[serde(flatten)]
    version: Version,
    headers: ContentHeaders,
    held: Vec<(u64, u64)>,
    /// An HTTP date.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    modified: Option<String>,
}

pub enum Unreadable {
    Newer,
    Damaged,
}

impl Manifest {
    pub fn empty(current: &Current) -> Self {
        let Current { version, modified, .. } = current.clone();
        Self { version, modified, headers: Vec::new(), held: Spans::default() }
    }

    pub fn parse(json: &[u8]) -> Result<Self, Unreadable> {
        if format_of(json).is_some_and(|format| format > FORMAT) {
            return Err(Unreadable::Newer);
        }
        let stored: Stored = serde_json::from_slice(json).map_err(|_| Unreadable::Damaged)?;
        if stored.held.iter().any(|(_, end)| *end > stored.version.size) {
            return Err(Unreadable::Damaged);
        }
        Ok(Self {
            version: stored.version,
            modified: stored.modified.and_then(|date| httpdate::parse_http_date(&date).ok()),
            headers: stored.headers,
            held: stored.held.into_iter().map(|(start, end)| start..end).collect(),
        })
    }

    pub fn render(self) -> Vec<u8> {
        let stored = Stored {
            format: FORMAT,
            version: self.version,
            headers: self.headers,
            held: self.held.ranges().iter().map(|span| (span.start, span.end)).collect(),
            modified: self.modified.map(httpdate::fmt_http_date),
        };
        serde_json::to_vec(&stored).unwrap_or_default()
    }

    pub fn is_complete(&self) -> bool {
        self.held.holds(&(0..self.version.size))
    }
}
