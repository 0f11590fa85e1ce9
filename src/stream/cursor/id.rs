//! A cursor as an SSE `id`: a version byte, the position in postcard's encoding and a checksum, all
//! in URL-safe Base64.
//!
//! Readers store ids, so every later release must read this version. Nothing in one is trusted: it
//! can only choose where the reader's own stream starts.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::StatusCode;
use serde::{Deserialize, Serialize};

use super::{Cursor, Origin, Progress, RECENT};
use crate::base::clock::Time;
use crate::base::sha256;
use crate::upstream::Failure;
use crate::wme::realtime::{Selection, Start};

const VERSION: u8 = 1;
/// Above the longest that we write.
const MAX_LENGTH: usize = 1500;

/// Why a `Last-Event-ID` is refused.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadId {
    #[error("Last-Event-ID is not an id from this proxy; send one whole and unchanged, or none")]
    Malformed,
    #[error(
        "Last-Event-ID is from another stream; ask with the same path, parts and filters, or send none"
    )]
    OtherStream,
}

#[derive(Serialize, Deserialize)]
struct Id {
    stream: [u8; 4],
    is_lost: bool,
    origin: Origin,
    /// The horizon, in seconds.
    reached: u64,
    /// The seconds from when the stream was last caught up to `reached`.
    since_caught_up: u64,
    /// One for each of the selection's partitions.
    marks: Vec<Mark>,
}

/// A [`Progress`] in small numbers, which take few bytes.
#[derive(Serialize, Deserialize)]
enum Mark {
    Origin,
    Since(Time),
    Offset(i64),
    /// The offset less that of the `After` before it, and the seconds from `reached`.
    After(i64, i64),
}

impl Cursor {
    pub fn id(&self) -> String {
        let reached = self.reached().0 / 1000;
        let since_caught_up = reached.saturating_sub(self.horizon.caught_up.0 / 1000);
        let mut previous = 0;
        let mark = |place: &Progress| match *place {
            Progress::Origin => Mark::Origin,
            Progress::Since(time) => Mark::Since(time),
            Progress::Offset(offset) => Mark::Offset(offset),
            Progress::After { offset, time } => {
                let step = offset.wrapping_sub(std::mem::replace(&mut previous, offset));
                Mark::After(step.cast_signed(), (time.0 / 1000).wrapping_sub(reached).cast_signed())
            }
        };
        let marks = self.progress.values().map(mark).collect();
        let id = Id {
            stream: self.stream,
            is_lost: self.is_lost,
            origin: self.origin,
            reached,
            since_caught_up,
            marks,
        };
        // Writing these types to memory cannot fail.
        let mut bytes = postcard::to_allocvec(&(VERSION, id)).unwrap_or_default();
        bytes.extend(digest(&bytes));
        URL_SAFE_NO_PAD.encode(bytes)
    }

    pub fn from_id(text: &[u8], selection: &Selection, now: Time) -> Result<Self, BadId> {
        let id = decode(text).ok_or(BadId::Malformed)?;
        let mut cursor = Self::new(selection, &Start::Live, now);
        if id.stream != cursor.stream
            && id.stream != digest(selection.identity_as_given().as_bytes())
        {
            return Err(BadId::OtherStream);
        }
        if id.marks.len() != cursor.progress.len() {
            return Err(BadId::Malformed);
        }
        // No clock is a day off, so no id of ours has such a time.
        let past = |seconds: u64| {
            let time = Time(seconds.saturating_mul(1000));
            if time <= now + RECENT { Ok(time) } else { Err(BadId::Malformed) }
        };
        let mut offset = 0u64;
        let mut newest = Time(0);
        for (place, mark) in cursor.progress.values_mut().zip(id.marks) {
            *place = match mark {
                Mark::Origin => Progress::Origin,
                Mark::Since(time) => Progress::Since(time),
                Mark::Offset(first) => Progress::Offset(first),
                Mark::After(step, seconds) => {
                    offset = offset.wrapping_add_signed(step);
                    let time = past(id.reached.wrapping_add_signed(seconds))?;
                    newest = newest.max(time);
                    Progress::After { offset, time }
                }
            };
        }
        past(id.origin.time().0 / 1000)?;
        cursor.origin = id.origin;
        cursor.is_lost = id.is_lost;
        let caught_up = past(id.reached.saturating_sub(id.since_caught_up))?;
        cursor.horizon.restore(past(id.reached)?, caught_up, newest);
        Ok(cursor)
    }
}

fn decode(text: &[u8]) -> Option<Id> {
    if text.len() > MAX_LENGTH {
        return None;
    }
    let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
    let (content, checksum) = bytes.split_last_chunk()?;
    let encoded = content.strip_prefix(&[VERSION]).filter(|_| digest(content) == *checksum)?;
    let (id, rest) = postcard::take_from_bytes(encoded).ok()?;
    rest.is_empty().then_some(id)
}

pub fn digest(bytes: &[u8]) -> [u8; 4] {
    let [a, b, c, d, ..] = sha256(bytes);
    [a, b, c, d]
}

impl From<BadId> for Failure {
    fn from(bad: BadId) -> Self {
        Self::request(StatusCode::BAD_REQUEST, bad.to_string())
    }
}
