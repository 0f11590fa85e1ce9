//! The state file.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[tokio::test]
async fn a_kill_and_a_restart_cost_no_login_and_no_refresh() {
    let rig = Rig::new().await;
    for _ in 0..2 {
        rig.spawn().await.get(EARTH).await.expect(200);
    }
    assert_eq!(rig.renewals(), (1, 0));
    assert_eq!(fs::metadata(rig.state_file()).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!rig.stored().contains(Sandbox::PASSWORD));
}

#[tokio::test]
async fn another_accounts_tokens_are_neither_used_nor_lost() {
    let rig = Rig::new().await;
    rig.start().await.stop().await;
    let rig = rig.set("account.username", "other");
    rig.start().await.get(EARTH).await.refused(503, "Incorrect username");
    let rig = rig.set("account.username", "SandBox");
    rig.start().await.get(EARTH).await.expect(200);
    assert_eq!(rig.renewals(), (1, 0));
}

#[tokio::test]
async fn a_corrupt_file_is_set_aside() {
    let rig = Rig::new().await;
    rig.start().await.stop().await;
    for corrupt in ["", "{\"format\":1,\"userna", "[]", "{\"format\":1}"] {
        fs::write(rig.state_file(), corrupt).unwrap();
        let proxy = rig.start().await;
        assert_eq!(proxy.status().await["state"], "ready");
        assert_eq!(fs::read_to_string(&rig.files("state", ".corrupt")[0]).unwrap(), corrupt);
        proxy.stop().await;
    }
}

#[tokio::test]
async fn absurd_stored_numbers_do_no_harm() {
    let rig = Rig::new().await;
    rig.start().await.stop().await;
    let mut stored: Value = serde_json::from_str(&rig.stored()).unwrap();
    let session = &mut stored["record"]["session"];
    session["stamp"][0] = u64::MAX.into();
    session["value"]["access"]["expires_at"] = u64::MAX.into();
    session["value"]["refresh"]["uses"] = u32::MAX.into();
    fs::write(rig.state_file(), stored.to_string()).unwrap();
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    assert_eq!(proxy.status().await["refreshes_left"], 0);
}

#[tokio::test]
async fn a_newer_versions_file_is_never_overwritten() {
    let rig = Rig::new().await;
    rig.start().await.stop().await;
    let newer = r#"{"format": 2, "record": "unknown"}"#;
    fs::write(rig.state_file(), newer).unwrap();
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    assert_has(proxy.status().await["store_error"].to_string(), "newer wme-proxy");
    proxy.stop().await;
    assert_eq!(rig.stored(), newer);
}

#[tokio::test]
async fn an_unwritable_folder_means_a_warning_and_running_from_memory() {
    let rig = Rig::new().await;
    rig.write("state", "a file where the folder should be");
    let proxy = rig.spawn().await;
    proxy.get(EARTH).await.expect(200);
    proxy.until_logged("running from memory").await;
    fs::remove_file(rig.path("state")).unwrap();
    proxy.until_state("ready").await;
    assert_has(rig.stored(), "sandbox-refresh-");
}

#[tokio::test]
async fn a_key_seals_the_file_and_a_wrong_key_destroys_nothing() {
    let rig = Rig::new().await;
    rig.start().await.stop().await;
    let rig = rig.set("state.key", "the right key, long enough");
    rig.start().await.stop().await;
    let sealed = rig.stored();
    assert!(!sealed.contains("sandbox-") && !sealed.contains(&hex::encode("sandbox-")));

    let rig = rig.set("state.key", "another key, long enough");
    rig.run(&[], "").await.fails(2, "does not open with this state.key");
    rig.run(&["check"], "").await.fails(2, "does not open with this state.key");
    let rig = rig.unset("state.key");
    rig.run(&[], "").await.fails(2, "is sealed; set state.key");
    assert_eq!(rig.stored(), sealed);
    let rig = rig.set("state.key", "the right key, long enough");
    rig.start().await.get(EARTH).await.expect(200);
    assert_eq!(rig.renewals(), (1, 0));
}
