//! Redis Sentinel and Redis Cluster, whose primary changes under load.

use std::cell::Cell;

use crate::support::*;

/// Runs `fault` on a busy fleet, and waits until the fleet stores its counts again.
async fn ride_out(mut group: RedisGroup, fault: impl AsyncFnOnce(&mut RedisGroup)) {
    let rig = Rig::new().await.on_group(&group).client("a").client("b");
    let rig = rig.set("clients.a.budget.on_demand", "1000000").set("clients.a.rate", "10000");
    let rig = rig.set("clients.b.budget.on_demand", "7");
    rig.sandbox.set_limit("ondemand", u64::MAX);
    let replicas = rig.start_many(3).await;
    all_become(&replicas, "ready").await;

    let served = Cell::new(0_u64);
    let done = Cell::new(false);
    let load = join_all(replicas.iter().cycle().take(6).map(async |replica| {
        while !done.get() {
            replica.get(EARTH).by("a").await.expect(200);
            served.set(served.get() + 1);
            pause(20).await;
        }
    }));
    let failover = async {
        until("the load", async || served.get() > 100).await;
        fault(&mut group).await;
        // Only the new primary can take this from one replica to the others.
        until("a stored purge", async || {
            replicas[0].admin("DELETE", "cache").await.expect(200).json()["store_error"].is_null()
        })
        .await;
        all_become(&replicas, "ready").await;
        done.set(true);
    };
    tokio::join!(load, failover);

    let newcomer = rig.start().await;
    until("the counts", async || {
        let counted = newcomer.usage().await["total"]["counted"].as_u64().unwrap();
        assert!(counted <= served.get(), "some were stored twice");
        counted == served.get()
    })
    .await;
    assert_eq!(granted(&replicas, "b").await, 7);
    assert_eq!(rig.renewals(), (1, 0));
}

async fn kill_the_primary(group: &mut RedisGroup) {
    group.primary().unwrap().stop();
    until("a new primary", async || group.primary().is_some()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_replaces_a_dead_primary_while_a_sentinel_is_dead_too() {
    let mut group = RedisGroup::sentinel(None, false).await;
    group.sentinels[0].stop();
    ride_out(group, kill_the_primary).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_with_tls_and_a_password_moves_the_primary_while_the_old_one_runs_on() {
    let group = RedisGroup::sentinel(Some(Pki::new()), true).await;
    ride_out(group, async |group| {
        group.sentinels[0].run::<()>(&["SENTINEL", "FAILOVER", "main"]);
        let clients =
            || group.servers[1].try_run::<String>(&["CLIENT", "LIST"]).unwrap_or_default();
        until("the fleet follows", async || clients().contains("cmd=eval")).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_replaces_a_dead_primary() {
    ride_out(RedisGroup::cluster(None).await, kill_the_primary).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_with_tls_replaces_a_frozen_primary() {
    ride_out(RedisGroup::cluster(Some(Pki::new())).await, async |group| {
        let port = group.primary().unwrap().port;
        let (frozen, others): (Vec<_>, Vec<_>) =
            group.servers.iter().partition(|server| server.port == port);
        frozen[0].freeze();
        let nodes = || others[0].run::<String>(&["CLUSTER", "NODES"]);
        until("a promotion", async || nodes().matches("master").count() == 4).await;
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_wrong_name_or_password_is_named_and_never_shown() {
    let group = RedisGroup::sentinel(None, false).await;
    for (from, to, words) in [
        ("/main", "/other", "no primary named"),
        ("redis-password", "hunter2", "username-password"),
    ] {
        let url = group.url.replace(from, to);
        let rig = Rig::new().await.on_group(&group).set("state.redis_url", &url);
        let error = rig.start().await.status().await["store_error"].to_string();
        assert_has(&error, words);
        assert!(!error.contains("redis-password") && !error.contains("hunter2"), "{error}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_budget_stays_exact_while_its_slot_is_on_the_move() {
    let mut group = RedisGroup::cluster(None).await;
    let rig = Rig::new().await.on_group(&group).client("a").set("clients.a.budget.on_demand", "1");
    let replicas = rig.start_many(2).await;
    all_become(&replicas, "ready").await;
    let port = group.primary().unwrap().port;
    let (sources, targets): (Vec<_>, Vec<_>) =
        group.servers[..3].iter().partition(|server| server.port == port);
    let (source, target) = (sources[0], targets[0]);
    let record = source.run::<Vec<String>>(&["KEYS", "*:account"]).remove(0);
    let slot = source.run::<u16>(&["CLUSTER", "KEYSLOT", &record]).to_string();
    let id = |server: &Redis| server.run::<String>(&["CLUSTER", "MYID"]);
    target.run::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &id(source)]);
    source.run::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &id(target)]);

    let callers = join_all(replicas.iter().map(async |replica| replica.get(EARTH).by("a").await));
    let settle = async {
        pause(250).await;
        for server in [source, target] {
            server.run::<()>(&["CLUSTER", "SETSLOT", &slot, "STABLE"]);
        }
    };
    let (replies, ()) = tokio::join!(callers, settle);
    for replica in &replicas {
        assert_eq!(replica.status().await["store_error"], json!(null));
    }
    assert_eq!(replies.iter().filter(|reply| reply.status == 200).count(), 1);
}
