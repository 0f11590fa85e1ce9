//! Clients that admins make and pause through the API, and what a failing store does to them.

use std::fs;

use crate::support::events::flowing;
use crate::support::*;

const CODES: &str = "/v2/codes";

fn roster(rig: &Rig) -> std::path::PathBuf {
    rig.state_file().to_string_lossy().replace("/account-", "/clients-").into()
}

async fn listed(proxy: &Endpoint) -> Value {
    proxy.admin("GET", "clients").await.expect(200).json()["clients"].take()
}

async fn remove_first_key(proxy: &Endpoint, name: &str) {
    let all = listed(proxy).await;
    let client = all.as_array().unwrap().iter().find(|client| client["name"] == name).unwrap();
    let id = client["keys"][0]["id"].as_str().unwrap();
    proxy.admin("DELETE", &format!("clients/{name}/keys/{id}")).await.expect(200);
}

async fn warnings(proxy: &Endpoint) -> String {
    proxy.status().await["warnings"].to_string()
}

#[tokio::test]
async fn a_new_key_works_at_once_within_its_limits_and_after_a_restart() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.get(CODES).await.expect(200);
    let settings =
        json!({"apis": ["metadata", "on_demand"], "budget": {"on_demand": 2, "bytes": "500GB"}});
    let key = proxy.hand_out("search", settings.clone()).await;
    proxy.get(EARTH).bearer(&key).await.expect(200);
    proxy.get(SNAPSHOT).bearer(&key).await.refused(403, "snapshots");
    proxy.get(CODES).await.expect(401);

    let proxy = rig.restart(proxy).await;
    proxy.get(EARTH).bearer(&key).await.expect(200);
    proxy.get(EARTH).bearer(&key).await.refused(429, "budget.on_demand is 2");
    let clients = listed(&proxy).await;
    assert_eq!((&clients[0]["settings"], &clients[0]["stored"]), (&settings, &json!(true)));
    assert!(
        !clients.to_string().contains(&key)
            && !fs::read_to_string(roster(&rig)).unwrap().contains(&key)
    );

    // New settings leave the keys alone.
    proxy.set_client("search", json!({})).await.expect(200);
    proxy.get(EARTH).bearer(&key).await.expect(200);
}

#[tokio::test]
async fn a_key_that_is_removed_or_expires_ends_its_requests_and_no_others() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let first = proxy.hand_out("a", json!({})).await;
    let reply = proxy.order("clients/a/keys", json!({"expires_in": "1h"})).await.expect(200).json();
    let second = reply["key"].as_str().unwrap();
    let stream = flowing(&rig, &proxy, &first).await;
    remove_first_key(&proxy, "a").await;
    assert!(!stream.finish().await.complete);
    proxy.get(CODES).bearer(&first).await.expect(401);

    rig.until_count("open.realtime", 0).await;
    let stream = flowing(&rig, &proxy, second).await;
    rig.advance(secs(3590));
    proxy.get(CODES).bearer(second).await.expect(200);
    rig.advance(secs(10));
    assert!(!stream.finish().await.complete);
    proxy.get(CODES).bearer(second).await.refused(401, "expired");
    assert_eq!(listed(&proxy).await[0]["keys"][0]["expired"], true);
}

#[tokio::test]
async fn a_pause_ends_one_clients_requests_says_why_and_survives_a_restart() {
    let mut rig = Rig::new().await.client("a").client("b");
    let proxy = rig.start().await;
    let stream = flowing(&rig, &proxy, &key("a")).await;
    proxy.order("clients/a/pause", json!({"reason": "it loops"})).await.expect(200);
    assert!(!stream.finish().await.complete);
    proxy.get(CODES).by("b").await.expect(200);
    proxy.get(CODES).by("a").await.refused(403, "(it loops)");

    let proxy = rig.restart(proxy).await;
    proxy.get(CODES).by("a").await.refused(403, "paused client a");
    proxy
        .call("POST", "/v1/login")
        .json(&json!({"password": key("a")}))
        .await
        .refused(403, "paused");
    assert_eq!(proxy.activity().await["clients"][0]["paused"]["by"], "admin.token");
    proxy.order("clients/a/resume", json!({})).await.expect(200);
    proxy.get(CODES).by("a").await.expect(200);
    proxy.order("clients/nobody/pause", json!({})).await.refused(404, "no such client");

    // A pause outlasts the client's section, and so stays in the list.
    proxy.order("clients/a/pause", json!({})).await.expect(200);
    rig.change("clients.a.key", None);
    proxy.until_answer(&key("a"), 401).await;
    assert_has(listed(&proxy).await[0]["problem"].to_string(), "has left the settings");
    proxy.order("clients/a/resume", json!({})).await.expect(200);
    assert_eq!(listed(&proxy).await[0]["name"], "b");
}

#[tokio::test]
async fn a_stored_client_is_held_to_the_rules_of_the_settings() {
    let rig = Rig::new().await.client("file");
    let proxy = rig.start().await;
    let hash_of = |name| serde_json::from_str::<Value>(&hashes(&[name])).unwrap();
    for (body, words) in [
        (json!({"rate": 0}), "clients.a.rate (from the admin API) must be requests a second"),
        (json!({"apis": ["all of them"]}), "must list any of"),
        (json!({"redeliver": "25h"}), "at most 24h"),
        (json!({"budget": {"on_demand": -1}}), "whole number"),
        (json!({"budget": {"ondemand": 1}}), "budget.on_demand"),
        (json!({"rate": {}}), "are only"),
        (json!({"rate": null}), "leave it out"),
        (json!({"issuer": "idp"}), "both issuer and subject"),
        (json!({"key": key("a")}), "add-key"),
        (json!({"key_file": "proxy.toml"}), "add-key"),
    ] {
        proxy.set_client("a", body).await.refused(422, words);
    }
    proxy.set_client("a.b", json!({})).await.refused(422, "a name is");
    assert_eq!(listed(&proxy).await.as_array().unwrap().len(), 1);

    // A key that exists can be brought along, but not by two clients.
    proxy.set_client("z", json!({"key_sha256": hash_of("z")})).await.expect(200);
    proxy
        .set_client("a", json!({"key_sha256": hash_of("z")}))
        .await
        .refused(409, "same key as clients.z");
    proxy
        .set_client("a", json!({"key_sha256": hash_of("file")}))
        .await
        .refused(409, "same key as clients.file");
    proxy
        .set_client("a", json!({"issuer": "idp", "subject": "a"}))
        .await
        .refused(409, "[issuers.NAME]");
    proxy.get(CODES).by("z").await.expect(200);
}

#[tokio::test]
async fn a_name_in_the_settings_wins_and_both_kinds_count_towards_the_limit() {
    let mut rig = Rig::new().await;
    let proxy = rig.start().await;
    let stored = proxy.hand_out("a", json!({})).await;
    rig.change("clients.a.key", Some(&key("a")));
    proxy.until_answer(&key("a"), 200).await;
    proxy.get(CODES).bearer(&stored).await.expect(401);
    assert_has(warnings(&proxy).await, "stored client a is not in force");
    for (method, route) in
        [("PUT", "clients/a"), ("DELETE", "clients/a"), ("POST", "clients/a/keys")]
    {
        proxy.admin(method, route).await.refused(409, "defined in the settings");
    }

    let id = listed(&proxy).await[1]["keys"][0]["id"].take();
    proxy.admin("DELETE", &format!("clients/a/keys/{}", id.as_str().unwrap())).await.expect(200);
    assert_eq!(listed(&proxy).await[1]["keys"], json!([]));

    rig.env.extend(
        (0..998).map(|at| (format!("WME_PROXY__CLIENTS__C{at}__KEY_SHA256"), "[]".to_owned())),
    );
    let proxy = rig.restart(proxy).await;
    proxy.set_client("last", json!({})).await.expect(200);
    proxy.set_client("too-many", json!({})).await.refused(409, "1000 clients");
    proxy.set_client("last", json!({"rate": 1})).await.expect(200);
}

#[tokio::test]
async fn removing_the_last_client_or_losing_the_document_never_opens_the_proxy() {
    let mut rig = Rig::new().await;
    let proxy = rig.start().await;
    let key = proxy.hand_out("a", json!({})).await;
    proxy.admin("DELETE", "clients/a").await.expect(200);
    proxy.get(CODES).bearer(&key).await.expect(401);
    let proxy = rig.restart(proxy).await;
    proxy.get(CODES).await.expect(401);
    assert_has(warnings(&proxy).await, "There is no client");

    // Only the settings can open it again.
    rig.change("server.allow_anonymous", Some("true"));
    proxy.until_answer("", 200).await;
    proxy.hand_out("b", json!({})).await;
    proxy.admin("DELETE", "clients/b").await.refused(409, "would let everyone in");
    proxy.stop().await;

    fs::write(roster(&rig), "{").unwrap();
    let proxy = rig.start().await;
    proxy.get(CODES).await.refused(503, "cannot be read");
    proxy.set_client("c", json!({})).await.refused(503, "is corrupt");
    fs::remove_file(roster(&rig)).unwrap();
    proxy.until_answer("", 401).await;
    assert_has(warnings(&proxy).await, "are gone from the store");
}

#[tokio::test]
async fn stored_clients_are_enough_to_listen_beyond_loopback() {
    let rig = Rig::new().await;
    rig.start().await.hand_out("a", json!({})).await;
    rig.set("server.listen", "0.0.0.0:0").run(&["check"], "").await.says("server.listen");
}

#[tokio::test]
async fn a_change_that_cannot_be_stored_fails_and_changes_nothing() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let key = proxy.hand_out("a", json!({})).await;
    let obstacle = rig.obstruct(roster(&rig));
    proxy.order("clients/a/pause", json!({})).await.refused(503, "could not be stored");
    proxy.get(CODES).bearer(&key).await.expect(200);
    fs::remove_dir(obstacle).unwrap();

    fs::remove_file(roster(&rig)).unwrap();
    until("it is written back", async || roster(&rig).exists()).await;
    rig.restart(proxy).await.get(CODES).bearer(&key).await.expect(200);
}

#[tokio::test]
async fn a_new_state_key_seals_the_clients_anew() {
    let mut rig = Rig::new().await.set("state.key", "the first key, long enough");
    let proxy = rig.start().await;
    let key = proxy.hand_out("a", json!({})).await;
    let sealed = fs::read(roster(&rig)).unwrap();
    rig.change("state.key", Some("the second key, long enough"));
    until("it is sealed anew", async || fs::read(roster(&rig)).unwrap() != sealed).await;
    rig.restart(proxy).await.get(CODES).bearer(&key).await.expect(200);
}

#[tokio::test]
async fn a_client_reads_its_own_use_in_upstreams_shape() {
    let rig = Rig::new().await.client("b");
    let [first, second] = [rig.start().await, rig.start().await];
    let key = first
        .hand_out("a", json!({"apis": ["on_demand", "snapshots"], "budget": {"on_demand": 5}}))
        .await;
    for (path, key) in [(EARTH, &key), (EARTH, &key), (SNAPSHOT, &key), (EARTH, &self::key("b"))] {
        first.get(path).bearer(key).await.expect(200);
    }
    first.usage().await;
    second.until_answer(&key, 403).await;
    let user = second.call("POST", "/v1/get-user").bearer(&key).await.expect(200).json();
    let upstreams = rig.direct().await.call(Host::Auth, "POST", "/v1/get-user").await.json();
    assert!(upstreams.as_object().unwrap().keys().all(|name| user.get(name).is_some()), "{user}");
    let names = [
        "username",
        "ondemand_requests_count",
        "ondemand_limit",
        "snapshot_requests_count",
        "snapshot_limit",
    ];
    assert_eq!(json!(names.map(|name| &user[name])), json!(["a", 2, 5, 1, null]));
    assert!(
        user["apis"].to_string().contains("/v2/snapshots")
            && !user["apis"].to_string().contains("/v2/batches")
    );
    second.call("POST", "/v1/get-user").await.expect(401);

    second.set_client("a", json!({"rate": 0.01})).await.expect(200);
    second.call("POST", "/v1/get-user").bearer(&key).await.expect(200);
    second.call("POST", "/v1/get-user").bearer(&key).await.refused(429, "over its rate");
}

#[tokio::test]
async fn the_commands_manage_a_client_and_the_audit_has_no_key() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    let client = async |words: &str| {
        rig.run(&Vec::from_iter(format!("admin client {words}").split(' ')), "").await
    };
    client("set a apis=metadata rate=5 budget.on_demand=3").await.says("The client is stored");
    client("set a budget.bytes=500GB rate=")
        .await
        .says("a (stored) apis=metadata budget.bytes=500GB budget.on_demand=3\n");
    client("set a rte=").await.fails(1, "are only");
    let made = client("add-key a --expires-in 90d").await.says("wmep_");
    let (key, id) = (made.out.trim(), &made.err.split("the id ").nth(1).unwrap()[..12]);
    proxy.get(CODES).bearer(key).await.expect(200);
    client("pause a --reason loops").await.says("paused by admin.token");
    client("resume a").await.says("may go on");
    client("list").await.says(&format!("key {id}, made at"));
    client(&format!("remove-key a {key}")).await.fails(1, "no key with that id");
    client(&format!("remove {key}")).await.fails(1, "no such client");
    client(&format!("remove-key a {id}")).await.says("The key is removed");
    client("remove a").await.says("no client");

    until("the audit", async || proxy.lines("audit").len() == 10).await;
    let said =
        |line: &Value| json!([line["method"], line["action"], line["object"], line["outcome"]]);
    let lines = Vec::from_iter(proxy.lines("audit").iter().map(said));
    assert_has(lines[1][2].as_str().unwrap(), "500GB");
    assert_eq!(lines[3], json!(["POST", "clients/a/keys", id, "ok"]));
    assert_eq!(lines[9], json!(["DELETE", "clients/a", null, "ok"]));
    assert!(!proxy.log().contains(key));
}

#[tokio::test]
async fn of_two_commands_that_set_one_client_at_once_none_is_lost_silently() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    let version = proxy.set_client("a", json!({})).await.json()["version"].take();
    let put = |rate: u64| {
        let call = proxy.admin("PUT", "clients/a").header("if-match", &version.to_string());
        call.json(&json!({"rate": rate}))
    };
    put(1).await.expect(200);
    put(2).await.refused(409, "has just changed");
    for round in 0..5 {
        let changes =
            ["on_demand", "snapshots", "chunks"].map(|quota| format!("budget.{quota}={round}"));
        let set =
            async |change: &String| rig.run(&["admin", "client", "set", "a", change], "").await;
        let outputs = join_all(changes.iter().map(set)).await;
        let list = rig.run(&["admin", "client", "list"], "").await.out;
        for (change, output) in changes.iter().zip(outputs) {
            assert_ne!(
                list.contains(change),
                output.err.contains("try again"),
                "{change} in {list}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_new_replica_on_a_redis_that_was_just_emptied_is_not_open() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    let running = rig.start().await;
    let key = running.hand_out("a", json!({})).await;
    let rig = rig.set("state.dir", "new");
    redis.run::<()>(&["FLUSHALL"]);
    let new = rig.start().await;
    new.get(CODES).await.expect(401);
    new.get(CODES).bearer(&key).await.expect(200);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn changes_on_three_replicas_at_once_all_count_everywhere() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    let replicas = rig.start_many(3).await;
    let make = async |at: usize| {
        let key = replicas[at % 3].hand_out(&format!("c{at}"), json!({})).await;
        replicas[at % 3].get(CODES).bearer(&key).await.expect(200);
        key
    };
    let keys = join_all((0..12).map(make)).await;
    for (replica, key) in
        replicas.iter().flat_map(|replica| keys.iter().map(move |key| (replica, key)))
    {
        replica.until_answer(key, 200).await;
    }
    let stream = flowing(&rig, &replicas[1], &keys[0]).await;
    replicas[0].order("clients/c0/pause", json!({})).await.expect(200);
    assert!(!stream.finish().await.complete);
    replicas[2].until_answer(&keys[0], 403).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_fails_forgets_or_is_forged_lets_nobody_new_in() {
    let mut redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    let replicas = rig.start_many(3).await;
    let (kept, removed) =
        (replicas[0].hand_out("a", json!({})).await, replicas[0].hand_out("b", json!({})).await);
    let name = redis.run::<Vec<String>>(&["KEYS", "*:clients"]).remove(0);
    let stale: String = redis.run(&["GET", &name]);
    remove_first_key(&replicas[0], "b").await;
    let holds = async |replicas: &[Proxy]| {
        for replica in replicas {
            replica.until_answer(&removed, 401).await;
            replica.until_answer(&kept, 200).await;
            replica.get(CODES).await.expect(401);
        }
    };
    redis.run::<()>(&["SET", &name, &stale]);
    until("it is restored", async || redis.run::<String>(&["GET", &name]) != stale).await;
    holds(&replicas).await;

    let mut forged: Value = serde_json::from_str(&stale).unwrap();
    forged.as_object_mut().unwrap().remove("sealed");
    forged["record"] = json!({"clients": {}, "has_had_clients": false});
    redis.run::<()>(&["SET", &name, &forged.to_string()]);
    all_become(&replicas, "degraded").await;

    redis.stop();
    replicas[1].set_client("c", json!({})).await.refused(503, "could not be stored");
    holds(&replicas).await;
    let late = rig.start().await;
    late.get(CODES).await.expect(503);
    redis.start().await;
    holds(std::slice::from_ref(&late)).await;

    join_all(replicas.into_iter().chain([late]).map(Proxy::stop)).await;
    redis.run::<()>(&["FLUSHALL"]);
    rig.start().await.get(CODES).await.expect(401);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_folders_clients_and_pauses_are_carried_over_to_redis_once() {
    let (redis, rig) = (Redis::new().await, Rig::new().await.client("file"));
    let proxy = rig.start().await;
    let key = proxy.hand_out("a", json!({})).await;
    proxy.order("clients/file/pause", json!({})).await.expect(200);
    let rig = rig.on(&redis);
    let proxy = rig.restart(proxy).await;
    let elsewhere = rig.set("state.dir", "other");
    let other = elsewhere.start().await;
    other.get(CODES).bearer(&key).await.expect(200);
    other.get(CODES).by("file").await.refused(403, "paused");

    // The folder's copy must not bring back a key that was removed since.
    remove_first_key(&other, "a").await;
    join_all([proxy.stop(), other.stop()]).await;
    redis.run::<()>(&["FLUSHALL"]);
    elsewhere.set("state.dir", "state").start().await.get(CODES).bearer(&key).await.expect(401);
}
