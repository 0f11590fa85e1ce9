//! What a release stored must open in every later one. `tests/fixtures` holds each format version;
//! a new version adds fixtures and never edits these.

use std::fs;

use crate::support::*;

/// The hash of the fixtures' username and auth URL.
const ACCOUNT: &str = "c0ac36de5c39";

fn fixture(name: &str) -> String {
    fs::read_to_string(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Nothing listens at that auth URL, so only the stored state can work.
async fn rig() -> (Rig, String) {
    let rig = Rig::new()
        .await
        .set("upstream.auth_url", "http://127.0.0.1:1")
        .client("search")
        .set("clients.search.budget.on_demand", "100");
    fs::create_dir(rig.path("state")).unwrap();
    rig.advance_to_next_month();
    let month = rig.clock.now().to_string()[..7].to_owned();
    (rig, month)
}

async fn assert_whole(rig: &Rig) {
    let proxy = rig.start().await;
    let (status, usage) = (proxy.status().await, proxy.usage().await);
    let facts = [
        "refreshes_left",
        "configured_password_outdated",
        "pending_revocations",
        "token_expires_at",
        "store_error",
    ];
    assert_eq!(
        json!(facts.map(|name| &status[name])),
        json!([63, true, 1, "2100-01-01T00:00:00Z", null])
    );
    assert_eq!(usage["clients"]["search"]["budgets"]["on_demand"]["used"], 7);
    assert_eq!(
        usage["total"],
        json!({"requests": 12, "counted": 7, "bytes": 3400, "saved_requests": 5, "saved_bytes": 1500})
    );
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(404));
    proxy.get(EARTH).by("search").await.expect(404);
    assert_eq!(
        rig.sandbox.seen(Host::Api, "")[0].header("authorization"),
        Some("Bearer fixture-access")
    );
}

#[tokio::test]
async fn state_and_usage_files_of_format_1_open() {
    for name in ["account-1.json", "account-1-sealed.json"] {
        let (rig, month) = rig().await;
        rig.write(&format!("state/account-{ACCOUNT}.json"), fixture(name));
        rig.write(&format!("state/usage-{ACCOUNT}-{month}.json"), fixture("usage-1.json"));
        assert_whole(&if name.contains("sealed") {
            rig.set("state.key", "a-state-key-for-the-tests")
        } else {
            rig
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_keys_of_format_1_open() {
    let (redis, (rig, month)) = (Redis::new().await, rig().await);
    redis.run::<()>(&[
        "SET",
        &format!("wme-proxy:{{{ACCOUNT}}}:account"),
        &fixture("account-1-sealed.json"),
    ]);
    let usage: Value = serde_json::from_str(&fixture("usage-1.json")).unwrap();
    for (name, count) in usage["counts"].as_object().unwrap() {
        redis.run::<()>(&[
            "HSET",
            &format!("wme-proxy:{{{ACCOUNT}}}:usage:1:{month}"),
            name,
            &count.to_string(),
        ]);
    }
    assert_whole(&rig.on(&redis)).await;
}

#[tokio::test]
async fn a_download_cache_of_format_1_opens_and_a_newer_one_is_left_alone() {
    let rig = Rig::with(Options { file_size: 100, ..Options::default() })
        .await
        .set("downloads.cache_dir", "cache");
    fs::create_dir(rig.path("cache")).unwrap();
    let stem =
        "cache/2e1136eb735e3da5c822708e456ff61b792e9deb0b534deb327630ca91535ff8-0123456789abcdef";
    rig.write(&format!("{stem}.json"), fixture("download-1.json"));
    rig.write(&format!("{stem}.data"), fixture("download-1.data"));
    let newer = format!("cache/{}-0123456789abcdef.json", "0".repeat(64));
    rig.write(&newer, r#"{"format": 2}"#);
    let expected = [fixture("download-1.data").into_bytes(), file(1, 16..100)].concat();
    assert_eq!(
        rig.start().await.get(SNAPSHOT).await.holds(&expected).header("content-type"),
        "binary/octet-stream"
    );
    assert!(rig.path(&newer).exists());
}
