//! What happens when the state folder fails.

use std::fs;

use crate::support::*;

/// Makes `file` a link in one step, so no process can make it anew meanwhile.
fn point_at(rig: &Rig, file: &std::path::Path, target: &str) {
    std::os::unix::fs::symlink(rig.path(target), rig.path("link")).unwrap();
    fs::rename(rig.path("link"), file).unwrap();
}

#[tokio::test]
async fn counts_that_cannot_be_stored_mean_degraded_until_they_are() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    proxy.usage().await;
    let obstacle = rig.obstruct(rig.files("state", "usage-").remove(0));
    proxy.get(EARTH).await.expect(200);
    proxy.until_state("degraded").await;
    assert_has(proxy.status().await["store_error"].to_string(), "state.dir");
    assert_eq!(proxy.metric("wme_proxy_store_up").await, 0.0);
    proxy.get("/readyz").await.expect(200);

    fs::remove_dir(obstacle).unwrap();
    proxy.until_state("ready").await;
    assert_eq!(rig.restart(proxy).await.usage().await["total"]["counted"], 2);
}

#[tokio::test]
async fn a_suspension_or_its_end_that_cannot_be_stored_fails_loudly_and_holds() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    let obstacle = rig.obstruct(rig.state_file());
    rig.run(&["admin", "token-revoke", "--suspend"], "").await.fails(1, "could not be stored");
    proxy.get(EARTH).await.refused(503, "suspended");
    fs::remove_dir(obstacle).unwrap();
    until("the store", async || proxy.status().await["store_error"].is_null()).await;
    drop(proxy);

    let proxy = rig.spawn().await;
    proxy.get(EARTH).await.refused(503, "suspended");
    rig.obstruct(rig.state_file());
    rig.run(&["admin", "login"], "").await.fails(1, "could not be stored");
    proxy.get(EARTH).await.expect(200);
}

#[tokio::test]
async fn a_folder_whose_lock_is_never_released_is_degraded_and_holds_up_no_request() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let lock = fs::File::open(rig.path("state/lock")).unwrap();
    lock.lock().unwrap();
    proxy.get(EARTH).await.expect(200);
    proxy.until_state("degraded").await;
    rig.advance(hours(24));
    proxy.get(EARTH).await.expect(200);
    lock.unlock().unwrap();
    proxy.until_state("ready").await;
}

#[tokio::test]
async fn a_start_on_a_folder_that_is_locked_or_hangs_ignores_no_suspension() {
    let rig = Rig::new().await;
    rig.spawn().await.suspend().await.expect(200);
    let lock = fs::File::open(rig.path("state/lock")).unwrap();
    lock.lock().unwrap();
    rig.spawn().await.get(EARTH).await.refused(503, "suspended");
    lock.unlock().unwrap();

    // Reading a pipe hangs as a lost network disk does.
    let record = rig.state_file();
    fs::remove_file(&record).unwrap();
    assert!(std::process::Command::new("mkfifo").arg(&record).status().unwrap().success());
    let proxy = rig.launch(rig.command(&[])).await;
    proxy.get(EARTH).await.refused(503, "may hold a suspension");
    assert_eq!(rig.renewals(), (1, 0));
}

#[tokio::test]
async fn an_unusable_live_file_means_degraded_from_the_start_and_loses_no_count() {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "5");
    rig.start().await.stop().await;
    let live = rig.files("state", "live-").remove(0);
    fs::remove_file(&live).unwrap();
    fs::create_dir(&live).unwrap();
    for (used, granted) in [(0.0, 3), (3.0, 1)] {
        let proxy = rig.start().await;
        assert_eq!(proxy.status().await["state"], "degraded");
        assert_eq!(proxy.budget_used("a").await, used);
        for _ in 0..granted {
            proxy.get(EARTH).by("a").await.expect(200);
            proxy.usage().await;
        }
        proxy.stop().await;
    }
    fs::remove_dir(&live).unwrap();
    assert_eq!(granted(&[rig.start().await], "a").await, 1);
}

#[tokio::test]
async fn a_lone_process_restores_its_counts_to_an_emptied_folder_within_seconds() {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "1");
    let proxy = rig.spawn().await;
    proxy.get(EARTH).by("a").await.expect(200);
    proxy.usage().await;
    fs::rename(rig.path("state"), rig.path("lost")).unwrap();
    let is_restored = || rig.path("state").exists() && !rig.files("state", "usage-").is_empty();
    until("the counts", async || is_restored()).await;
    drop(proxy);
    rig.spawn().await.get(EARTH).by("a").await.refused(429, "budget");
}

#[tokio::test]
async fn what_two_processes_grant_while_the_live_file_is_away_adds_up() {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "100");
    let pair = rig.start_many(2).await;
    let live = rig.files("state", "live-").remove(0);
    fs::hard_link(&live, rig.path("kept")).unwrap();
    point_at(&rig, &live, "state");
    pair[0].get(EARTH).by("a").await.expect(200);
    pair[0].usage().await;
    point_at(&rig, &live, "kept");
    pair[1].get(EARTH).by("a").await.expect(200);
    for proxy in pair {
        proxy.stop().await;
    }
    assert_eq!(rig.start().await.budget_used("a").await, 2.0);
}

#[tokio::test]
async fn usage_is_stored_while_only_the_live_file_fails() {
    let rig = Rig::new().await.client("a").set("clients.a.budget.on_demand", "100");
    let proxy = rig.start().await;
    proxy.get(EARTH).by("a").await.expect(200);
    let live = rig.files("state", "live-").remove(0);
    point_at(&rig, &live, "state");
    proxy.get(EARTH).by("a").await.expect(200);
    proxy.usage().await;
    proxy.until_state("degraded").await;
    proxy.stop().await;
    fs::remove_file(&live).unwrap();
    assert_eq!(rig.start().await.usage().await["total"]["counted"], 2);
}
