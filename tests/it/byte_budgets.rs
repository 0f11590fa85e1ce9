//! What is refused, ended and allowed to finish when a client's budget of bytes is spent.

use std::cell::Cell;

use crate::support::downloads::{HIT, caching, snapshot};
use crate::support::events::{seated, split};
use crate::support::fleet::{BUCKET_HIT, with_files_of};
use crate::support::*;

const SPENT: &str = "clients.a.budget.bytes is";
const SIZE: u64 = 24 * MIB + 5;

fn with_a_budget(rig: Rig, bytes: &str) -> Rig {
    rig.advance_to_next_month();
    rig.client("a").client("b").set("clients.a.budget.bytes", bytes)
}

/// As the SDKs do, but three at a time, and each range from the next replica.
async fn in_ranges(replicas: &[Proxy]) {
    let next = Cell::new(0);
    join_all((0..3).map(async |_| {
        while let number = next.replace(next.get() + 1)
            && number * MIB < SIZE
        {
            // The Go SDK's ranges overlap by a byte.
            let range = number * MIB..SIZE.min((number + 1) * MIB + 1);
            let replica = &replicas[number as usize % replicas.len()];
            replica.get(SNAPSHOT).by("a").range(&range).await.expect(206).holds(&file(1, range));
        }
    }))
    .await;
}

#[tokio::test]
async fn a_spent_budget_refuses_all_but_hits_until_the_month_ends_or_it_is_raised() {
    let mut rig = with_a_budget(Rig::new().await, "10").set("cache.on_demand_ttl", "1h");
    let proxy = rig.start().await;
    let size = proxy.get(EARTH).by("a").await.expect(200).bytes.len();
    for target in ["/v2/articles/Mars", "/v2/codes", "/v2/snapshots", SNAPSHOT, STREAM] {
        let refusal =
            proxy.get(target).by("a").await.refused(429, "clients.a.budget.bytes is 10 B");
        assert_eq!(refusal.header("x-should-retry"), "false");
    }
    proxy.call("HEAD", SNAPSHOT).by("a").await.expect(200);
    proxy.get("/v2/articles/Mars").by("b").await.expect(200);
    assert_eq!(
        proxy.get("/v2/articles/Mars").by("a").await.expect(200).header("cache-status"),
        HIT
    );
    // Another client's link does not make storage's bytes free.
    proxy.get(SNAPSHOT).by("b").await.expect(200);
    proxy.get(SNAPSHOT).by("a").range(&(5..10)).await.refused(429, SPENT);
    assert_eq!(
        proxy.usage().await["clients"]["a"]["budgets"],
        json!({"bytes": {"used": size, "limit": 10}})
    );
    assert_eq!(
        proxy.metric("wme_proxy_budget_used{client=\"a\",quota=\"bytes\"}").await,
        size as f64
    );

    let proxy = rig.restart(proxy).await;
    proxy.get(EARTH).by("a").await.refused(429, SPENT);
    rig.advance_to_next_month();
    proxy.get(EARTH).by("a").await.expect(200);
    proxy.get("/v2/codes").by("a").await.refused(429, SPENT);
    rig.change("clients.a.budget.bytes", Some("5 TB"));
    proxy.until_answer(&key("a"), 200).await;
}

#[tokio::test]
async fn a_running_download_finishes_even_if_it_needs_a_new_link() {
    for cache in ["", "cache"] {
        let rig = with_a_budget(with_files_of(SIZE).await, "1KB").set("downloads.cache_dir", cache);
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(MIB));
        let mut download = proxy.get(SNAPSHOT).by("a").open().await;
        download.read_at_least(MIB as usize).await;
        proxy.get(EARTH).by("a").await.refused(429, SPENT);
        rig.advance(secs(61));
        rig.sandbox.hang_up();
        download.finish().await.holds(&file(1, 0..SIZE));
        proxy.get(&snapshot("other")).by("a").await.refused(429, SPENT);
    }
}

#[tokio::test]
async fn downloads_in_ranges_finish_side_by_side_and_no_new_one_begins() {
    for cache in ["", "cache"] {
        let rig =
            with_a_budget(with_files_of(SIZE).await, "12MiB").set("downloads.cache_dir", cache);
        let replicas = rig.start_many(1).await;
        tokio::join!(in_ranges(&replicas), in_ranges(&replicas));
        let again = replicas[0].get(SNAPSHOT).by("a").range(&(0..MIB)).await;
        assert_eq!(again.status, if cache.is_empty() { 429 } else { 206 });
        replicas[0]
            .get(&snapshot("other"))
            .by("a")
            .range(&(MIB..2 * MIB))
            .await
            .refused(429, SPENT);
    }
}

#[tokio::test]
async fn a_download_that_begins_too_late_does_not_take_from_one_that_runs() {
    let rig = with_a_budget(with_files_of(16 * MIB).await, "1KB");
    let proxy = rig.start().await;
    let ask = |number| proxy.get(SNAPSHOT).by("a").range(&(number * MIB..(number + 1) * MIB));
    for number in 0..10 {
        ask(number).await.expect(206);
    }
    ask(0).await.refused(429, SPENT);
    for number in 1..9 {
        ask(number).await;
    }
    for number in [11, 10, 12, 13, 15, 14] {
        ask(number).await.expect(206);
    }
}

#[tokio::test]
async fn a_poll_is_not_the_start_of_a_download() {
    let rig = with_a_budget(with_files_of(8 * MIB).await, "1KB");
    let proxy = rig.start().await;
    let head = proxy.call("HEAD", SNAPSHOT).by("a").await;
    proxy.get(SNAPSHOT).by("a").header("if-none-match", head.header("etag")).await.expect(304);
    proxy.get(EARTH).by("a").await.expect(200);
    proxy.get(SNAPSHOT).by("a").range(&(1..8 * MIB)).await.refused(429, SPENT);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_forgets_or_is_full_neither_ends_a_download_nor_lets_it_begin_anew() {
    let redis = Redis::new().await;
    let rig = with_a_budget(with_files_of(8 * MIB).await, "1KB").on(&redis);
    let proxy = rig.start().await;
    let records = || redis.run::<Vec<String>>(&["KEYS", "*:download:*"]);
    let mut download = proxy.get(SNAPSHOT).by("a").open().await;
    download.read_at_least(MIB as usize).await;
    until("the record", async || !records().is_empty()).await;
    redis.run::<()>(&["DEL", &records()[0]]);
    download.finish().await.expect(200);
    proxy.get(SNAPSHOT).by("a").await.refused(429, SPENT);

    proxy.get(SNAPSHOT).by("a").range(&(1..2)).await.expect(206);
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    rig.advance(secs(60));
    proxy.get(SNAPSHOT).by("a").range(&(2..3)).await.expect(206);
    proxy.get(SNAPSHOT).by("a").await.refused(429, SPENT);
}

#[tokio::test]
async fn a_download_is_over_five_minutes_after_its_last_bytes() {
    let rig = with_a_budget(with_files_of(64 * MIB).await, "1KB");
    let proxy = rig.start().await;
    let ask = |range| proxy.get(SNAPSHOT).by("a").range(&range);
    let long = ask(0..60 * MIB).open().await;
    rig.advance(secs(280));
    long.finish().await.expect(206);
    proxy.get(SNAPSHOT).by("a").await.refused(429, SPENT);
    rig.advance(secs(280));
    ask(60 * MIB..61 * MIB).await.expect(206);
    rig.advance(secs(300));
    ask(61 * MIB..62 * MIB).await.refused(429, SPENT);
}

#[tokio::test]
async fn a_spent_client_gets_what_the_cache_holds_and_has_nothing_fetched() {
    let on_disk = caching(SIZE).await;
    let in_a_bucket = with_files_of(SIZE).await.sharing_a_folder();
    for (rig, hit) in [(on_disk, HIT), (in_a_bucket, BUCKET_HIT)] {
        let rig = with_a_budget(rig, "0");
        let proxy = rig.start().await;
        proxy.get(SNAPSHOT).by("b").range(&(0..MIB)).await.expect(206);
        let held = proxy.get(SNAPSHOT).by("a").range(&(5..MIB)).await.holds(&file(1, 5..MIB));
        assert_eq!(held.header("cache-status"), hit);
        proxy.get(SNAPSHOT).by("a").range(&(MIB..2 * MIB)).await.refused(429, SPENT);
        proxy.get(SNAPSHOT).by("a").await.refused(429, SPENT);
        assert_eq!(rig.sandbox.count("bytes.storage"), MIB);
        assert_eq!(proxy.usage().await["clients"]["a"]["budgets"]["bytes"]["used"], 0);
    }
}

#[tokio::test]
async fn a_stream_ends_between_events_however_it_is_served() {
    for (setting, accept) in [
        ("streams.ndjson_heartbeat", "text/event-stream"),
        ("streams.ndjson_heartbeat", NDJSON),
        ("streams.share", "text/event-stream"),
        ("streams.resume", NDJSON),
    ] {
        let rig = with_a_budget(Rig::new().await, "250KB").set(setting, "false");
        let proxy = rig.start().await;
        let caller = tokio::spawn(proxy.get(STREAM).by("a").header("accept", accept).open());
        rig.until_count("open.realtime", 1).await;
        rig.sandbox.publish(0, 100_000);
        let mut stream = caller.await.unwrap();
        for events in 1..3 {
            stream.read_events(events).await;
            rig.sandbox.publish(0, 100_000);
        }
        let reply = stream.finish().await;
        assert_eq!((split(&reply.bytes).len(), reply.complete), (3, false), "{setting}");
        let end = if accept == NDJSON { "}\n" } else { "; wait, or raise it\n" };
        assert!(reply.text().ends_with(end), "{setting}");
        rig.until_count("open.realtime", 0).await;
    }
}

#[tokio::test]
async fn a_quiet_stream_ends_too_and_the_others_read_on() {
    let rig = with_a_budget(Rig::new().await, "1MB");
    let proxy = rig.start().await;
    let spent = seated(&proxy, proxy.get(STREAM).by("a").header("accept", NDJSON)).await;
    let other = seated(&proxy, proxy.get(STREAM).by("b")).await;
    rig.until_count("open.realtime", 1).await;
    rig.sandbox.publish(0, 100);
    let mut spent = spent.await.unwrap();
    spent.read_events(1).await;
    proxy.get(SNAPSHOT).by("a").await.expect(200);
    assert!(!spent.finish().await.complete);

    // The connection that the spent client opened must even be able to break.
    rig.sandbox.interrupt_streams(Interruption::End);
    rig.sandbox.publish(0, 100);
    other.await.unwrap().expect_numbers(0..2).await;
}

/// It waits without a request, which would spend more.
async fn until_spent(replica: &Endpoint) {
    let used = async || replica.metric("wme_proxy_budget_used{client=\"a\",quota=\"bytes\"}").await;
    until("both downloads", async || used().await >= (6 * MIB) as f64).await;
    replica.get(EARTH).by("a").await.refused(429, SPENT);
}

async fn holds_across(replicas: &[Proxy]) {
    let caller = seated(&replicas[2], replicas[2].get(STREAM).by("a")).await;
    for replica in &replicas[..2] {
        replica.get(SNAPSHOT).by("a").await.expect(200);
    }
    caller.await.unwrap().finish().await.refused(429, SPENT);
    for replica in replicas {
        until_spent(replica).await;
    }
}

#[tokio::test]
async fn processes_on_one_folder_share_the_budget() {
    let rig = with_a_budget(Rig::new().await, "5MiB").set("streams.heartbeat", "0s");
    holds_across(&rig.start_many(3).await).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_share_the_budget_and_restore_it() {
    let redis = Redis::new().await;
    let rig = with_a_budget(Rig::new().await, "5MiB").set("streams.heartbeat", "0s").on(&redis);
    let replicas = rig.start_many(3).await;
    holds_across(&replicas).await;
    redis.run::<()>(&["FLUSHALL"]);
    let newcomer = rig.start().await;
    until_spent(&newcomer).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_agree_on_which_download_is_running() {
    let redis = Redis::new().await;
    let rig = with_a_budget(with_files_of(SIZE).await, "30MiB").on(&redis);
    let mut replicas = rig.start_many(3).await;
    let all_know = async |replicas: &[Proxy]| {
        for replica in replicas.iter().chain(replicas) {
            replica.usage().await;
        }
    };
    // One replica has seen a download end, and one has seen none at all.
    replicas[1].get(SNAPSHOT).by("a").await.expect(200);
    replicas[0].get(SNAPSHOT).by("a").range(&(0..8 * MIB)).await.expect(206);
    all_know(&replicas).await;
    replicas.push(rig.start().await);
    for (replica, start) in replicas.iter().zip((8 * MIB..).step_by(4 << 20)) {
        replica.get(EARTH).by("a").await.refused(429, SPENT);
        replica.get(SNAPSHOT).by("a").range(&(0..MIB)).await.refused(429, SPENT);
        replica.get(SNAPSHOT).by("a").range(&(start..start + 4 * MIB)).await.expect(206);
    }
}

#[tokio::test]
async fn a_relayed_stream_ends_at_an_event_that_ends_within_a_chunk() {
    for (kind, events) in [
        (NDJSON, "{}\n{}\n"),
        ("text/event-stream", "data: {}\n\n"),
        ("text/event-stream", "data: {}\r\n\r\n"),
    ] {
        let rig = with_a_budget(Rig::new().await, "5").set("streams.resume", "false");
        let proxy = rig.start().await;
        let body = format!("{events}half an event").into();
        let reply = Fault::Reply(200, vec![("content-type", kind.to_owned())], body);
        rig.sandbox.inject(Host::Realtime, "", 1, reply);
        let reply = proxy.get(STREAM).by("a").header("accept", kind).await;
        assert!(reply.text().starts_with(events) && !reply.text().contains("half"), "{events:?}");
        assert!(!reply.complete);
    }
}

#[tokio::test]
async fn a_budget_that_cannot_see_downloads_is_pointed_out() {
    let rig = with_a_budget(Rig::new().await, "1GB").set("downloads.redirects", "pass");
    assert_has(rig.start().await.status().await["warnings"].to_string(), "cannot count downloads");
}
