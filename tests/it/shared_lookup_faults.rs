//! Shared lookups while Redis or a replica fails.

use rustix::process::Signal;

use crate::support::downloads::HIT;
use crate::support::fleet::*;
use crate::support::lookups::*;
use crate::support::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn entries_may_be_evicted_or_spoiled_at_any_time() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(4).await;
    let article = replicas[0].get(EARTH).await.bytes;
    let harms: [&[&str]; 3] = [&["HSET", "value", "junk"], &["SET", "junk"], &["DEL"]];
    for (replica, harm) in replicas[1..].iter().zip(harms) {
        settled(&redis).await;
        let key = entries(&redis).remove(0);
        redis.run::<()>(&[&[harm[0], &key], &harm[1..]].concat());
        assert_has(replica.get(EARTH).await.holds(&article).header("cache-status"), "stored");
        assert_eq!(replica.status().await["cache_error"], Value::Null);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_dies_while_it_fetches_holds_up_nobody_for_long() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = [rig.spawn().await, rig.spawn().await, rig.spawn().await];
    rig.sandbox.inject(Host::Api, "/v2/articles", 1, Fault::Hang);
    tokio::spawn(replicas[0].get(EARTH).try_open());
    until("the request", async || asked(&rig) == 1).await;
    replicas[0].signal(Signal::KILL);
    assert!(all_at_once(&replicas[1..], EARTH).await.iter().all(|reply| reply.status == 200));
    assert_eq!(asked(&rig), 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_redis_that_is_down_frozen_full_or_refusing_fails_no_request() {
    let mut redis = Redis::new().await;
    let rig = Rig::new().await.sharing_lookups(&redis.url());
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    let serves_on = async |name: &str, words: &str| {
        assert_eq!(proxy.get(EARTH).await.header("cache-status"), HIT);
        proxy.get(&format!("/v2/articles/{name}")).await.expect(200);
        until_cache_error(&proxy, words).await;
        assert_eq!(proxy.status().await["state"], "degraded");
        assert_eq!(proxy.metric("wme_proxy_shared_cache_up{level=\"redis\"}").await, 0.0);
        proxy.get("/readyz").await.expect(200);
    };

    redis.freeze();
    serves_on("Frozen", "cache.redis_url").await;
    redis.thaw();
    proxy.until_state("ready").await;

    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
    serves_on("Full", "maxmemory").await;
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    proxy.until_state("ready").await;

    redis.run::<()>(&["ACL", "SETUSER", "default", "-eval"]);
    serves_on("Refusing", "the password in cache.redis_url").await;

    redis.stop();
    serves_on("Down", "check that it runs").await;
    redis.start().await;
    proxy.until_state("ready").await;
    proxy.get("/v2/articles/Back").await.expect(200);
    until("the entry", async || entries(&redis).len() == 1).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn entries_leave_room_for_the_state_in_a_redis_that_evicts_nothing() {
    let redis = Redis::new().await;
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "8mb"]);
    let rig = fleet(&redis).await;
    let proxy = rig.start().await;
    let body = Fault::Reply(200, Vec::new(), vec![b'x'; 200_000]);
    rig.sandbox.inject(Host::Api, "/v2/articles", ALWAYS, body);
    for number in 0..60 {
        proxy.get(&format!("{EARTH}{number}")).await.expect(200);
    }
    until_cache_error(&proxy, "maxmemory").await;
    proxy.order("token-refresh", json!({})).await.expect(200);
    assert_eq!(proxy.status().await["store_error"], Value::Null);
    assert!((5..30).contains(&entries(&redis).len()));

    // What is small still fits, and replicas still share a request. Neither ends the warning.
    let replicas = [proxy, rig.start().await];
    rig.sandbox.clear_faults();
    rig.sandbox.inject(Host::Api, "", 1, Fault::LateStatus(404, Duration::from_millis(400)));
    assert!(all_at_once(&replicas, EARTH).await.iter().all(|reply| reply.status == 404));
    assert_has(replicas[0].status().await["cache_error"].to_string(), "maxmemory");
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "80mb"]);
    replicas[0].until_state("ready").await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_changed_url_is_followed_without_a_restart() {
    let redis = Redis::new().await;
    let mut rig = Rig::new().await.sharing_lookups(&redis.url().replace("redis-password", "wrong"));
    let proxy = rig.start().await;
    until_cache_error(&proxy, "cache.redis_url").await;
    rig.change("cache.redis_url", Some(&redis.url()));
    proxy.until_state("ready").await;
    rig.change("cache.redis_url", None);
    let warnings = async || proxy.status().await["warnings"].to_string();
    until("the notice", async || warnings().await.contains("restart: cache.redis_url")).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_rejected_reload_switches_neither_redis() {
    let [old, new] = [Redis::new().await, Redis::new().await];
    let rig = fleet(&old).await;
    let proxy = rig.start().await;
    let settings = std::fs::read_to_string(rig.path("proxy.toml")).unwrap();
    rig.write(
        "proxy.toml",
        settings.replacen(&old.url(), "junk", 1).replace(&old.url(), &new.url()),
    );
    until("the refusal", async || proxy.metric("wme_proxy_reload_failing").await == 1.0).await;
    old.run::<()>(&["CONFIG", "RESETSTAT"]);
    let has_probed =
        || old.run::<String>(&["INFO", "commandstats"]).contains("cmdstat_ping:calls=2");
    until("two rounds of probes", async || has_probed()).await;
    assert_eq!(new.run::<u64>(&["DBSIZE"]), 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_was_paused_does_not_overwrite_what_came_meanwhile() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = [rig.spawn().await, rig.spawn().await, rig.spawn().await];
    // Long enough that the signal comes first on a busy machine.
    rig.sandbox.inject(Host::Api, "/v2/articles", 1, Fault::Delay(secs(5)));
    let early = tokio::spawn(replicas[0].get(EARTH).into_future());
    until("the request", async || asked(&rig) == 1).await;
    replicas[0].signal(Signal::STOP);
    rig.until_count("counted.ondemand", 1).await;
    rig.sandbox.remove("Earth");
    replicas[1].get(EARTH).await.expect(404);
    settled(&redis).await;
    replicas[0].signal(Signal::CONT);
    early.await.unwrap().expect(200);
    replicas[0].get("/v2/codes").await.expect(200);
    settled(&redis).await;
    replicas[2].get(EARTH).await.expect(404);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn without_info_nothing_is_stored_beside_the_state_but_in_a_redis_of_its_own() {
    let [state, own] = [Redis::new().await, Redis::new().await];
    for redis in [&state, &own] {
        redis.run::<()>(&["ACL", "SETUSER", "default", "-info"]);
    }
    let rig = fleet(&state).await;
    let beside = rig.start().await;
    until_cache_error(&beside, "+info").await;
    beside.get(EARTH).await.expect(200);
    settled(&state).await;
    assert!(entries(&state).is_empty());

    let apart = Rig::new().await.on(&state).sharing_lookups(&own.url());
    let proxy = apart.start().await;
    proxy.get("/v2/codes").await.expect(200);
    until("the entry", async || entries(&own).len() == 1).await;
    assert_eq!(proxy.status().await["state"], "ready");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn any_frozen_node_of_a_cluster_is_reported_until_it_is_replaced() {
    let group = RedisGroup::cluster(None).await;
    for node in &group.servers {
        node.run::<()>(&["CONFIG", "SET", "cluster-require-full-coverage", "no"]);
        node.run::<()>(&["CONFIG", "SET", "cluster-replica-no-failover", "yes"]);
    }
    let rig = Rig::new().await.sharing_lookups(&group.url);
    let process = rig.spawn().await;
    let has_no_probe = |node: &Redis| node.run::<Vec<String>>(&["KEYS", "*probe"]).is_empty();
    let frozen = group.servers[..3].iter().position(has_no_probe).unwrap();
    group.servers[frozen].freeze();
    until_cache_error(&process, "cache.redis_url").await;
    assert_has(rig.run(&["check", "--online"], "").await.out, "FAILED  cache.redis_url");
    assert_eq!(process.status().await["state"], "degraded");

    // An election could take any time.
    group.servers[frozen + 3].run::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    process.until_state("ready").await;
    for number in 0..20 {
        process.get(&format!("{EARTH}{number}")).await.expect(200);
    }
    assert_eq!(process.lines("cache.redis_url works again").len(), 1, "{}", process.log());
    assert_eq!(process.status().await["state"], "ready");
}
