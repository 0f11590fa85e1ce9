//! Who is using the account right now, and the figures of a fleet.

use crate::support::events::seated;
use crate::support::*;

async fn until_replicas(proxy: &Endpoint, states: Value) {
    until("the replicas", async || {
        let activity = proxy.activity().await;
        let mut found = Vec::from_iter(
            activity["replicas"].as_array().unwrap().iter().map(|it| it["state"].clone()),
        );
        found.sort_by_key(Value::to_string);
        json!(found) == states
    })
    .await;
}

async fn every_replica_shows_what_all_run(rig: Rig) {
    let mut replicas = rig.start_many(3).await;
    let caller = seated(
        &replicas[0],
        replicas[0].get("/v2/articles?fields=name&secret=hunter2").by("alerts"),
    )
    .await;
    let mut download = replicas[1].get(SNAPSHOT).by("indexer").open().await;
    download.read_at_least(MIB as usize).await;
    for replica in &replicas {
        replica.get(EARTH).by("alerts").await.expect(200);
    }
    for replica in &replicas {
        until("all is listed", async || {
            let activity = replica.activity().await;
            let sent = activity["requests"][0]["bytes"].as_u64();
            (&activity["running"], &activity["recent"]["requests"]) == (&json!(2), &json!(3))
                && sent >= Some(MIB)
        })
        .await;
    }
    let activity = replicas[2].activity().await;
    let (requests, clients) = (&activity["requests"], &activity["clients"]);
    let facts = |at: usize| ["client", "api", "path"].map(|name| &requests[at][name]);
    assert_eq!(
        json!([facts(0), facts(1)]),
        json!([["indexer", "snapshots", SNAPSHOT], ["alerts", "realtime", STREAM]])
    );
    assert!(
        requests[0]["replica"]
            .as_str()
            .unwrap()
            .ends_with(replicas[1].service.rsplit(':').next().unwrap())
    );
    assert!(!activity.to_string().contains("hunter2"));
    assert!(clients[0]["name"] == "indexer" && clients[0]["upstream_bytes"].as_u64() >= Some(MIB));
    assert_eq!(
        json!(["name", "running", "requests"].map(|name| &clients[1][name])),
        json!(["alerts", 1, 3])
    );

    caller.abort();
    drop(download);
    until("they have ended", async || replicas[2].activity().await["running"] == 0).await;
    // One that stops says so, and one that dies does not look well.
    replicas.remove(0).stop().await;
    assert_eq!(replicas[1].activity().await["replicas"].as_array().unwrap().len(), 2);
    drop(replicas.remove(0));
    until_replicas(&replicas[0], json!(["ready", null])).await;
    rig.advance(secs(301));
    assert_eq!(replicas[0].activity().await["clients"], json!([]));
}

async fn with_large_files() -> Rig {
    fleet::with_files_of(1 << 30).await.client("alerts").client("indexer")
}

#[tokio::test]
async fn three_processes_on_a_folder_show_what_all_run() {
    every_replica_shows_what_all_run(with_large_files().await).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn three_replicas_on_redis_show_what_all_run() {
    let redis = Redis::new().await;
    every_replica_shows_what_all_run(with_large_files().await.on(&redis)).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn without_redis_the_activity_says_that_it_is_incomplete() {
    let mut redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    let replicas = rig.start_many(2).await;
    until_replicas(&replicas[0], json!(["ready", "ready"])).await;
    redis.stop();
    assert_has(replicas[0].activity().await["incomplete"].to_string(), "other replicas");
}

#[tokio::test]
async fn a_lookup_is_listed_while_it_waits_for_upstream() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, EARTH, ALWAYS, Fault::Hang);
    let caller = tokio::spawn(proxy.get(EARTH).open());
    until("it is listed", async || proxy.activity().await["requests"][0]["path"] == EARTH).await;
    caller.abort();
    until("it has ended", async || proxy.activity().await["running"] == 0).await;
}

#[tokio::test]
async fn the_list_is_bounded_and_the_count_is_not() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    let _callers = Vec::from_iter((0..105).map(|_| tokio::spawn(proxy.get(STREAM).open())));
    until("all run", async || proxy.activity().await["running"] == 105).await;
    assert_eq!(proxy.activity().await["requests"].as_array().unwrap().len(), 100);
    rig.run(&["admin", "activity"], "")
        .await
        .says("105 requests running; these are the 100 largest");
}

#[tokio::test]
async fn the_quota_has_the_other_replicas_requests_and_each_quota_ranks_the_clients() {
    let rig = Rig::new().await.client("search").client("indexer").client("batches");
    rig.advance_to_next_month();
    let [busy, idle] = [rig.start().await, rig.start().await];
    assert_eq!(idle.usage().await["quota"]["on_demand"]["used"], 0);
    for _ in 0..55 {
        busy.get(EARTH).by("search").await.expect(200);
    }
    for number in 0..3 {
        busy.get(&downloads::snapshot(number)).by("indexer").range(&(0..10)).await.expect(206);
    }
    busy.get("/v2/snapshots/a/chunks/0/download").by("indexer").range(&(0..10)).await.expect(206);
    busy.get("/v2/batches/2026-01-01/00/a/download").by("batches").await.expect(200);
    busy.usage().await;
    let usage = idle.usage().await;
    assert_eq!(usage["quota"]["on_demand"], json!({"used": 55, "limit": 50_000}));
    assert_eq!(usage["clients"]["indexer"]["quota"], json!({"snapshots": 3, "chunks": 1}));
    assert_eq!(usage["ranking"], json!(["indexer", "search", "batches"]));

    rig.sandbox.set_plan(Plan::Paid);
    rig.advance(secs(61));
    assert_eq!(idle.usage().await["ranking"][0], "batches");
}

#[tokio::test]
async fn a_suspension_names_its_admin_and_a_reader_is_sent_to_one_who_may_end_it() {
    let rig = Rig::new().await.set("admins.rita.key", &key("rita"));
    let rig = rig.set("admins.walt.key", &key("walt")).set("admins.walt.role", "write");
    let proxy = rig.start().await;
    proxy
        .admin("POST", "token-revoke")
        .by("walt")
        .json(&json!({"suspend": true}))
        .await
        .expect(200);
    let proxy = rig.restart(proxy).await;
    let status = proxy.admin("GET", "status").by("rita").await.json();
    assert!(status["suspended_by"] == "walt" && status["suspended_at"].is_string(), "{status}");
    assert_eq!(status["advice"], "An admin suspended the proxy; an admin who may write ends that.");
    assert_has(proxy.status().await["advice"].to_string(), "`wme-proxy admin login`");
    assert!(!proxy.get(EARTH).await.expect(503).text().contains("walt"));
    assert_eq!(proxy.order("login", json!({})).await.json()["suspended_by"], Value::Null);
}
