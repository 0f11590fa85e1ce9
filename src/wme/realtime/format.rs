//! The two ways in which upstream writes events.

use http::{HeaderMap, header};

const SSE: &str = "text/event-stream";
const NDJSON: &str = "application/x-ndjson";

/// How a stream's events are framed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// An event ends with a blank line.
    Sse,
    /// An event is a line.
    Ndjson,
}

impl Format {
    /// SSE only if the reply says so: NDJSON may come with no type at all.
    pub fn of_reply(headers: &HeaderMap) -> Self {
        let start = headers.get(header::CONTENT_TYPE).and_then(|t| t.as_bytes().get(..SSE.len()));
        match start {
            Some(start) if start.eq_ignore_ascii_case(SSE.as_bytes()) => Self::Sse,
            _ => Self::Ndjson,
        }
    }

    /// What upstream will answer this request with. It takes the first entry of `Accept` that fits
    /// either format, and ignores weights.
    pub fn expected_for(request: &HeaderMap) -> Self {
        let accept = request.get(header::ACCEPT).map(|value| value.as_bytes()).unwrap_or_default();
        let accept = String::from_utf8_lossy(accept);
        let mut expected = Self::Sse;
        for entry in accept.split(',') {
            let range = entry.split(';').next().unwrap_or_default().trim();
            let prefix = range.split('*').next().unwrap_or_default();
            if range.is_empty() {
                continue;
            } else if SSE.starts_with(prefix) {
                return Self::Sse;
            } else if NDJSON.starts_with(prefix) {
                return Self::Ndjson;
            }
            expected = Self::Ndjson;
        }
        expected
    }

    pub fn content_type(self) -> &'static str {
        match self {
            Self::Sse => "text/event-stream; charset=utf-8",
            Self::Ndjson => "application/x-ndjson; charset=utf-8",
        }
    }
}
