//! The process: its commands, its log, and how it stops.

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn each_request_is_one_line_of_json_and_a_callers_text_stays_text() {
    let rig = Rig::new().await.client("search");
    let mut proxy = rig.spawn().await;
    let path = "/v2/articles/\",\"level\":\"ERROR\\%0A\u{85}";
    let reply = proxy.get(&format!("{path}?access_token=private")).by("search").await.expect(200);
    proxy.get("/healthz").await.expect(200);
    proxy.terminate().await;
    let [line] = &proxy.lines("request")[..] else { panic!("{}", proxy.log()) };
    let logged = ["level", "id", "client", "method", "path", "api", "status", "bytes"]
        .map(|field| line[field].clone());
    assert_eq!(
        json!(logged),
        json!([
            "INFO",
            reply.header("x-request-id"),
            "search",
            "GET",
            path,
            "on_demand",
            200,
            reply.bytes.len()
        ])
    );
    assert!(!proxy.log().contains("private"));
}

#[tokio::test]
async fn no_secret_reaches_the_log_the_metrics_or_a_reply_at_any_level() {
    let mut rig = Rig::new().await.client("search").set("downloads.cache_dir", "cache");
    rig.env.insert("RUST_LOG".into(), "trace".into());
    let mut proxy = rig.spawn().await;
    let quoting = json!({"message": format!("{} is no good", Sandbox::PASSWORD)}).to_string();
    rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Reply(401, vec![], quoting.into()));
    rig.sandbox.inject(Host::Storage, "", 1, Fault::CutAfter(9));
    rig.sandbox.invalidate_access_tokens();
    proxy.get(SNAPSHOT).by("search").await.expect(200);
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Close);
    let replies = [
        proxy.get("/v2/files/other/download").by("search").await.expect(502),
        proxy.get(EARTH).bearer("key-of-the-client-mistyped").await,
        proxy.order("login", json!({})).await.expect(403),
        proxy.order("change-password", json!({"previous_password": Sandbox::PASSWORD, "proposed_password": "newer-password"})).await,
        proxy.order("token-revoke", json!({})).await.expect(200),
        proxy.admin("GET", "usage").await,
    ];
    let mut shown = proxy.metrics().await + &rig.run(&["check"], "").await.out;
    proxy.terminate().await;
    shown.extend(
        replies
            .iter()
            .map(|reply| format!("{:?}{}", reply.headers, reply.text()))
            .chain([proxy.log()]),
    );
    for secret in ["sandbox-", "newer-password", "key-of-the-client", ADMIN_TOKEN, "X-Amz"] {
        assert!(!shown.contains(secret), "{secret} is in {shown}");
    }
}

#[tokio::test]
async fn sigterm_turns_unready_closes_streams_between_events_and_finishes_the_rest() {
    for resume in ["true", "false"] {
        let rig = Rig::new().await.set("streams.resume", resume).set("server.drain", "1h");
        let mut proxy = rig.spawn().await;
        let event = format!(
            "event: message\ndata: {}\n\n",
            str::from_utf8(&rig.sandbox.publish(0, 200_000)).unwrap()
        );
        let mut stream = proxy.get("/v2/articles?since=2020-01-01T00:00:00Z").open().await;
        stream.read_at_least(1).await;
        let silent = tokio::spawn(proxy.get("/v2/wikidata").into_future());
        rig.sandbox.inject(Host::Api, "", 1, Fault::Delay(secs(2)));
        let slow = tokio::spawn(proxy.get(EARTH).into_future());
        rig.until_count("open.api", 1).await;
        rig.until_count("subscriptions", 2).await;

        proxy.signal(Signal::TERM);
        proxy.until_logged("draining").await;
        request("GET", &proxy.admin, "/readyz").await.refused(503, "shutting down");
        slow.await.unwrap().expect(200);
        let stream = stream.finish().await;
        assert!(stream.complete && events::split(&stream.bytes) == [event]);
        silent.await.unwrap().refused(503, "shutting down");
        assert_eq!(proxy.exit_code().await, Some(0));
    }
}

#[tokio::test]
async fn the_drain_is_bounded() {
    let rig = Rig::new().await.set("server.drain", "200ms");
    let mut proxy = rig.spawn().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::StallAfter(5));
    let stalled = proxy.get(EARTH).open().await;
    proxy.terminate().await;
    assert!(!stalled.finish().await.complete);
}

#[tokio::test]
async fn health_tells_ready_from_unready_and_absent() {
    let rig = Rig::new().await;
    let mut proxy = rig.spawn().await;
    rig.run(&["health"], "").await.says("ready");
    proxy.order("token-revoke", json!({"suspend": true})).await.expect(200);
    rig.run(&["health"], "").await.fails(1, "suspended");
    proxy.get("/healthz").await.expect(200);
    proxy.terminate().await;
    let absent = ClosedPort::new();
    rig.set("admin.listen", &absent.address().to_string())
        .run(&["health"], "")
        .await
        .fails(1, "cannot reach the proxy");
}

#[tokio::test]
async fn a_port_in_use_is_one_line_and_costs_no_login() {
    let rig = Rig::new().await;
    let taken = rig.sandbox.url(Host::Storage);
    let rig = rig.set("admin.listen", &taken[7..]);
    rig.run(&[], "").await.fails(1, "stop what is using it, or set admin.listen");
    assert_eq!(rig.renewals(), (0, 0));
}

#[tokio::test]
async fn check_online_tries_each_host_and_keeps_its_token() {
    let rig = Rig::with(Options { live: true, ..Options::default() }).await;
    assert_eq!(
        rig.run(&["check", "--online"], "").await.says("valid").out.matches("# ok ").count(),
        4
    );
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Status(500));
    let failed = rig.run(&["check", "--online"], "").await.fails(1, "FAILED");
    assert_has(failed.out, &format!("FAILED  {}: answered 500", rig.sandbox.url(Host::Realtime)));
    assert_eq!((rig.renewals(), rig.sandbox.count("counted.ondemand")), ((1, 0), 0));
}

#[tokio::test]
async fn check_online_says_when_it_has_not_tried_the_password() {
    let rig = Rig::with(Options { live: true, ..Options::default() }).await;
    let first = rig.run(&["check", "--online"], "").await.says("the account has a token");
    assert!(!first.out.contains("not tried"), "{}", first.out);
    rig.run(&["check", "--online"], "").await.says("the password was not tried");
    assert_eq!(rig.renewals(), (1, 0));
}

#[tokio::test]
async fn check_online_leaves_no_folder_in_a_shared_cache() {
    let rig = Rig::with(Options { live: true, ..Options::default() }).await;
    std::fs::create_dir(rig.path("shared")).unwrap();
    let url = format!("file://{}/downloads", rig.path("shared").display());
    let rig = rig.set("downloads.cache_url", &url);
    rig.run(&["check", "--online"], "").await.says("downloads.cache_url: works");
    assert_eq!(rig.files("shared", ""), Vec::<std::path::PathBuf>::new());
}

#[tokio::test]
async fn help_has_examples_and_completions_have_the_commands() {
    let rig = Rig::new().await;
    rig.run(&["--help"], "").await.says("Examples:");
    for shell in ["bash", "zsh", "fish"] {
        rig.run(&["completions", shell], "").await.says("forgot-password-confirm");
    }
    assert_eq!(rig.run(&["nonsense"], "").await.code, 2);
}
