//! What the status says when upstream fails.

use crate::support::*;

#[tokio::test]
async fn an_api_host_that_is_down_shows_in_the_status_the_command_and_the_metrics() {
    let closed = ClosedPort::new();
    let rig = Rig::with(Options { live: true, ..Options::default() }).await;
    let rig = rig.set("upstream.api_url", &format!("http://{}", closed.address()));
    let proxy = rig.spawn().await;
    assert_eq!(proxy.status().await.get("upstream_error"), Some(&Value::Null));
    for _ in 0..5 {
        proxy.get(EARTH).await.expect(502);
    }
    // Another host's success says nothing about this one.
    let _stream = proxy.get(STREAM).open().await;

    let status = proxy.status().await;
    assert_eq!(status["state"], "degraded");
    assert_has(status["upstream_error"].to_string(), "the API host");
    let recent = ["requests", "errors", "open_streams"].map(|name| &status["recent"][name]);
    assert_eq!(json!(recent), json!([5, 5, 1]));
    assert!(status["recent"]["mean_latency_ms"].as_f64().unwrap() > 0.0);
    proxy.get("/readyz").await.expect(200);
    assert_eq!(proxy.metric("wme_proxy_upstream_failing{host=\"api\"}").await, 1.0);
    let failed = "wme_proxy_upstream_requests_total{host=\"api\",outcome=\"failed\"}";
    assert_eq!(proxy.metric(failed).await, 5.0);
    let output = rig.run(&["admin", "status"], "").await;
    output.says("cannot connect").says("5 requests, 5 failed").says("1 open stream");
}

#[tokio::test]
async fn an_upstream_error_ends_with_a_success_or_with_time_and_a_stray_one_is_none() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let error = async || proxy.status().await["upstream_error"].to_string();
    let answer = async |statuses: &[u16]| {
        for status in statuses {
            rig.sandbox.inject(Host::Api, "", 1, Fault::Status(*status));
            proxy.get(EARTH).await.expect(*status);
        }
    };
    answer(&[200, 404, 429, 503]).await;
    assert_eq!(error().await, "null");
    answer(&[503, 503]).await;
    assert_has(error().await, "503");
    answer(&[200]).await;
    assert_eq!(error().await, "null");
    // One that fails every other time is failing, whichever answer came last.
    answer(&[503, 200]).await;
    assert_has(error().await, "4 of the last 9");
    rig.advance(secs(330));
    assert_eq!(error().await, "null");
    assert_eq!(proxy.status().await["recent"]["requests"], 0);

    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Status(503));
    proxy.get(SNAPSHOT).await.expect(502);
    assert_has(error().await, "object storage");
}

#[tokio::test]
async fn callers_that_give_up_on_a_silent_host_show_that_it_fails() {
    for (host, path) in [(Host::Api, EARTH), (Host::Storage, SNAPSHOT)] {
        let rig = Rig::new().await;
        let proxy = rig.start().await;
        rig.sandbox.inject(host, "", ALWAYS, Fault::Hang);
        let open = if host == Host::Api { "open.api" } else { "open.storage" };
        for (waited, state) in [(0, "ready"), (30, "degraded")] {
            let caller = tokio::spawn(proxy.get(path).try_open());
            rig.until_count(open, 1).await;
            rig.advance(secs(waited));
            caller.abort();
            rig.until_count(open, 0).await;
            proxy.until_state(state).await;
        }
        let status = proxy.status().await;
        assert_has(status["upstream_error"].to_string(), "1 of the last 1");
        assert_eq!(status["recent"]["errors"], 2);
    }
}

#[tokio::test]
async fn a_good_status_without_the_body_is_a_failure() {
    for (host, path, fault, words) in [
        (Host::Api, "/v2/codes", Fault::CutAfter(10), "the API host"),
        (Host::Api, EARTH, Fault::CutAfter(10), "the API host"),
        (Host::Api, EARTH, Fault::StallAfter(10), "the API host"),
        (Host::Storage, SNAPSHOT, Fault::CutAfter(0), "object storage"),
        (Host::Storage, SNAPSHOT, Fault::Status(403), "object storage"),
        (Host::Realtime, STREAM, Fault::Reply(200, vec![], vec![]), "the realtime host"),
    ] {
        let rig = Rig::new().await;
        let proxy = rig.start().await;
        rig.sandbox.inject(host, "", ALWAYS, fault);
        let call = proxy.get(path);
        let caller = tokio::spawn(async move { call.open().await.finish().await });
        until("the request", async || !rig.sandbox.seen(host, "").is_empty()).await;
        pause(100).await;
        rig.advance(secs(5));
        caller.abort();
        proxy.until_state("degraded").await;
        assert_has(proxy.status().await["upstream_error"].to_string(), words);
    }
}

#[tokio::test]
async fn a_stream_that_waits_for_its_first_event_ends_an_error() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Reply(200, vec![], vec![]));
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Hang);
    let _caller = tokio::spawn(proxy.get(STREAM).try_open());
    rig.until_count("requests.realtime", 2).await;
    proxy.until_state("degraded").await;
    rig.advance(secs(31));
    proxy.until_state("ready").await;
}

#[tokio::test]
async fn an_impatient_caller_of_a_cached_lookup_is_no_failure() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::Hang);
    let caller = tokio::spawn(proxy.get("/v2/codes").try_open());
    rig.until_count("open.api", 1).await;
    caller.abort();
    rig.until_count("open.api", 0).await;
    assert_eq!(proxy.status().await["state"], "ready");
}

#[tokio::test]
async fn a_download_that_is_cut_and_resumed_is_no_failure() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 5, Fault::CutAfter(1000));
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..3 * MIB + 17));
    let failed = "wme_proxy_upstream_requests_total{host=\"storage\",outcome=\"failed\"}";
    assert_eq!(proxy.metric(failed).await, 0.0);
}

#[tokio::test]
async fn an_upstream_that_refuses_everything_is_warned_of_until_it_answers_or_time_passes() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let warnings_after = async |statuses: &[u16]| {
        for status in statuses {
            rig.sandbox.inject(Host::Api, "", 1, Fault::Status(*status));
            proxy.get("/v2/snapshots").await.expect(*status);
        }
        proxy.status().await["warnings"].to_string()
    };
    assert_eq!(warnings_after(&[403, 403, 200, 429, 404, 403]).await, "[]");
    assert_has(warnings_after(&[403, 403]).await, "last 3 requests to the API host were refused");
    assert_eq!(warnings_after(&[200]).await, "[]");
    assert_has(warnings_after(&[429; 4]).await, "the latest with 429");
    rig.advance(secs(300));
    assert_eq!(warnings_after(&[]).await, "[]");
}

#[tokio::test]
async fn a_spent_budget_and_a_stale_quota_are_warned_of() {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "1");
    let rig = rig.set("clients.a.budget.snapshots", "0");
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    let warnings = async || {
        proxy.usage().await;
        proxy.status().await["warnings"].to_string()
    };
    assert_eq!(warnings().await, "[]");
    proxy.get(EARTH).by("a").await.expect(200);
    assert_has(warnings().await, "the month ends: clients.a.budget.on_demand.");

    until("a reading", async || !proxy.usage().await["quota_read_at"].is_null()).await;
    rig.sandbox.inject(Host::Auth, "/v1/get-user", ALWAYS, Fault::Status(500));
    rig.advance(secs(900));
    until("the warning", async || warnings().await.contains("quota is stale")).await;
    rig.sandbox.clear_faults();
    rig.advance(secs(900));
    until("its end", async || !warnings().await.contains("stale")).await;
}

#[tokio::test]
async fn a_quota_that_was_never_read_is_warned_of_unless_upstream_lacks_the_route() {
    for (status, is_warned_of) in [(500, true), (404, false)] {
        let rig = Rig::new().await;
        rig.sandbox.inject(Host::Auth, "/v1/get-user", ALWAYS, Fault::Status(status));
        let proxy = rig.start().await;
        until("the poll", async || !proxy.usage().await["quota_error"].is_null()).await;
        assert_eq!(proxy.status().await["warnings"].to_string().contains("quota"), is_warned_of);
    }
}

#[tokio::test]
async fn check_passes_a_plan_that_lacks_one_host_and_fails_one_that_has_none() {
    let rig = Rig::new().await;
    rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(403));
    rig.run(&["check", "--online"], "").await.says("plan lacks this API");
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Status(403));
    assert_has(rig.run(&["check", "--online"], "").await.fails(1, "FAILED").out, "every host");
}
