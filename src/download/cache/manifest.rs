//! The stored format of a copy's `.json` file, on the disk and in the bucket.

use serde::{Deserialize, Serialize};

use super::volume::Manifest;
use crate::download::range::Version;
use crate::store::format_of;

const FORMAT: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u64,
    #[serde(flatten)]
    version: Version,
    headers: Vec<(String, String)>,
    held: Vec<(u64, u64)>,
    /// An HTTP date.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    modified: Option<String>,
}

pub enum Unreadable {
    Newer,
    Damaged,
}

pub fn parse(json: &[u8]) -> Result<Manifest, Unreadable> {
    if format_of(json).is_some_and(|format| format > FORMAT) {
        return Err(Unreadable::Newer);
    }
    let stored: Stored = serde_json::from_slice(json).map_err(|_| Unreadable::Damaged)?;
    if stored.held.iter().any(|(_, end)| *end > stored.version.size) {
        return Err(Unreadable::Damaged);
    }
    Ok(Manifest {
        version: stored.version,
        modified: stored.modified.and_then(|date| httpdate::parse_http_date(&date).ok()),
        headers: stored.headers,
        held: stored.held.into_iter().map(|(start, end)| start..end).collect(),
    })
}

pub fn render(manifest: Manifest) -> serde_json::Result<Vec<u8>> {
    serde_json::to_vec(&Stored {
        format: FORMAT,
        version: manifest.version,
        headers: manifest.headers,
        held: manifest.held.ranges().iter().map(|span| (span.start, span.end)).collect(),
        modified: manifest.modified.map(httpdate::fmt_http_date),
    })
}
