//! Settings that change while the proxy runs.

use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn clients_limits_and_the_admin_token_follow_the_file() {
    let mut rig = Rig::new().await.client("old").client("kept");
    let proxy = rig.start().await;
    proxy.get(EARTH).by("kept").await.expect(200);
    rig.change("clients.old.key", None);
    let rig = rig
        .client("new")
        .set("clients.kept.budget.snapshots", "0")
        .set("admin.token", "another-admin-token");
    until("the reload", async || proxy.get("/v2/codes").by("new").await.status == 200).await;
    proxy.get(EARTH).by("old").await.expect(401);
    proxy.get(SNAPSHOT).by("kept").await.expect(429);
    proxy.admin("GET", "status").await.expect(401);
    assert_eq!(
        proxy.admin("GET", "usage").bearer("another-admin-token").await.json()["clients"]["kept"]["total"]
            ["counted"],
        1
    );
    assert_eq!(rig.renewals(), (1, 0));
}

#[tokio::test]
async fn a_secret_follows_a_swapped_symlink() {
    let rig = Rig::new().await.set("clients.a.key_file", "key");
    for name in ["first", "second"] {
        std::fs::create_dir(rig.path(name)).unwrap();
        rig.write(&format!("{name}/key"), key(name));
        symlink(name, rig.path(&format!("..{name}"))).unwrap();
    }
    symlink("..first/key", rig.path("key")).unwrap();
    let proxy = rig.start().await;
    proxy.get(EARTH).by("first").await.expect(200);
    std::fs::rename(rig.path("..second"), rig.path("..first")).unwrap();
    until("the reload", async || proxy.get("/v2/codes").by("second").await.status == 200).await;
    proxy.get(EARTH).by("first").await.expect(401);
}

#[tokio::test]
async fn a_bad_reload_keeps_the_old_settings_and_a_needed_restart_is_named() {
    let mut rig = Rig::new().await.client("a");
    let proxy = rig.spawn().await;
    proxy.signal(Signal::HUP);
    proxy.until_logged("reloaded the settings").await;

    rig.change("clients.b.key_file", Some("late"));
    proxy.until_logged("keeping the old ones").await;
    assert_has(proxy.status().await["warnings"].to_string(), "clients.b.key_file");
    assert_eq!(proxy.metric("wme_proxy_reload_failing").await, 1.0);
    proxy.get(EARTH).by("a").await.expect(200);
    rig.write("late", key("b"));
    until("the cure", async || proxy.get("/v2/codes").by("b").await.status == 200).await;

    rig.change("cache.max_size", Some("1MiB"));
    proxy.until_logged("need a restart").await;
    assert_eq!(
        proxy.status().await["warnings"],
        json!(["These changes need a restart: cache.max_size."])
    );
    assert_eq!(proxy.metric("wme_proxy_reloads_total{outcome=\"failed\"}").await, 1.0);
    assert_eq!(proxy.metric("wme_proxy_reload_failing").await, 0.0);
}

#[tokio::test]
async fn a_key_that_is_withdrawn_during_the_start_stops_working() {
    let mut rig = Rig::new().await.client("old").set("clients.kept.key_file", "key");
    rig.write("key", key("first"));
    for withdrawn in ["old", "first"] {
        let loaded = rig.load();
        match withdrawn {
            "old" => rig.change("clients.old.key", None),
            _ => rig.write("key", key("second")),
        }
        let proxy = rig.start_with(loaded).await;
        until("the reload", async || proxy.get("/v2/codes").by(withdrawn).await.status == 401)
            .await;
        proxy.stop().await;
    }
}

#[tokio::test]
async fn a_settings_file_that_appears_after_the_start_is_not_silently_ignored() {
    let mut rig = Rig::new().await;
    for line in std::fs::read_to_string(rig.path("proxy.toml")).unwrap().lines() {
        let (key, value) = line.split_once(" = ").unwrap();
        let variable = format!("WME_PROXY__{}", key.to_uppercase().replace('.', "__"));
        rig.env.insert(variable, value.trim_matches('"').to_owned());
    }
    std::fs::remove_file(rig.path("proxy.toml")).unwrap();
    let proxy = rig.spawn().await;
    assert_eq!(proxy.status().await["warnings"], json!([]));
    rig.run(&["key", "search", "--append", "proxy.toml"], "").await.says("");
    proxy.until_logged("proxy.toml was made after the start").await;
    assert_has(proxy.status().await["warnings"].to_string(), "need a restart");
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn a_file_that_was_replaced_behind_its_mount_is_warned_of() {
    use std::os::fd::AsRawFd;

    let rig = Rig::new().await;
    rig.write("key", key("leaked"));
    // Like a mount of one file, this path stays with the file when another takes its name.
    let held = std::fs::File::open(rig.path("key")).unwrap();
    let mounted = format!("/proc/{}/fd/{}", std::process::id(), held.as_raw_fd());
    let rig = rig.set("clients.a.key_file", &mounted);
    let proxy = rig.spawn().await;
    assert_eq!(proxy.status().await["warnings"], json!([]));

    rig.write("key", key("new"));
    let warning = format!("{mounted} has been replaced or deleted");
    let is_warned = async || proxy.status().await["warnings"].to_string().contains(&warning);
    until("the warning", is_warned).await;
    let partly = "reloaded the settings, but not from these files' replacements";
    until("the log", async || proxy.lines(partly).len() == 1).await;
    proxy.signal(Signal::HUP);
    until("the reload", async || proxy.lines(partly).len() == 2).await;
    assert_eq!(proxy.lines("reloaded the settings"), [] as [Value; 0]);
}
