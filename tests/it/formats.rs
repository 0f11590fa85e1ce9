//! What a release stored must open in every later one. `tests/fixtures` holds each format version;
//! a new version adds fixtures and never edits these.

use std::collections::BTreeMap;
use std::fs;

use crate::support::*;

/// The hash of the fixtures' username and auth URL.
const ACCOUNT: &str = "c0ac36de5c39";
/// The month of the fixtures that name one.
const FIXTURE_MONTH: &str = "2027-01";

fn fixture(name: &str) -> String {
    fs::read_to_string(format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Adds the counts of `usage-1.json` to a hash.
fn put_counts(redis: &Redis, hash: &str) {
    let usage: Value = serde_json::from_str(&fixture("usage-1.json")).unwrap();
    for (name, count) in usage["counts"].as_object().unwrap() {
        redis.run::<()>(&["HSET", &redis_key(hash), name, &count.to_string()]);
    }
}

/// Puts `download-1.data` into the folder `cache`, as the copy of `SNAPSHOT`.
fn put_download(rig: &Rig, description: &str) {
    fs::create_dir(rig.path("cache")).unwrap();
    let stem =
        "cache/2e1136eb735e3da5c822708e456ff61b792e9deb0b534deb327630ca91535ff8-0123456789abcdef";
    rig.write(&format!("{stem}.json"), fixture(description));
    rig.write(&format!("{stem}.data"), fixture("download-1.data"));
}

fn redis_key(name: &str) -> String {
    format!("wme-proxy:{{{ACCOUNT}}}:{name}")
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
        json!({"requests": 12, "counted": 7, "bytes": 3400, "saved_requests": 5, "saved_bytes": 1500, "upstream_bytes": 0})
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
    redis.run::<()>(&["SET", &redis_key("account"), &fixture("account-1-sealed.json")]);
    put_counts(&redis, &format!("usage:1:{month}"));
    assert_whole(&rig.on(&redis)).await;
}

#[tokio::test]
async fn a_record_of_format_1_with_every_member_is_rewritten_whole() {
    let (rig, _) = rig().await;
    rig.write(&format!("state/account-{ACCOUNT}.json"), fixture("account-1-full.json"));
    rig.start().await.admin("DELETE", "cache").await.expect(200);
    let [mut before, mut after] = [fixture("account-1-full.json"), rig.stored()]
        .map(|text| serde_json::from_str::<Value>(&text).unwrap()["record"].take());
    assert_ne!(before["purged_at"].take(), after["purged_at"].take());
    assert_eq!(before, after);
}

#[tokio::test]
async fn a_live_file_of_format_1_opens() {
    let (rig, month) = rig().await;
    rig.write(&format!("state/usage-{ACCOUNT}-{month}.json"), fixture("usage-1.json"));
    let live = fixture("live-1.json").replace(FIXTURE_MONTH, &month);
    rig.write(&format!("state/live-{ACCOUNT}.json"), live);
    assert_eq!(rig.start().await.budget_used("search").await, 10.0);
}

#[tokio::test]
async fn a_usage_log_of_format_1_opens() {
    let (rig, month) = rig().await;
    rig.write(&format!("state/usage-{ACCOUNT}-{month}.json"), fixture("usage-1.json"));
    rig.write(&format!("state/usage-{ACCOUNT}-{month}.log"), fixture("usage-log-1.ndjson"));
    let proxy = rig.start().await;
    assert_eq!(proxy.budget_used("search").await, 10.0);
    assert_eq!(proxy.usage().await["total"]["requests"], 16);
}

/// The folder was used again after a carry-over, and a second one stopped short of its receipt.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_receipt_and_shares_of_format_1_keep_a_folder_from_counting_twice() {
    let redis = Redis::new().await;
    let (rig, month) = rig().await;
    rig.write(&format!("state/account-{ACCOUNT}.json"), fixture("account-1.json"));
    rig.write(&format!("state/usage-{ACCOUNT}-{month}.json"), fixture("usage-1.json"));
    let receipt = fixture("carried-over-1.json").replace(FIXTURE_MONTH, &month);
    rig.write(&format!("state/carried-over-{ACCOUNT}.json"), receipt);
    put_counts(&redis, &format!("usage:1:{month}"));
    put_counts(&redis, &format!("shares:1:{month}:0123456789abcdef0123456789abcdef"));
    assert_whole(&rig.on(&redis)).await;
}

#[tokio::test]
async fn a_download_cache_of_format_1_opens_and_a_newer_one_is_left_alone() {
    let rig = Rig::with(Options { file_size: Some(100), ..Options::default() })
        .await
        .set("downloads.cache_dir", "cache");
    put_download(&rig, "download-1.json");
    let newer = format!("cache/{}-0123456789abcdef.json", "0".repeat(64));
    rig.write(&newer, r#"{"format": 2}"#);
    let expected = [fixture("download-1.data").into_bytes(), file(1, 16..100)].concat();
    assert_eq!(
        rig.start().await.get(SNAPSHOT).await.holds(&expected).header("content-type"),
        "binary/octet-stream"
    );
    assert!(rig.path(&newer).exists());
}

#[tokio::test]
async fn a_download_cached_without_its_path_is_listed_as_unknown_and_can_be_evicted() {
    let rig = Rig::new().await.set("downloads.cache_dir", "cache");
    put_download(&rig, "download-1.json");
    let proxy = rig.start().await;
    let files = async || proxy.admin("GET", "cache").await.json()["files"].take();
    until("it is listed", async || files().await[0]["path"] == "unknown").await;
    proxy.admin("DELETE", &format!("cache?path={SNAPSHOT}")).await.expect(200);
    assert_eq!((files().await, rig.files("cache", ".data")), (json!([]), vec![]));
}

#[tokio::test]
async fn clients_of_format_1_open_and_newer_ones_are_left_alone() {
    let (rig, _) = rig().await;
    let file = format!("state/clients-{ACCOUNT}.json");
    rig.write(&file, fixture("clients-1.json"));
    let proxy = rig.start().await;
    proxy.get(EARTH).by("search").await.refused(403, "it loops");
    proxy.get(EARTH).by("old").await.expect(401);
    let user = proxy.call("POST", "/v1/get-user").by("indexer").await.expect(200).json();
    assert_eq!(user["bytes_limit"], 500_000_000_000_u64);

    rig.write(&file, r#"{"format": 2}"#);
    proxy.set_client("new", json!({})).await.refused(503, "newer wme-proxy");
    assert_eq!(fs::read_to_string(rig.path(&file)).unwrap(), r#"{"format": 2}"#);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_report_of_format_1_opens() {
    let (redis, (rig, _)) = (Redis::new().await, rig().await);
    let rig = rig.on(&redis);
    let proxy = rig.start().await;
    let seconds = redis.run::<Vec<u64>>(&["TIME"])[0];
    let report = format!("{:015}{}", seconds * 1000, fixture("report-1.json"));
    redis.run::<()>(&["HSET", &redis_key("reports:1"), "other", &report]);
    let (activity, cache) = (proxy.activity().await, proxy.admin("GET", "cache").await.json());
    let fixture: Value = serde_json::from_str(&fixture("report-1.json")).unwrap();
    assert!(activity["replicas"].as_array().unwrap().contains(&fixture["replica"]));
    assert_eq!(
        (&activity["requests"], &activity["clients"][0]["upstream_bytes"]),
        (&fixture["requests"], &json!(900))
    );
    assert!(["files", "files_omitted", "lookups"].iter().all(|name| cache[name] == fixture[name]));
}

#[tokio::test]
async fn a_cached_download_of_format_1_keeps_its_date() {
    let rig =
        Rig::new().await.set("downloads.cache_dir", "cache").set("cache.stale_if_error", "1h");
    put_download(&rig, "download-1-dated.json");
    rig.sandbox.inject(Host::Api, "/v2/snapshots", ALWAYS, Fault::Status(503));
    let reply = rig.start().await.get(SNAPSHOT).await.holds(fixture("download-1.data").as_bytes());
    assert_eq!(reply.header("last-modified"), "Sat, 03 Jan 2026 04:05:06 GMT");
}

/// The rig's own account, whose auth URL has a port of its own.
async fn account_of(rig: &Rig) -> String {
    rig.start().await.stop().await;
    let name = rig.state_file().file_stem().unwrap().to_string_lossy().into_owned();
    name.replace("account-", "")
}

#[tokio::test]
async fn a_bucket_of_format_1_opens() {
    let size = 2 * MIB + 100;
    let rig = fleet::with_files_of(size).await;
    let root = rig.path(&format!("shared/wme-proxy-{}", account_of(&rig).await));
    let objects: BTreeMap<String, String> =
        serde_json::from_str(&fixture("bucket-1.json")).unwrap();
    for (name, bytes) in objects {
        fs::create_dir_all(root.join(&name).parent().unwrap()).unwrap();
        fs::write(root.join(name), hex::decode(bytes).unwrap()).unwrap();
    }
    let rig = rig.sharing_a_folder();
    let proxy = rig.start().await;
    for range in [10..20, 50..60, 2 * MIB..size] {
        let reply = proxy.get(SNAPSHOT).range(&range).await.holds(&file(1, range));
        assert_eq!(reply.header("content-type"), "binary/octet-stream");
    }
    assert_eq!(downloads::cost(&rig), (0, 0));
    until("the listing", async || proxy.metric("wme_proxy_bucket_bytes").await == 120.0).await;
}

/// Writes a fixture of a hash: its name within the account, and its fields in hex.
fn put_hash(redis: &Redis, name: &str, key: impl Fn(&str) -> String) {
    let stored: Value = serde_json::from_str(&fixture(name)).unwrap();
    let key = key(stored["name"].as_str().unwrap());
    let unhex = "local bytes = ARGV[2]:gsub('..', function(pair) return string.char(tonumber(pair, 16)) end)
        redis.call('HSET', KEYS[1], ARGV[1], bytes)";
    for (field, bytes) in stored["fields"].as_object().unwrap() {
        redis.run::<()>(&["EVAL", unhex, "1", &key, field, bytes.as_str().unwrap()]);
    }
    redis.run::<()>(&["PEXPIRE", &key, &stored["left_ms"].to_string()]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_compressed_lookup_is_stored_as_a_variant_that_earlier_releases_cannot_read() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.sharing_lookups(&redis.url());
    let packed = Fault::Reply(200, vec![("content-encoding", "gzip".into())], b"packed".to_vec());
    rig.sandbox.inject(Host::Api, EARTH, 1, packed);
    let proxy = rig.start().await;
    proxy.get(EARTH).header("accept-encoding", "gzip").await.holds(b"packed");
    until("the entry", async || lookups::entries(&redis).len() == 1).await;
    // It follows the checksum. They know 0, a reply, and 1, a failure.
    assert_eq!(redis.run::<Vec<u8>>(&["HGET", &lookups::entries(&redis)[0], "value"])[4], 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_lookup_of_format_1_opens() {
    let redis = Redis::new().await;
    let rig = Rig::new().await;
    let account = account_of(&rig).await;
    put_hash(&redis, "lookup-1.json", |name| format!("wme-proxy:{account}:{name}"));
    let reply = rig.sharing_lookups(&redis.url()).start().await.get(EARTH).await;
    assert_eq!(reply.text(), r#"[{"name":"from the fixture"}]"#);
    assert_eq!(reply.header("content-type"), "application/json");
    assert!((600..630).contains(&reply.header("age").parse::<u64>().unwrap()));
}

/// The link leads to a port where nothing listens, which is all that the reply can show of it.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_link_of_format_1_opens() {
    let redis = Redis::new().await;
    let (rig, _) = rig().await;
    redis.run::<()>(&["SET", &redis_key("account"), &fixture("account-1-sealed.json")]);
    put_hash(&redis, "link-1.json", redis_key);
    let rig = rig.on(&redis);
    rig.start().await.get(SNAPSHOT).by("search").await.refused(502, "cannot connect");
    assert!(rig.sandbox.seen(Host::Api, "/v2/snapshots").is_empty());
}
