//! `/metrics`.

use crate::support::*;

#[tokio::test]
async fn requests_tokens_and_streams_are_counted_and_no_path_is_a_label() {
    let rig = Rig::with(Options { live: true, ..Options::default() }).await.client("a");
    let proxy = rig.start().await;
    let bytes = proxy.get(EARTH).by("a").await.bytes.len();
    proxy.get("/v2/never-seen-before").by("a").await.expect(403);
    proxy.get(EARTH).await.expect(401);
    proxy.order("token-refresh", json!({})).await.expect(200);
    proxy.usage().await;
    let stream = proxy.get("/v2/articles").by("a").open().await;
    for (series, value) in [
        (r#"requests_total{client="a",api="on_demand",status="200"}"#, 1),
        (r#"requests_total{client="a",api="other",status="403"}"#, 1),
        (r#"requests_total{client="-",api="-",status="401"}"#, 1),
        (r#"request_duration_seconds_count{client="a",api="on_demand"}"#, 1),
        (r#"response_bytes_total{client="a",api="on_demand"}"#, bytes),
        (r#"token_renewals_total{kind="refresh",outcome="ok"}"#, 1),
        (r#"quota_limit{quota="snapshots"}"#, 30),
        (r#"quota_used{quota="on_demand"}"#, 1),
        ("refreshes_left", 89),
        ("streams_open", 1),
    ] {
        assert_eq!(proxy.metric(&format!("wme_proxy_{series}")).await, value as f64, "{series}");
    }
    let left = proxy.metric("wme_proxy_token_expiry_timestamp_seconds").await
        - rig.clock.now().0 as f64 / 1e3;
    assert!((86_300.0..=86_400.0).contains(&left));
    assert!(!proxy.metrics().await.contains("never-seen"));
    drop(stream);
    until("the gauge", async || proxy.metric("wme_proxy_streams_open").await == 0.0).await;
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn prometheus_finds_no_fault_in_them() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.get("/v2/codes").await.expect(200);
    rig.write("metrics", proxy.metrics().await);
    let mut promtool = std::process::Command::new("promtool");
    let checked = promtool
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(rig.path("metrics")).unwrap())
        .output()
        .unwrap();
    assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));
}
