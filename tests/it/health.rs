//! What happens when the state folder fails.

use std::fs;

use crate::support::*;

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
