//! Object storage. Every file has the same pseudo-random content, which depends on its version.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;

use super::reply::reply;
use super::world::{Seen, State, keep, random};

const LINK_LIFE: Duration = Duration::from_secs(60);
const CHUNK: u64 = 128 << 10;
/// The content repeats at a prime, so that no round offset can pass for another.
const PERIOD: u64 = 1_000_003;

static PATTERN: LazyLock<Bytes> = LazyLock::new(|| {
    let mut bytes = vec![0; PERIOD as usize];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes.into()
});

/// These bytes of every file's `version`, in chunks.
pub fn file_bytes(version: u64, mut range: Range<u64>) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || {
        let start = (range.start % PERIOD + version * 7919) % PERIOD;
        let length = range.end.saturating_sub(range.start).min(CHUNK).min(PERIOD - start);
        range.start += length;
        (length > 0).then(|| PATTERN.slice(start as usize..(start + length) as usize))
    })
}

pub fn etag(version: u64) -> String {
    format!("{version:032x}-7")
}

pub fn last_modified(version: u64) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(1_767_225_600 + version * 86_400))
}

/// A path and query. The query has characters that a URL parser would like to rewrite.
pub fn presign(state: &mut State, path: &str) -> String {
    let link = format!(
        "/bucket{path}?X-Amz-Credential=SANDBOX%2f'one'%7E&X-Amz-Expires=60&X-Amz-Signature={}",
        random("sandbox-signature-")
    );
    let expires_at = state.now() + LINK_LIFE;
    keep(&mut state.links, (link.clone(), expires_at));
    link
}

pub fn answer(state: &State, request: &Seen) -> Response {
    let error = |status, code| {
        reply(
            status,
            "application/xml",
            format!("<Error><Code>{code}</Code><Resource>{}</Resource></Error>", request.target),
        )
    };
    if request.headers.contains_key("authorization") {
        return error(400, "InvalidArgument");
    }
    if !state
        .links
        .iter()
        .rev()
        .any(|(link, expires_at)| *link == request.target && state.now() < *expires_at)
    {
        return error(403, "AccessDenied");
    }
    if state.is_missing(request.path()) {
        return error(404, "NoSuchKey");
    }
    let (size, version) = (state.file_size, state.file_version);
    let tag = format!("\"{}\"", etag(version));
    let described = [
        ("etag", tag.clone()),
        ("last-modified", last_modified(version)),
        ("accept-ranges", "bytes".to_owned()),
    ];
    if request.header("if-match").is_some_and(|wanted| wanted != tag && wanted != "*") {
        return error(412, "PreconditionFailed");
    }
    if request.header("if-none-match") == Some(&tag) {
        return (StatusCode::NOT_MODIFIED, described).into_response();
    }
    let part = request.header("range").and_then(|range| parse_range(range, size));
    let range = part.clone().unwrap_or(0..size);
    if part.as_ref().is_some_and(Range::is_empty) {
        return ([("content-range", format!("bytes */{size}"))], error(416, "InvalidRange"))
            .into_response();
    }
    let body = Body::from_stream(futures_util::stream::iter(
        file_bytes(version, range.clone()).map(Ok::<_, Infallible>),
    ));
    let content_range = part
        .as_ref()
        .map(|part| [("content-range", format!("bytes {}-{}/{size}", part.start, part.end - 1))]);
    let length = [("content-length", (range.end - range.start).to_string())];
    (
        described,
        content_range,
        length,
        reply(if part.is_some() { 206 } else { 200 }, "binary/octet-stream", body),
    )
        .into_response()
}

/// Several ranges, like a malformed one, get the whole file.
fn parse_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    if first.is_empty() {
        return Some(size - size.min(last.parse().ok()?)..size);
    }
    let (first, last) =
        (first.parse().ok()?, if last.is_empty() { u64::MAX } else { last.parse().ok()? });
    (first <= last).then(|| first..size.min(last.saturating_add(1)))
}
