//! Listing the caches, and evicting one path from them.

use crate::support::downloads::{caching, cost};
use crate::support::*;

const OTHER: &str = "/v2/snapshots/other/download";

async fn evict(proxy: &Endpoint, path: &str) {
    proxy.admin("DELETE", &format!("cache?path={path}")).await.expect(200);
}

async fn until_listed(proxy: &Endpoint, paths: &[&str]) -> Value {
    let list = async || proxy.admin("GET", "cache").await.expect(200).json();
    until(&format!("{paths:?} are listed"), async || {
        let files = list().await["files"].take();
        let whole = |file: &Value| {
            if file["held"] == file["size"] { file["path"].clone() } else { Value::Null }
        };
        Value::from_iter(files.as_array().unwrap().iter().map(whole)) == json!(paths)
    })
    .await;
    list().await
}

/// Says how many of the requests went upstream.
async fn look_up_variants(rig: &Rig, proxy: &Endpoint) -> u64 {
    let before = rig.sandbox.count("counted.ondemand");
    for target in
        ["/v2/articles/C++", "/v2/articles/C%2B%2B?limit=2", "/v2/articles/C++?limit=1", EARTH]
    {
        proxy.get(target).await.expect(200);
    }
    proxy.call("POST", "/v2/articles/C++").json(&json!({"limit": 3})).await.expect(200);
    rig.sandbox.count("counted.ondemand") - before
}

#[tokio::test]
async fn a_lookup_is_evicted_in_all_its_variants_and_alone() {
    let rig = Rig::new().await.set("cache.on_demand_ttl", "1h");
    let proxy = rig.spawn().await;
    let entries = async || until_listed(&proxy, &[]).await["lookups"]["entries"].take();
    assert_eq!((look_up_variants(&rig, &proxy).await, entries().await), (5, json!(5)));
    for spelling in ["/v2/articles/C++", "%2Fv2%2Farticles%2FC%2B%2B", "/v2/articles/C%252B%252B"] {
        evict(&proxy, spelling).await;
        assert_eq!(entries().await, 1);
        assert_eq!(
            (look_up_variants(&rig, &proxy).await, look_up_variants(&rig, &proxy).await),
            (4, 0)
        );
    }
    for (query, status) in [
        ("path=", 422),
        ("path=Earth", 422),
        ("paht=/v2/codes", 422),
        ("path=/v2/snapshots/a", 404),
    ] {
        proxy.admin("DELETE", &format!("cache?{query}")).await.expect(status);
    }
    rig.run(&["admin", "cache"], "").await.says("5 lookups in memory");
    rig.run(&["admin", "clear-cache", "--path", "/v2/articles/C++"], "").await.says("evicted");
    assert_eq!(entries().await, 1);
    until("the audit", async || {
        proxy.lines("audit").last().unwrap()["object"] == "/v2/articles/C++"
    })
    .await;
}

#[tokio::test]
async fn a_file_is_listed_and_evicted_while_its_running_download_finishes() {
    let size = 32 * MIB;
    for rig in [caching(size).await, fleet::with_files_of(size).await.sharing_a_folder()] {
        let proxy = rig.start().await;
        let with_query = format!("{SNAPSHOT}?a=1");
        for target in [SNAPSHOT, &with_query, OTHER] {
            proxy.get(target).await.expect(200);
        }
        let listed = until_listed(&proxy, &[SNAPSHOT, SNAPSHOT, OTHER]).await["files"][0].take();
        assert_eq!(
            listed["version"],
            proxy.call("HEAD", SNAPSHOT).await.header("etag").trim_matches('"')
        );
        assert!(listed["size"] == size && listed["last_used_at"].is_string());
        rig.until_all_is_closed().await;

        let mut running = proxy.get(SNAPSHOT).open().await;
        running.read_at_least(1).await;
        until("it is open", async || {
            rig.files_below("shared", ".open-").len() == usize::from(listed["level"] == "bucket")
        })
        .await;
        evict(&proxy, SNAPSHOT).await;
        until_listed(&proxy, &[OTHER]).await;
        running.finish().await.holds(&file(1, 0..size));
        assert_eq!(cost(&rig), (3, 3 * size));
        until("the room is free", async || {
            ["cache", "shared"].iter().flat_map(|it| rig.files_below(it, ".json")).count() == 1
        })
        .await;

        for target in [SNAPSHOT, &with_query, OTHER] {
            proxy.get(target).await.holds(&file(1, 0..size));
        }
        assert_eq!(cost(&rig), (5, 5 * size));
        // What was fetched after the eviction stays.
        let proxy = rig.restart(proxy).await;
        until_listed(&proxy, &[SNAPSHOT, SNAPSHOT, OTHER]).await;
        proxy.get(SNAPSHOT).await.expect(200);
        assert_eq!(cost(&rig), (5, 5 * size));
    }
}

#[tokio::test]
async fn a_chunk_is_evicted_by_either_name_also_from_a_replica_that_was_down() {
    let chunk = "/v2/snapshots/a/chunks/a_chunk_0/download";
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    proxy.get(chunk).await.expect(200);
    proxy.get(OTHER).await.expect(200);
    proxy.stop().await;
    let rig = rig.set("downloads.cache_dir", "elsewhere");
    let other = rig.start().await;
    evict(&other, "/v2/snapshots/a/chunks/0/download").await;
    let rig = rig.set("downloads.cache_dir", "cache");
    let proxy = rig.restart(other).await;
    until_listed(&proxy, &[OTHER]).await;
}

#[tokio::test]
async fn the_command_sends_no_path_to_a_release_that_would_empty_its_caches() {
    let mut rig = Rig::new().await;
    let status =
        Fault::Reply(200, vec![], json!({"username": Sandbox::USERNAME}).to_string().into());
    rig.sandbox.inject(Host::Api, "/admin/status", ALWAYS, status);
    rig.env.insert("WME_PROXY__ADMIN__TOKEN".into(), ADMIN_TOKEN.into());
    let words = ["admin", "--url", &rig.sandbox.url(Host::Api), "clear-cache", "--path", EARTH];
    rig.run(&words, "").await.fails(1, "too old");
    assert!(rig.sandbox.seen(Host::Api, "/admin/cache").is_empty());
}

#[tokio::test]
async fn an_eviction_that_cannot_be_stored_says_so() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.obstruct(rig.state_file());
    proxy.admin("DELETE", "cache?path=/v2/codes").await.refused(503, "could not be stored");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_eviction_reaches_every_level_of_three_replicas() {
    let redis = Redis::new().await;
    let mut rig =
        fleet::with_files_of(MIB).await.on(&redis).sharing_lookups(&redis.url()).sharing_a_folder();
    let mut replicas = Vec::new();
    for folder in ["a", "b", "c"] {
        rig.env.insert(
            "WME_PROXY__DOWNLOADS__CACHE_DIR".into(),
            rig.path(folder).display().to_string(),
        );
        replicas.push(rig.start().await);
    }
    let use_all = async || {
        let mut paid = 0;
        for replica in &replicas {
            paid += look_up_variants(&rig, replica).await;
            replica.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
            rig.until_all_is_closed().await;
        }
        paid
    };
    assert_eq!((use_all().await, cost(&rig)), (5, (1, MIB)));
    let listed = until_listed(&replicas[0], &[SNAPSHOT; 4]).await;
    assert_eq!(
        listed["files"].as_array().unwrap().iter().filter(|it| it["level"] == "disk").count(),
        3
    );

    evict(&replicas[0], SNAPSHOT).await;
    evict(&replicas[1], "/v2/articles/C++").await;
    until("all have evicted", async || {
        until_listed(&replicas[2], &[]).await["lookups"]["entries"] == 3
    })
    .await;
    assert_eq!((use_all().await, cost(&rig)), (4, (2, 2 * MIB)));
}
