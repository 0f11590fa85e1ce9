//! The demo, and the archives and listings that it serves.

use std::io::Read;

use crate::support::*;

async fn demo(rig: &Rig) -> Process {
    let demo = rig.launch(rig.command(&["demo"])).await;
    demo.until_logged("SIMULATION").await;
    demo
}

/// The records in each file of a .tar.gz.
fn unpack(archive: &[u8]) -> Vec<Vec<Value>> {
    let mut archive = tar::Archive::new(flate2::read::GzDecoder::new(archive));
    let read = |mut file: tar::Entry<_>| {
        let name = file.path().unwrap().display().to_string();
        assert!(name.ends_with(".ndjson") && !name.contains('/'), "{name}");
        let mut text = String::new();
        file.read_to_string(&mut text).unwrap();
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    archive.entries().unwrap().map(Result::unwrap).map(read).collect()
}

/// The listing of the hour that began this many hours before the present one.
fn batches(rig: &Rig, ago: u64) -> String {
    let time = jiff::Timestamp::try_from(rig.sandbox.now() - hours(ago)).unwrap();
    time.strftime("/v2/batches/%F/%H").to_string()
}

#[tokio::test]
async fn the_demo_serves_an_article_without_an_account_and_leaves_no_tokens() {
    let rig =
        Rig::new().await.unset("account.username").unset("account.password").unset("admin.token");
    let mut demo = demo(&rig).await;
    assert_eq!(demo.get(EARTH).await.expect(200).json()[0]["name"], "Earth");
    rig.run(&["admin", "usage"], "").await.says("anonymous");
    demo.terminate().await;
    assert_eq!(
        (rig.sandbox.count("connections.auth"), rig.files("state", "")),
        (0, vec![rig.path("state/admin-token")])
    );
}

#[tokio::test]
async fn the_demo_shows_named_services_and_the_download_cache() {
    let rig = Rig::new().await;
    let demo = demo(&rig).await;
    let traffic = demo.lines("request");
    assert!(traffic.iter().all(|line| line["status"] == 200 || line["status"] == 206));
    let usage = rig.run(&["admin", "usage"], "").await;
    usage.says("search").says("analytics").says("training").says("alerts");
    let reply = demo.get(SNAPSHOT).await.expect(200);
    assert_has(reply.header("cache-status"), "hit");

    demo.get(SNAPSHOT).bearer("demo-key-search").await.refused(403, "clients.search.apis");
    demo.get(SNAPSHOT).bearer("any token").await.expect(200);
    for (password, token) in [("demo-key-search", "demo-key-search"), ("mine", "anonymous")] {
        let login = demo.call("POST", "/v1/login").json(&json!({"password": password}));
        assert_eq!(login.await.expect(200).json()["access_token"], token);
    }
}

#[tokio::test]
async fn the_demo_uses_the_configured_cache_folder_and_spares_what_is_in_it() {
    let rig = Rig::new().await.set("downloads.cache_dir", "cache");
    let real = rig.start().await;
    real.get(SNAPSHOT).await.expect(200);
    real.stop().await;
    let mut before = rig.files("cache", "");
    let mut demo = demo(&rig).await;
    assert!(!rig.files("cache/wme-proxy-demo", ".data").is_empty());
    rig.run(&["admin", "clear-cache"], "").await.says("");
    demo.terminate().await;
    let mut after = rig.files("cache", "");
    before.sort();
    after.sort();
    assert_eq!(after, before);
}

#[tokio::test]
async fn clients_in_the_settings_replace_the_demos_own() {
    let mut rig = Rig::new().await.set("downloads.redirects", "pass");
    let demo = demo(&rig).await;
    demo.get(SNAPSHOT).await.expect(307);
    rig.change("clients.mine.key", Some(&key("mine")));
    demo.until_answer("demo-key-search", 401).await;
    demo.get(EARTH).await.expect(401);
    demo.get(EARTH).by("mine").await.expect(200);
}

#[tokio::test]
async fn every_listed_download_is_the_archive_that_its_record_describes() {
    let rig = Rig::with(Options::default()).await;
    // A busy hour, after the day's snapshot.
    rig.advance_to_next_month();
    rig.advance(hours(2));
    (0..600).for_each(|_| rig.sandbox.change());
    rig.advance(hours(1));
    let proxy = rig.start().await;
    let batches = &batches(&rig, 1)["/v2/".len()..];
    let german = json!({"filters": [{"field": "in_language.identifier", "value": "de"}]});
    for (listing, filter, member) in [
        ("snapshots", &german, "article_body"),
        ("snapshots/dewiki_namespace_0/chunks", &german, "article_body"),
        ("snapshots/structured-contents", &german, "sections"),
        ("snapshots/structured-contents/dewiki_namespace_0/chunks", &german, "infoboxes"),
        (batches, &german, "article_body"),
        ("snapshots/wikidata", &json!({}), "entity"),
        (&format!("{batches}/wikidata"), &json!({}), "entity"),
    ] {
        let listed = proxy.call("POST", &format!("/v2/{listing}")).json(filter).await.expect(200);
        let records = listed.json().as_array().unwrap().clone();
        assert!(!records.is_empty(), "{listing}");
        for record in records {
            let path = format!("/v2/{listing}/{}", record["identifier"].as_str().unwrap());
            assert_eq!(proxy.get(&path).await.expect(200).json(), record);
            let head = proxy.call("HEAD", &format!("{path}/download")).await.expect(200);
            let file = proxy.get(&format!("{path}/download")).await.expect(200);
            assert_eq!(head.header("etag"), record["version"].to_string());
            assert_eq!(head.header("content-length"), file.bytes.len().to_string());
            assert_eq!(record["size"]["value"], file.bytes.len() as f64 / 1e6);
            let lines = unpack(&file.bytes).concat();
            let never_changes = path == format!("/v2/{batches}/wikidata/properties");
            assert!(lines.len() >= 10 || never_changes, "{path}");
            for line in lines {
                assert_eq!(line[member].is_null(), line["event"]["type"] == "delete", "{line}");
                assert!(line["name"].is_string(), "{line}");
                // The Python SDK skips an article whose date has a fraction.
                assert!(!line["date_modified"].as_str().unwrap().contains('.'), "{line}");
                assert_eq!(line["namespace"], record["namespace"]);
            }
        }
    }
}

#[tokio::test]
async fn a_snapshot_holds_what_its_chunks_hold() {
    let rig = Rig::with(Options::default()).await;
    let proxy = rig.start().await;
    let path = "/v2/snapshots/afwikibooks_namespace_0";
    let download = async |rest: &str| proxy.get(&format!("{path}{rest}/download")).await;
    let record = proxy.get(path).await.expect(200).json();
    assert_eq!([&record["name"], &record["in_language"]["identifier"]], ["Wikibooks", "af"]);
    let mut parts = Vec::new();
    for (number, name) in record["chunks"].as_array().unwrap().iter().enumerate() {
        let by_name = download(&format!("/chunks/{}", name.as_str().unwrap())).await.expect(200);
        download(&format!("/chunks/{number}")).await.holds(&by_name.bytes);
        parts.extend(unpack(&by_name.bytes));
    }
    let whole = download("").await.expect(200);
    assert_eq!((parts.len(), &unpack(&whole.bytes)), (3, &parts));
    download("/chunks/3").await.expect(404);

    rig.sandbox.replace_files();
    rig.advance(secs(120));
    let newer = download("").await.expect(200);
    assert!(newer.bytes != whole.bytes && newer.header("etag") != whole.header("etag"));
}

#[tokio::test]
async fn a_batch_exists_for_two_days_after_its_hour_and_a_snapshot_is_made_each_day() {
    let rig = Rig::with(Options::default()).await;
    rig.advance_to_next_month();
    rig.advance(hours(2));
    let proxy = rig.start().await;
    for (ago, status) in [(0, 404), (1, 200), (48, 200), (49, 404)] {
        proxy.get(&batches(&rig, ago)).await.expect(status);
        proxy.get(&(batches(&rig, ago) + "/frwiki_namespace_0/download")).await.expect(status);
    }
    for (wait, day) in [(0, "01"), (23, "01"), (1, "02")] {
        rig.advance(hours(wait));
        let snapshot = proxy.get("/v2/snapshots/dewiki_namespace_0").await.json();
        assert_has(snapshot["date_modified"].to_string(), &format!("-{day}T01:30:00Z"));
    }
}

#[tokio::test]
async fn an_odd_name_makes_an_archive_that_is_safe_to_unpack() {
    let rig = Rig::with(Options::default()).await;
    let proxy = rig.start().await;
    for name in ["%E6%9D%B1%E4%BA%AC", "..x", "a_namespace_-1", &"long".repeat(100)] {
        let file = proxy.get(&format!("/v2/snapshots/{name}/download")).await.expect(200);
        assert_eq!(unpack(&file.bytes).len(), 3);
    }
    proxy.get("/v2/snapshots/x/chunks/4294967295/download").await.expect(404);
}

#[tokio::test]
async fn wikidata_and_missing_things_are_as_upstream_describes_them() {
    let rig = Rig::with(Options::default()).await;
    let proxy = rig.start().await;
    let properties = proxy.get("/v2/snapshots/wikidata/properties/download").await.expect(200);
    let properties = unpack(&properties.bytes).concat();
    assert!(properties.iter().any(|line| line["entity"]["identifier"] == "P1"));
    let item = proxy.get("/v2/wikidata/items/Q42").await.expect(200).json();
    assert!(item["identifier"].is_u64() && item["entity"]["type"] == "item");
    assert!(proxy.get("/v2/wikidata/labels/Q42").await.json()["en"].is_string());
    for path in ["snapshots/Missing", "snapshots/Missing/chunks", "wikidata/items/Missing"] {
        proxy.get(&format!("/v2/{path}")).await.expect(404);
    }
    let form = format!("username={}&password={}", Sandbox::USERNAME, Sandbox::PASSWORD);
    request("POST", &rig.sandbox.url(Host::Auth), "/v1/login").body(form).await.expect(200);
}
