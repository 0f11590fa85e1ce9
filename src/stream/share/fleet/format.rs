//! What a journal holds: each event as a record in one or more parts, and the holder's note.
//!
//! A part is a byte of flags and up to 128 KiB of its record. A record is a CRC-32 of the rest, a
//! [`Header`] as postcard, and the event's SSE lines.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::stream::share::hub::Condition;
use crate::wme::realtime::framing::MAX_EVENT;

/// It is in the journal's key, so releases that differ in it share nothing.
pub const VERSION: u8 = 1;
const PART: usize = 128 << 10;
const MAX_RECORD: usize = MAX_EVENT + (4 << 10);
const FIRST: u8 = 1;
const LAST: u8 = 2;

/// How the holder's lane stands after its last whole record.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Note {
    /// Where that record ends.
    pub end: u64,
    pub link: u32,
    /// As an SSE id.
    pub position: String,
    pub condition: Condition,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// The link of the record before. A Redis that loses its last writes and takes others breaks the chain.
    pub previous: u32,
    /// The lane's position after the event, as an SSE id.
    pub position: String,
    pub partition: Option<u8>,
}

#[derive(Debug, PartialEq)]
pub struct Record {
    pub header: Header,
    pub sse: Bytes,
}

/// Puts parts together.
#[derive(Default)]
pub struct Assembler {
    /// `None` until a record's first part comes.
    held: Option<Vec<u8>>,
}

#[derive(Debug, PartialEq)]
pub struct Damaged;

impl Note {
    pub fn encode(&self) -> Vec<u8> {
        // Writing these types to memory cannot fail.
        postcard::to_allocvec(self).unwrap_or_default()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

impl Header {
    /// What the next record names as `previous`.
    pub fn link(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.previous);
        hasher.update(self.position.as_bytes());
        hasher.finalize()
    }
}

impl Record {
    pub fn parts(&self) -> Vec<Vec<u8>> {
        let header = postcard::to_allocvec(&self.header).unwrap_or_default();
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&header);
        hasher.update(&self.sse);
        let record = [&hasher.finalize().to_be_bytes(), &header[..], &self.sse].concat();
        let last = (record.len() - 1) / PART;
        let part = |(number, bytes): (usize, &[u8])| {
            let flags = u8::from(number == 0) * FIRST + u8::from(number == last) * LAST;
            [&[flags], bytes].concat()
        };
        record.chunks(PART).enumerate().map(part).collect()
    }

    fn decode(record: &[u8]) -> Option<Self> {
        let (checksum, rest) = record.split_first_chunk()?;
        let (header, sse) = postcard::take_from_bytes(rest).ok()?;
        let is_whole = crc32fast::hash(rest) == u32::from_be_bytes(*checksum);
        is_whole.then(|| Self { header, sse: Bytes::copy_from_slice(sse) })
    }
}

impl Assembler {
    /// It skips a record whose start was trimmed away, or whose writer died before its end.
    pub fn push(&mut self, part: &[u8]) -> Result<Option<Record>, Damaged> {
        let (flags, bytes) = part.split_first().ok_or(Damaged)?;
        if flags & FIRST != 0 {
            self.held = Some(Vec::new());
        }
        let Some(held) = &mut self.held else { return Ok(None) };
        if held.len() + bytes.len() > MAX_RECORD {
            return Err(Damaged);
        }
        held.extend_from_slice(bytes);
        let record = self.held.take_if(|_| flags & LAST != 0);
        record.map(|record| Record::decode(&record).ok_or(Damaged)).transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(size: usize) -> Record {
        let header = Header { previous: 7, position: "id".to_owned(), partition: Some(3) };
        Record { header, sse: vec![b'x'; size].into() }
    }

    fn assemble(parts: &[Vec<u8>]) -> Result<Vec<Record>, Damaged> {
        let mut assembler = Assembler::default();
        parts.iter().filter_map(|part| assembler.push(part).transpose()).collect()
    }

    #[test]
    fn version_1_stays_as_it_is() {
        let fixture = include_str!("../../../../tests/fixtures/journal-1.hex");
        let lines: Vec<_> = fixture.lines().map(|line| hex::decode(line).unwrap()).collect();
        let delay = std::time::Duration::from_millis(1500);
        let condition = Condition { is_open: true, is_live: false, delay };
        let note =
            Note { end: 300, link: record(4).header.link(), position: "id".to_owned(), condition };
        assert_eq!([note.encode(), record(4).parts().remove(0)], lines[..]);
        assert_eq!(Note::decode(&lines[0]), Some(note));
        assert_eq!(assemble(&lines[1..]), Ok(vec![record(4)]));
    }

    #[test]
    fn only_whole_records_come_out() {
        let large = record(3 * PART).parts();
        let parts = [&large[2..], &record(0).parts(), &large[..2], &large].concat();
        assert_eq!(assemble(&parts), Ok(vec![record(0), record(3 * PART)]));
        assert_eq!(assemble(&[&large[..1], &large[2..]].concat()), Err(Damaged));
    }
}
