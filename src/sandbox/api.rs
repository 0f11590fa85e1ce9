//! The API host: its routes, their quotas, and the redirects of downloads.

use std::sync::Arc;

use axum::response::IntoResponse;
use http::Method;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use super::catalog::{self, LANGUAGES, MODIFIED, Project};
use super::deviation::Deviation;
use super::export::{Export, Series};
use super::lookup::Lookup;
use super::reply::{Answer, FORBIDDEN, NOT_FOUND, Refusal, redirect, without_slash};
use super::world::{Seen, State, World};
use super::{Host, auth, content, storage};

pub fn answer(world: &Arc<World>, request: &Seen) -> Answer {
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
    let segments: Vec<_> = rest.split('/').filter(|segment| !segment.is_empty()).collect();
    if matches!(api, "snapshots" | "batches" | "files") && segments.last() == Some(&"download") {
        let quota = (api == "snapshots")
            .then(|| if segments.contains(&"chunks") { "chunk" } else { "snapshot" });
        return match request.method {
            Method::HEAD if api != "files" => describe(&mut state, request, quota),
            Method::GET => download(world, &mut state, request, quota),
            _ => Err(FORBIDDEN),
        };
    }
    if !matches!(request.method, Method::GET | Method::POST) {
        return Err(FORBIDDEN);
    }

    let lookup = Lookup(request);
    if let Some((series, segments)) = Series::of(api, &segments) {
        if state.is_missing(rest) {
            return Err(NOT_FOUND);
        }
        return exports(&mut state, &lookup, series, segments);
    }
    match (api, &segments[..]) {
        (_, [_, ..]) if titled => {
            let records = articles(&state, request, api, rest);
            let is_free = records.is_empty() && state.deviates(Deviation::FreeMisses);
            spend(&mut state, Some("ondemand").filter(|_| !is_free))?;
            lookup.on_demand(&records)
        }
        ("wikidata", [kind @ ("items" | "properties" | "labels"), id]) => {
            spend(&mut state, Some("ondemand"))?;
            let record =
                Some(content::entity(id)).filter(|_| !state.is_missing(id)).ok_or(NOT_FOUND)?;
            lookup.one(if *kind == "labels" { &record["entity"]["labels"] } else { &record })
        }
        ("codes" | "languages" | "projects" | "namespaces", []) => {
            lookup.list(&catalog::metadata(api))
        }
        ("codes" | "languages" | "projects" | "namespaces", [id]) => {
            let record = catalog::metadata(api)
                .into_iter()
                .find(|record| record["identifier"].to_string().trim_matches('"') == *id);
            lookup.one(&record.ok_or(NOT_FOUND)?)
        }
        ("files", [id]) => {
            lookup.one(&json!({"identifier": id, "name": id, "date_modified": MODIFIED}))
        }
        _ => Err(FORBIDDEN),
    }
}

/// A title's record in each language.
fn articles(state: &State, request: &Seen, api: &str, title: &str) -> Vec<Value> {
    let title = &title.replace(' ', "_");
    if let Some(stored) = state.articles.get(title) {
        return stored.clone();
    }
    if state.is_missing(title) {
        return Vec::new();
    }
    let title = match request.header("accept-language") {
        Some(language) if state.deviates(Deviation::VariesByLanguage) => language,
        _ => title,
    };
    let invent = |(code, ..): (&str, &str, &str)| match api {
        "articles" => content::article(title, code, 200),
        _ => content::structured(&Project::wikipedia(code), title, &content::prose(title)),
    };
    LANGUAGES.map(invent).into()
}

/// The listings of snapshots, their chunks and batches.
fn exports(state: &mut State, lookup: &Lookup, series: Series, segments: &[&str]) -> Answer {
    let now = state.now();
    let mut record = |export: Export| Some(export.record(&state.files.of(&export, now)?));
    match segments {
        [] => match &Vec::from_iter(series.listed().into_iter().filter_map(record))[..] {
            [] => Err(NOT_FOUND),
            records => lookup.list(records),
        },
        [id] => lookup.one(&record(Export::named(series, id)).ok_or(NOT_FOUND)?),
        [id, "chunks"] => {
            lookup.list(&Vec::from_iter(Export::named(series, id).chunks().filter_map(record)))
        }
        [id, "chunks", chunk] => {
            lookup.one(&Export::named(series, id).chunk(chunk).and_then(record).ok_or(NOT_FOUND)?)
        }
        _ => Err(FORBIDDEN),
    }
}

/// A download's HEAD, which is not counted.
fn describe(state: &mut State, request: &Seen, quota: Option<&'static str>) -> Answer {
    spend(state, quota.filter(|_| state.deviates(Deviation::CountsHeads)))?;
    let file = storage::find(state, request.path());
    let file = file.filter(|_| !state.deviates(Deviation::HeadFindsNothing)).ok_or(NOT_FOUND)?;
    let mark = if state.deviates(Deviation::HeadHasOtherEtag) { "-other" } else { "" };
    let headers = [
        ("content-type", "binary/octet-stream".to_owned()),
        ("content-length", file.size().to_string()),
        ("etag", format!("\"{}{mark}\"", file.etag)),
        ("accept-ranges", "bytes".to_owned()),
        ("last-modified", file.last_modified().replace("GMT", "UTC")),
    ];
    Ok(headers.into_response())
}

fn download(
    world: &Arc<World>,
    state: &mut State,
    request: &Seen,
    quota: Option<&'static str>,
) -> Answer {
    spend(state, quota.filter(|_| !state.deviates(Deviation::FreeDownloads)))?;
    if state.deviates(Deviation::DirectDownloads) {
        return Ok(storage::serve(world, state, request, request.path(), None));
    }
    let link = storage::presign(state, request.path());
    Ok(redirect(307, &format!("{}{link}", world.urls[Host::Storage as usize])))
}

/// A spent quota looks like any other 429.
fn spend(state: &mut State, quota: Option<&'static str>) -> Result<(), Refusal> {
    let is_counted = state.plan.is_counted() || state.deviates(Deviation::CountsEveryPlan);
    let Some(quota) = quota.filter(|_| is_counted) else { return Ok(()) };
    let counter = format!("counted.{quota}");
    if state.limits.get(quota).is_some_and(|limit| state.count(&counter) >= *limit) {
        return Err(Refusal(429, "Too Many Requests"));
    }
    state.add(&counter, 1);
    Ok(())
}
