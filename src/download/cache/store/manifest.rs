//! What is stored about a copy: its `.json` file, on the disk and in the bucket.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::base::clock::Time;
use crate::download::cache::spans::Spans;
use crate::download::file::FileId;
use crate::download::range::Version;
use crate::download::storage::ContentHeaders;
use crate::download::versions::Current;
use crate::shared::{Evictions, PathId};
use crate::store::format_of;

const FORMAT: u64 = 1;

#[derive(Clone)]
pub struct Manifest {
    pub version: Version,
    pub modified: Option<SystemTime>,
    pub headers: ContentHeaders,
    pub held: Spans,
    /// An earlier release did not store it.
    pub path: Option<String>,
    /// On the disk, the last eviction of the path before the copy was made. The bucket has it in the name.
    pub evicted_at: Time,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    path: Option<String>,
    #[serde(default)]
    evicted_at: Time,
}

/// One version of a file, in one place.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct CachedFile {
    /// Without the query. It is `unknown` for a file that an earlier release cached.
    pub path: String,
    /// `disk` or `bucket`.
    pub level: String,
    /// Whose disk.
    pub replica: Option<String>,
    /// The ETag, without its quotes.
    pub version: String,
    pub size: u64,
    /// How many of its bytes are cached.
    pub held: u64,
    pub last_used_at: String,
}

pub enum Unreadable {
    Newer,
    Damaged,
}

impl Manifest {
    pub fn empty(current: &Current) -> Self {
        let Current { version, modified, .. } = current.clone();
        Self {
            version,
            modified,
            headers: Vec::new(),
            held: Spans::default(),
            path: None,
            evicted_at: Time::default(),
        }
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
            path: stored.path,
            evicted_at: stored.evicted_at,
        })
    }

    pub fn render(self) -> Vec<u8> {
        let stored = Stored {
            format: FORMAT,
            version: self.version,
            headers: self.headers,
            held: self.held.ranges().iter().map(|span| (span.start, span.end)).collect(),
            modified: self.modified.map(httpdate::fmt_http_date),
            path: self.path,
            evicted_at: self.evicted_at,
        };
        serde_json::to_vec(&stored).unwrap_or_default()
    }

    /// When the copy's path was last evicted. `file` tells the path of one that has none stored.
    pub fn last_eviction(&self, file: &FileId, evictions: &Evictions) -> Time {
        evictions.of(self.path.as_deref().map_or(PathId::of_file(file), PathId::of))
    }

    pub fn describe(&self, level: &str, used_at: Time) -> CachedFile {
        CachedFile {
            path: self.path.clone().unwrap_or_else(|| "unknown".to_owned()),
            level: level.to_owned(),
            replica: None,
            version: self.version.etag.clone(),
            size: self.version.size,
            held: self.held.bytes(),
            last_used_at: used_at.to_string(),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.held.holds(&(0..self.version.size))
    }
}
