//! `health` and `admin` beside settings that the running proxy has not taken up.

use std::fs;

use crate::support::*;

async fn assert_warned_and_carried_on(rig: &Rig, settings: impl AsRef<[u8]>) {
    rig.write("proxy.toml", &settings);
    for command in [&["health"][..], &["admin", "status"]] {
        let output = rig.run(command, "").await;
        assert_eq!(output.code, 0, "{}{}", String::from_utf8_lossy(settings.as_ref()), output.err);
        assert_has(&output.err, "warning: ");
        assert!(!output.err.contains(ADMIN_TOKEN));
    }
}

#[tokio::test]
async fn health_and_admin_warn_of_a_typo_in_the_settings_and_carry_on() {
    let rig = Rig::new().await.set("admin.listen", &format!("127.0.0.1:{}", free_port()));
    let proxy = rig.spawn().await;
    let good = fs::read_to_string(rig.path("proxy.toml")).unwrap();
    for broken in [
        format!("{good}cache.max_sise = '1MiB'\n"),
        format!("cache.max_size = 1MiB\n{good}"),
        format!("{good}[cache\n"),
        format!("{good}{good}"),
        good.replace("admin.token", "admin.tokne"),
        good.replace("admin.listen = \"127.0.0.1:", "admin.listen = \"127.0.0.1;"),
        good.replace(&format!("{ADMIN_TOKEN}\""), ADMIN_TOKEN),
        format!("{good}admin.tls.cert_file = 'absent'\n"),
        format!("{good}admin.token_file = 'absent'\n"),
        format!("[admin]\ntoken = '{ADMIN_TOKEN}' # ours\n[state]\ndir = 'state'\noops\n"),
        good.replace(&format!("{ADMIN_TOKEN}\""), &format!("{ADMIN_TOKEN}\",")),
        format!("admin]\ntoken = '{ADMIN_TOKEN}';\n[state]\ndirectory = 'state'\n"),
        format!("{good}\0"),
    ] {
        assert_warned_and_carried_on(&rig, broken).await;
    }
    assert_warned_and_carried_on(&rig, [b"# caf\xe9\n", good.as_bytes()].concat()).await;
    rig.run(&["admin", "token-revoke", "--suspend"], "").await.says("suspended");
    proxy.get(EARTH).await.refused(503, "suspended");
}

#[tokio::test]
async fn they_find_the_port_that_the_proxy_runs_with() {
    let closed = ClosedPort::new();
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::new().await.set("admin.listen", &address);
    let rig = rig.set("admin.tls.cert_file", "cert.pem").set("admin.tls.key_file", "key.pem");
    let renew_certificate = || {
        let pki = Pki::new();
        rig.write("cert.pem", &pki.cert);
        rig.write("key.pem", &pki.key);
    };
    renew_certificate();
    let proxy = rig.launch(rig.command(&[])).await;
    proxy.until_logged("login succeeded").await;
    renew_certificate();
    proxy.until_logged("reloaded the settings").await;

    let good = fs::read_to_string(rig.path("proxy.toml")).unwrap();
    assert_warned_and_carried_on(&rig, good.replace(&address, &closed.address().to_string())).await;
    assert_warned_and_carried_on(&rig, good.replace("cert.pem", "cret.pem")).await;
    assert_warned_and_carried_on(&rig, format!("{good}oops")).await;
    renew_certificate();
    assert_warned_and_carried_on(&rig, format!("{good}oops")).await;
}

#[tokio::test]
async fn health_does_not_take_another_process_in_the_folder_for_its_own() {
    let closed = ClosedPort::new();
    let mut rig = Rig::new().await;
    let _other = rig.spawn().await;
    rig.env.insert("WME_PROXY__ADMIN__LISTEN".to_owned(), closed.address().to_string());
    rig.run(&["health"], "").await.fails(1, "cannot reach");
}

#[tokio::test]
async fn without_the_settings_file_only_health_carries_on() {
    let mut rig = Rig::new().await;
    rig.env.insert("WME_PROXY__ADMIN__LISTEN".to_owned(), format!("127.0.0.1:{}", free_port()));
    let _proxy = rig.spawn().await;
    rig.run(&["health", "--config", "absent.toml"], "").await.says("ready");
    rig.run(&["admin", "status", "--config", "absent.toml"], "").await.fails(2, "absent.toml");
}

#[tokio::test]
async fn the_port_of_a_proxy_that_was_killed_is_not_taken_for_its_own() {
    let closed = ClosedPort::new();
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::new().await.set("admin.listen", &address);
    drop(rig.spawn().await);
    let rig = rig.set("admin.listen", &closed.address().to_string());
    let other = Rig::new().await.set("admin.listen", &address);
    let _stranger = other.spawn().await;
    rig.run(&["admin", "status"], "").await.fails(1, "cannot reach");
}

#[tokio::test]
async fn what_a_killed_proxy_left_does_not_hide_its_successor_after_a_typo() {
    let mut rig = Rig::new().await;
    drop(rig.spawn().await);
    rig.env.insert("WME_PROXY__ADMIN__LISTEN".into(), format!("127.0.0.1:{}", free_port()));
    let _successor = rig.spawn().await;
    rig.env.remove("WME_PROXY__ADMIN__LISTEN");
    rig.set("servr.typo", "1").run(&["health"], "").await.says("ready");
}
