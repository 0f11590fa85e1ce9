//! Links, which replicas share through the state's Redis.

use rustix::process::Signal;

use crate::support::downloads::*;
use crate::support::fleet::*;
use crate::support::*;

async fn first_bytes(replica: &Endpoint) -> Reply {
    replica.get(SNAPSHOT).range(&(0..100)).await
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_fleet_without_a_cache_buys_one_link_and_redis_cannot_read_it() {
    let redis = Redis::new().await;
    let rig = with_files_of(6 * MIB).await.on(&redis);
    let replicas = rig.start_many(3).await;
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Delay(Duration::from_millis(300)));
    round_robin(&replicas, 6 * MIB, MIB / 4).await;
    assert_eq!(cost(&rig), (1, 6 * MIB));

    let key = redis.run::<Vec<String>>(&["KEYS", "*:link:*[0-9a-f][0-9a-f][0-9a-f]"]).remove(0);
    let stored = redis.run::<Vec<String>>(&["HVALS", &key]).concat();
    assert!(stored.contains("sealed") && !stored.contains("Signature"), "{stored}");
    assert!((1..=60_000).contains(&redis.run::<i64>(&["PTTL", &key])));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_link_that_expires_is_refused_or_is_cleared_is_replaced_once_for_all() {
    let redis = Redis::new().await;
    let rig = with_files_of(3 * MIB).await.on(&redis);
    let replicas = rig.start_many(3).await;
    for links in 1..=3 {
        round_robin(&replicas, 3 * MIB, MIB / 4).await;
        assert_eq!(cost(&rig).0, links);
        if links == 1 { rig.advance(secs(61)) } else { rig.sandbox.expire_links() }
    }
    first_bytes(&replicas[0]).await.expect(206);
    replicas[0].admin("DELETE", "cache").await.expect(200);
    first_bytes(&replicas[0]).await.expect(206);
    assert_eq!(cost(&rig).0, 5);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn another_replicas_link_costs_no_budget_but_needs_permission() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis).client("rich").client("poor").client("barred");
    let rig = rig.set("clients.poor.budget.snapshots", "0").set("clients.barred.apis", "metadata");
    let replicas = rig.start_many(2).await;
    replicas[1].get(SNAPSHOT).by("poor").await.refused(429, "budget");
    replicas[0].get(SNAPSHOT).by("rich").await.expect(200);
    replicas[1].get(SNAPSHOT).by("poor").await.expect(200);
    replicas[1].get(SNAPSHOT).by("barred").await.expect(403);
    assert_eq!(cost(&rig).0, 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_replica_that_dies_while_it_buys_holds_up_nobody_for_long() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    let doomed = rig.spawn().await;
    let other = rig.spawn().await;
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Hang);
    tokio::spawn(doomed.get(SNAPSHOT).try_open());
    until("the request", async || rig.sandbox.seen(Host::Api, "/v2/snapshots").len() == 1).await;
    doomed.signal(Signal::KILL);
    first_bytes(&other).await.holds(&file(1, 0..100));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn replicas_share_a_timeout_instead_of_meeting_it_in_turn() {
    let redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis).set("upstream.response_timeout", "2s");
    let replicas = rig.start_many(3).await;
    rig.sandbox.inject(Host::Api, "/v2/snapshots", ALWAYS, Fault::Hang);
    for reply in all_at_once(&replicas, SNAPSHOT).await {
        reply.refused(504, "upstream.response_timeout");
    }
    assert_eq!(rig.sandbox.seen(Host::Api, "/v2/snapshots").len(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn without_redis_or_with_a_spoiled_link_each_buys_its_own() {
    let mut redis = Redis::new().await;
    let rig = Rig::new().await.on(&redis);
    let replicas = rig.start_many(3).await;
    first_bytes(&replicas[0]).await.expect(206);
    let key = redis.run::<Vec<String>>(&["KEYS", "*:link:*[0-9a-f][0-9a-f][0-9a-f]"]).remove(0);
    redis.run::<()>(&["HSET", &key, "value", "{}"]);
    first_bytes(&replicas[1]).await.expect(206);
    redis.stop();
    first_bytes(&replicas[2]).await.expect(206);
    assert_eq!(cost(&rig).0, 3);
}
