//! Finds a member of a JSON object without decoding the rest. An article is nearly all escaped HTML,
//! which a parser would read one escape at a time.

use std::ops::Range;

const BLOCK: usize = 64;

/// Where a member lies in its object's text.
pub struct Member {
    /// With one of its commas, so that the object is well-formed without it.
    pub whole: Range<usize>,
    pub value: Range<usize>,
}

/// The last member of this name. It follows the structure, so nothing inside a value can pass for it.
pub fn member(object: &[u8], name: &str) -> Option<Member> {
    let mut at = object.len() - object.trim_ascii_start().strip_prefix(b"{")?.len();
    let mut found = None;
    loop {
        let start = at;
        let key = object[at..].trim_ascii_start().strip_prefix(b"\"")?;
        let key_start = object.len() - key.len();
        let key_end = key_start + closing_quote(key)? + 1;
        let value = object[key_end..].trim_ascii_start().strip_prefix(b":")?;
        let value_start = object.len() - value.len();
        let end = value_start + value_length(value)?;
        let is_last = object[end] != b',';
        if is_name(&object[key_start - 1..key_end], name) {
            let whole = match object[start - 1] {
                b',' => start - 1..end,
                _ => start..end + usize::from(!is_last),
            };
            found = Some(Member { whole, value: value_start..end });
        }
        if is_last {
            return found;
        }
        at = end + 1;
    }
}

fn is_name(quoted: &[u8], name: &str) -> bool {
    if quoted.contains(&b'\\') {
        return serde_json::from_slice::<String>(quoted).is_ok_and(|key| key == name);
    }
    &quoted[1..quoted.len() - 1] == name.as_bytes()
}

/// The bytes before the comma or brace that ends the value with which `text` starts.
fn value_length(text: &[u8]) -> Option<usize> {
    let mut depth = 0usize;
    let mut at = 0;
    loop {
        match *text.get(at)? {
            b',' | b'}' | b']' if depth == 0 => return Some(at),
            b'"' => at += closing_quote(&text[at + 1..])? + 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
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
}
