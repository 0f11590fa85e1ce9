//! A Redis that refuses writes, forgets, freezes or is slow to reach.

use crate::support::*;

async fn budgeted(redis: &Redis) -> Rig {
    Rig::new().await.on(redis).client("a").set("clients.a.budget.on_demand", "10")
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_that_refuses_writes_is_degraded_even_while_nothing_is_written() {
    let closed = ClosedPort::new();
    let nowhere = closed.address().port().to_string();
    let full = [["CONFIG", "SET", "maxmemory", "1"], ["CONFIG", "SET", "maxmemory", "0"]];
    let read_only = [["REPLICAOF", "127.0.0.1", &nowhere], ["REPLICAOF", "NO", "ONE"]];
    for (fault, cure, words) in [
        (&full[0][..], &full[1][..], "maxmemory"),
        (&read_only[0][..], &read_only[1][..], "read only"),
    ] {
        let redis = Redis::new().await;
        let rig = budgeted(&redis).await;
        let replicas = rig.start_many(2).await;
        redis.run::<()>(fault);
        all_become(&replicas, "degraded").await;
        assert_eq!(granted(&replicas[..1], "a").await, 10);
        replicas[0].suspend().await.refused(503, "could not be stored");
        // The reads that succeed meanwhile must not pass for health.
        for _ in 0..30 {
            assert_has(replicas[1].status().await["store_error"].to_string(), words);
            assert_eq!(replicas[1].metric("wme_proxy_store_up").await, 0.0);
            pause(50).await;
        }

        redis.run::<()>(cure);
        all_become(&replicas, "suspended").await;
        until("the counts", async || replicas[1].budget_used("a").await == 10.0).await;
        until("health", async || replicas[1].metric("wme_proxy_store_up").await == 1.0).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_budget_spent_on_one_replica_stays_spent_on_another_when_redis_dies() {
    let mut redis = Redis::new().await;
    let rig = budgeted(&redis).await;
    let replicas = rig.start_many(2).await;
    assert_eq!(granted(&replicas[..1], "a").await, 10);
    until("the view", async || replicas[1].budget_used("a").await == 10.0).await;
    redis.stop();
    assert_eq!(granted(&replicas, "a").await, 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_clean_restart_just_after_flushall_loses_nothing() {
    let redis = Redis::new().await;
    let rig = budgeted(&redis).await;
    let mut replicas = rig.start_many(1).await;
    assert_eq!(granted(&replicas, "a").await, 10);
    let proxy = replicas.remove(0);
    proxy.change_password().await.expect(200);
    proxy.usage().await;
    redis.run::<()>(&["FLUSHALL"]);
    let proxy = rig.restart(proxy).await;
    assert_eq!(proxy.usage().await["total"]["requests"], 60);
    proxy.get(EARTH).by("a").await.refused(429, "budget");
    assert_eq!(rig.renewals(), (1, 0));
    proxy.order("login", json!({})).await.expect(200);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_frozen_redis_holds_up_no_renewal_and_counts_nothing_twice() {
    let redis = Redis::new().await;
    let rig = budgeted(&redis).await;
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    redis.freeze();
    // Redis carries this one's script out when it thaws, though the proxy gave up on the answer.
    proxy.get(EARTH).by("a").await.expect(200);
    proxy.until_state("degraded").await;
    // Each step that waited for Redis would add a second, and a request waits for ten.
    rig.sandbox.inject(Host::Auth, "/v1/token-refresh", 1, Fault::Status(401));
    rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Delay(secs(3)));
    rig.advance(hours(24));
    proxy.get(EARTH).by("a").await.expect(200);

    redis.thaw();
    proxy.until_state("ready").await;
    let usage = rig.restart(proxy).await.usage().await;
    assert_eq!(usage["clients"]["a"]["budgets"]["on_demand"]["used"], usage["total"]["counted"]);
    assert_ne!(usage["total"]["counted"], 0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_that_takes_over_a_second_to_reach_is_used() {
    let redis = Redis::new().await;
    let url = redis.slow_url(Duration::from_millis(1200)).await;
    let rig = Rig::new().await.on(&redis).set("state.redis_url", &url);
    rig.start().await.until_state("ready").await;
    rig.run(&["check", "--online"], "").await.says("# ok      state");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_starts_before_redis_replays_no_old_purge() {
    let mut redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis).set("downloads.cache_dir", "cache");
    let proxy = rig.start().await;
    proxy.admin("DELETE", "cache").await.expect(200);
    proxy.get(SNAPSHOT).await.expect(200);
    proxy.stop().await;
    redis.run::<()>(&["SAVE"]);
    redis.stop();
    let proxy = rig.start().await;
    redis.start().await;
    proxy.until_state("ready").await;
    proxy.get(SNAPSHOT).await.expect(200);
    assert_eq!(rig.sandbox.count("counted.snapshot"), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_is_not_ready_again_until_an_empty_redis_has_its_record() {
    let mut redis = Redis::new().await;
    let proxy = Rig::new().await.on(&redis).start().await;
    for _ in 0..3 {
        redis.stop();
        proxy.until_state("degraded").await;
        redis.start().await;
        proxy.until_state("ready").await;
        assert_eq!(redis.run::<Vec<String>>(&["KEYS", "*:account"]).len(), 1);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_waited_for_redis_lets_the_others_restore_a_suspension() {
    let mut redis = Redis::new().await;
    let slow_url = redis.slow_url(Duration::from_millis(700)).await;
    let rig = Rig::new().await.on(&redis).set("state.redis_url", &slow_url);
    let slower = rig.start().await;
    slower.until_state("ready").await;
    slower.suspend().await.expect(200);
    redis.stop();
    let rig = rig.on(&redis);
    let late = rig.start().await;
    redis.start().await;
    late.until_state("suspended").await;
    assert_eq!(rig.renewals(), (1, 0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_waited_for_redis_does_not_serve_with_a_stale_token_meanwhile() {
    let mut redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    rig.start().await.stop().await;
    redis.run::<()>(&["SAVE"]);
    redis.stop();
    let late = rig.start().await;
    redis.start().await;
    until("a success", async || late.get(EARTH).await.status == 200).await;
    assert_eq!(late.status().await["state"], "ready");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn dropped_connections_to_a_healthy_redis_leave_a_budget_exact() {
    let redis = Redis::new().await;
    let rig = budgeted(&redis).await;
    let replicas = rig.start_many(3).await;
    redis.run::<()>(&["CLIENT", "KILL", "TYPE", "normal"]);
    assert_eq!(granted(&replicas, "a").await, 10);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_stops_as_redis_returns_empty_restores_it_first() {
    let mut redis = Redis::new().await;
    let rig = budgeted(&redis).await;
    let mut replicas = rig.start_many(1).await;
    assert_eq!(granted(&replicas, "a").await, 10);
    let mut proxy = replicas.remove(0);
    proxy.suspend().await.expect(200);
    for has_noticed in [false, true, true] {
        redis.stop();
        if has_noticed {
            until("the outage", async || proxy.metric("wme_proxy_store_up").await == 0.0).await;
        }
        redis.start().await;
        proxy = rig.restart(proxy).await;
        assert_eq!(proxy.status().await["state"], "suspended");
        assert_eq!(proxy.budget_used("a").await, 10.0);
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_connection_that_hangs_as_it_opens_does_not_hold_up_the_next() {
    let redis = Redis::new().await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let url = redis.url().replace(&format!("127.0.0.1:{}", redis.port), &address.to_string());
    let rig = Rig::new().await.on(&redis).set("state.redis_url", &url);
    let attempts = async {
        let (first, _) = listener.accept().await.unwrap();
        let _second = listener.accept().await.unwrap();
        // The first has not been given up yet.
        let mut first = first.into_std().unwrap();
        let error = std::io::Read::read_to_end(&mut first, &mut Vec::new()).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::WouldBlock);
    };
    tokio::join!(rig.start(), attempts);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_request_whose_answer_from_redis_is_lost_is_charged_once() {
    let redis = Redis::new().await;
    let rig = budgeted(&redis).await.set("state.redis_url", &redis.lossy_url("*2\r\n:1\r\n").await);
    let replicas = rig.start_many(1).await;
    assert_eq!(granted(&replicas, "a").await, 10);
    assert_eq!(replicas[0].budget_used("a").await, 10.0);
}
