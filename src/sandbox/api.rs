//! The API host: its routes, their quotas, and the redirects of downloads.

use axum::response::IntoResponse;
use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::content::{self, LANGUAGES};
use super::lookup::Lookup;
use super::reply::{Answer, FORBIDDEN, NOT_FOUND, Refusal, redirect, without_slash};
use super::world::{Seen, State, World};
use super::{Host, auth, storage};

pub fn answer(world: &World, request: &Seen) -> Answer {
    let mut state = world.state();
    auth::authorize(&state, request)?;
    let path = percent_decode_str(request.path()).decode_utf8_lossy();
    let (api, rest) = path
        .strip_prefix("/v2/")
        .map(|path| path.split_once('/').unwrap_or((path, "")))
        .ok_or(FORBIDDEN)?;
    let titled = matches!(api, "articles" | "structured-contents");
    if path.ends_with('/') && !titled {
        return Ok(without_slash(request));
    }
    let mut segments: Vec<_> = rest.split('/').filter(|segment| !segment.is_empty()).collect();
    if matches!(api, "snapshots" | "batches" | "files") && segments.last() == Some(&"download") {
        let quota = (api == "snapshots")
            .then(|| if segments.contains(&"chunks") { "chunk" } else { "snapshot" });
        return match request.method {
            Method::HEAD if api != "files" => describe(&state, request),
            Method::GET => {
                spend(&mut state, quota)?;
                let link = storage::presign(&mut state, request.path());
                Ok(redirect(307, &format!("{}{link}", world.urls[Host::Storage as usize])))
            }
            _ => Err(FORBIDDEN),
        };
    }
    if !matches!(request.method, Method::GET | Method::POST) {
        return Err(FORBIDDEN);
    }

    let lookup = Lookup(request);
    let file = |identifier: &str| content::file(identifier, state.file_version, state.file_size);
    segments.retain(|segment| {
        api != "snapshots" || !matches!(*segment, "structured-contents" | "wikidata")
    });
    match (api, &segments[..]) {
        (_, [_, ..]) if titled => {
            spend(&mut state, Some("ondemand"))?;
            let invented = || LANGUAGES.map(|(code, _)| content::article(rest, code, 200)).into();
            let records = match state.articles.get(&rest.replace(' ', "_")) {
                Some(stored) => stored.clone(),
                None if state.is_missing(rest) => Vec::new(),
                None => invented(),
            };
            lookup.on_demand(&records)
        }
        ("wikidata", ["items" | "properties" | "labels", id]) => {
            spend(&mut state, Some("ondemand"))?;
            let entity = json!({"labels": {"en": "Simulated entity"}});
            lookup.on_demand(&[json!({"identifier": id, "name": id, "entity": entity})])
        }
        ("codes" | "languages" | "projects" | "namespaces", []) => {
            lookup.list(&content::metadata(api))
        }
        ("codes" | "languages" | "projects" | "namespaces", [id]) => {
            let record = content::metadata(api)
                .into_iter()
                .find(|record| record["identifier"].to_string().trim_matches('"') == *id);
            lookup.one(&record.ok_or(NOT_FOUND)?)
        }
        ("snapshots", []) | ("batches", [_, _]) => {
            lookup.list(&LANGUAGES.map(|(code, _)| file(&format!("{code}wiki_namespace_0"))))
        }
        ("snapshots", [id, "chunks"]) => {
            lookup.list(&[0, 1, 2].map(|chunk| file(&format!("{id}_chunk_{chunk}"))))
        }
        ("snapshots", [id] | [_, "chunks", id]) | ("batches", [_, _, id]) | ("files", [id]) => {
            lookup.one(&file(id))
        }
        _ => Err(FORBIDDEN),
    }
}

/// A download's HEAD, which is not counted.
fn describe(state: &State, request: &Seen) -> Answer {
    if state.is_missing(request.path()) {
        return Err(NOT_FOUND);
    }
    let headers = [
        ("content-type", "binary/octet-stream".to_owned()),
        ("content-length", state.file_size.to_string()),
        ("etag", format!("\"{}\"", storage::etag(state.file_version))),
        ("accept-ranges", "bytes".to_owned()),
        ("last-modified", storage::last_modified(state.file_version).replace("GMT", "UTC")),
    ];
    Ok(headers.into_response())
}

/// A spent quota looks like any other 429.
fn spend(state: &mut State, quota: Option<&'static str>) -> Result<(), Refusal> {
    let Some(quota) = quota.filter(|_| state.plan.is_counted()) else { return Ok(()) };
    let counter = format!("counted.{quota}");
    if state.limits.get(quota).is_some_and(|limit| state.count(&counter) >= *limit) {
        return Err(Refusal(429, "Too Many Requests"));
    }
    state.add(&counter, 1);
    Ok(())
}
