//! What reaches upstream, and what comes back.

use crate::support::*;

#[tokio::test]
async fn paths_and_queries_arrive_byte_for_byte() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for (spelled, name) in [
        ("AC/DC", "AC/DC"),
        ("AC%2FDC", "AC/DC"),
        ("/dev/null", "/dev/null"),
        ("C++", "C++"),
        ("100%25", "100%"),
        ("Who_Framed_Roger_Rabbit%3f", "Who_Framed_Roger_Rabbit?"),
        ("...And_Justice_for_All", "...And_Justice_for_All"),
        ("\"Heroes\"", "\"Heroes\""),
        ("東京", "東京"),
        ("Help/download", "Help/download"),
        ("It's?a='b'+%22c%22&&d=東&e={%7e}|?", "It's"),
    ] {
        let target = format!("/v2/articles/{spelled}");
        assert_eq!(proxy.get(&target).await.expect(200).json()[0]["name"], name);
        assert_eq!(rig.sandbox.seen(Host::Api, "").pop().unwrap().target, target);
    }
}

#[tokio::test]
async fn only_plain_paths_under_v2_are_forwarded() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for path in [
        "/v2/../v1/login",
        "/v2/articles/%2e%2E/x",
        "/v2/articles/./x",
        "/v2/articles/a%2f..",
        "/v2/articles/.%2e",
    ] {
        proxy.get(path).await.refused(400, "segment");
    }
    for path in ["/", "/v2", "/v3/articles", "//v2/articles/x", "/admin/status", "/metrics"] {
        proxy.get(path).await.refused(404, "/v2/");
    }
    proxy.call("POST", "/v1/change-password").await.refused(404, "/v1/login");
    assert_eq!(
        proxy.call("DELETE", EARTH).await.refused(405, "GET").header("allow"),
        "GET, HEAD, POST"
    );
    assert_eq!(rig.sandbox.count("requests.api"), 0);
}

#[tokio::test]
async fn neither_host_nor_an_absolute_uri_chooses_the_upstream() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let other = rig.sandbox.url(Host::Storage);
    proxy.get(&format!("{other}{EARTH}")).header("host", &other[7..]).await.expect(200);
    proxy.call("CONNECT", &other[7..]).await.expect(404);
    let seen = rig.sandbox.seen(Host::Api, "").remove(0);
    assert_eq!(
        (seen.target.as_str(), seen.header("host")),
        (EARTH, Some(&rig.sandbox.url(Host::Api)[7..]))
    );
    assert_eq!(rig.sandbox.count("connections.storage"), 0);
}

#[tokio::test]
async fn hop_by_hop_headers_and_credentials_stop_here() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let back = [("connection", "x-hop"), ("x-hop", "1"), ("set-cookie", "a=b"), ("x-kept", "1")];
    rig.sandbox.inject(
        Host::Api,
        "",
        1,
        Fault::Reply(200, back.map(|(name, value)| (name, value.to_owned())).into(), "x".into()),
    );
    let private = [
        ("connection", "X-Hop, authorization"),
        ("x-hop", "1"),
        ("cookie", "a=b"),
        ("te", "trailers"),
        ("keep-alive", "1"),
        ("proxy-authorization", "x"),
    ];
    let call =
        private.iter().fold(proxy.get(EARTH), |call, (name, value)| call.header(name, value));
    let reply = call
        .bearer("mine")
        .header("x-kept", "1")
        .header("via", "1.1 edge")
        .header("x-request-id", "no \"good\"")
        .await;

    let seen = rig.sandbox.seen(Host::Api, "").remove(0);
    assert!(private.iter().all(|(name, _)| seen.header(name).is_none()), "{:?}", seen.headers);
    assert_has(seen.header("authorization").unwrap(), "Bearer sandbox-access-");
    assert_eq!(
        seen.headers.get_all("via").iter().collect::<Vec<_>>(),
        ["1.1 edge", "1.1 wme-proxy"]
    );
    assert_eq!(
        (seen.header("x-kept"), seen.header("x-request-id")),
        (Some("1"), Some(reply.header("x-request-id")))
    );
    assert_eq!(reply.header("x-request-id").len(), 16);
    assert_eq!(["x-hop", "set-cookie", "x-kept"].map(|name| reply.header(name)), ["", "", "1"]);
    assert_eq!(
        proxy.get(EARTH).header("x-request-id", "trace-7").await.header("x-request-id"),
        "trace-7"
    );
}

#[tokio::test]
async fn replies_are_not_decoded_and_upstreams_errors_stay_its_own() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(
        Host::Api,
        "",
        1,
        Fault::Reply(200, vec![("content-encoding", "gzip".into())], vec![0x1f, 0x8b, 0xff]),
    );
    assert_eq!(
        proxy.get(EARTH).await.holds(&[0x1f, 0x8b, 0xff]).header("content-encoding"),
        "gzip"
    );
    rig.sandbox.deny("/v2/batches");
    for (path, status) in [("/v2/articles/Missing", 404), ("/v2/batches/2026-01-01/00", 403)] {
        assert_eq!(proxy.get(path).await.expect(status).header("proxy-status"), "");
    }
}

#[tokio::test]
async fn head_keeps_its_length_and_get_may_have_a_body() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    assert_eq!(
        proxy.call("HEAD", SNAPSHOT).await.holds(b"").header("content-length"),
        (3 * MIB + 17).to_string()
    );
    proxy.get(EARTH).body("{}").await.expect(200);
    assert_eq!(rig.sandbox.seen(Host::Api, EARTH)[0].body, "{}");
}

#[tokio::test]
async fn a_callers_disconnect_cancels_the_upstream_request() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for fault in [Fault::Hang, Fault::StallAfter(10)] {
        rig.sandbox.inject(Host::Api, "", 1, fault);
        let caller = tokio::spawn(proxy.get(EARTH).into_future());
        rig.until_count("open.api", 1).await;
        caller.abort();
        rig.until_count("open.api", 0).await;
    }
}

#[tokio::test]
async fn a_cut_or_stalled_reply_never_looks_complete() {
    let rig = Rig::new().await.set("upstream.idle_timeout", "300ms").set("streams.resume", "false");
    let proxy = rig.start().await;
    for fault in [Fault::CutAfter(100), Fault::StallAfter(100)] {
        rig.sandbox.inject(Host::Api, "", 1, fault);
        let reply = proxy.get(EARTH).await;
        assert_eq!((reply.status, reply.bytes.len(), reply.complete), (200, 100, false));
    }
    // HTTP/1.0 has no chunks, so only a reset can tell it.
    rig.sandbox.publish(0, 500);
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::CutAfter(100));
    let outcome =
        raw(&proxy.service, "GET /v2/articles?since=2020-01-01T00:00:00Z HTTP/1.0\r\n\r\n").await;
    assert_eq!(outcome.unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

#[tokio::test]
async fn an_upstream_that_is_silent_or_gone_gets_a_clear_error() {
    let rig = Rig::new().await.set("upstream.response_timeout", "1s");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::Hang);
    proxy.get(EARTH).await.refused(504, "upstream.response_timeout");
    let api = rig.sandbox.url(Host::Api);
    drop(rig.sandbox);
    let _gone = ClosedPort::after(&api).await;
    proxy.get(EARTH).await.refused(502, "cannot connect");
}

#[tokio::test]
async fn a_stream_may_be_silent_beyond_every_timeout_and_its_events_come_at_once() {
    for resume in ["true", "false"] {
        let rig = Rig::new().await.set("streams.resume", resume);
        rig.start().await.stop().await;
        let rig =
            rig.set("upstream.response_timeout", "100ms").set("upstream.idle_timeout", "100ms");
        let proxy = rig.start().await;
        let caller =
            tokio::spawn(proxy.get("/v2/articles").header("accept", "application/x-ndjson").open());
        rig.until_count("subscriptions", 1).await;
        rig.advance(hours(5));
        pause(400).await;
        let mut expected = [&rig.sandbox.publish(3, 100)[..], b"\n"].concat();
        let mut stream = caller.await.unwrap();
        stream.read_at_least(expected.len()).await;
        pause(400).await;
        expected.extend([&rig.sandbox.publish(4, 100)[..], b"\n"].concat());
        stream.read_at_least(expected.len()).await;
        assert_eq!((stream.bytes, rig.sandbox.count("subscriptions")), (expected, 1));
    }
}

/// Those of these headers that reach upstream.
async fn passing<'a>(rig: &Rig, proxy: &Endpoint, names: &[&'a str]) -> Vec<&'a str> {
    let call = names.iter().fold(proxy.get(EARTH), |call, name| call.header(name, "inside"));
    call.await.expect(200);
    let seen = rig.sandbox.seen(Host::Api, "").pop().unwrap();
    names.iter().copied().filter(|name| seen.header(name).is_some()).collect()
}

#[tokio::test]
async fn what_an_ingress_adds_stays_inside() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let names = [
        "Forwarded",
        "X-Forwarded-For",
        "X-Forwarded-Host",
        "X-Forwarded-Access-Token",
        "X_Forwarded_For",
        "X-Real-IP",
        "X-Original-Forwarded-For",
        "X-Auth-Request-Access-Token",
        "X-Amzn-Oidc-Data",
        "X-Goog-IAP-JWT-Assertion",
        "Cf-Access-Jwt-Assertion",
        "X-MS-TOKEN-AAD-ID-TOKEN",
        "X-Pomerium-Jwt-Assertion",
        "Remote-User",
        "X-Envoy-Peer-Metadata",
        "User-Agent",
        "X-Forwardedness",
    ];
    assert_eq!(passing(&rig, &proxy, &names).await, ["User-Agent", "X-Forwardedness"]);
}

#[tokio::test]
async fn drop_headers_names_more_and_reloads() {
    let mut rig = Rig::new().await.set("upstream.drop_headers", "X-Tenant, x-corp-*");
    let proxy = rig.start().await;
    let names = ["x-tenant", "x-tenants", "x-corp-user", "via", "x-request-id"];
    assert_eq!(passing(&rig, &proxy, &names).await, ["x-tenants", "via", "x-request-id"]);

    rig.change("upstream.drop_headers", Some("via x-request-id"));
    let expected = ["x-tenant", "x-tenants", "x-corp-user"];
    until("the reload", async || passing(&rig, &proxy, &names).await == expected).await;
    assert_eq!(proxy.get(EARTH).await.header("x-request-id").len(), 16);

    for (value, cure) in [("x-a: 1", "header names"), ("Range", "needs"), ("*", "needs")] {
        rig.change("upstream.drop_headers", Some(value));
        rig.run(&["check"], "").await.fails(2, "upstream.drop_headers").fails(2, cure);
    }
}

#[tokio::test]
async fn the_router_adds_nothing_and_hides_nothing() {
    let rig = Rig::new().await.client("search");
    let proxy = rig.start().await;
    for path in ["/", "/v1", "/v2", "/v2/", "/v2/{*rest}", "*"] {
        let reply = proxy.call("OPTIONS", path).await.refused(401, "key");
        assert_eq!(reply.header("x-request-id").len(), 16, "{path}");
    }
    proxy.get("/v1/").await.refused(404, "/v1/login");
    proxy.get("/v1/login").await.refused(405, "POST");
    proxy.get("/%76%32/articles/Earth").by("search").await.expect(200);
    proxy.call("POST", "/healthz").await.expect(200);

    let unsized_reply = vec![("transfer-encoding", "chunked".to_owned())];
    rig.sandbox.inject(Host::Api, "", 1, Fault::Reply(200, unsized_reply, vec![]));
    let head = proxy.call("HEAD", EARTH).by("search").await.expect(200);
    assert_eq!(head.header("content-length"), "");
}
