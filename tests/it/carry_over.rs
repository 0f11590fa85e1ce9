//! Going from a state folder to Redis.

use crate::support::*;

/// A folder with tokens, a changed password, and three of a budget of five spent.
async fn used_folder(suspended: bool) -> Rig {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "5");
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    for _ in 0..3 {
        proxy.get(EARTH).by("a").await.expect(200);
    }
    proxy.change_password().await.expect(200);
    if suspended {
        proxy.suspend().await.expect(200);
    }
    proxy.stop().await;
    rig
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn tokens_the_password_and_counts_are_carried_over_once() {
    let redis = Redis::new().await;
    let rig = used_folder(false).await.on(&redis);
    rig.run(&["check", "--online"], "").await.says("# ok      state");
    for replica in rig.start_many(3).await {
        replica.stop().await;
    }
    let replicas = rig.start_many(2).await;
    assert_eq!(replicas[0].usage().await["total"]["counted"], 3);
    assert_eq!(granted(&replicas, "a").await, 2);
    assert_eq!(rig.renewals(), (1, 0));

    let elsewhere = rig.set("state.dir", "empty");
    elsewhere.start().await.order("login", json!({})).await.expect(200);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_suspension_is_carried_over_though_another_replica_came_first_and_only_once() {
    let redis = Redis::new().await;
    let mut rig = used_folder(true).await.on(&redis);
    rig.env.insert("WME_PROXY__STATE__DIR".into(), rig.path("empty").display().to_string());
    rig.env.insert("WME_PASSWORD".into(), NEW_PASSWORD.into());
    let first = rig.start().await;
    first.get(EARTH).by("a").await.expect(200);
    rig.env.remove("WME_PROXY__STATE__DIR");
    let replicas = [first, rig.start().await];
    all_become(&replicas, "suspended").await;
    assert_eq!(replicas[1].budget_used("a").await, 4.0);
    for replica in replicas {
        replica.stop().await;
    }

    redis.run::<()>(&["FLUSHALL"]);
    let proxy = rig.start().await;
    assert_eq!(proxy.status().await["state"], "ready");
    assert_eq!(proxy.budget_used("a").await, 0.0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn it_waits_for_redis_and_refuses_a_folder_that_it_cannot_open() {
    let mut redis = Redis::new().await;
    let rig = used_folder(true).await.set("state.key", "the folder's key, long enough");
    rig.start().await.stop().await;
    let rig = rig.on(&redis);
    rig.run(&[], "").await.fails(2, "state/account-");

    let rig = rig.set("state.key", "the folder's key, long enough");
    redis.stop();
    let proxy = rig.start().await;
    redis.start().await;
    proxy.until_state("suspended").await;
    until("the counts", async || proxy.budget_used("a").await == 3.0).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_folder_that_an_earlier_release_left_behind_for_redis_is_not_carried_over() {
    let redis = Redis::new().await;
    let rig = used_folder(true).await.on(&redis).set("account.password", NEW_PASSWORD);
    let rig = rig.set("state.dir", "empty");
    rig.start().await.stop().await;
    // Which leaves the one key that such a release kept.
    for key in redis.run::<Vec<String>>(&["KEYS", "*"]) {
        if !key.ends_with(":account") {
            redis.run::<()>(&["DEL", &key]);
        }
    }
    let rig = rig.set("state.dir", "state");
    let unreadable = rig.files("state", "live-").remove(0);
    std::fs::remove_file(&unreadable).unwrap();
    std::fs::create_dir(&unreadable).unwrap();
    assert_eq!(rig.start().await.status().await["state"], "ready");

    std::fs::remove_dir(&unreadable).unwrap();
    rig.run(&["check", "--online"], "").await.says("# ok      state");
    assert!(rig.files("state", "carried-over-").is_empty(), "a check wrote the receipt");
    let proxy = rig.spawn().await;
    proxy.until_logged("is not carried over").await;
    assert_eq!(proxy.status().await["state"], "ready");
    assert_eq!(proxy.budget_used("a").await, 0.0);

    // What the warning says to do if the folder is the current one after all.
    drop(proxy);
    let record = redis.run::<Vec<String>>(&["KEYS", "*:account"]).remove(0);
    redis.run::<()>(&["SET", &record.replace(":account", ":begun"), "1"]);
    std::fs::remove_file(rig.files("state", "carried-over-").remove(0)).unwrap();
    let proxy = rig.start().await;
    assert_eq!(proxy.status().await["state"], "suspended");
    assert_eq!(proxy.budget_used("a").await, 3.0);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_folder_that_cannot_be_entered_is_named_and_carried_over_once_it_can() {
    let redis = Redis::new().await;
    let rig = used_folder(true).await.on(&redis).set("account.password", NEW_PASSWORD);
    // A link to itself stops root too, as a missing permission would not.
    std::fs::rename(rig.path("state"), rig.path("kept")).unwrap();
    std::os::unix::fs::symlink("state", rig.path("state")).unwrap();
    let proxy = rig.spawn().await;
    proxy.until_logged("cannot look into state.dir").await;
    assert_eq!(proxy.status().await["state"], "ready");

    drop(proxy);
    std::fs::remove_file(rig.path("state")).unwrap();
    std::fs::rename(rig.path("kept"), rig.path("state")).unwrap();
    let proxy = rig.start().await;
    assert_eq!(proxy.status().await["state"], "suspended");
    assert_eq!(proxy.budget_used("a").await, 3.0);
}
