//! The download cache's room: its size, its disk, and what goes when they run out.

use crate::support::downloads::*;
use crate::support::*;

#[tokio::test]
async fn the_least_recently_used_file_goes_first() {
    let rig = caching(MIB).await.set("downloads.cache_size", "2.5MiB");
    let proxy = rig.start().await;
    let mut hits = String::new();
    for name in "abacab".chars() {
        rig.advance(secs(1));
        let reply =
            proxy.get(&format!("/v2/snapshots/{name}/download")).await.holds(&file(1, 0..MIB));
        hits.push(if reply.header("cache-status") == "wme-proxy; hit" { 'H' } else { '-' });
    }
    assert_eq!((hits.as_str(), rig.files("cache", ".data").len()), ("--H-H-", 2));
}

#[tokio::test]
async fn a_file_that_does_not_fit_passes_through_and_the_log_says_why_once() {
    for (key, value) in [("downloads.cache_size", "7MiB"), ("downloads.min_free", "900PB")] {
        let rig = caching(8 * MIB).await.set(key, value);
        let mut proxy = rig.spawn().await;
        for _ in 0..2 {
            let reply = proxy.get(SNAPSHOT).await.holds(&file(1, 0..8 * MIB));
            assert_eq!(reply.header("cache-status"), BYPASS);
        }
        proxy.terminate().await;
        let log = proxy.log();
        let warnings: Vec<_> = log.lines().filter(|line| line.contains("is not cached")).collect();
        assert_eq!((warnings.len(), rig.files("cache", ".data").len()), (1, 0));
        assert_has(warnings[0], key);
        assert_has(warnings[0], SNAPSHOT);
    }
}

#[tokio::test]
async fn a_download_keeps_its_room_and_one_that_comes_later_passes_through() {
    let rig = caching(6 * MIB).await.set("downloads.cache_size", "10MiB");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(1000));
    let first = proxy.get(&snapshot("first")).open().await;
    let second = proxy.get(&snapshot("second")).await.holds(&file(1, 0..6 * MIB));
    assert_eq!(second.header("cache-status"), BYPASS);
    rig.sandbox.hang_up();
    first.finish().await.holds(&file(1, 0..6 * MIB));
    assert_eq!(proxy.get(&snapshot("first")).await.header("cache-status"), HIT);
}

#[tokio::test]
async fn files_go_when_the_disk_is_below_min_free_though_nothing_is_downloaded() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    proxy.stop().await;
    assert_eq!(rig.files("cache", ".data").len(), 1);
    let rig = rig.set("downloads.min_free", "900PB");
    let _proxy = rig.start().await;
    until("the eviction", async || rig.files("cache", ".data").is_empty()).await;
}

#[tokio::test]
async fn when_a_write_fails_the_download_goes_on() {
    let rig = caching(8 * MIB).await;
    // Writes beyond a megabyte or two fail.
    let proxy = rig.launch(rig.limited("-f 2048")).await;
    for _ in 0..2 {
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..8 * MIB));
    }
    proxy.until_logged("cannot use downloads.cache_dir: File too large").await;
    assert_eq!(cost(&rig).0, 1);
}

#[tokio::test]
#[ignore = "needs root, to mount a small disk"]
async fn as_root_a_disk_that_fills_up_loses_old_files_first_and_then_the_partial_one() {
    let rig = caching(6 * MIB).await;
    let proxy = rig.launch(rig.with_a_disk("cache", "16m")).await;
    let disk = proxy.sees(rig.path("cache"));
    let copies = || {
        let items = std::fs::read_dir(&disk).unwrap().map(|item| item.unwrap().path());
        items.filter(|path| path.extension().is_some_and(|extension| extension == "data")).count()
    };
    let fill_up = |name| std::fs::write(disk.join(name), vec![1; 16 * MIB as usize]).unwrap_err();
    for name in ["a", "b", "c"] {
        proxy.get(&snapshot(name)).await.holds(&file(1, 0..6 * MIB));
    }
    assert_eq!(copies(), 2);

    // The first has room once another file goes. For the second, none is left to go.
    for (name, left) in [("d", 2), ("e", 0)] {
        rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(3 * MIB));
        let mut download = proxy.get(&snapshot(name)).open().await;
        download.read_at_least(3 * MIB as usize).await;
        fill_up(name);
        rig.sandbox.hang_up();
        download.finish().await.holds(&file(1, 0..6 * MIB));
        until("the eviction", async || copies() == left).await;
        std::fs::write(disk.join("state"), vec![1; MIB as usize]).unwrap();
        proxy.admin("DELETE", "cache").await.expect(200);
    }
    assert_eq!(cost(&rig).0, 5);
}

/// The cache holds the file `old` and has no room for a second, whose fill will stall.
async fn nearly_full(size: u64) -> (Rig, Proxy) {
    let rig = caching(size).await.set("downloads.cache_size", &format!("{}B", size + size / 2));
    let rig = rig.set("downloads.connections", "1");
    let proxy = rig.start().await;
    proxy.get(&snapshot("old")).await.holds(&file(1, 0..size));
    rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(1000));
    (rig, proxy)
}

#[tokio::test]
async fn a_hit_on_another_file_does_not_take_a_downloads_room() {
    let size = 40 * MIB;
    let (rig, proxy) = nearly_full(size).await;
    let new = proxy.get(&snapshot("new")).open().await;
    let old = proxy.get(&snapshot("old")).open().await;
    assert_eq!(old.headers["cache-status"], HIT);
    rig.sandbox.hang_up();
    new.finish().await.holds(&file(1, 0..size));
    assert_eq!(
        proxy.get(&snapshot("new")).range(&(size - 9..size)).await.header("cache-status"),
        HIT
    );
    old.finish().await.holds(&file(1, 0..size));
}

#[tokio::test]
async fn a_hit_whose_room_is_claimed_but_not_yet_needed_outlasts_its_version() {
    let size = 40 * MIB;
    let (rig, proxy) = nearly_full(size).await;
    let _new = proxy.get(&snapshot("new")).open().await;
    let old = proxy.get(&snapshot("old")).open().await;
    rig.sandbox.replace_files();
    proxy.call("HEAD", &snapshot("old")).await.expect(200);
    old.finish().await.holds(&file(1, 0..size));
    let cached = async || proxy.metric("wme_proxy_cache_bytes{cache=\"download\"}").await;
    until("its room", async || cached().await < MIB as f64).await;
    assert_eq!(cost(&rig).0, 2);
}

#[tokio::test]
#[ignore = "needs root, to mount a small disk"]
async fn as_root_a_file_that_is_evicted_while_a_scan_may_return_frees_its_room_at_once() {
    let rig = caching(16 * MIB).await.set("downloads.min_free", "2MiB");
    let proxy = rig.launch(rig.with_a_disk("cache", "22m")).await;
    for range in [0..7 * MIB, 7 * MIB..14 * MIB] {
        proxy.get(&snapshot("old")).range(&range).await.expect(206);
    }
    pause(3000).await;
    proxy.get(&snapshot("new")).await.holds(&file(1, 0..16 * MIB));
    assert_eq!(proxy.get(&snapshot("new")).await.header("cache-status"), HIT);
}
