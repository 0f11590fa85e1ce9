//! An event as it is held for all its readers. What each format needs is a slice of it.

use bytes::Bytes;

use crate::wme::realtime::Format;
use crate::wme::realtime::position::sse_data;

/// What upstream writes before an event's JSON.
const SSE_START: &[u8] = b"event: message\ndata: ";

/// An event, a comment or a blank line.
pub struct SharedEvent {
    /// Its SSE lines, without the blank line that ends them. It is empty for a blank line of NDJSON.
    pub sse: Bytes,
    /// Its NDJSON line. It is empty for a comment.
    pub ndjson: Bytes,
    /// The number of the reader who paid for it, if that is in this process. All others save its bytes.
    pub payer: Option<u64>,
}

impl SharedEvent {
    /// Takes a copy, so that it keeps no larger buffer alive.
    pub fn new(format: Format, bytes: &[u8]) -> Self {
        match format {
            Format::Sse => {
                let lines = bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n"));
                Self::of_sse(Bytes::copy_from_slice(lines.unwrap_or(bytes)))
            }
            Format::Ndjson if bytes.trim_ascii().is_empty() => {
                Self::of(Bytes::new(), Bytes::copy_from_slice(bytes))
            }
            Format::Ndjson => Self::of_sse([SSE_START, bytes].concat().into()),
        }
    }

    pub fn of_sse(sse: Bytes) -> Self {
        let is_one_line =
            |rest: &[u8]| memchr::memchr(b'\n', rest).map(|at| at + 1) == Some(rest.len());
        if sse.strip_prefix(SSE_START).is_some_and(is_one_line) {
            let ndjson = sse.slice(SSE_START.len()..);
            return Self::of(sse, ndjson);
        }
        let ndjson = match sse_data(&sse).trim_ascii() {
            [] => Bytes::new(),
            json => [json, b"\n"].concat().into(),
        };
        Self::of(sse, ndjson)
    }

    fn of(sse: Bytes, ndjson: Bytes) -> Self {
        Self { sse, ndjson, payer: None }
    }

    pub fn has_data(&self) -> bool {
        !self.sse.is_empty() && !self.ndjson.is_empty()
    }

    pub fn size(&self) -> usize {
        self.sse.len().max(self.ndjson.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_format_gives_both() {
        for (format, sent, sse, ndjson) in [
            (Format::Ndjson, "{}\n", "event: message\ndata: {}\n", "{}\n"),
            (Format::Sse, "event: message\ndata: {}\n\n", "event: message\ndata: {}\n", "{}\n"),
            (Format::Sse, "data:{\r\ndata:}\r\n\r\n", "data:{\r\ndata:}\r\n", "{}\n"),
            (Format::Sse, ": alive\n\n", ": alive\n", ""),
            (Format::Ndjson, "\n", "", "\n"),
        ] {
            let event = SharedEvent::new(format, sent.as_bytes());
            assert_eq!((&event.sse[..], &event.ndjson[..]), (sse.as_bytes(), ndjson.as_bytes()));
        }
    }
}
