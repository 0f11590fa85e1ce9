//! Rates, the account's quota, and the usage report.

use crate::support::*;

#[tokio::test]
async fn a_burst_waits_its_turn_and_a_quiet_client_goes_before_the_rest_of_it() {
    let rig = Rig::new()
        .await
        .client("busy")
        .client("quiet")
        .set("upstream.rate", "0.01")
        .set("upstream.max_wait", "1h");
    let proxy = rig.start().await;
    let _burst: Vec<_> =
        (0..40).map(|_| tokio::spawn(proxy.get(EARTH).by("busy").try_open())).collect();
    until("the queue", async || proxy.metric("wme_proxy_requests_open").await == 39.0).await;
    let quiet = tokio::spawn(proxy.get("/v2/articles/Quiet").by("quiet").into_future());
    until("the quiet one", async || proxy.metric("wme_proxy_requests_open").await == 40.0).await;
    for sent in 1..3 {
        assert_eq!(rig.sandbox.count("requests.api"), sent);
        rig.advance(secs(100));
        rig.until_count("requests.api", sent + 1).await;
    }
    quiet.await.unwrap().expect(200);
}

#[tokio::test]
async fn a_request_that_would_wait_too_long_gets_429() {
    let rig = Rig::new().await.set("upstream.rate", "0.01");
    let proxy = rig.start().await;
    proxy.get("/v2/codes").await.expect(200);
    proxy.get(EARTH).await.refused(429, "upstream.max_wait");
    proxy.get("/v2/codes").await.expect(200);
}

#[tokio::test]
async fn cache_hits_reused_links_and_failures_cost_no_budget() {
    let rig = Rig::new().await.client("a").client("b").set("cache.on_demand_ttl", "1h");
    let rig = rig
        .set("clients.a.budget.on_demand", "1")
        .set("clients.a.budget.snapshots", "1")
        .set("clients.a.budget.chunks", "0");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(503));
    proxy.get(EARTH).by("a").await.expect(503);
    rig.sandbox.invalidate_access_tokens();
    for (method, path) in
        [("GET", EARTH), ("HEAD", SNAPSHOT), ("GET", SNAPSHOT), ("GET", "/v2/codes")].repeat(3)
    {
        proxy.call(method, path).by("a").await.expect(200);
    }
    let chunk = "/v2/snapshots/x/chunks/0/download";
    for (path, budget) in [
        ("/v2/articles/Moon", "on_demand is 1"),
        ("/v2/snapshots/x/download", "snapshots is 1"),
        (chunk, "chunks is 0"),
    ] {
        proxy.get(path).by("a").await.refused(429, budget);
        proxy.get(path).by("b").await.expect(200);
        proxy.get(path).by("a").await.expect(200);
    }
}

#[tokio::test]
async fn upstreams_429_passes_through_and_says_when_the_quota_is_spent() {
    let rig = Rig::new().await;
    rig.sandbox.set_limit("ondemand", 2);
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(429));
    assert_eq!(proxy.get(EARTH).await.expect(429).json()["message"], "Injected fault.");
    for status in [200, 200, 429, 429] {
        let reply = proxy.get(EARTH).await.expect(status);
        assert_eq!(
            (reply.text().contains("on_demand quota of 2 is spent"), reply.header("proxy-status")),
            (status == 429, "")
        );
        let advice = [reply.header("retry-after"), reply.header("x-should-retry")];
        assert_eq!(advice, if status == 429 { ["60", "false"] } else { ["", ""] });
    }
    // Upstream is asked again when the proxy's own count reaches the limit, and then no more.
    assert_eq!(rig.sandbox.count("get-user"), 2);
}

#[tokio::test]
async fn a_quota_is_called_spent_only_on_upstreams_own_count() {
    let rig = Rig::new().await;
    rig.sandbox.set_limit("ondemand", 2);
    let proxy = rig.start().await;
    proxy.usage().await;
    // The proxy counts these, and upstream does not.
    rig.sandbox.inject(Host::Api, "", 3, Fault::Status(404));
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(429));
    for _ in 0..3 {
        proxy.get(EARTH).await.expect(404);
    }
    assert_eq!(proxy.usage().await["quota_spent"], json!([]));
    assert_eq!(proxy.get(EARTH).await.expect(429).json()["message"], "Injected fault.");
}

#[tokio::test]
async fn counts_from_before_an_upgrade_are_no_limit_but_counts_that_rise_are() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for (count, limit) in [(28, json!(null)), (28, json!(null)), (29, json!(30)), (29, json!(30))] {
        let user =
            json!({"groups": ["group_3"], "snapshot_requests_count": count, "snapshot_limit": 30});
        let reply = Fault::Reply(200, vec![], user.to_string().into());
        rig.sandbox.clear_faults();
        rig.sandbox.inject(Host::Auth, "/v1/get-user", ALWAYS, reply);
        rig.advance(secs(61));
        assert_eq!(proxy.usage().await["quota"]["snapshots"]["limit"], limit);
    }
}

#[tokio::test]
async fn a_paid_account_is_not_shown_the_free_limits() {
    let rig = Rig::new().await;
    rig.sandbox.set_plan(Plan::Paid);
    rig.sandbox.set_limit("ondemand", 2);
    let proxy = rig.start().await;
    proxy.usage().await;
    for _ in 0..3 {
        proxy.get(EARTH).await.expect(200);
    }
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(429));
    assert_eq!(proxy.get(EARTH).await.expect(429).json()["message"], "Injected fault.");
    rig.advance(secs(61));
    assert_eq!(proxy.usage().await["quota"]["on_demand"], json!({"used": 3, "limit": null}));
    assert!(!proxy.metrics().await.contains("wme_proxy_quota_limit{"));
}

#[tokio::test]
async fn usage_shows_the_quota_and_each_clients_days() {
    let rig = Rig::new().await.client("a").client("b").set("cache.on_demand_ttl", "1h");
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    let size = proxy.get(EARTH).by("a").await.bytes.len();
    proxy.get(EARTH).by("b").await;
    rig.sandbox.inject(Host::Auth, "/v1/get-user", 1, Fault::Status(500));
    assert_has(proxy.usage().await["quota_error"].to_string(), "500");
    assert_eq!(proxy.status().await["state"], "ready");
    rig.advance(hours(24));
    proxy.get(EARTH).by("a").await;

    let usage = rig.restart(proxy).await.usage().await;
    let figures = |requests, counted, saved| {
        json!({
            "requests": requests,
            "counted": counted,
            "bytes": requests * size,
            "saved_requests": saved,
            "saved_bytes": saved * size,
            "upstream_bytes": counted * size,
        })
    };
    assert_eq!(usage["quota"]["on_demand"], json!({"used": 2, "limit": 50_000}));
    assert_eq!(usage["clients"]["a"]["apis"], json!({"on_demand": figures(2, 2, 0)}));
    assert_eq!(usage["clients"]["b"]["total"], figures(1, 0, 1));
    let days: Vec<_> = usage["days"].as_object().unwrap().values().collect();
    assert_eq!(
        json!(days),
        json!([{"total": figures(2, 1, 1), "quota": {"on_demand": 1}}, {"total": figures(1, 1, 0), "quota": {"on_demand": 1}}])
    );
}

#[tokio::test]
async fn a_plain_loop_keeps_to_the_clients_rate_without_a_429() {
    let rig = Rig::new().await.client("a").set("clients.a.rate", "1.1");
    let proxy = rig.start().await;
    let began = rig.clock.now();
    let lookups = async {
        for _ in 0..5 {
            proxy.call("POST", EARTH).by("a").json(&json!({})).await.expect(200);
        }
    };
    rig.hurrying(Duration::from_millis(50), lookups).await;
    assert!(rig.clock.now() - began >= secs(3));
}

#[tokio::test]
async fn of_a_flood_only_those_wait_whose_turn_could_come_within_max_wait() {
    let rig = Rig::new().await.client("a").set("clients.a.rate", "0.01");
    let rig = rig.set("clients.a.max_wait", "350s");
    let proxy = rig.start().await;
    proxy.get(EARTH).by("a").await.expect(200);
    let flood =
        Vec::from_iter((0..50).map(|_| tokio::spawn(proxy.get(EARTH).by("a").into_future())));
    until("the refusals", async || flood.iter().filter(|it| it.is_finished()).count() == 46).await;
    assert_eq!(proxy.metric("wme_proxy_requests_open").await, 4.0);
    for served in 2..=4 {
        rig.advance(secs(100));
        rig.until_count("requests.api", served).await;
    }
    let replies = join_all(flood).await;
    let (served, refused): (Vec<_>, Vec<_>) =
        replies.into_iter().map(Result::unwrap).partition(|reply| reply.status == 200);
    assert_eq!(served.len(), 3);
    for reply in refused {
        reply.refused(429, "clients.a.max_wait");
    }
}

#[tokio::test]
async fn a_lookup_does_not_stand_in_line_behind_downloads() {
    let rig = Rig::new().await.client("a").set("clients.a.rate", "0.05");
    let rig = rig.set("clients.a.max_wait", "30s");
    let proxy = rig.start().await;
    proxy.get(EARTH).by("a").await.expect(200);
    let mut callers = Vec::new();
    for (path, open) in [(SNAPSHOT, 1.0), (SNAPSHOT, 2.0), (EARTH, 3.0)] {
        callers.push(tokio::spawn(proxy.get(path).by("a").into_future()));
        until(path, async || proxy.metric("wme_proxy_requests_open").await == open).await;
    }
    callers.drain(..2).for_each(|download| download.abort());
    until("the lookup", async || proxy.metric("wme_proxy_requests_open").await == 1.0).await;
    rig.advance(secs(20));
    callers.remove(0).await.unwrap().expect(200);
}
