//! The lookup cache's second level, in `cache.redis_url`.

use crate::support::downloads::HIT;
use crate::support::fleet::*;
use crate::support::lookups::*;
use crate::support::*;

const SLOWLY: Fault = Fault::Delay(Duration::from_millis(400));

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
    // Until the failed fetch has given up its lease, another replica would share its outcome.
    until("no lease", async || redis.run::<Vec<String>>(&["KEYS", "*:lookup:*:lease"]).is_empty())
        .await;
    assert_has(later[0].get(EARTH).await.header("cache-status"), "fwd=miss; stored");
    assert_has(later[1].get(EARTH).await.header("cache-status"), "detail=redis");
    assert_eq!(asked(&rig), 3);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_callers_directives_and_a_404_reach_redis() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await.set("cache.stale_if_error", "1h");
    let replicas = rig.start_many(3).await;
    let asking = |at: usize, directive| replicas[at].get(EARTH).header("cache-control", directive);
    asking(0, "no-store").await.expect(200);
    settled(&redis).await;
    assert_has(replicas[1].get(EARTH).await.header("cache-status"), "fwd=miss");
    replicas[1].get(EARTH).await.expect(200);
    age(&redis, secs(100)).await;
    let before = asked(&rig);
    assert_has(asking(2, "max-age=50").await.header("cache-status"), "fwd=request");
    settled(&redis).await;
    rig.sandbox.remove("Earth");
    until("the 404", async || asking(0, "no-cache").await.status == 404).await;
    assert_eq!(asked(&rig), before + 2);
    settled(&redis).await;

    rig.sandbox.inject(Host::Api, "/v2/articles", ALWAYS, Fault::Status(503));
    rig.advance(secs(3700));
    for replica in &replicas {
        replica.get(EARTH).await.expect(503);
    }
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
async fn a_burst_of_large_hits_is_served_and_does_not_swell_redis() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await.set("cache.max_size", "1GiB");
    let replicas = rig.start_many(2).await;
    let body = file(1, 0..3 * MIB + 1);
    rig.sandbox.inject(
        Host::Api,
        "/v2/articles",
        ALWAYS,
        Fault::Reply(200, Vec::new(), body.clone()),
    );
    let targets: Vec<_> = (0..24).map(|number| format!("{EARTH}{number}")).collect();
    for target in &targets {
        replicas[0].get(target).await.expect(200);
    }
    settled(&redis).await;
    for reply in join_all(targets.iter().map(|target| replicas[1].get(target).into_future())).await
    {
        assert_eq!(reply.holds(&body).header("cache-status"), REDIS_HIT);
    }
    let info = redis.run::<String>(&["INFO", "memory"]);
    let figure =
        |name| info.lines().find_map(|line| line.strip_prefix(name)).unwrap().parse::<u64>();
    assert!(figure("used_memory_peak:").unwrap() < figure("used_memory:").unwrap() + 16 * MIB);

    // A replica with too little memory for one leaves it to the others.
    let small = rig.set("cache.max_size", "4MiB");
    small.start().await.get(&targets[0]).await.holds(&body);
    settled(&redis).await;
    let rig = small.set("cache.max_size", "1GiB");
    assert_eq!(rig.start().await.get(&targets[0]).await.header("cache-status"), REDIS_HIT);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn under_the_accounts_rate_a_shared_lookup_or_link_takes_one_turn() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await.set("upstream.rate", "1");
    let replicas = rig.start_many(3).await;
    let articles = (0..4).map(|number| format!("{EARTH}{number}"));
    let targets: Vec<_> = articles.chain((0..3).map(downloads::snapshot)).collect();
    let everywhere = |target| replicas.iter().map(move |it| it.get(target).into_future());
    let replies = join_all(targets.iter().map(String::as_str).flat_map(everywhere)).await;
    assert!(replies.iter().all(|reply| reply.status == 200));
    assert_eq!((asked(&rig), downloads::cost(&rig).0), (4, 3));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_request_goes_on_for_those_who_wait_when_its_first_caller_hangs_up() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(2).await;
    rig.sandbox.inject(Host::Api, "/v2/articles", ALWAYS, Fault::Delay(secs(4)));
    for (count, second) in (1..).zip(&replicas) {
        let target = format!("{EARTH}{count}");
        let first = tokio::spawn(replicas[0].get(&target).into_future());
        until("the request", async || asked(&rig) == count).await;
        first.abort();
        second.get(&target).await.expect(200);
        assert_eq!(asked(&rig), count);
    }
}
