//! The lookup cache's second level, in `cache.redis_url`.

use rustix::process::Signal;

use crate::support::downloads::HIT;
use crate::support::fleet::*;
use crate::support::*;

const SLOWLY: Fault = Fault::Delay(Duration::from_millis(400));

async fn fleet(redis: &Redis) -> Rig {
    Rig::new().await.on(redis).sharing_lookups(&redis.url())
}

fn asked(rig: &Rig) -> usize {
    rig.sandbox.seen(Host::Api, "/v2/articles").len()
}

fn entries(redis: &Redis) -> Vec<String> {
    redis.run(&["KEYS", "*:lookup:*}"])
}

/// Makes the one entry this much older.
async fn age(redis: &Redis, by: Duration) {
    until("the entry", async || entries(redis).len() == 1).await;
    let key = &entries(redis)[0];
    let left = redis.run::<u128>(&["PTTL", key]) - by.as_millis();
    redis.run::<()>(&["PEXPIRE", key, &left.to_string()]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_article_costs_one_request_and_each_reply_names_its_level() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(3).await;
    let first = replicas[0].get(EARTH).await.expect(200);
    assert_eq!(first.header("cache-status"), "wme-proxy; fwd=miss; stored");
    until("the entry", async || entries(&redis).len() == 1).await;
    for replica in &replicas[1..] {
        for level in [REDIS_HIT, HIT] {
            let reply = replica.get(EARTH).await.holds(&first.bytes);
            assert_eq!(reply.header("cache-status"), level);
            assert_eq!(reply.header("content-type"), first.header("content-type"));
        }
        assert_eq!(replica.metric("wme_proxy_shared_hits_total{level=\"redis\"}").await, 1.0);
    }
    assert_eq!(rig.sandbox.count("counted.ondemand"), 1);
    for key in redis.run::<Vec<String>>(&["KEYS", "*:lookup:*"]) {
        assert!((1..=3_600_000).contains(&redis.run::<i64>(&["PTTL", &key])), "{key}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn simultaneous_misses_make_one_request_whatever_it_comes_to() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await.set("upstream.response_timeout", "2s");
    let replicas = rig.start_many(3).await;
    let late = |status| Fault::LateStatus(status, Duration::from_millis(400));
    let cases = [(SLOWLY, 200), (late(404), 404), (late(500), 500), (Fault::Hang, 504)];
    for (number, (fault, status)) in cases.into_iter().enumerate() {
        rig.sandbox.inject(Host::Api, "/v2/articles", 1, fault);
        let replies = all_at_once(&replicas, &format!("{EARTH}{number}")).await;
        assert!(replies.iter().all(|reply| reply.status == status), "{status}");
        assert!(replies.iter().all(|reply| reply.bytes == replies[0].bytes));
        assert_eq!(asked(&rig), number + 1);
    }
    assert_eq!(entries(&redis).len(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_spreads_the_entries_and_all_of_it_is_cleared() {
    let group = RedisGroup::cluster(None).await;
    let rig = Rig::new().await.on_group(&group).sharing_lookups(&group.url);
    let replicas = rig.start_many(3).await;
    rig.sandbox.inject(Host::Api, "/v2/articles", 1, SLOWLY);
    for number in 0..30 {
        let replies = all_at_once(&replicas, &format!("{EARTH}{number}")).await;
        assert!(replies.iter().all(|reply| reply.status == 200));
    }
    assert_eq!(asked(&rig), 30);
    let primaries = &group.servers[..3];
    assert!(primaries.iter().all(|primary| !entries(primary).is_empty()));
    replicas[0].admin("DELETE", "cache").await.expect(200);
    assert!(primaries.iter().all(|primary| entries(primary).is_empty()));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn ages_and_ttls_hold_across_replicas_whatever_their_clocks_say() {
    let redis = Redis::new().await;
    let mut rig = fleet(&redis).await.set("cache.stale_if_error", "1h");
    let first = rig.start().await;
    rig.clock = Default::default();
    rig.clock.advance(hours(5));
    let later = rig.start_many(2).await;
    first.get(EARTH).await.expect(200);
    age(&redis, secs(3000)).await;

    let reply = later[0].get(EARTH).await;
    assert_eq!(reply.header("cache-status"), REDIS_HIT);
    assert!((3000..3030).contains(&reply.header("age").parse::<u64>().unwrap()));

    rig.clock.advance(secs(700));
    age(&redis, secs(700)).await;
    rig.sandbox.inject(Host::Api, "/v2/articles", 1, Fault::Status(500));
    assert_has(later[1].get(EARTH).await.expect(200).header("cache-status"), "stale-if-error");
    assert_has(later[0].get(EARTH).await.header("cache-status"), "fwd=miss; stored");
    assert_has(later[1].get(EARTH).await.header("cache-status"), "detail=redis");
    assert_eq!(asked(&rig), 3);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_callers_directives_and_a_404_reach_redis() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(3).await;
    let asking = |at: usize, directive| replicas[at].get(EARTH).header("cache-control", directive);
    asking(0, "no-store").await.expect(200);
    assert_has(replicas[1].get(EARTH).await.header("cache-status"), "fwd=miss");
    replicas[1].get(EARTH).await.expect(200);
    age(&redis, secs(100)).await;
    let before = asked(&rig);
    assert_has(asking(2, "max-age=50").await.header("cache-status"), "fwd=request");
    age(&redis, Duration::ZERO).await;
    rig.sandbox.remove("Earth");
    until("the 404", async || asking(0, "no-cache").await.status == 404).await;
    until("the entry is dropped", async || entries(&redis).is_empty()).await;
    assert_eq!(asked(&rig), before + 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn entries_may_be_evicted_or_spoiled_at_any_time() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(4).await;
    let article = replicas[0].get(EARTH).await.bytes;
    let harms: [&[&str]; 3] = [&["HSET", "value", "junk"], &["SET", "junk"], &["DEL"]];
    for (replica, harm) in replicas[1..].iter().zip(harms) {
        let is_stored = || entries(&redis).len() == 1;
        let is_settled = || redis.run::<Vec<String>>(&["KEYS", "*:lookup:*:lease"]).is_empty();
        until("the entry", async || is_settled() && is_stored()).await;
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
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn clearing_holds_even_if_redis_could_not_be_told_and_spares_later_entries() {
    let state = Redis::new().await;
    let mut redis = Redis::new().await;
    let rig = Rig::new().await.on(&state).sharing_lookups(&redis.url());
    let first = rig.start().await;
    first.get(EARTH).await.expect(200);
    age(&redis, Duration::ZERO).await;
    redis.run::<()>(&["SAVE"]);
    redis.stop();
    first.admin("DELETE", "cache").await.expect(200);
    redis.start().await;
    assert_eq!(entries(&redis).len(), 1);

    assert_has(rig.start().await.get(EARTH).await.header("cache-status"), "fwd=miss; stored");
    assert_eq!(rig.start().await.get(EARTH).await.header("cache-status"), REDIS_HIT);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn keys_permissions_and_suspensions_come_first_and_a_hit_needs_no_budget() {
    let mut state = Redis::new().await;
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&state).sharing_lookups(&redis.url());
    let rig = rig.client("rich").client("poor").client("barred");
    let rig = rig.set("clients.poor.budget.on_demand", "0").set("clients.barred.apis", "metadata");
    let replicas = rig.start_many(3).await;
    replicas[0].get(EARTH).by("rich").await.expect(200);
    replicas[1].get(EARTH).await.expect(401);
    replicas[1].get(EARTH).by("barred").await.expect(403);
    replicas[1].get(EARTH).by("poor").await.expect(200);
    replicas[0].suspend().await.expect(200);
    all_become(&replicas, "suspended").await;
    replicas[2].get(EARTH).by("rich").await.expect(503);

    // One that cannot read the state cannot know of the suspension.
    state.stop();
    let newcomer = rig.launch(rig.command(&[])).await;
    newcomer.get(EARTH).by("rich").await.expect(503);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn accounts_neither_see_nor_clear_each_others_entries() {
    let redis = Redis::new().await;
    let rigs = [fleet(&redis).await, fleet(&redis).await];
    let proxies = [rigs[0].start().await, rigs[1].start().await];
    for (count, proxy) in (1..).zip(&proxies) {
        assert_has(proxy.get(EARTH).await.header("cache-status"), "fwd=miss; stored");
        until("the entry", async || entries(&redis).len() == count).await;
    }
    proxies[0].admin("DELETE", "cache").await.expect(200);
    assert_eq!(entries(&redis).len(), 1);
    assert_eq!(rigs[1].start().await.get(EARTH).await.header("cache-status"), REDIS_HIT);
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
