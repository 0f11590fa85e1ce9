//! What the status says when the disk or upstream fails, and commands beside broken settings.

use std::fs;

use crate::support::*;

#[tokio::test]
async fn counts_that_cannot_be_stored_mean_degraded_until_they_are() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    proxy.usage().await;
    let obstacle = rig.obstruct(rig.files("state", "usage-").remove(0));
    proxy.get(EARTH).await.expect(200);
    proxy.until_state("degraded").await;
    assert_has(proxy.status().await["store_error"].to_string(), "state.dir");
    assert_eq!(proxy.metric("wme_proxy_store_up").await, 0.0);
    proxy.get("/readyz").await.expect(200);

    fs::remove_dir(obstacle).unwrap();
    proxy.until_state("ready").await;
    assert_eq!(rig.restart(proxy).await.usage().await["total"]["counted"], 2);
}

#[tokio::test]
async fn a_suspension_or_its_end_that_cannot_be_stored_fails_loudly_and_holds() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    let obstacle = rig.obstruct(rig.state_file());
    rig.run(&["admin", "token-revoke", "--suspend"], "").await.fails(1, "could not be stored");
    proxy.get(EARTH).await.refused(503, "suspended");
    fs::remove_dir(obstacle).unwrap();
    until("the store", async || proxy.status().await["store_error"].is_null()).await;
    drop(proxy);

    let proxy = rig.spawn().await;
    proxy.get(EARTH).await.refused(503, "suspended");
    rig.obstruct(rig.state_file());
    rig.run(&["admin", "login"], "").await.fails(1, "could not be stored");
    proxy.get(EARTH).await.expect(200);
}

#[tokio::test]
async fn a_folder_whose_lock_is_never_released_is_degraded_and_holds_up_no_request() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let lock = fs::File::open(rig.path("state/lock")).unwrap();
    lock.lock().unwrap();
    proxy.get(EARTH).await.expect(200);
    proxy.until_state("degraded").await;
    rig.advance(hours(24));
    proxy.get(EARTH).await.expect(200);
    lock.unlock().unwrap();
    proxy.until_state("ready").await;
}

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
async fn health_and_admin_warn_of_a_typo_in_the_settings_and_carry_on() {
    let rig = Rig::new().await.set("admin.listen", &format!("127.0.0.1:{}", free_port()));
    let proxy = rig.spawn().await;
    let good = fs::read_to_string(rig.path("proxy.toml")).unwrap();
    for broken in [
        format!("{good}cache.max_sise = '1MiB'\n"),
        format!("cache.max_size = 1MiB\n{good}"),
        format!("{good}[cache\n"),
        format!("{good}{good}"),
        good.replace("admin.token", "admin.tokne"),
        good.replace("admin.listen = \"127.0.0.1:", "admin.listen = \"127.0.0.1;"),
        good.replace(&format!("{ADMIN_TOKEN}\""), ADMIN_TOKEN),
        format!("{good}admin.tls.cert_file = 'absent'\n"),
        format!("{good}admin.token_file = 'absent'\n"),
        format!("[admin]\ntoken = '{ADMIN_TOKEN}' # ours\n[state]\ndir = 'state'\noops\n"),
    ] {
        rig.write("proxy.toml", &broken);
        for command in [&["health"][..], &["admin", "status"]] {
            let output = rig.run(command, "").await;
            assert_eq!(output.code, 0, "{broken}{}", output.err);
            assert_has(&output.err, "warning: ");
            assert!(!output.err.contains(ADMIN_TOKEN));
        }
    }
    rig.run(&["admin", "token-revoke", "--suspend"], "").await.says("suspended");
    proxy.get(EARTH).await.refused(503, "suspended");
}
