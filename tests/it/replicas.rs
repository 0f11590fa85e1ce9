//! Replicas that act as one through Redis.

use std::cell::{Cell, RefCell};

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_renew_once_between_them_over_tls() {
    let redis = Redis::with(Some(Pki::new())).await;
    let rig = Rig::new().await.on(&redis).client("a");
    let replicas = rig.start_many(3).await;
    for refreshes in 1..=4 {
        if refreshes % 2 == 0 {
            rig.advance(hours(24))
        } else {
            rig.sandbox.invalidate_access_tokens()
        }
        assert_eq!((granted(&replicas, "a").await, rig.renewals()), (60, (1, refreshes)));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_admins_action_reaches_all_and_redis_holds_no_secret() {
    let redis = Redis::new().await;
    let rig = Rig::with(Options { live: true, ..Options::default() }).await.on(&redis);
    let replicas = rig.start_many(3).await;
    let [a, b, c] = &replicas[..] else { unreachable!() };
    a.order(
        "change-password",
        json!({"previous_password": Sandbox::PASSWORD, "proposed_password": "another one"}),
    )
    .await
    .expect(200);
    b.order("token-revoke", json!({})).await.expect(200);
    c.get("/v2/codes").await.expect(200);
    a.admin("DELETE", "cache").await.expect(200);
    until("the purge", async || c.metric("wme_proxy_cache_bytes{cache=\"lookup\"}").await == 0.0)
        .await;

    let stored: String = redis.run(&["GET", &redis.run::<Vec<String>>(&["KEYS", "*:account"])[0]]);
    assert!(
        stored.contains("\"sealed\"")
            && !stored.contains("sandbox-")
            && !stored.contains("another one")
    );

    let stream = c.get("/v2/articles").open().await;
    a.order("token-revoke", json!({"suspend": true})).await.expect(200);
    assert!(!stream.finish().await.complete);
    all_become(&replicas, "suspended").await;
    c.order("login", json!({})).await.expect(200);
    all_become(&replicas, "ready").await;
    assert_eq!((rig.renewals(), rig.sandbox.refresh_tokens().len()), ((3, 0), 1));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn budgets_rates_and_usage_are_shared_and_outlive_an_empty_redis() {
    let mut redis = Redis::new().await;
    let rig = Rig::new()
        .await
        .on(&redis)
        .client("a")
        .client("b")
        .set("clients.a.budget.on_demand", "25")
        .set("clients.b.rate", "0.01");
    let replicas = rig.start_many(3).await;
    assert_eq!((granted(&replicas, "a").await, granted(&replicas, "b").await), (25, 1));
    for replica in &replicas {
        until("the view", async || replica.budget_used("a").await == 25.0).await;
    }
    until("the sum", async || replicas[0].usage().await["total"]["requests"] == 120).await;

    redis.stop();
    all_become(&replicas, "degraded").await;
    assert_eq!((granted(&replicas, "a").await, granted(&replicas, "b").await), (0, 3));
    redis.start().await;
    all_become(&replicas, "ready").await;
    let newcomer = rig.start().await;
    until("the restored sum", async || newcomer.usage().await["total"]["requests"] == 240).await;
    newcomer.get(EARTH).by("a").await.refused(429, "budget");
    assert_eq!(rig.renewals(), (1, 0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_suspension_made_while_redis_is_down_wins_however_it_comes_back() {
    for stale in [false, true] {
        let mut redis = Redis::new().await;
        let rig = Rig::new().await.on(&redis);
        let mut replicas = vec![rig.start().await, rig.start().await];
        if stale {
            redis.run::<()>(&["SAVE"]);
        }
        redis.stop();
        replicas[0].suspend().await.refused(503, "could not be stored");
        rig.advance(hours(24));
        replicas[1].get(EARTH).await.expect(200);

        let late = rig.start().await;
        late.get("/readyz").await.expect(503);
        late.get(EARTH).await.refused(503, "waits until it can read Redis");
        replicas.push(late);
        redis.start().await;
        all_become(&replicas, "suspended").await;
        until("the revokes", async || rig.sandbox.refresh_tokens().is_empty()).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_paused_holder_neither_blocks_the_others_nor_overwrites_their_token() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    let (holder, other) = (rig.spawn().await, rig.spawn().await);
    rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Delay(secs(1)));
    let paused = tokio::spawn(holder.admin("POST", "login").into_future());
    rig.until_count("open.auth", 1).await;
    holder.signal(Signal::STOP);
    other.order("token-revoke", json!({})).await.expect(200);
    other.order("token-refresh", json!({})).await.expect(200);
    holder.signal(Signal::CONT);
    paused.await.unwrap();
    for replica in [&holder, &other] {
        until("the newer token", async || replica.status().await["refreshes_left"] == 89).await;
    }
    pause(1200).await;
    assert_eq!(other.status().await["refreshes_left"], 89);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn under_load_no_request_to_a_live_replica_fails() {
    let mut redis = Redis::new().await;
    let rig =
        Rig::with(Options { token_life: 4, ..Options::default() }).await.on(&redis).client("a");
    rig.sandbox.set_limit("ondemand", u64::MAX);
    let rig = rig.set("clients.a.budget.on_demand", "1000000").set("log.access", "false");
    let replicas = join_all((0..3).map(|_| rig.spawn())).await;
    let (live, served) = (RefCell::new(vec![0, 1, 2]), Cell::new(0));
    let load = join_all((0..6).map(async |worker| {
        while !live.borrow().is_empty() {
            if live.borrow().contains(&(worker % 3)) {
                replicas[worker % 3].get(EARTH).by("a").await.expect(200);
                served.set(served.get() + 1);
            }
            pause(5).await;
        }
    }));
    let chaos = async {
        let only = async |those: &[usize], millis| {
            live.replace(those.to_vec());
            pause(millis).await;
        };
        only(&[0, 1, 2], 3500).await;
        only(&[1, 2], 500).await;
        replicas[0].signal(Signal::KILL);
        replicas[1].signal(Signal::STOP);
        only(&[2], 6000).await;
        replicas[1].signal(Signal::CONT);
        only(&[1, 2], 2000).await;
        assert!(
            rig.renewals().0 == 1 && (3..=5).contains(&rig.renewals().1),
            "{:?}",
            rig.renewals()
        );
        redis.stop();
        pause(6000).await;
        redis.start().await;
        replicas[1].until_state("ready").await;
        only(&[1, 2], 4000).await;
        only(&[], 0).await;
    };
    tokio::join!(load, chaos);
    assert!(served.get() > 500 && rig.renewals().0 == 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_new_redis_password_is_taken_up_without_a_restart() {
    let redis = Redis::new().await;
    let rig = Rig::new()
        .await
        .on(&redis)
        .set("state.redis_url", &format!("redis://:old@127.0.0.1:{}", redis.port));
    let proxy = rig.start().await;
    assert_has(proxy.status().await["store_error"].to_string(), "state.redis_url");
    let _rig = rig.on(&redis);
    proxy.until_state("ready").await;
}
