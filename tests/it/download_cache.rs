//! The download cache: what it saves, and what it keeps through restarts and damage.

use crate::support::downloads::*;
use crate::support::*;

#[tokio::test]
async fn three_services_pay_once_together_and_days_apart_though_the_link_expires() {
    let size = 40 * MIB + 5;
    let rig = caching(size).await;
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Throttle(Duration::from_millis(2)));
    let whole = async { drop(proxy.get(SNAPSHOT).await.holds(&file(1, 0..size))) };
    let expire = async {
        until("a good start", async || cost(&rig).1 > 20 * MIB).await;
        rig.advance(secs(61));
    };
    tokio::join!(
        in_ranges(&proxy, size, MIB),
        in_ranges(&proxy, size, MIB + MIB / 4),
        whole,
        expire
    );
    let first = cost(&rig);
    assert!(first.0 == 1 && (size..=size + size / 50).contains(&first.1), "{first:?}");

    let proxy = rig.restart(proxy).await;
    rig.advance(hours(72));
    in_ranges(&proxy, size, 3 * MIB).await;
    assert_eq!(
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..size)).header("cache-status"),
        "wme-proxy; hit"
    );
    assert_eq!(cost(&rig), first);
    let total = &proxy.usage().await["total"];
    assert_eq!((&total["bytes"], &total["saved_bytes"]), (&json!(5 * size), &json!(4 * size)));
}

#[tokio::test]
async fn readers_are_served_while_the_file_arrives_and_far_ranges_do_not_wait() {
    let rig = caching(200 * MIB).await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 8, Fault::StallAfter(MIB));
    let mut whole = proxy.get(SNAPSHOT).open().await;
    whole.read_at_least(MIB as usize).await;
    rig.until_count("open.storage", 8).await;
    for start in [190 * MIB, 10 * MIB, 5] {
        let range = start..start + 1000;
        proxy.get(SNAPSHOT).range(&range).await.holds(&file(1, range));
    }
    assert_eq!(cost(&rig).0, 1);
}

#[tokio::test]
async fn a_small_range_does_not_pull_the_whole_file() {
    let rig = caching(200 * MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).range(&(0..10)).await.holds(&file(1, 0..10));
    rig.hurrying(secs(1), pause(1000)).await;
    assert_eq!((cost(&rig), rig.sandbox.count("requests.storage")), ((1, 10), 1));
}

#[tokio::test]
async fn a_new_version_replaces_the_old_and_an_admin_can_empty_it() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    let path = "/v2/snapshots/%2Fetc%2Fpasswd/download";
    proxy.get(path).await.holds(&file(1, 0..MIB));
    rig.sandbox.replace_files();
    rig.advance(secs(3));
    proxy.get(path).await.holds(&file(2, 0..MIB));
    assert_eq!((rig.files("cache", ".data").len(), rig.files("cache", "passwd").len()), (1, 0));
    rig.write("cache/notes.json", "not ours");
    proxy.admin("DELETE", "cache").await.expect(200);
    rig.restart(proxy).await.get(path).await.holds(&file(2, 0..MIB));
    assert_eq!((cost(&rig).1, rig.files("cache", "notes").len()), (3 * MIB, 1));
}

#[tokio::test]
async fn after_a_kill_it_keeps_what_was_saved_and_serves_no_wrong_byte() {
    let rig = caching(24 * MIB).await.set("downloads.connections", "1");
    let process = rig.spawn().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::Throttle(Duration::from_millis(30)));
    tokio::spawn(process.get(SNAPSHOT).into_future());
    until("a save", async || description(&rig).is_some()).await;
    pause(200).await;
    drop(process);
    // Storage goes on sending, and counting, until it notices that its reader has died.
    rig.until_count("open.storage", 0).await;
    // What was written after the save may never have reached the disk.
    let described = description(&rig).unwrap();
    let saved = described["held"][0][1].as_u64().unwrap();
    std::fs::write(
        &rig.files("cache", ".data")[0],
        [file(1, 0..saved), vec![0; MIB as usize]].concat(),
    )
    .unwrap();

    let before = cost(&rig).1;
    rig.spawn().await.get(SNAPSHOT).await.holds(&file(1, 0..24 * MIB));
    assert_eq!(cost(&rig).1 - before, 24 * MIB - saved);
}

#[tokio::test]
async fn damaged_or_deleted_files_are_fetched_again() {
    let rig = caching(MIB).await;
    let mut proxy = rig.start().await;
    for (part, restart) in [(".data", false), (".data", true), (".json", true)] {
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
        proxy = rig.restart(proxy).await;
        std::fs::write(&rig.files("cache", part)[0], "damaged").unwrap();
        if restart {
            proxy = rig.restart(proxy).await;
        }
    }
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
}

#[tokio::test]
async fn a_refusal_keeps_its_status() {
    let rig = caching(MIB).await;
    rig.sandbox.set_limit("snapshot", 0);
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(429);
    assert_eq!(cost(&rig), (0, 0));
}

#[tokio::test]
async fn a_folder_that_cannot_be_used_is_degraded_fails_the_check_and_is_tried_again() {
    for words in ["another process uses it", "File exists"] {
        let rig = caching(MIB).await;
        let lock = if words == "File exists" {
            rig.write("cache", "no folder");
            None
        } else {
            std::fs::create_dir(rig.path("cache")).unwrap();
            let lock = std::fs::File::create(rig.path("cache/downloads.lock")).unwrap();
            lock.lock().map(|()| Some(lock)).unwrap()
        };
        let process = rig.spawn().await;
        assert_eq!(
            process.get(SNAPSHOT).await.holds(&file(1, 0..MIB)).header("cache-status"),
            BYPASS
        );
        let status = process.status().await;
        assert_eq!(status["state"], "degraded");
        assert_has(status["cache_error"].to_string(), words);
        assert_has(rig.run(&["check", "--online"], "").await.out, "FAILED  downloads.cache_dir");

        lock.map_or_else(|| std::fs::remove_file(rig.path("cache")), |lock| lock.unlock()).unwrap();
        process.until_state("ready").await;
        process.get(SNAPSHOT).await.expect(200);
        assert_eq!(process.get(SNAPSHOT).await.header("cache-status"), HIT);
        assert_has(rig.run(&["check", "--online"], "").await.out, "ok      downloads.cache_dir");
    }
}

#[tokio::test]
#[ignore = "needs root, to mount a folder read-only"]
async fn as_root_a_read_only_folder_is_degraded_and_serves_what_it_has() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    proxy.stop().await;
    let process = rig.launch(rig.with_read_only("cache")).await;
    process.until_state("degraded").await;
    assert_has(process.status().await["cache_error"].to_string(), "Read-only");
    assert_eq!(process.get(SNAPSHOT).await.holds(&file(1, 0..MIB)).header("cache-status"), HIT);
    assert_eq!(process.get(&snapshot("other")).await.header("cache-status"), BYPASS);
}

#[tokio::test]
async fn a_chunks_two_names_are_one_file_whichever_it_was_cached_under() {
    let path = |chunk| format!("/v2/snapshots/enwiki_namespace_0/chunks/{chunk}/download");
    let [long, short] = ["enwiki_namespace_0_chunk_0", "0"].map(path);
    let id = |path: &str| {
        let hash = |bytes: &[u8]| aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes);
        hex::encode(hash(hash(path.as_bytes()).as_ref()))
    };
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    for target in [&short, &long, &path("1")] {
        proxy.get(target).await.holds(&file(1, 0..MIB));
    }
    proxy.stop().await;
    for name in rig.files("cache", &id(&long)) {
        std::fs::rename(&name, name.to_str().unwrap().replace(&id(&long), &id(&short))).unwrap();
    }
    assert_eq!(rig.files("cache", &id(&short)).len(), 2);
    let proxy = rig.start().await;
    for target in [&short, &long] {
        assert_eq!(proxy.get(target).await.holds(&file(1, 0..MIB)).header("cache-status"), HIT);
    }
    assert_eq!((rig.sandbox.count("counted.chunk"), cost(&rig).1), (2, 2 * MIB));
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_file_system_without_dates_sizes_or_syncs_is_used() {
    let rig = caching(MIB).await;
    for status in ["wme-proxy; fwd=miss; stored", HIT] {
        let mut process =
            rig.launch(rig.with_failing("utimensat,statfs,fdatasync", "EOPNOTSUPP")).await;
        process.until_state("ready").await;
        assert_eq!(
            process.get(SNAPSHOT).await.holds(&file(1, 0..MIB)).header("cache-status"),
            status
        );
        process.terminate().await;
    }
}
