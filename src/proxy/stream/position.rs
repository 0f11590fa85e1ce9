//! Reads where an event stands in its partition.

use std::borrow::Cow;

use serde::Deserialize;

use super::framing::Format;

/// Longer than any spelling of the keys that we look for.
const LONG_STRING: usize = 64;
const BLOCK: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub enum Position {
    At {
        partition: u64,
        offset: u64,
    },
    /// An event that does not say where it stands.
    Unknown,
    /// A blank line or a comment.
    NotAnEvent,
}

/// Reads `event.partition` and `event.offset` from the JSON's structure, so that nothing written in
/// an article can pass for them.
pub fn position(format: Format, event: &[u8]) -> Position {
    #[derive(Deserialize)]
    struct Article {
        event: Place,
    }
    #[derive(Deserialize)]
    struct Place {
        partition: u64,
        offset: u64,
    }

    let json = if format == Format::Sse { sse_data(event) } else { Cow::Borrowed(event) };
    match json.trim_ascii_start() {
        [] => Position::NotAnEvent,
        json @ [b'{', ..] => serde_json::from_slice(&skeleton(json))
            .map_or(Position::Unknown, |Article { event: Place { partition, offset } }| {
                Position::At { partition, offset }
            }),
        _ => Position::Unknown,
    }
}

fn sse_data(event: &[u8]) -> Cow<'_, [u8]> {
    let (mut data, mut start) = (Cow::Borrowed(&event[..0]), 0);
    for end in memchr::memchr_iter(b'\n', event) {
        match event[start..=end].strip_prefix(b"data:") {
            Some(line) if data.is_empty() => data = Cow::Borrowed(line),
            Some(line) => data.to_mut().extend_from_slice(line),
            None => {}
        }
        start = end + 1;
    }
    data
}

/// The same JSON with its long strings emptied. An article is nearly all escaped HTML, which a
/// parser reads one escape at a time.
fn skeleton(mut json: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    while let Some(open) = memchr::memchr(b'"', json) {
        let (before, text) = json.split_at(open + 1);
        let Some(close) = closing_quote(text) else { break };
        kept.extend_from_slice(before);
        kept.extend_from_slice(&text[if close > LONG_STRING { close } else { 0 }..=close]);
        json = &text[close + 1..];
    }
    kept.extend_from_slice(json);
    kept
}

/// The first quote that an even number of backslashes precedes.
fn closing_quote(text: &[u8]) -> Option<usize> {
    (0..text.len()).step_by(BLOCK).find_map(|start| {
        if text.get(start.wrapping_sub(2)..).and_then(<[u8]>::first_chunk).is_some_and(has_no_end) {
            return None;
        }
        let unescaped = |at: &usize| {
            text[..*at].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 0
        };
        memchr::memchr_iter(b'"', &text[start..text.len().min(start + BLOCK)])
            .map(|at| start + at)
            .find(unescaped)
    })
}

/// Whether every quote in a block, given with the two bytes before it, follows exactly one
/// backslash. It has no branch, so that it compiles to vector instructions.
fn has_no_end(block: &[u8; BLOCK + 2]) -> bool {
    let suspect =
        |at: usize| (block[at + 2] == b'"') & ((block[at + 1] != b'\\') | (block[at] == b'\\'));
    (0..BLOCK).fold(0, |any, at| any | u8::from(suspect(at))) == 0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_string_ends_where_a_parser_says(text in "(a{0,70}[\"\\\\東]{1,4}){0,8}") {
            let json = serde_json::to_string(&text).unwrap();
            let followed = format!("{}{}", &json[1..], r#","more":"\"text""#.repeat(9));
            prop_assert_eq!(closing_quote(followed.as_bytes()), Some(json.len() - 2));
        }
    }

    #[test]
    fn only_the_top_level_event_object_counts() {
        let text = r#"\"event\":{\"partition\":2,\"offset\":9}\\"#.repeat(9);
        let decoy = format!(r#"{{"a":{{"event":{{"partition":1,"offset":9}}}},"b":"{text}""#);
        assert_eq!(position(Format::Ndjson, format!("{decoy}}}\n").as_bytes()), Position::Unknown);
        let real = decoy + r#","event":{"offset":4,"partition":3}}"#;
        assert_eq!(
            position(Format::Ndjson, real.as_bytes()),
            Position::At { partition: 3, offset: 4 }
        );
        assert_eq!(position(Format::Sse, b": keep-alive\n\n"), Position::NotAnEvent);
        let lines = b"data: {\"event\":\ndata: {\"partition\":0,\"offset\":0}}\n\n";
        assert_eq!(position(Format::Sse, lines), Position::At { partition: 0, offset: 0 });
    }
}
