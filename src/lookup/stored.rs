//! The form of a reply in Redis: postcard, behind its CRC-32. Its version is in the key.

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::shared::Stamp;
use crate::upstream::failure::Relayed;
use crate::upstream::headers::is_compressed;

const CHECKSUM: usize = 4;
/// More than the HTTP client takes in.
const MAX_HEADERS: usize = 1000;

#[derive(Serialize, Deserialize)]
pub enum Stored<'a> {
    #[serde(borrow)]
    Reply(Reply<'a>),
    Failed(Relayed),
    /// Releases that do not know this variant would serve it to any caller, so they must fail to read it.
    #[serde(borrow)]
    Compressed(Reply<'a>),
}

#[derive(Serialize, Deserialize)]
pub struct Reply<'a> {
    pub stamp: Stamp,
    pub status: u16,
    headers: Vec<(&'a str, &'a [u8])>,
    #[serde(serialize_with = "in_one_piece")]
    pub body: &'a [u8],
}

impl<'a> Stored<'a> {
    pub fn of(entry: &'a Entry, stamp: Stamp) -> Self {
        let headers = entry.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
        let status = entry.status.as_u16();
        let reply = Reply { stamp, status, headers: headers.collect(), body: &entry.body };
        if is_compressed(&entry.headers) { Self::Compressed(reply) } else { Self::Reply(reply) }
    }
}

impl Reply<'_> {
    pub fn headers(&self) -> Option<HeaderMap> {
        let header = |(name, value): &(&str, &[u8])| {
            Some((HeaderName::try_from(*name).ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        self.headers.iter().take(MAX_HEADERS).map(header).collect()
    }
}

/// Empty if that fails, which no reader takes for a reply.
pub fn render(stored: &Stored<'_>) -> Vec<u8> {
    let Ok(mut bytes) = postcard::to_extend(stored, vec![0; CHECKSUM]) else { return Vec::new() };
    let checksum = crc32fast::hash(&bytes[CHECKSUM..]);
    bytes[..CHECKSUM].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

pub fn parse(bytes: &[u8]) -> Option<Stored<'_>> {
    let (checksum, rest) = bytes.split_first_chunk::<CHECKSUM>()?;
    if crc32fast::hash(rest) != u32::from_be_bytes(*checksum) {
        return None;
    }
    postcard::from_bytes(rest).ok()
}

/// Writes the bytes that serde would, without a call for each.
fn in_one_piece<S: serde::Serializer>(body: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(body)
}
