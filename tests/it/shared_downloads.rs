//! The download cache that replicas share, here in a folder.

use crate::support::downloads::*;
use crate::support::fleet::*;
use crate::support::*;

async fn fleet(redis: &Redis, size: u64) -> Rig {
    with_files_of(size).await.on(redis).sharing_a_folder()
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn three_services_on_three_replicas_pay_once_though_the_link_expires() {
    let size = 90 * MIB + 5;
    let redis = Redis::new().await;
    let rig = fleet(&redis, size).await;
    rig.advance_to_next_month();
    let replicas = rig.start_many(3).await;
    throttle(&rig, 10);
    let whole = async { drop(replicas[2].get(SNAPSHOT).await.holds(&file(1, 0..size))) };
    let expire = async {
        until("a good start", async || cost(&rig).1 > 40 * MIB).await;
        rig.advance(secs(61));
    };
    let odd = 3 * MIB + 77;
    tokio::join!(
        round_robin(&replicas, size, 2 * MIB),
        round_robin(&replicas, size, odd),
        whole,
        expire
    );
    // Far below the speed of the third promise, a reader that would wait gets a connection of its own.
    let before = cost(&rig);
    assert!(before.0 == 1 && before.1 < size + size / 5, "{before:?}");

    join_all(replicas.into_iter().map(Proxy::stop)).await;
    redis.run::<()>(&[
        "EVAL",
        "for _, key in ipairs(redis.call('KEYS', '*claims*')) do redis.call('DEL', key) end",
        "0",
    ]);
    rig.advance(hours(72));
    let later = rig.start().await;
    let reply = later.get(SNAPSHOT).await.holds(&file(1, 0..size));
    assert_eq!(reply.header("cache-status"), BUCKET_HIT);
    assert_eq!(reply.header("content-type"), "binary/octet-stream");
    assert_eq!(cost(&rig), before);
    assert_eq!(later.usage().await["total"]["saved_bytes"], 3 * size);
    assert_eq!(later.metric("wme_proxy_shared_hits_total{level=\"bucket\"}").await, 1.0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_service_in_ranges_pays_for_each_byte_once_and_a_second_saves_them_all() {
    let size = 60 * MIB;
    let redis = Redis::new().await;
    let rig = fleet(&redis, size).await;
    let replicas = rig.start_many(3).await;
    for saved in [0, size] {
        round_robin(&replicas, size, 2 * MIB).await;
        assert_paid_once(&rig, size);
        join_all(replicas.iter().map(|replica| replica.usage())).await;
        assert_eq!(replicas[0].usage().await["total"]["saved_bytes"], saved);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn every_replica_serves_while_the_file_arrives_and_the_one_that_fetches_even_less_than_a_block()
 {
    let redis = Redis::new().await;
    let rig = fleet(&redis, 200 * MIB).await;
    let replicas = rig.start_many(3).await;
    rig.sandbox.inject(Host::Storage, "", 8, Fault::StallAfter(MIB + 1000));
    let mut readers = Vec::new();
    for (replica, more) in replicas.iter().zip([1000, 0, 0]) {
        let mut whole = replica.get(SNAPSHOT).open().await;
        whole.read_at_least(MIB as usize + more).await;
        readers.push(whole);
    }
    assert_eq!(rig.sandbox.count("requests.storage"), 8);
    for (replica, start) in replicas.iter().zip([190 * MIB, 10 * MIB + 7, 5]) {
        let range = start..start + 1000;
        replica.get(SNAPSHOT).range(&range).await.holds(&file(1, range));
    }
    assert_eq!(cost(&rig).0, 1);
    drop(readers);
    rig.until_count("open.storage", 0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_client_that_needs_a_link_pays_and_one_without_budget_is_told() {
    let redis = Redis::new().await;
    let rig = fleet(&redis, 50 * MIB).await.client("a").client("b").client("poor");
    let rig = rig.set("clients.poor.budget.snapshots", "0").set("clients.b.budget.snapshots", "5");
    let replicas = rig.start_many(2).await;
    let part =
        |at: usize, client, start| replicas[at].get(SNAPSHOT).by(client).range(&(start..start + 9));
    part(0, "a", 0).await.expect(206);
    rig.advance(secs(61));
    let refusal = part(1, "poor", 30 * MIB).await.refused(429, "clients.poor.budget");
    assert_eq!(refusal.header("x-should-retry"), "false");
    part(1, "poor", 0).await.expect(206);
    part(1, "b", 40 * MIB).await.expect(206);
    let paid = &replicas[1].usage().await["clients"]["b"]["budgets"]["snapshots"]["used"];
    assert_eq!((paid, cost(&rig).0), (&json!(1), 2));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn cuts_and_a_refused_link_are_mended_for_readers_on_other_replicas() {
    let size = 20 * MIB;
    let redis = Redis::new().await;
    let rig = fleet(&redis, size).await;
    let replicas = rig.start_many(2).await;
    replicas[0].get(SNAPSHOT).range(&(0..9)).await.expect(206);
    rig.sandbox.expire_links();
    rig.sandbox.inject(Host::Storage, "", 12, Fault::CutAfter(MIB / 3));
    replicas[1].get(SNAPSHOT).await.holds(&file(1, 0..size));
    assert_eq!(cost(&rig).0, 2);

    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Status(403));
    replicas[1].get(&snapshot("other")).await.refused(502, "refused a new link");
    assert_eq!(cost(&rig).0, 4);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn after_a_head_on_one_replica_no_other_serves_the_old_version_which_is_removed() {
    let size = 3 * MIB;
    let redis = Redis::new().await;
    let rig = fleet(&redis, size).await;
    let replicas = rig.start_many(2).await;
    replicas[1].get(SNAPSHOT).await.holds(&file(1, 0..size));
    let old = rig.blocks();
    rig.sandbox.replace_files();
    replicas[0].call("HEAD", SNAPSHOT).await.expect(200);
    replicas[1].get(SNAPSHOT).await.holds(&file(2, 0..size));
    until("the old version goes", async || !old[0].parent().unwrap().exists()).await;
    assert_eq!(rig.blocks().len(), 3);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cache_dir_in_front_keeps_what_was_read_and_takes_over_when_the_bucket_fails() {
    let size = 5 * MIB;
    let redis = Redis::new().await;
    let rig = fleet(&redis, size).await;
    rig.start().await.get(SNAPSHOT).await.expect(200);
    let rig = rig.set("downloads.cache_dir", "cache");
    let proxy = rig.start().await;
    let level = async |proxy: &Proxy, target: &str| {
        proxy.get(target).await.holds(&file(1, 0..size)).header("cache-status").to_owned()
    };
    assert_eq!([level(&proxy, SNAPSHOT).await, level(&proxy, SNAPSHOT).await], [BUCKET_HIT, HIT]);

    proxy.stop().await;
    std::fs::rename(rig.path("shared"), rig.path("elsewhere")).unwrap();
    rig.write("shared", "not a folder");
    let proxy = rig.start().await;
    assert_eq!(level(&proxy, SNAPSHOT).await, HIT);
    level(&proxy, &snapshot("other")).await;
    assert_eq!(level(&proxy, &snapshot("other")).await, HIT);
    assert_eq!(cost(&rig), (2, 2 * size));
}

#[tokio::test]
async fn one_process_needs_no_redis_and_small_ranges_fetch_whole_blocks() {
    let size = 2 * MIB + 300;
    let rig = with_files_of(size).await.sharing_a_folder();
    let proxy = rig.start().await;
    let miss = "wme-proxy; fwd=miss; stored";
    for (range, status) in [(500..600, miss), (0..10, BUCKET_HIT), (2 * MIB + 200..size, miss)] {
        let reply = proxy.get(SNAPSHOT).range(&range).await.holds(&file(1, range));
        assert_eq!(reply.header("cache-status"), status);
    }
    until("both blocks", async || rig.blocks().len() == 2).await;
    assert_eq!(cost(&rig), (1, MIB + 300));
    let proxy = rig.restart(proxy).await;
    let reply = proxy.get(SNAPSHOT).range(&(510..520)).await.holds(&file(1, 510..520));
    assert_eq!(reply.header("cache-status"), BUCKET_HIT);
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..size));
    let before = cost(&rig);
    rig.restart(proxy).await.get(SNAPSHOT).await.holds(&file(1, 0..size));
    assert_eq!((cost(&rig), rig.blocks().len()), (before, 3));
}

#[tokio::test]
async fn a_whole_file_stands_in_while_upstream_fails_unless_it_was_deleted() {
    let rig = with_files_of(MIB).await.sharing_a_folder().set("cache.stale_if_error", "1h");
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.expect(200);
    let proxy = rig.restart(proxy).await;
    rig.sandbox.inject(Host::Api, "/v2/snapshots", ALWAYS, Fault::Status(503));
    assert_has(proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB)).header("cache-status"), "stale");
    assert_has(proxy.call("HEAD", SNAPSHOT).await.expect(200).header("cache-status"), "stale");

    rig.until_all_is_closed().await;
    rig.sandbox.clear_faults();
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Status(404));
    rig.sandbox.inject(Host::Api, "/v2/snapshots", ALWAYS, Fault::Status(503));
    proxy.call("HEAD", SNAPSHOT).await.expect(404);
    rig.restart(proxy).await.get(SNAPSHOT).await.expect(503);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn only_the_version_that_any_replica_saw_last_stands_in() {
    let redis = Redis::new().await;
    let rig = fleet(&redis, MIB).await.set("cache.stale_if_error", "1h");
    let first = rig.start().await;
    let rig = rig.set("downloads.cache_dir", "cache");
    let behind = rig.start().await;
    behind.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
    rig.sandbox.replace_files();
    first.get(SNAPSHOT).header("cache-control", "no-cache").await.holds(&file(2, 0..MIB));
    rig.until_all_is_closed().await;
    rig.advance(secs(61));
    rig.sandbox.inject(Host::Api, "/v2/snapshots", ALWAYS, Fault::Status(503));
    assert_has(behind.get(SNAPSHOT).await.holds(&file(2, 0..MIB)).header("cache-status"), "stale");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn memory_does_not_grow_with_the_file() {
    let size = 600 * MIB;
    let rig = with_files_of(size).await.sharing_a_folder();
    for most in [250_000_000, 150 * MIB] {
        let mut process = rig.spawn().await;
        let mut reading = process.get(SNAPSHOT).open().await;
        let mut length = 0;
        while let Some(chunk) = reading.chunk().await {
            length += chunk.unwrap().len() as u64;
        }
        assert!(length == size && process.peak_memory() < most, "{}", process.peak_memory());
        process.terminate().await;
    }
    assert_eq!(cost(&rig).0, 1);
}

#[tokio::test]
async fn keys_permissions_and_suspensions_come_first_and_accounts_stay_apart() {
    let rig = with_files_of(MIB).await.sharing_a_folder().client("a").client("barred");
    let rig = rig.set("clients.barred.apis", "metadata");
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).by("a").await.expect(200);
    proxy.get(SNAPSHOT).await.expect(401);
    proxy.get(SNAPSHOT).by("barred").await.expect(403);

    let url = format!("file://{}", rig.path("shared").display());
    let other = with_files_of(MIB).await.set("downloads.cache_url", &url);
    let stranger = other.start().await;
    stranger.get(SNAPSHOT).await.expect(200);
    assert_eq!(cost(&other), (1, MIB));
    rig.until_all_is_closed().await;
    stranger.admin("DELETE", "cache").await.expect(200);
    assert_eq!(proxy.get(SNAPSHOT).by("a").await.header("cache-status"), BUCKET_HIT);

    proxy.suspend().await.expect(200);
    proxy.get(SNAPSHOT).by("a").await.expect(503);
}

#[tokio::test]
async fn bad_settings_are_explained_without_quoting_a_secret() {
    for (key, value, words) in [
        ("downloads.cache_url", "gs://bucket", "s3://BUCKET/PREFIX or file:///FOLDER"),
        ("downloads.cache_url", "s3://key:hunter2@bucket", "AWS_*"),
        ("downloads.cache_url", "https://s3.example/bucket", "AWS_ENDPOINT_URL"),
        ("downloads.redirects", "pass", "downloads.cache_url (from proxy.toml) has no effect"),
        ("cache.redis_url", "redis:hunter2", "cache.redis_url must look like"),
        ("AWS_ENDPOINT_URL", "hunter2:9000", "AWS_ENDPOINT_URL must look like"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.300:9000", "AWS_ENDPOINT_URL must look like"),
        ("AWS_REGION", "hunter2 west", "AWS_REGION must be"),
        ("AWS_SESSION_TOKEN", "hunter2\nhunter2", "AWS_SESSION_TOKEN has"),
        ("AWS_SECRET_ACCESS_KEY", "", "check the AWS_* variables"),
    ] {
        let mut rig = Rig::new().await.sharing_a_bucket("http://127.0.0.1:1");
        if key.starts_with("AWS_") {
            rig.env.insert(key.to_owned(), value.to_owned());
        } else {
            rig.change(key, Some(value));
        }
        assert!(!rig.run(&["check"], "").await.fails(2, words).err.contains("hunter2"));
    }
}
