//! Reads where an event stands in its partition, and writes the event as its reader is to get it.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;

use super::json::{self, Member};
use super::{Added, Format};
use crate::base::clock::Time;

/// Where an event stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub partition: u64,
    pub offset: u64,
    pub published: Option<Time>,
}

/// One whole event, as upstream sent it.
pub struct Event<'a> {
    format: Format,
    bytes: &'a Bytes,
    json: Cow<'a, [u8]>,
    /// The JSON's member `event`.
    member: Option<Member>,
}

impl<'a> Event<'a> {
    /// `None` for a blank line or a comment.
    pub fn parse(format: Format, bytes: &'a Bytes) -> Option<Self> {
        let json = if format == Format::Sse { sse_data(bytes) } else { Cow::Borrowed(&bytes[..]) };
        if json.trim_ascii().is_empty() {
            return None;
        }
        Some(Self { format, bytes, member: json::member(&json, "event"), json })
    }

    pub fn json(&self) -> &[u8] {
        &self.json
    }

    pub fn position(&self) -> Option<Position> {
        #[derive(Deserialize)]
        struct Fields {
            partition: u64,
            offset: u64,
            #[serde(default)]
            date_published: Value,
        }

        let object = self.json[self.member.as_ref()?.value.clone()].trim_ascii();
        // serde would take an array too.
        let fields: Fields = serde_json::from_slice(object).ok().filter(|_| object[0] == b'{')?;
        let published = fields.date_published.as_str().and_then(|text| text.parse().ok());
        Some(Position {
            partition: fields.partition,
            offset: fields.offset,
            published: published.map(|time: Timestamp| time.into()),
        })
    }

    /// Without what was added to the reader's `fields`.
    pub fn for_reader(&self, added: Added) -> Bytes {
        let unwanted = self.span_of(added);
        if unwanted.is_empty() {
            return self.bytes.clone();
        }
        let before = &self.json[..unwanted.start];
        let after = &self.json[unwanted.end..];
        if self.format == Format::Ndjson {
            return [before, after].concat().into();
        }
        let mut has_data = false;
        let mut pieces = Vec::new();
        for (text, end) in lines(self.bytes) {
            if !text.starts_with(b"data:") {
                pieces.extend([text, end]);
            } else if !std::mem::replace(&mut has_data, true) {
                // The first line takes the JSON of all.
                pieces.extend([b"data:", before, after, end]);
            }
        }
        pieces.concat().into()
    }

    fn span_of(&self, added: Added) -> Range<usize> {
        match (added, &self.member) {
            (Added::Event, Some(event)) => event.whole.clone(),
            (Added::Date, Some(Member { value, .. })) => {
                let date = json::member(&self.json[value.clone()], "date_published");
                date.map_or(0..0, |date| {
                    value.start + date.whole.start..value.start + date.whole.end
                })
            }
            _ => 0..0,
        }
    }
}

/// Each line's text and its ending.
fn lines(event: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', event).map(move |newline| {
        let line = &event[start..=newline];
        start = newline + 1;
        line.split_at(line.len() - if line.ends_with(b"\r\n") { 2 } else { 1 })
    })
}

/// The `data` lines, joined. Between JSON's tokens a line break means nothing.
pub fn sse_data(event: &[u8]) -> Cow<'_, [u8]> {
    let mut data = Cow::Borrowed(&event[..0]);
    for text in lines(event).filter_map(|(text, _)| text.strip_prefix(b"data:")) {
        if data.is_empty() {
            data = Cow::Borrowed(text);
        } else {
            data.to_mut().extend_from_slice(text);
        }
    }
    data
}

#[cfg(test)]
mod tests {
    use super::*;

    fn position(format: Format, text: &str) -> Option<Position> {
        Event::parse(format, &text.to_owned().into()).unwrap().position()
    }

    fn for_reader(format: Format, text: &str, added: Added) -> Bytes {
        Event::parse(format, &text.to_owned().into()).unwrap().for_reader(added)
    }

    #[test]
    fn only_the_top_level_event_object_counts() {
        let text = r#"\"event\":{\"partition\":2,\"offset\":9}\\"#.repeat(9);
        let decoy = format!(r#"{{"a":{{"event":{{"partition":1,"offset":9}}}},"b":"{text}""#);
        assert_eq!(position(Format::Ndjson, &format!("{decoy}}}\n")), None);
        let real =
            r#","event":{"offset":4,"date_published":"1970-01-01T00:00:01.5Z","partition":3}}"#;
        let expected = Position { partition: 3, offset: 4, published: Some(Time(1500)) };
        assert_eq!(position(Format::Ndjson, &(decoy + real)), Some(expected));
        assert!(Event::parse(Format::Sse, &": keep-alive\n\n".into()).is_none());
        let lines = "data: {\"event\":\ndata: {\"partition\":0,\"offset\":0}}\n\n";
        let expected = Position { partition: 0, offset: 0, published: None };
        assert_eq!(position(Format::Sse, lines), Some(expected));
    }

    #[test]
    fn what_was_added_is_taken_out_wherever_it_stands() {
        for (added, sent, wanted) in [
            (Added::Event, r#"{"event":{"offset":1}}"#, "{}"),
            (Added::Event, r#"{"event":{},"a":[1,"}"]}"#, r#"{"a":[1,"}"]}"#),
            (Added::Event, r#"{"a":1,"event":{},"b":2}"#, r#"{"a":1,"b":2}"#),
            (Added::Date, r#"{"event":{"date_published":"","a":1}}"#, r#"{"event":{"a":1}}"#),
            (Added::Date, r#"{"event":{"a":1,"date_published":""}}"#, r#"{"event":{"a":1}}"#),
            (
                Added::Date,
                r#"{"date_published":"","event":{}}"#,
                r#"{"date_published":"","event":{}}"#,
            ),
        ] {
            let line = for_reader(Format::Ndjson, &format!("{sent}\n"), added);
            assert_eq!(line, format!("{wanted}\n"));
            let event = for_reader(Format::Sse, &format!("data: {sent}\r\n\r\n"), added);
            assert_eq!(event, format!("data: {wanted}\r\n\r\n"));
        }
    }
}
