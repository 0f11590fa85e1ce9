//! What stays in the shared download cache, and what goes.

use std::path::PathBuf;

use crate::support::downloads::*;
use crate::support::fleet::*;
use crate::support::*;

const SIZE: u64 = 4 * MIB;

fn stored_bytes(rig: &Rig) -> u64 {
    let size = |path: &PathBuf| path.metadata().map_or(0, |file| file.len().saturating_sub(16));
    rig.blocks().iter().map(size).sum()
}

/// Never ends. A count that is too high may have seen files before and after an eviction, so it is repeated.
async fn keeps_within(rig: &Rig, most: u64) {
    loop {
        assert!(stored_bytes(rig) <= most || stored_bytes(rig) <= most);
        pause(10).await;
    }
}

async fn level(proxy: &Endpoint, name: &str) -> String {
    let reply = proxy.get(&snapshot(name)).await.holds(&file(1, 0..SIZE));
    reply.header("cache-status").replace("wme-proxy; ", "")
}

#[tokio::test]
async fn the_least_recently_used_file_goes_and_nothing_that_is_not_ours() {
    let rig = with_files_of(SIZE).await.sharing_a_folder().set("downloads.cache_size", "9MiB");
    let proxy = rig.start().await;
    level(&proxy, "a").await;
    let copy = rig.blocks()[0].parent().unwrap().to_owned();
    let account = copy.ancestors().nth(3).unwrap();
    std::fs::create_dir_all(account.join("2/index")).unwrap();
    let foreign = [
        rig.path("shared/theirs"),
        account.join("2/index/of-a-later-release"),
        account.join("1/index/notes"),
        account.join("1/blocks/notes"),
    ];
    foreign.iter().for_each(|path| std::fs::write(path, "").unwrap());

    let mut levels = Vec::new();
    for name in ["b", "a", "c", "a", "b"] {
        rig.until_all_is_closed().await;
        levels.push(level(&proxy, name).await.starts_with("hit"));
        assert!(stored_bytes(&rig) <= 9 * MIB);
    }
    assert_eq!(levels, [false, true, false, true, false]);
    rig.until_all_is_closed().await;
    assert_eq!(proxy.metric("wme_proxy_bucket_bytes").await, (2 * SIZE) as f64);
    proxy.admin("DELETE", "cache").await.expect(200);
    assert_eq!(stored_bytes(&rig), 0);
    assert!(foreign.iter().all(|path| path.exists()));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_that_fill_at_once_come_back_within_the_size_and_fail_nobody() {
    let redis = Redis::new().await;
    let rig = with_files_of(SIZE).await.on(&redis).sharing_a_folder();
    let rig = rig.set("downloads.cache_size", "10MiB");
    let replicas = rig.start_many(3).await;
    throttle(&rig, 10);
    join_all((0..).zip(&replicas).map(async |(number, replica)| {
        for round in 0..5 {
            level(replica, &format!("file_{number}_{round}")).await;
        }
    }))
    .await;
    rig.until_all_is_closed().await;
    until("the sweep", async || stored_bytes(&rig) <= 10 * MIB).await;
    assert_eq!(cost(&rig).0, 15);
    assert!(stored_bytes(&rig) >= SIZE);
}

#[tokio::test]
async fn a_large_file_gives_way_bit_by_bit_and_the_size_holds_throughout() {
    let size = 150 * MIB;
    let rig = with_files_of(size).await.sharing_a_folder().set("downloads.cache_size", "160MiB");
    let proxy = rig.start().await;
    proxy.get(&snapshot("old")).await.expect(200);
    rig.until_all_is_closed().await;
    tokio::select! {
        reply = proxy.get(SNAPSHOT).into_future() => drop(reply.holds(&file(1, 0..size))),
        () = keeps_within(&rig, 160 * MIB) => {}
    }
    until("the rest goes", async || stored_bytes(&rig) == size).await;
    assert_eq!(proxy.get(SNAPSHOT).open().await.headers["cache-status"], BUCKET_HIT);
}

#[tokio::test]
async fn a_file_that_does_not_fit_or_not_beside_one_being_read_passes_through() {
    let size = 40 * MIB;
    let rig = with_files_of(size).await.sharing_a_folder().set("downloads.cache_size", "60MiB");
    let process = rig.spawn().await;
    process.get(SNAPSHOT).await.expect(200);
    let _reading = process.stalled(SNAPSHOT).await;
    assert_eq!(process.get(&snapshot("other")).await.header("cache-status"), BYPASS);
    process.until_logged("the files being read take up downloads.cache_size").await;
    assert_eq!((cost(&rig), stored_bytes(&rig)), ((2, 2 * size), size));

    let rig = rig.set("downloads.cache_size", "39MiB");
    let smaller = rig.spawn().await;
    assert_eq!(smaller.get(&snapshot("third")).await.header("cache-status"), BYPASS);
    smaller.until_logged("larger than downloads.cache_size").await;
}

#[tokio::test]
async fn blocks_that_the_index_has_lost_and_files_beyond_a_lowered_size_are_removed() {
    let rig = with_files_of(SIZE).await.sharing_a_folder();
    let proxy = rig.start().await;
    level(&proxy, "a").await;
    rig.until_all_is_closed().await;
    rig.files_below("shared", "/index/")
        .iter()
        .for_each(|mark| std::fs::remove_file(mark).unwrap());
    level(&proxy, "b").await;
    rig.until_all_is_closed().await;
    level(&proxy, "c").await;
    proxy.stop().await;
    let rig = rig.set("downloads.cache_size", "5MiB");
    let proxy = rig.start().await;
    until("the sweep", async || stored_bytes(&rig) == SIZE).await;
    assert_eq!(level(&proxy, "c").await, "hit; detail=bucket");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn clearing_empties_every_level_once_and_lets_downloads_finish() {
    let size = 40 * MIB;
    let redis = Redis::new().await;
    let rig = with_files_of(size).await.on(&redis).sharing_a_folder();
    let plain = rig.start().await;
    let rig = rig.set("downloads.cache_dir", "cache");
    let fronted = rig.start().await;
    fronted.get(SNAPSHOT).await.expect(200);
    let reading = plain.get(SNAPSHOT).open().await;

    plain.admin("DELETE", "cache").await.expect(200);
    assert_has(plain.get(SNAPSHOT).await.header("cache-status"), "fwd=miss");
    reading.finish().await.holds(&file(1, 0..size));
    until("the purge", async || {
        fronted.metric("wme_proxy_cache_bytes{cache=\"download\"}").await == 0.0
    })
    .await;
    until("the old copy goes", async || stored_bytes(&rig) == size).await;
    assert_eq!(fronted.get(SNAPSHOT).await.header("cache-status"), BUCKET_HIT);
    assert_eq!(cost(&rig), (2, 2 * size));
}
