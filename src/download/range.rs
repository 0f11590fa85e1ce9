//! Byte ranges and preconditions (RFC 9110, sections 13 and 14).

use std::ops::Range;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};

use crate::upstream::headers::{date, text};

/// One version of a file.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Version {
    /// Without its quotes.
    pub etag: String,
    pub size: u64,
}

/// How to answer a request for a known version.
#[derive(Debug, PartialEq)]
pub enum Selection {
    Whole,
    Part(Range<u64>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

/// The version that a reply is of and the bytes that it holds, if it says both for certain.
pub fn extent(status: StatusCode, headers: &HeaderMap) -> Option<(Version, Range<u64>)> {
    let length = text(headers, header::CONTENT_LENGTH).and_then(number);
    let (range, size) = match status {
        StatusCode::OK => (0..length?, length?),
        StatusCode::PARTIAL_CONTENT => {
            let (range, size) =
                text(headers, header::CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
            let (first, last) = range.split_once('-')?;
            (number(first)?..number(last)?.checked_add(1)?, number(size)?)
        }
        _ => return None,
    };
    let sound = range.start <= range.end
        && range.end <= size
        && length.is_none_or(|length| length == range.end - range.start);
    Some((Version { etag: etag(headers)?.to_owned(), size }, range)).filter(|_| sound)
}

/// A strong ETag without its quotes, which the API's HEAD may leave out.
pub fn etag(headers: &HeaderMap) -> Option<&str> {
    Some(text(headers, header::ETAG)?.trim_matches('"'))
        .filter(|tag| (1..=256).contains(&tag.len()) && !tag.starts_with("W/"))
}

/// Whether a request's `If-Range`, if any, still describes the file that `reply` is about.
pub fn if_range_holds(request: &HeaderMap, reply: &HeaderMap) -> bool {
    let same_tag = || {
        text(request, header::IF_RANGE)
            .zip(etag(reply))
            .is_some_and(|(asked, tag)| asked.trim_matches('"') == tag)
    };
    let same_date = || {
        date(request, header::IF_RANGE)
            .is_some_and(|asked| Some(asked) == date(reply, header::LAST_MODIFIED))
    };
    !request.contains_key(header::IF_RANGE) || same_tag() || same_date()
}

/// Decides as object storage would. `head` has the version's ETag and date.
pub fn select(request: &HeaderMap, head: &HeaderMap, version: &Version) -> Selection {
    let lists = |name, weak: &str| {
        let matches = |tag: &str| {
            tag == "*" || tag.strip_prefix(weak).unwrap_or(tag).trim_matches('"') == version.etag
        };
        text(request, name).map(|tags| tags.split(',').map(str::trim).any(matches))
    };
    let unchanged_since = |name| Some(date(head, header::LAST_MODIFIED)? <= date(request, name)?);
    if lists(header::IF_MATCH, "").or_else(|| unchanged_since(header::IF_UNMODIFIED_SINCE))
        == Some(false)
    {
        return Selection::PreconditionFailed;
    }
    if lists(header::IF_NONE_MATCH, "W/").or_else(|| unchanged_since(header::IF_MODIFIED_SINCE))
        == Some(true)
    {
        return Selection::NotModified;
    }
    match text(request, header::RANGE)
        .filter(|_| if_range_holds(request, head))
        .and_then(|range| resolve(range, version.size))
    {
        None => Selection::Whole,
        Some(range) if range.is_empty() => Selection::Unsatisfiable,
        Some(range) => Selection::Part(range),
    }
}

/// Where a request with this `Range` begins, in a file of unknown size.
pub fn start(range: Option<&str>) -> u64 {
    range.and_then(|range| resolve(range, u64::MAX)).map_or(0, |range| range.start)
}

/// The headers that ask for `range`, which is not empty, of exactly this version.
pub fn request(version: &Version, range: &Range<u64>) -> HeaderMap {
    let values = [
        (header::RANGE, format!("bytes={}-{}", range.start, range.end.saturating_sub(1))),
        (header::IF_MATCH, format!("\"{}\"", version.etag)),
    ];
    values
        .into_iter()
        .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?)))
        .collect()
}

/// `None` for anything but one well-formed range; such a header is ignored.
fn resolve(header: &str, size: u64) -> Option<Range<u64>> {
    Some(match header.trim().strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => size.saturating_sub(number(suffix)?)..size,
        (first, "") => number(first)?..size,
        (first, last) => {
            number(first)?
                ..number(last)
                    .filter(|last| Some(*last) >= number(first))?
                    .saturating_add(1)
                    .min(size)
        }
    })
}

fn number(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_form_selects_the_bytes_that_it_names(size in 0..40u64, a in 0..50u64, b in 0..50u64) {
            let selected = |header: String| resolve(&header, size).map(Iterator::collect::<Vec<_>>);
            let bytes = |keep: &dyn Fn(u64) -> bool| Some((0..size).filter(|at| keep(*at)).collect());
            prop_assert_eq!(selected(format!("bytes={a}-")), bytes(&|at| at >= a));
            prop_assert_eq!(selected(format!("bytes=-{a}")), bytes(&|at| at + a >= size));
            prop_assert_eq!(selected(format!("bytes={a}-{b}")), bytes(&|at| a <= at && at <= b).filter(|_| a <= b));
            prop_assert_eq!(selected(format!("bytes={a}-{b},{b}-")), None);
        }

        #[test]
        fn a_resume_asks_for_exactly_the_rest(start in 0..u64::MAX / 2, length in 1..u64::MAX / 4) {
            let version = Version { etag: "v".into(), size: u64::MAX - 1 };
            let asked = select(&request(&version, &(start..start + length)), &HeaderMap::new(), &version);
            prop_assert_eq!(asked, Selection::Part(start..start + length));
        }

        #[test]
        fn no_content_range_gives_an_impossible_extent(range in "bytes [0-9]{0,21}-[0-9]{0,21}/[0-9*]{0,21}|bytes [0-9]-[0-9]/[0-9]") {
            let headers = [(header::CONTENT_RANGE, range.parse().unwrap()), (header::ETAG, HeaderValue::from_static("v"))];
            if let Some((version, range)) = extent(StatusCode::PARTIAL_CONTENT, &headers.into_iter().collect()) {
                prop_assert!(range.start <= range.end && range.end <= version.size);
            }
        }
    }
}
