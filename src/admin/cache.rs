//! `/admin/cache`: what is cached, and clearing it here when any replica was told to.

use std::cmp::Reverse;

use axum::Json;
use axum::response::Response;
use http::{StatusCode, Uri};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::bodies::{Lenient, Nothing, invalid};
use super::gate::Audit;
use super::openapi::Failures;
use super::report::LookupTotals;
use super::{Admin, Parts, State, Status, routes};
use crate::base::clock::secs;
use crate::download::CachedFile;
use crate::shared::PathId;
use crate::telemetry::log::loggable;
use crate::token::Flow;
use crate::upstream::Failure;
use crate::wme::{self, Api, Kind};

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct CacheContents {
    /// Only if the store or the bucket fails: why.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incomplete: Option<String>,
    /// Largest first.
    pub files: Vec<CachedFile>,
    /// Of each other replica's disk, only the 100 largest files are listed.
    pub files_omitted: usize,
    /// The sum over the replicas. The lookups in `cache.redis_url` are not counted.
    pub lookups: LookupTotals,
}

/// The cached files, and the totals of the cached lookups.
#[utoipa::path(get, path = "/admin/cache", responses((status = 200, body = CacheContents), Failures))]
pub async fn list_cache(admin: State) -> Json<CacheContents> {
    let ((reports, incomplete), bucket) =
        tokio::join!(admin.reports(usize::MAX), admin.parts.downloads.in_bucket());
    let unlisted =
        bucket.as_ref().err().map(|cause| format!("the bucket cannot be listed: {cause}"));
    let mut all = CacheContents {
        incomplete: incomplete
            .into_iter()
            .chain(unlisted)
            .reduce(|first, second| format!("{first}; {second}")),
        files: bucket.unwrap_or_default(),
        ..CacheContents::default()
    };
    for report in reports {
        all.files.extend(report.files);
        all.files_omitted = all.files_omitted.saturating_add(report.files_omitted);
        all.lookups.entries = all.lookups.entries.saturating_add(report.lookups.entries);
        all.lookups.bytes = all.lookups.bytes.saturating_add(report.lookups.bytes);
    }
    all.files.sort_by_cached_key(|file| (Reverse(file.size), file.path.clone()));
    Json(all)
}

/// Empty the lookup and download caches, or evict one path, on every replica and in what they share.
#[utoipa::path(
    delete,
    path = "/admin/cache",
    params((
        "path" = Option<String>,
        Query,
        description = "Evict only this path, with any query, body and headers. Running downloads finish",
        pattern = "^/v2/",
        example = "/v2/articles/Earth"
    )),
    responses((status = 200, body = Status), Failures)
)]
pub async fn empty_caches(admin: State, uri: Uri, body: Lenient<Nothing>) -> Response {
    let (lookups, downloads) = (&admin.parts.lookups, &admin.parts.downloads);
    let path = body.nothing().and_then(|()| path_in(uri.query().unwrap_or_default()));
    let object = path.clone().ok().flatten().map(|[_, path]| loggable(&path).to_owned());
    let is_a_file = object.as_ref().is_some_and(|path| path.ends_with("/download"));
    let flow = path.map(|readings| match readings {
        Some(readings) => {
            let mut paths = Vec::from_iter(readings.iter().flat_map(|it| PathId::with_aliases(it)));
            paths.sort();
            paths.dedup();
            // Long enough for every replica to hear of it, even if no lookup is cached.
            Flow::Evict { paths, keep: lookups.life().max(secs(60)) }
        }
        None => Flow::Purge,
    });
    let outcome = routes::run(&admin, flow).await;
    admin.follow_clearings().await;
    // Only the replica that was asked deletes what the replicas share.
    if outcome.is_ok() && object.is_none() {
        tokio::join!(lookups.purge_redis(), downloads.purge_bucket());
    } else if outcome.is_ok() && is_a_file {
        downloads.evict_from_bucket().await;
    }
    Audit { object, ..Audit::default() }.of(outcome.map(|()| admin.status()))
}

/// The path as it was pasted, as `C++` would be, and as a properly encoded value. Nothing tells which is meant.
fn path_in(query: &str) -> Result<Option<[String; 2]>, Failure> {
    if query.is_empty() {
        return Ok(None);
    }
    let rule =
        "this route takes no query but one path=/v2/…, with any & as %26, so nothing was done";
    let pasted =
        query.strip_prefix("path=").filter(|it| !it.contains('&')).ok_or_else(|| invalid(rule))?;
    let decoded = percent_decode_str(&pasted.replace('+', " ")).decode_utf8_lossy().into_owned();
    let readings =
        [pasted, &decoded].map(|path| path.split('?').next().unwrap_or_default().to_owned());
    if !decoded.starts_with("/v2/") {
        return Err(invalid(
            "path must begin with /v2/, like /v2/articles/Earth; nothing was done",
        ));
    }
    let is_cached = |class: wme::Class| {
        class.kind == Kind::Download || matches!(class.api, Api::Metadata | Api::OnDemand)
    };
    if !wme::classify(&readings[1]).is_ok_and(is_cached) {
        let message = "nothing is ever cached under that path; a file's path ends in /download";
        return Err(Failure::request(StatusCode::NOT_FOUND, message));
    }
    Ok(Some(readings))
}

impl Admin {
    /// Carries out the purge and the evictions that admins have asked for since the last call.
    pub async fn follow_clearings(&self) {
        let Parts { tokens, lookups, downloads, .. } = &self.parts;
        let mut cleared = self.cleared.lock().await;
        let asked = tokens.clearings().borrow().clone();
        let done = std::mem::replace(&mut *cleared, asked.clone());
        if done.purges < asked.purges {
            lookups.purge();
            downloads.purge().await;
        } else if done.evictions != asked.evictions {
            lookups.evict(|path| done.evictions.of(path) < asked.evictions.of(path));
            downloads.evict(&asked.evictions).await;
        }
    }
}
