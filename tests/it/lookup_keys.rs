//! Which lookups are one and the same to the cache, and what else spares a counted request.

use crate::support::lookups::{asked, fleet, settled};
use crate::support::recorded::{self, Ask};
use crate::support::*;

const JSON: &str = "application/json";
const MISSING: &str = "/v2/articles/Missing";

async fn caching() -> Rig {
    Rig::new().await.set("cache.on_demand_ttl", "1h")
}

#[tokio::test]
async fn curl_requests_and_the_sdks_pay_once_for_a_title() {
    let rig = caching().await;
    let proxy = rig.start().await;
    let first = proxy.get("/v2/articles/Mercury_(planet)").header("accept", "*/*").await.bytes;
    let title = "/v2/articles/Mercury%20%28planet%29";
    let requests = proxy.get(title).header("accept", "*/*").header("accept-encoding", "gzip, br");
    let python = proxy.call("POST", title).json(&json!({})).header("accept", "*/*");
    let go = proxy.call("POST", title).header("content-type", JSON);
    let axios = proxy.get(title).header("accept", "application/json, text/plain, */*");
    let duckdb = proxy.get(title).range(&(0..2));
    for call in [requests, python, go, axios, duckdb] {
        call.await.expect(200).holds(&first);
    }
    assert_eq!(asked(&rig), 1);

    let filter = "%7B%22value%22:%22enwiki%22,+%22field%22:%22is_part_of.identifier%22%7D";
    let form = format!("limit=1&filters={filter}&fields=name&fields=url");
    let filters = json!([{"field": "is_part_of.identifier", "value": "enwiki"}]);
    let body = json!({"fields": ["name", "url"], "filters": filters, "limit": 1});
    let first = proxy.get(&format!("{EARTH}?{form}")).await.expect(200).bytes;
    proxy.call("POST", EARTH).json(&body).await.holds(&first);
    proxy.call("POST", EARTH).header("content-type", FORM).body(form).await.holds(&first);
    assert_eq!(asked(&rig), 2);
}

#[tokio::test]
async fn a_range_is_not_passed_on_and_gets_the_whole_reply() {
    let rig = caching().await;
    let proxy = rig.start().await;
    let whole = proxy.get(EARTH).range(&(0..2)).await.expect(200).bytes;
    proxy.get(EARTH).await.holds(&whole);
    let seen = rig.sandbox.seen(Host::Api, EARTH);
    assert_eq!(Vec::from_iter(seen.iter().map(|seen| seen.header("range"))), [None]);
}

/// Another spelling of a request, or a request that only looks like one.
fn vary(ask: &mut Ask, rng: &mut fastrand::Rng) {
    let pick = |rng: &mut fastrand::Rng, choices: &[&str]| rng.choice(choices).unwrap().to_string();
    let (path, query) = ask.target.split_once('?').unwrap_or((&ask.target, ""));
    let (path, query) = (path.to_owned(), query.to_owned());
    let mut set = |name: &str, value| drop(ask.headers.insert(name.to_owned(), value));
    let queries = "limit=1 limit=2 limit=0 limit=01 limit= limit=1&limit=2 limit=2&limit=1 Limit=1 \
        limit=-1 fields=name fields=%6Eame fields=name&fields=url fields=name,url fields= x=1 \
        fields=name;limit=1 fields=name%26limit=1 filters=[%22identifier%22,1] \
        filters=%7B%22field%22:%22identifier%22,%22value%22:1%7D \
        filters=%7B%22field%22:%22identifier%22,%22value%22:%221%22%7D";
    let bodies = r#"{} [] null {"limit":1} {"Limit":1} {"LIMIT":2} {"limit":"1"} {"limit":1.5}
        {"limit":1,"limit":2} {"limit":1}x [["name"],[],1] {"fields":["name"]} {"fields":"name"}
        {"fields":["name,url"]} {"fields":["name&limit=1"]} {"fields":[]} {"fields":null}
        {"filters":[{"field":"identifier","value":1}]} {"filters":[{"field":"identifier"}]}
        {"filters":[{"field":"identifier","value":"1"}]} limit=1 fields=name"#;
    let one_of = |rng: &mut fastrand::Rng, text: &str| {
        pick(rng, &Vec::from_iter(text.split_whitespace().chain([""])))
    };
    match rng.u8(..8) {
        0 => ask.method = pick(rng, &["GET", "POST"]),
        1 => set("Content-Type", pick(rng, &[JSON, FORM, "Application/JSON", "text/plain", ""])),
        2 => {
            let lines = "application/x-ndjson";
            set("Accept", pick(rng, &["*/*", JSON, lines, "text/*", &format!("{lines}, */*")]));
        }
        3 => set(&pick(rng, &["Accept-Encoding", "Origin"]), pick(rng, &["gzip", "identity"])),
        4 => set("Range", "bytes=0-1".to_owned()),
        5 => ask.target = format!("{path}?{}", one_of(rng, queries)),
        6 => ask.body = one_of(rng, bodies),
        _ => {
            let titles = "Blue%20Moth Blue%5fMoth Blue+Moth blue_Moth Blue%2520Moth C++ C%2B%2B \
                C%20%20 AC/DC AC%2FDC 100%25 100%2525 Missing";
            ask.target = format!("/v2/articles/{}?{query}", one_of(rng, titles));
        }
    }
}

#[tokio::test]
async fn recorded_lookups_and_their_variants_get_the_same_reply_with_the_cache_as_without() {
    let cases = recorded::load("on-demand");
    let default = cases.iter().find(|case| case.name == "ondemand-default").unwrap();
    let [cached, plain] = [caching().await.set("cache.not_found_ttl", "1h"), Rig::new().await];
    for rig in [&cached, &plain] {
        rig.sandbox
            .store_article("Blue_Moth", serde_json::from_str(&default.response.body).unwrap());
    }
    let proxies = [cached.start().await, plain.start().await];

    let mut rng = fastrand::Rng::with_seed(1);
    let mut asks = Vec::new();
    for (case, changes) in cases.iter().flat_map(|case| (0..60).map(move |n| (case, n % 6))) {
        let mut ask = case.request.clone();
        (0..changes).for_each(|_| vary(&mut ask, &mut rng));
        asks.push(ask);
    }
    rng.shuffle(&mut asks);
    for ask in &asks {
        let replies =
            join_all(proxies.iter().map(|proxy| ask.to(&proxy.service, "").into_future()));
        let seen = |reply: &Reply| {
            let headers = ["content-type", "access-control-allow-origin"];
            (reply.status, headers.map(|name| reply.header(name).to_owned()), reply.text())
        };
        let replies = replies.await;
        assert_eq!(seen(&replies[0]), seen(&replies[1]), "{ask:?}");
    }
    let spellings =
        std::collections::HashSet::<_>::from_iter(asks.iter().map(|it| format!("{it:?}")));
    assert_eq!(asked(&plain), asks.len());
    assert!(asked(&cached) < spellings.len(), "{} for {}", asked(&cached), spellings.len());
}

fn compressed() -> Fault {
    Fault::Reply(200, vec![("content-encoding", "gzip".into())], b"packed".to_vec())
}

async fn a_compressed_reply_serves_only_those_who_accept_it(rig: &Rig, proxies: [&Endpoint; 2]) {
    rig.sandbox.inject(Host::Api, EARTH, 1, compressed());
    let accepting = |at: usize, codings| proxies[at].get(EARTH).header("accept-encoding", codings);
    accepting(0, "gzip").await.holds(b"packed");
    accepting(1, "br, GZIP;q=0.5").await.holds(b"packed");
    assert_eq!(asked(rig), 1);
    let plain = accepting(1, "br, gzip;q=0").await.expect(200);
    assert_eq!(plain.header("content-encoding"), "");
    proxies[0].get(EARTH).await.holds(&plain.bytes);
    accepting(0, "gzip").await.holds(&plain.bytes);
    assert_eq!(asked(rig), 2);
}

async fn a_404_is_kept_for_its_own_ttl(rig: &Rig, proxies: [&Endpoint; 2]) {
    let first = proxies[0].get(MISSING).await.expect(404);
    assert_eq!(first.header("cache-status"), "wme-proxy; fwd=miss; stored");
    assert_eq!(proxies[1].get(MISSING).await.expect(404).bytes, first.bytes);
    assert_eq!(asked(rig), 1);
}

#[tokio::test]
async fn one_proxy_keeps_a_compressed_reply_from_those_who_cannot_read_it() {
    let rig = caching().await;
    let proxy = rig.start().await;
    a_compressed_reply_serves_only_those_who_accept_it(&rig, [&proxy, &proxy]).await;
}

#[tokio::test]
async fn a_reply_that_names_the_coding_identity_is_plain() {
    let rig = caching().await;
    let proxy = rig.start().await;
    let reply = Fault::Reply(200, vec![("content-encoding", "identity".into())], b"[]".to_vec());
    rig.sandbox.inject(Host::Api, EARTH, 1, reply);
    for _ in 0..2 {
        proxy.get(EARTH).await.holds(b"[]");
    }
}

#[tokio::test]
async fn a_caller_that_shared_a_compressed_reply_asks_again() {
    let rig = caching().await.set("upstream.rate", "0.01").set("upstream.max_wait", "10h");
    let proxy = rig.start().await;
    proxy.get("/v2/codes").await.expect(200);
    rig.sandbox.inject(Host::Api, EARTH, 1, compressed());
    let mut callers = Vec::new();
    for (codings, open) in [("gzip", 1.0), ("identity", 2.0)] {
        let call = proxy.get(EARTH).header("accept-encoding", codings);
        callers.push(tokio::spawn(call.into_future()));
        until(codings, async || proxy.metric("wme_proxy_requests_open").await == open).await;
    }
    let replies = rig.hurrying(secs(50), join_all(callers)).await;
    let codings = replies.iter().map(|it| it.as_ref().unwrap().header("content-encoding"));
    assert_eq!(Vec::from_iter(codings), ["gzip", ""]);
}

#[tokio::test]
async fn a_missing_title_is_asked_once_within_not_found_ttl_whether_or_not_articles_are_cached() {
    for on_demand_ttl in ["0s", "1h"] {
        let rig = Rig::new().await.set("cache.on_demand_ttl", on_demand_ttl);
        let rig = rig.set("cache.not_found_ttl", "1m").set("cache.stale_if_error", "1h");
        let proxy = rig.start().await;
        a_404_is_kept_for_its_own_ttl(&rig, [&proxy, &proxy]).await;
        rig.advance(secs(60));
        rig.sandbox.inject(Host::Api, MISSING, 1, Fault::Status(500));
        proxy.get(MISSING).await.expect(500);
        proxy.get(MISSING).await.expect(404);

        // The article has been written since.
        rig.sandbox.inject(Host::Api, MISSING, 2, Fault::Reply(200, vec![], b"[]".to_vec()));
        proxy.get(MISSING).header("cache-control", "no-cache").await.holds(b"[]");
        proxy.get(MISSING).await.holds(b"[]");
        assert_eq!(asked(&rig), if on_demand_ttl == "0s" { 5 } else { 4 });
        for _ in 0..2 {
            let reply = proxy.get("/v2/codes/nope").await.expect(404);
            assert_eq!(reply.header("cache-status"), "wme-proxy; fwd=miss");
        }
    }
}

#[tokio::test]
async fn only_if_cached_never_goes_upstream() {
    let rig = caching().await;
    let proxy = rig.start().await;
    let cached = |path| proxy.get(path).header("cache-control", "max-age=600, Only-If-Cached");
    for path in [EARTH, "/v2/snapshots", SNAPSHOT] {
        cached(path).await.refused(504, "only-if-cached");
    }
    let article = proxy.get(EARTH).await.expect(200).bytes;
    cached(EARTH).await.holds(&article);
    rig.advance(secs(600));
    cached(EARTH).await.refused(504, "only-if-cached");
    assert_eq!(rig.sandbox.count("requests.api"), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_share_spellings_404s_and_compressed_replies() {
    for case in 0..3 {
        let redis = Redis::new().await;
        let rig = fleet(&redis).await.set("cache.not_found_ttl", "1m");
        let replicas = rig.start_many(2).await;
        let proxies = [&*replicas[0], &*replicas[1]];
        match case {
            0 => a_compressed_reply_serves_only_those_who_accept_it(&rig, proxies).await,
            1 => {
                a_404_is_kept_for_its_own_ttl(&rig, proxies).await;
                let left = redis.run::<u64>(&["TTL", &lookups::entries(&redis)[0]]);
                assert!((30..=60).contains(&left), "{left}");
            }
            _ => {
                let article = proxies[0].get(EARTH).await.expect(200).bytes;
                settled(&redis).await;
                let post = proxies[1].call("POST", EARTH).json(&json!({}));
                post.header("cache-control", "only-if-cached").await.holds(&article);
            }
        }
    }
}
