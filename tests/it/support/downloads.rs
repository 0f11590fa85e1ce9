//! What the tests of the download cache share.

use std::cell::Cell;

use super::*;

pub const HIT: &str = "wme-proxy; hit";
pub const BYPASS: &str = "wme-proxy; fwd=bypass";

pub async fn caching(file_size: u64) -> Rig {
    Rig::with(Options { file_size: Some(file_size), ..Options::default() })
        .await
        .set("downloads.cache_dir", "cache")
}

/// Counted requests, and bytes that storage sent.
pub fn cost(rig: &Rig) -> (u64, u64) {
    (rig.sandbox.count("counted.snapshot"), rig.sandbox.count("bytes.storage"))
}

/// As the SDKs do: ten ranges at a time.
pub async fn in_ranges(proxy: &Endpoint, size: u64, part: u64) {
    let next = Cell::new(0);
    join_all((0..10).map(async |_| {
        while let start = next.replace(next.get() + part)
            && start < size
        {
            let range = start..size.min(start + part);
            proxy.get(SNAPSHOT).range(&range).await.expect(206).holds(&file(1, range));
        }
    }))
    .await;
}

pub fn snapshot(name: impl std::fmt::Display) -> String {
    format!("/v2/snapshots/{name}/download")
}

/// How many HEADs upstream has had.
pub fn heads(rig: &Rig) -> usize {
    rig.sandbox.seen(Host::Api, "").iter().filter(|seen| seen.method == "HEAD").count()
}

/// What the cache has saved about its one file. A draft of it is not that.
pub fn description(rig: &Rig) -> Option<Value> {
    let files = rig.files("cache", ".json");
    let path = files.iter().find(|path| path.extension().unwrap() == "json")?;
    Some(serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap())
}
