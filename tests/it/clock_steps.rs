//! No wait or lifetime outlasts its length because a clock was set back.

use crate::support::*;

#[tokio::test]
async fn a_machine_that_boots_an_hour_fast_with_no_network_logs_in_once_it_is_corrected() {
    let rig = Rig::new().await;
    rig.sandbox.inject(Host::Auth, "/v1/login", ALWAYS, Fault::Status(503));
    let proxy = rig.start().await;
    rig.clock.set_back(hours(1));
    rig.sandbox.clear_faults();
    proxy.until_state("ready").await;
}

#[tokio::test]
async fn the_wait_after_a_refused_login_keeps_its_length_through_a_step_and_a_restart() {
    for restarts in [false, true] {
        let rig = Rig::new().await;
        rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Status(401));
        let mut proxy = rig.start().await;
        let wait = async |proxy: &Proxy| {
            let status = proxy.status().await;
            let time = |name| status[name].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
            time("next_attempt_at").as_second() - time("now").as_second()
        };
        rig.advance(secs(10));
        rig.clock.set_back(hours(1));
        if restarts {
            proxy = rig.restart(proxy).await;
        }
        // A new process cannot know how much of the wait is over.
        let left = if restarts { 30 } else { 20 };
        until("the wait is back", async || wait(&proxy).await <= left).await;
        assert!(wait(&proxy).await > 0 && rig.login_attempts() == 1);
        rig.advance(secs(left as u64));
        proxy.until_state("ready").await;
    }
}

#[tokio::test]
async fn replicas_whose_clocks_differ_do_not_hurry_each_other_into_a_locked_account() {
    let mut rig = Rig::new().await.set("account.password", "wrong");
    let fast = rig.start().await;
    rig.clock = Default::default();
    rig.clock.set_back(hours(1));
    let _slow = rig.start().await;
    let stored = rig.stored();
    pause(1500).await;
    assert_eq!((rig.login_attempts(), rig.stored()), (1, stored));
    assert_eq!(fast.status().await["store_error"], Value::Null);
}

#[tokio::test]
async fn a_token_a_cached_lookup_and_a_link_end_on_time() {
    let rig = Rig::new().await.set("cache.on_demand_ttl", "10m");
    let proxy = rig.start().await;
    let ask = async || {
        proxy.get(EARTH).await.expect(200);
        proxy.get(SNAPSHOT).range(&(0..9)).await.expect(206);
        (rig.sandbox.count("counted.ondemand"), rig.sandbox.seen(Host::Storage, "").len())
    };
    assert_eq!(ask().await, (1, 1));
    rig.advance(secs(500));
    rig.clock.set_back(hours(5));
    // Storage would have refused the old link first.
    assert_eq!(ask().await, (1, 2));
    rig.advance(secs(100));
    assert_eq!(ask().await, (2, 3));
    rig.advance(hours(22));
    until("the refresh", async || rig.renewals() == (1, 1)).await;
}

#[tokio::test]
async fn a_stream_that_waits_to_connect_again_does_so_on_time() {
    let rig = Rig::with(Options { live: true, ..Options::default() }).await;
    let proxy = rig.start().await;
    let _reader = proxy.get(STREAM).open().await;
    // The wait after the last of these is most of a second.
    rig.sandbox.inject(Host::Realtime, "", 5, Fault::Status(503));
    rig.sandbox.hang_up();
    until("the last", async || rig.sandbox.seen(Host::Realtime, "").len() > 5).await;
    pause(100).await;
    rig.clock.set_back(hours(1));
    until("a new connection", async || rig.sandbox.count("subscriptions") > 1).await;
}

/// Redis's clock cannot be moved, so this leaves its keys as a step back of an hour would.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn leases_rates_and_lookups_in_redis_end_on_time() {
    let redis = Redis::new().await;
    let rig = Rig::with(Options { live: true, ..Options::default() }).await.on(&redis);
    let rig = rig.set("cache.redis_url", &redis.url()).set("cache.on_demand_ttl", "10m");
    let rig = rig.client("a").set("clients.a.rate", "5");
    let keys = |pattern| redis.run::<Vec<String>>(&["KEYS", pattern]);
    let dead = rig.spawn().await;
    dead.get(EARTH).by("a").await.expect(200);
    let reader = dead.get(STREAM).by("a").open().await;
    until("the journal", async || keys("*stream:*:lease").len() == 1).await;
    until("the lookup", async || keys("*lookup:*}").len() == 1).await;
    drop((dead, reader));

    let [record, lookup, journal] =
        ["*:account", "*lookup:*}", "*stream:*:lease"].map(|pattern| keys(pattern).remove(0));
    redis.run::<()>(&["PEXPIRE", &lookup, "4200000"]);
    for lease in [&record.replace(":account", ":lease"), &format!("{lookup}:lease"), &journal] {
        redis.run::<()>(&["SET", lease, "a dead replica", "PX", "3603000"]);
    }
    let due = (rig.clock.now() + hours(1)).0 * 1000;
    redis.run::<()>(&["SET", &record.replace(":account", ":rate:client:a"), &due.to_string()]);

    let proxy = rig.start().await;
    proxy.get(EARTH).by("a").await.expect(200);
    assert_eq!(rig.sandbox.count("counted.ondemand"), 2);
    proxy.order("token-refresh", json!({})).await.expect(200);
    let _reader = proxy.get(STREAM).by("a").open().await;
    let holder = || redis.run::<Option<String>>(&["GET", &journal]);
    until("a new holder", async || holder().is_some_and(|name| name != "a dead replica")).await;
}
