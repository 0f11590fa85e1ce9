//! The cache of metadata and articles.

use crate::support::*;

async fn caching() -> Rig {
    Rig::new().await.set("cache.on_demand_ttl", "1m")
}

fn fetched(rig: &Rig) -> u64 {
    rig.sandbox.count("requests.api")
}

#[tokio::test]
async fn by_default_only_metadata_is_cached_and_for_its_ttl() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for (method, path, status) in [
        ("GET", EARTH, 200),
        ("GET", "/v2/snapshots", 200),
        ("GET", "/v2/batches/2026-01-01/00", 200),
        ("HEAD", "/v2/codes", 403),
    ]
    .repeat(2)
    {
        assert_eq!(proxy.call(method, path).await.expect(status).header("cache-status"), "");
    }
    assert_eq!(fetched(&rig), 8);
    let first = proxy.get("/v2/projects").await;
    assert_eq!(first.header("cache-status"), "wme-proxy; fwd=miss; stored");
    rig.advance(secs(3500));
    let hit = proxy.get("/v2/projects").await.holds(&first.bytes);
    assert_eq!(
        (hit.header("cache-status"), &hit.header("age")[..3], fetched(&rig)),
        ("wme-proxy; hit", "350", 9)
    );
    assert_ne!(hit.header("x-request-id"), first.header("x-request-id"));
    rig.advance(secs(100));
    proxy.get("/v2/projects").await.expect(200);
    assert_eq!(fetched(&rig), 10);
}

#[tokio::test]
async fn lookups_that_may_differ_are_kept_apart() {
    let rig = caching().await;
    let proxy = rig.start().await;
    for _ in 0..2 {
        let post = |body: &'static str| proxy.call("POST", EARTH).body(body);
        let (plain, ndjson) =
            (proxy.get(EARTH), proxy.get(EARTH).header("accept", "application/x-ndjson"));
        let others = [
            proxy.get("/v2/articles/earth"),
            proxy.get("/v2/articles/Earth?limit=1"),
            proxy.get("/v2/articles/Earth?unknown=1"),
        ];
        for call in [plain, ndjson, post(""), post("{\"limit\":1}"), post("{\"limit\":2}")]
            .into_iter()
            .chain(others)
        {
            call.await.expect(200);
        }
        assert_eq!(fetched(&rig), 8);
    }
}

#[tokio::test]
async fn a_cached_reply_is_the_direct_one_whatever_the_content_type_and_origin() {
    let rig = caching().await;
    let proxy = rig.start().await;
    let direct = rig.direct().await;
    let target = "/v2/articles/Earth?fields=name";
    let variants =
        [("x-plain", "1"), ("content-type", "application/json"), ("origin", "https://a.example")];
    for (name, value) in variants.repeat(2) {
        let expected = direct.call(Host::Api, "POST", target).header(name, value).await;
        let reply = proxy.call("POST", target).header(name, value).await.holds(&expected.bytes);
        let cors = "access-control-allow-origin";
        assert_eq!(reply.header(cors), expected.header(cors), "{name}");
    }
    assert_eq!(fetched(&rig), 6 + 3);
}

#[tokio::test]
async fn a_hundred_lookups_make_one_request_though_the_first_caller_hangs_up_or_never_reads() {
    for hangs_up in [true, false] {
        let rig = caching().await;
        let proxy = rig.start().await;
        let body = file(1, 0..if hangs_up { 1000 } else { 12 * MIB });
        rig.sandbox.inject(
            Host::Api,
            "",
            1,
            if hangs_up { Fault::Delay(secs(1)) } else { Fault::Reply(200, vec![], body.clone()) },
        );
        let first = tokio::spawn(proxy.get(EARTH).open());
        rig.until_count("requests.api", 1).await;
        if hangs_up {
            first.abort();
        }
        let replies =
            join_all((0..if hangs_up { 100 } else { 5 }).map(|_| proxy.get(EARTH).into_future()))
                .await;
        assert!(replies.iter().all(|reply| reply.status == 200
            && reply.complete
            && (hangs_up || reply.bytes == body)));
        assert_eq!(fetched(&rig), 1);
    }
}

#[tokio::test]
async fn large_hits_stay_whole_for_a_slow_reader_though_the_entry_goes() {
    let rig = caching().await;
    let proxy = rig.start().await;
    let mut unread = Vec::new();
    for (version, size) in [(1, 100_001), (2, 2 * MIB - 1), (3, 100_001)] {
        rig.sandbox.inject(Host::Api, "", 1, Fault::Reply(200, vec![], file(version, 0..size)));
        for _ in 0..2 {
            proxy.get(EARTH).await.holds(&file(version, 0..size));
        }
        unread.push((proxy.get(EARTH).open().await, file(version, 0..size)));
        proxy.admin("DELETE", "cache").await.expect(200);
        assert_eq!(proxy.metric("wme_proxy_cache_bytes{cache=\"lookup\"}").await, 0.0);
    }
    for (reply, body) in unread {
        reply.finish().await.holds(&body);
    }
}

#[tokio::test]
async fn only_complete_200s_are_stored() {
    let rig = caching().await;
    let proxy = rig.start().await;
    for (fault, status) in [
        (Fault::CutAfter(10), 502),
        (Fault::Status(500), 500),
        (Fault::Status(404), 404),
        (Fault::Delay(secs(0)), 200),
    ] {
        rig.sandbox.inject(Host::Api, "", 1, fault);
        proxy.get(EARTH).await.expect(status);
    }
    assert_eq!(fetched(&rig), 4);
}

#[tokio::test]
async fn the_cache_keeps_to_its_size_and_larger_replies_stream_through() {
    let rig = caching().await.set("cache.max_size", "100KB");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 2, Fault::Reply(200, vec![], file(1, 0..MIB)));
    for reply in join_all([proxy.get(EARTH).into_future(), proxy.get(EARTH).into_future()]).await {
        assert_has(reply.holds(&file(1, 0..MIB)).header("cache-status"), "too-large");
    }
    for number in 0..100 {
        proxy.get(&format!("{EARTH}{number}")).await.expect(200);
    }
    assert!(
        (50_000.0..=100_000.0)
            .contains(&proxy.metric("wme_proxy_cache_bytes{cache=\"lookup\"}").await)
    );
    assert_eq!(proxy.get(&format!("{EARTH}99")).await.header("cache-status"), "wme-proxy; hit");
}

#[tokio::test]
async fn a_callers_cache_control_is_honoured() {
    let rig = caching().await;
    let proxy = rig.start().await;
    for (wait, wish, requests) in [
        (0, "no-store", 1),
        (0, "", 2),
        (20, "max-age=40", 2),
        (0, "public, Max-Age=10", 3),
        (0, "no-cache", 4),
        (0, "max-age=0", 5),
        (50, "", 5),
    ] {
        rig.advance(secs(wait));
        proxy.get(EARTH).header("cache-control", wish).await.expect(200);
        assert_eq!(fetched(&rig), requests, "{wish}");
    }
}

#[tokio::test]
async fn a_stale_entry_stands_in_for_failures_for_a_while() {
    let rig =
        caching().await.set("cache.stale_if_error", "10m").set("upstream.response_timeout", "1s");
    let proxy = rig.start().await;
    let good = proxy.get(EARTH).await.bytes;
    rig.advance(secs(300));
    for fault in [Fault::Status(503), Fault::Status(429), Fault::Hang, Fault::CutAfter(5)] {
        rig.sandbox.inject(Host::Api, "", 1, fault);
        assert_has(proxy.get(EARTH).await.holds(&good).header("cache-status"), "fwd=stale");
    }
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(403));
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Status(500));
    proxy.get(EARTH).await.expect(403);
    proxy.get(EARTH).header("cache-control", "no-cache").await.expect(500);
    rig.advance(secs(360));
    proxy.get(EARTH).await.expect(500);
}

#[tokio::test]
async fn keys_and_permissions_come_first_and_an_admin_can_empty_it() {
    let rig = caching().await.client("a").client("b").set("clients.b.apis", "metadata");
    let proxy = rig.start().await;
    proxy.get(EARTH).by("a").await.expect(200);
    proxy.get(EARTH).await.expect(401);
    proxy.get(EARTH).by("b").await.expect(403);
    proxy.admin("DELETE", "cache").await.expect(200);
    for status in ["wme-proxy; fwd=miss; stored", "wme-proxy; hit"] {
        assert_eq!(proxy.get(EARTH).by("a").await.header("cache-status"), status);
    }
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn slow_readers_hold_no_more_memory_than_the_manual_allows() {
    let rig = caching().await.set("cache.max_size", "16MiB");
    let body = file(1, 0..3 * MIB);
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Reply(200, vec![], body.clone()));
    let proxy = rig.spawn().await;
    let idle = proxy.peak_memory();
    let mut readers = Vec::new();
    for number in 0..100 {
        readers.push(proxy.stalled(&format!("{EARTH}{number}")).await);
    }
    let taken = (proxy.peak_memory() - idle) / MIB;
    assert!(taken <= 2 * 16 + 100, "{taken} MiB");

    drop(readers);
    until("room", async || proxy.get(EARTH).await.header("cache-status") == "wme-proxy; hit").await;
    proxy.get(EARTH).await.holds(&body);
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_cleared_cache_gives_its_memory_back_though_no_request_follows() {
    let rig = caching().await;
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Reply(200, vec![], file(1, 0..400_000)));
    let proxy = rig.spawn().await;
    let taken = || proxy.memory("RssAnon:") / MIB;
    let idle = taken();
    for number in 0..400 {
        proxy.get(&format!("{EARTH}{number}")).await.expect(200);
    }
    assert!(taken() > idle + 100);
    proxy.admin("DELETE", "cache").await.expect(200);
    until("the memory's return", async || taken() < idle + 30).await;
}

#[tokio::test]
async fn a_quiet_client_does_not_wait_in_the_queue_of_a_busy_one_whose_lookup_it_shares() {
    let rig = caching().await.client("busy").client("quiet").set("cache.on_demand_ttl", "1h");
    let rig = rig.set("upstream.rate", "0.01").set("upstream.max_wait", "10h");
    let proxy = rig.start().await;
    let ask = |client: &str, number: u32| {
        tokio::spawn(proxy.get(&format!("{EARTH}{number}")).by(client).into_future())
    };
    let until_open = async |open| {
        until("the queue", async || proxy.metric("wme_proxy_requests_open").await == open).await;
    };
    ask("busy", 0).await.unwrap().expect(200);
    let _burst: Vec<_> = (1..20).map(|number| ask("busy", number)).collect();
    until_open(19.0).await;
    let last = ask("busy", 20);
    until_open(20.0).await;
    let quiet = ask("quiet", 20);
    until_open(21.0).await;

    for sent in 2..=3 {
        rig.advance(secs(100));
        rig.until_count("requests.api", sent).await;
    }
    assert_eq!(rig.sandbox.seen(Host::Api, "/v2/articles/Earth20").len(), 1);
    quiet.await.unwrap().expect(200);
    assert_has(last.await.unwrap().expect(200).header("cache-status"), "collapsed");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn slow_readers_of_large_replies_leave_room_for_smaller_ones() {
    let rig = caching().await.set("cache.max_size", "16MiB").set("cache.on_demand_ttl", "1h");
    for (prefix, size) in [("/v2/articles/Large", 3 * MIB + 9999), ("/v2/articles/Small", MIB)] {
        rig.sandbox.inject(Host::Api, prefix, ALWAYS, Fault::Reply(200, vec![], file(1, 0..size)));
    }
    let proxy = rig.start().await;
    let mut readers = Vec::new();
    for round in 0..12 {
        readers.push(proxy.stalled(&format!("/v2/articles/Large{round}")).await);
        for number in 0..if round == 4 { 20 } else { 2 } {
            let path = format!("/v2/articles/Small{round}-{number}");
            assert_has(proxy.get(&path).await.header("cache-status"), "stored");
        }
    }
}

#[tokio::test]
async fn a_client_with_no_budget_left_shares_a_queued_lookup_unless_its_sender_leaves() {
    let rig = caching().await.client("rich").client("poor");
    let rig = rig.set("clients.poor.budget.on_demand", "0");
    let rig = rig.set("upstream.rate", "0.01").set("upstream.max_wait", "10h");
    let proxy = rig.start().await;
    proxy.get("/v2/codes").by("rich").await.expect(200);
    for status in [429, 200] {
        let mut callers = Vec::new();
        for (client, open) in [("rich", 1.0), ("poor", 2.0)] {
            callers.push(tokio::spawn(proxy.get(EARTH).by(client).into_future()));
            until(client, async || proxy.metric("wme_proxy_requests_open").await == open).await;
        }
        if status == 429 {
            callers[0].abort()
        } else {
            rig.advance(secs(100))
        }
        callers.remove(1).await.unwrap().expect(status);
    }
}

#[tokio::test]
async fn an_error_too_large_to_hold_still_counts_as_that_error() {
    let rig = caching().await.set("cache.stale_if_error", "10m").set("cache.max_size", "1MiB");
    let proxy = rig.start().await;
    let good = proxy.get(EARTH).await.bytes;
    rig.advance(secs(300));
    let answer = |status| {
        rig.sandbox.inject(Host::Api, "", 1, Fault::Reply(status, vec![], file(1, 0..MIB)));
        proxy.get(EARTH)
    };
    assert_has(answer(503).await.holds(&good).header("cache-status"), "fwd=stale");
    answer(404).await.expect(404);
    answer(503).await.expect(503);
}

#[tokio::test]
async fn a_reply_that_cannot_be_held_still_outdates_the_entry() {
    let rig = caching().await.set("cache.stale_if_error", "10m").set("cache.max_size", "1MiB");
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    rig.sandbox.inject(Host::Api, "", 1, Fault::Reply(200, vec![], file(1, 0..MIB)));
    proxy.get(EARTH).header("cache-control", "no-cache").await.holds(&file(1, 0..MIB));
    assert_has(proxy.get(EARTH).await.header("cache-status"), "fwd=miss; stored");

    let deleted = "/v2/articles/Missing";
    rig.sandbox.inject(Host::Api, "", 1, Fault::Reply(200, vec![], b"[]".to_vec()));
    proxy.get(deleted).await.expect(200);
    rig.advance(secs(300));
    rig.sandbox.inject(Host::Api, "", 1, Fault::CutAfter(3));
    proxy.get(deleted).await.expect(502);
}
