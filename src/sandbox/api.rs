//! The API host: lookups, listings, and the redirects of downloads.

use axum::response::IntoResponse;
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::content::{self, LANGUAGES};
use super::params::Params;
use super::reply::{Answer, NOT_FOUND, Refusal, ok, reply};
use super::world::{Seen, State, World};
use super::{Host, auth, storage};

pub fn answer(world: &World, request: &Seen) -> Answer {
    let mut state = world.state();
    auth::authorize(&state, request)?;
    let path = percent_decode_str(request.path()).decode_utf8_lossy();
    let (api, rest) = path
        .strip_prefix("/v2/")
        .map(|path| path.split_once('/').unwrap_or((path, "")))
        .ok_or(NOT_FOUND)?;
    let mut segments: Vec<_> = rest.split('/').filter(|segment| !segment.is_empty()).collect();
    if matches!(api, "snapshots" | "batches" | "files") && segments.last() == Some(&"download") {
        let quota = (api == "snapshots")
            .then(|| if segments.contains(&"chunks") { "chunk" } else { "snapshot" });
        return download(&mut state, request, quota, &world.urls[Host::Storage as usize]);
    }

    let params = Params::of(request)?;
    let file = |identifier: &str| content::file(identifier, state.file_version, state.file_size);
    let files =
        || LANGUAGES.iter().map(|(code, _)| file(&format!("{code}wiki_namespace_0"))).collect();
    segments.retain(|segment| {
        api != "snapshots" || !matches!(*segment, "structured-contents" | "wikidata")
    });
    let records: Vec<Value> = match (api, &segments[..]) {
        ("articles" | "structured-contents", [_, ..]) => {
            spend(&mut state, request, Some("ondemand"))?;
            // So that there is a way to see a 404.
            let languages = if rest.starts_with("Missing") { &[][..] } else { &LANGUAGES };
            let records: Vec<_> =
                languages.iter().map(|(code, _)| content::article(rest, code, 200)).collect();
            Some(records).filter(|records| !records.is_empty()).ok_or(NOT_FOUND)?
        }
        ("wikidata", ["items" | "properties" | "labels", id]) => {
            spend(&mut state, request, Some("ondemand"))?;
            vec![
                json!({"identifier": id, "name": id, "entity": {"labels": {"en": "Simulated entity"}}}),
            ]
        }
        ("codes" | "languages" | "projects" | "namespaces", []) => content::metadata(api),
        ("codes" | "languages" | "projects" | "namespaces", [id]) => {
            let record = content::metadata(api)
                .into_iter()
                .find(|record| record["identifier"].to_string().trim_matches('"') == *id);
            return ok(&record.and_then(|record| params.apply(&record)).ok_or(NOT_FOUND)?);
        }
        ("snapshots", []) | ("batches", [_, _]) => files(),
        ("snapshots", [id, "chunks"]) => {
            (0..3).map(|chunk| file(&format!("{id}_chunk_{chunk}"))).collect()
        }
        ("snapshots", [id] | [_, "chunks", id]) | ("batches", [_, _, id]) | ("files", [id]) => {
            return ok(&params.apply(&file(id)).ok_or(NOT_FOUND)?);
        }
        _ => return Err(NOT_FOUND),
    };
    let records =
        records.iter().filter_map(|record| params.apply(record)).take(params.limit.unwrap_or(10));
    // As upstream does, with no `Vary`.
    if request.header("accept") == Some("application/x-ndjson") {
        return Ok(reply(
            200,
            "application/x-ndjson",
            records.map(|record| format!("{record}\n")).collect::<String>(),
        ));
    }
    ok(&records.collect())
}

fn download(
    state: &mut State,
    request: &Seen,
    quota: Option<&'static str>,
    storage_url: &str,
) -> Answer {
    if request.method == Method::HEAD {
        let headers = [
            ("content-length", state.file_size.to_string()),
            ("etag", format!("\"{}\"", storage::etag(state.file_version))),
            ("accept-ranges", "bytes".to_owned()),
            ("last-modified", storage::last_modified(state.file_version).replace("GMT", "UTC")),
        ];
        return Ok(headers.into_response());
    }
    spend(state, request, quota)?;
    let link = format!("{storage_url}{}", storage::presign(state, request.path()));
    Ok((
        StatusCode::TEMPORARY_REDIRECT,
        [("location", link.clone())],
        format!("<a href=\"{link}\">Temporary Redirect</a>"),
    )
        .into_response())
}

/// A spent quota looks like any other 429.
fn spend(state: &mut State, request: &Seen, quota: Option<&'static str>) -> Result<(), Refusal> {
    let Some(quota) = quota.filter(|_| request.method != Method::HEAD) else { return Ok(()) };
    let counter = format!("counted.{quota}");
    if state.limits.get(quota).is_some_and(|limit| state.count(&counter) >= *limit) {
        return Err(Refusal(429, "Too Many Requests"));
    }
    state.add(&counter, 1);
    Ok(())
}
