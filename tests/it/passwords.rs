//! The password flows, and the password that the proxy logs in with afterwards.

use crate::support::*;

const NEW: &str = NEW_PASSWORD;

fn change() -> Value {
    json!({"previous_password": Sandbox::PASSWORD, "proposed_password": NEW})
}

/// Restarts, and goes to the day on which only a login helps.
async fn next_login(rig: &Rig, proxy: Proxy) -> Proxy {
    let (proxy, logins) = (rig.restart(proxy).await, rig.renewals().0);
    rig.advance(hours(24 * 91));
    proxy.get(EARTH).await.expect(200);
    assert_eq!(rig.renewals().0, logins + 1);
    proxy
}

#[tokio::test]
async fn a_changed_password_is_used_until_the_configured_one_changes() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    assert_eq!(
        proxy.order("change-password", change()).await.expect(200).json()["configured_password_outdated"],
        true
    );
    assert!(!rig.stored().contains(Sandbox::PASSWORD), "the old password is kept only as a hash");
    let proxy = next_login(&rig, proxy).await;
    assert_eq!(rig.sandbox.seen(Host::Auth, "/v1/login").len(), 2, "a wrong password was tried");

    rig.sandbox.set_password("set somewhere else");
    let rig = rig.set("account.password", "set somewhere else");
    let proxy = next_login(&rig, proxy).await;
    assert_eq!(proxy.status().await["configured_password_outdated"], false);
    assert!(!rig.stored().contains(NEW));
}

#[tokio::test]
async fn a_refused_change_changes_nothing() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let weak = json!({"previous_password": Sandbox::PASSWORD, "proposed_password": "weakly"});
    proxy.order("change-password", weak).await.refused(403, "does not conform");
    assert!(!rig.stored().contains("weakly"));
    assert_eq!(next_login(&rig, proxy).await.status().await["warnings"], json!([]));
}

#[tokio::test]
async fn forgot_password_works_while_the_configured_one_is_wrong() {
    let rig = Rig::new().await.set("account.password", "forgotten");
    let proxy = rig.start().await;
    proxy.order("forgot-password", json!({})).await.expect(200);
    let confirm = |code| {
        proxy.order("forgot-password-confirm", json!({"confirmation_code": code, "password": NEW}))
    };
    confirm("999999").await.refused(403, "Invalid verification code");
    assert_eq!(confirm(Sandbox::CODE).await.expect(200).json()["state"], "ready");
    proxy.get(EARTH).await.expect(200);
    next_login(&rig, proxy).await;
}

#[tokio::test]
async fn a_challenge_can_be_answered_after_its_session_has_expired() {
    let rig = Rig::new().await;
    rig.sandbox.require_new_password();
    let proxy = rig.start().await;
    rig.advance(secs(600));
    let answer = || proxy.order("new-password-required", json!({"new_password": NEW}));
    assert_eq!(answer().await.expect(200).json()["state"], "ready");
    proxy.get(EARTH).await.expect(200);
    answer().await.refused(409, "nothing was changed");
    next_login(&rig, proxy).await;
}

#[tokio::test]
async fn a_lost_answer_is_settled_by_a_login_and_never_sent_again() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Auth, "/v1/change-password", 1, Fault::LoseAnswer);
    assert_eq!(
        proxy.order("change-password", change()).await.expect(200).json()["configured_password_outdated"],
        true
    );
    assert_eq!(rig.sandbox.seen(Host::Auth, "/v1/change-password").len(), 1);
}

#[tokio::test]
async fn while_either_password_may_be_right_both_are_kept() {
    for (fault, changed) in [
        (Fault::LoseAnswer, true),
        (Fault::Close, false),
        (Fault::Reply(200, vec![], "<html>".into()), false),
    ] {
        let rig = Rig::new().await;
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Auth, "/v1/change-password", 1, fault);
        rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Status(500));
        proxy.order("change-password", change()).await.refused(502, "may or may not have changed");
        assert_eq!(proxy.status().await["password_in_doubt"], true);
        let status = next_login(&rig, proxy).await.status().await;
        assert_eq!(
            (&status["password_in_doubt"], &status["configured_password_outdated"]),
            (&json!(false), &json!(changed))
        );
        assert_eq!(rig.sandbox.seen(Host::Auth, "/v1/change-password").len(), 1);
    }
}

#[tokio::test]
async fn a_crash_during_the_change_loses_neither_password() {
    let rig = Rig::new().await;
    let process = rig.spawn().await;
    rig.sandbox.inject(Host::Auth, "/v1/change-password", 1, Fault::Hang);
    tokio::spawn(process.admin("POST", "change-password").body(change().to_string()).try_open());
    until("the call", async || !rig.sandbox.seen(Host::Auth, "/v1/change-password").is_empty())
        .await;
    drop(process);
    rig.sandbox.set_password(NEW);
    next_login(&rig, rig.start().await).await;
}

#[tokio::test]
async fn a_password_that_cannot_be_stored_is_used_and_the_admin_is_told() {
    let rig = Rig::new().await;
    rig.write("state", "not a folder");
    let proxy = rig.start().await;
    let refusal = proxy.change_password().await.refused(503, "could not be stored");
    assert_has(refusal.text(), "before the next restart");
    proxy.order("login", json!({})).await.expect(200);
}

#[tokio::test]
async fn check_changes_nothing_that_is_stored_whatever_its_settings() {
    let mut rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.change_password().await.expect(200);
    proxy.stop().await;
    let stored = rig.stored();
    for (variable, value) in [
        ("WME_PASSWORD", "anything else"),
        ("WME_PASSWORD", NEW),
        ("WME_REFRESH_TOKEN", "mistyped"),
        ("WME_PROXY__STATE__KEY", "a key that the proxy lacks"),
    ] {
        rig.env = [(variable.to_owned(), value.to_owned())].into();
        rig.run(&["check", "--online"], "").await.says("# ok ");
        assert_eq!(rig.stored(), stored, "{variable}");
    }
    std::fs::write(rig.state_file(), "corrupt").unwrap();
    assert_has(rig.run(&["check", "--online"], "").await.fails(1, "FAILED").out, "is corrupt");
    assert_eq!(rig.stored(), "corrupt");
}

#[tokio::test]
async fn the_stored_password_is_erased_once_the_settings_have_it() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.change_password().await.expect(200);
    let rig = rig.set("account.password", NEW);
    until("the erasure", async || !rig.stored().contains(NEW)).await;
    assert_eq!(next_login(&rig, proxy).await.status().await["warnings"], json!([]));
}

#[tokio::test]
async fn a_mistyped_password_in_the_settings_falls_back_to_the_stored_one() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.change_password().await.expect(200);
    let rig = rig.set("account.password", "mistyped");
    let proxy = next_login(&rig, proxy).await;
    assert_eq!(proxy.status().await["configured_password_outdated"], true);
    let attempts = rig.login_attempts();
    next_login(&rig, proxy).await;
    assert_eq!(rig.login_attempts(), attempts + 1, "the mistyped one was tried again");
}

#[tokio::test]
#[ignore = "needs root"]
async fn as_root_only_a_check_leaves_a_new_record_to_the_folders_owner() {
    use std::os::unix::fs::{MetadataExt, chown};
    const USER: u32 = 65532;
    let rig = Rig::new().await;
    std::fs::create_dir(rig.path("state")).unwrap();
    chown(rig.path("state"), Some(USER), None).unwrap();
    let owner = |file: std::path::PathBuf| file.metadata().unwrap().uid();

    rig.run(&["check", "--online"], "").await.says("# ok ");
    for file in rig.files("state", "") {
        assert_eq!(owner(file.clone()), USER, "{file:?}");
    }
    std::fs::remove_file(rig.state_file()).unwrap();
    rig.start().await.stop().await;
    assert_eq!(owner(rig.state_file()), 0);
}

#[tokio::test]
#[ignore = "needs root"]
async fn as_root_a_check_warns_of_a_folder_that_is_roots() {
    Rig::new().await.run(&["check", "--online"], "").await.says("belongs to root");
}
