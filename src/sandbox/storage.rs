//! Object storage, and the presigned links to it.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::StatusCode;
use percent_encoding::percent_decode_str;

use super::deviation::Deviation;
use super::files::File;
use super::reply::reply;
use super::world::{Seen, State, World, keep, random};

const LINK_LIFE: Duration = Duration::from_secs(60);
const BUCKET: &str = "/bucket";

/// A path and query. The query has characters that a URL parser would like to rewrite.
pub fn presign(state: &mut State, path: &str) -> String {
    let link = format!(
        "{BUCKET}{path}?X-Amz-Credential=SANDBOX%2f'one'%7E&X-Amz-Expires=60&X-Amz-Signature={}",
        random("sandbox-signature-")
    );
    let life = if state.deviates(Deviation::ShortLinks) { LINK_LIFE / 3 } else { LINK_LIFE };
    let expires_at = state.now() + life;
    keep(&mut state.links, (link.clone(), expires_at));
    link
}

/// The file behind a download's path on the API host.
pub fn find(state: &mut State, path: &str) -> Option<File> {
    if state.is_missing(path) {
        return None;
    }
    state.files.at(&percent_decode_str(path).decode_utf8_lossy(), state.now())
}

pub fn answer(world: &Arc<World>, request: &Seen) -> Response {
    let mut state = world.state();
    if request.headers.contains_key("authorization") {
        return error(request, 400, "InvalidArgument");
    }
    let link = state.links.iter().rev().find(|(link, _)| *link == request.target);
    let expires_at = link.map(|(_, expires_at)| *expires_at).filter(|at| state.now() < *at);
    if expires_at.is_none() {
        return error(request, 403, "AccessDenied");
    }
    let path = request.path().strip_prefix(BUCKET).unwrap_or_default();
    serve(world, &mut state, request, path, expires_at)
}

pub fn serve(
    world: &Arc<World>,
    state: &mut State,
    request: &Seen,
    path: &str,
    expires_at: Option<SystemTime>,
) -> Response {
    let Some(file) = find(state, path) else { return error(request, 404, "NoSuchKey") };
    let size = file.size();
    let tag = format!("\"{}\"", file.etag);
    let described = [
        ("etag", tag.clone()),
        ("last-modified", file.last_modified()),
        ("accept-ranges", "bytes".to_owned()),
    ];
    let wanted = request.header("if-match").filter(|_| !state.deviates(Deviation::IgnoresIfMatch));
    if wanted.is_some_and(|wanted| wanted != tag && wanted != "*") {
        return error(request, 412, "PreconditionFailed");
    }
    if request.header("if-none-match") == Some(&tag) {
        return (StatusCode::NOT_MODIFIED, described).into_response();
    }
    let part = request.header("range").filter(|_| !state.deviates(Deviation::IgnoresRange));
    let part = part.and_then(|range| parse_range(range, size));
    let range = part.clone().unwrap_or(0..size);
    if part.as_ref().is_some_and(Range::is_empty) {
        let refusal = error(request, 416, "InvalidRange");
        return ([("content-range", format!("bytes */{size}"))], refusal).into_response();
    }
    let pieces = transfer(world.clone(), state.now(), expires_at, file.pieces(range.clone()));
    let body = Body::from_stream(futures_util::stream::iter(pieces));
    let content_range = part
        .as_ref()
        .map(|part| [("content-range", format!("bytes {}-{}/{size}", part.start, part.end - 1))]);
    let length = [("content-length", (range.end - range.start).to_string())];
    let status = if part.is_some() { 206 } else { 200 };
    (described, content_range, length, reply(status, "binary/octet-stream", body)).into_response()
}

/// Passes the pieces on, unless a deviation breaks the connection.
fn transfer(
    world: Arc<World>,
    mut last_read: SystemTime,
    expires_at: Option<SystemTime>,
    pieces: impl Iterator<Item = Bytes>,
) -> impl Iterator<Item = io::Result<Bytes>> {
    pieces.map(move |piece| {
        let state = world.state();
        let now = state.now();
        let is_expired = expires_at.is_some_and(|at| now >= at);
        let was_unread = now >= std::mem::replace(&mut last_read, now) + Duration::from_secs(50);
        let is_cut = (is_expired && state.deviates(Deviation::CutsAtExpiry))
            || (was_unread && state.deviates(Deviation::ImpatientStorage));
        if is_cut { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(piece) }
    })
}

fn error(request: &Seen, status: u16, code: &str) -> Response {
    let target = &request.target;
    let xml = format!("<Error><Code>{code}</Code><Resource>{target}</Resource></Error>");
    reply(status, "application/xml", xml)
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
