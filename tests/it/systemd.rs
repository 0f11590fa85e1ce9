//! What the proxy tells systemd, and the sockets and credentials that it takes from it.

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::process::Command;

use tokio::net::UnixDatagram;

use crate::support::*;

fn listen(rig: &mut Rig) -> UnixDatagram {
    let path = rig.path("notify");
    rig.env.insert("NOTIFY_SOCKET".into(), path.display().to_string());
    UnixDatagram::bind(path).unwrap()
}

async fn next(socket: &UnixDatagram) -> String {
    let mut message = [0; 4096];
    let length = tokio::time::timeout(secs(60), socket.recv(&mut message)).await.unwrap().unwrap();
    String::from_utf8(message[..length].to_vec()).unwrap()
}

#[tokio::test]
async fn ready_comes_after_the_first_login_and_each_change_of_state_follows() {
    let mut rig = Rig::new().await;
    let socket = listen(&mut rig);
    rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Delay(secs(1)));
    let mut proxy = rig.launch(rig.command(&[])).await;
    assert_eq!(next(&socket).await, "READY=1\nSTATUS=ready\n");
    proxy.get("/readyz").await.expect(200);
    proxy.suspend().await.expect(200);
    assert_has(next(&socket).await, "STATUS=suspended: An admin suspended the proxy");
    proxy.terminate().await;
    assert_eq!(next(&socket).await, "STOPPING=1\nSTATUS=draining\n");
}

#[tokio::test]
async fn a_proxy_that_needs_an_admin_is_not_left_to_be_killed() {
    let mut rig = Rig::new().await;
    let socket = listen(&mut rig);
    rig.sandbox.require_new_password();
    let proxy = rig.launch(rig.command(&[])).await;
    assert_has(next(&socket).await, "READY=1\nSTATUS=password_change_required");
    proxy.order("new-password-required", json!({"new_password": NEW_PASSWORD})).await.expect(200);
    assert_has(next(&socket).await, "STATUS=ready");
}

#[tokio::test]
async fn a_socket_that_is_not_there_is_a_warning() {
    let mut rig = Rig::new().await;
    rig.env.insert("NOTIFY_SOCKET".into(), rig.path("absent").display().to_string());
    let proxy = rig.spawn().await;
    proxy.until_logged("check NOTIFY_SOCKET").await;
    proxy.get(EARTH).await.expect(200);
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn the_socket_may_have_an_abstract_name() {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net;

    let mut rig = Rig::new().await;
    let name = format!("wme-proxy-{}", fastrand::u64(..));
    let socket =
        net::UnixDatagram::bind_addr(&net::SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_nonblocking(true).unwrap();
    let socket = UnixDatagram::from_std(socket).unwrap();
    rig.env.insert("NOTIFY_SOCKET".into(), format!("@{name}"));
    let _proxy = rig.spawn().await;
    assert_eq!(next(&socket).await, "READY=1\nSTATUS=ready\n");
}

/// The proxy, with `socket` as systemd would pass it under this name.
fn passing(rig: &Rig, socket: &TcpListener, name: &str) -> Command {
    let script =
        format!("LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES={name} exec \"$0\" 3<&0 </dev/null");
    let mut command = rig.wrapped(&["/bin/sh", "-c", &script], &[]);
    command.stdin(OwnedFd::from(socket.try_clone().unwrap()));
    command
}

#[tokio::test]
async fn a_request_waits_in_a_passed_socket_for_the_next_process() {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let rig = Rig::new().await.set("server.listen", &socket.local_addr().unwrap().to_string());
    let mut first = rig.launch(passing(&rig, &socket, "wme-proxy.socket")).await;
    first.get(EARTH).await.expect(200);
    first.terminate().await;
    let waiting = tokio::spawn(first.get(EARTH).into_future());
    let _second = rig.launch(passing(&rig, &socket, "wme-proxy.socket")).await;
    waiting.await.unwrap().expect(200);
}

#[tokio::test]
async fn a_socket_that_no_setting_has_is_never_served() {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    let rig = Rig::new().await;
    let refusal = passing(&rig, &socket, "wme-proxy.socket").output().unwrap();
    assert_eq!(refusal.status.code(), Some(2));
    let cure = format!("set server.listen or admin.listen to \"{address}\"");
    assert_has(String::from_utf8(refusal.stderr).unwrap(), &cure);

    // The previous process had other settings.
    let proxy = rig.launch(passing(&rig, &socket, "kept")).await;
    proxy.get(EARTH).await.expect(200);
    assert!(cfg!(not(target_os = "linux")) || std::net::TcpStream::connect(address).is_err());
}

fn with_credentials(mut rig: Rig, files: &[(&str, &str)]) -> Rig {
    std::fs::create_dir_all(rig.path("credentials")).unwrap();
    files.iter().for_each(|(name, text)| rig.write(&format!("credentials/{name}"), text));
    rig.env.insert("CREDENTIALS_DIRECTORY".into(), rig.path("credentials").display().to_string());
    rig
}

#[tokio::test]
async fn credentials_are_the_settings_that_they_are_named_after() {
    let mut rig = with_credentials(
        Rig::new().await.set("account.password", "overruled").set("clients.web-app.rate", "9"),
        &[
            ("wme-proxy_account.password", Sandbox::PASSWORD),
            ("wme-proxy_account.password.bak", "old"),
            ("wme-proxy_account.password.save.1", "old"),
            ("wme-proxy_old_account.password", "from a subfolder"),
            ("wme-proxy_v2026.10_account.password", "from another"),
            ("wme-proxy_admin.token", "overruled-by-the-variable"),
            ("clients.web-app.key", &key("web-app")),
            ("someone.elses", "x"),
            ("wme-proxy_environment", "# Rates\r\nWME_PROXY__UPSTREAM__RATE='7'\r\nexport A=b\r\n"),
        ],
    );
    rig.env.insert("WME_PROXY__ADMIN__TOKEN".into(), ADMIN_TOKEN.into());
    let proxy = rig.spawn().await;
    proxy.get(EARTH).by("web-app").await.expect(200);
    proxy.get(EARTH).await.expect(401);
    let warnings = proxy.status().await["warnings"].clone();
    assert_has(warnings[0].to_string(), "environment has a line that is not NAME=VALUE");
    assert_has(warnings[1].to_string(), "old_account.password is not used");
    assert_has(warnings[2].to_string(), "v2026.10_account.password is not used");
    assert_eq!(warnings[3], Value::Null);
    rig.run(&["check"], "").await.says("upstream.rate = \"7\"");
}

#[tokio::test]
async fn a_misspelt_credential_is_refused() {
    let rig = with_credentials(Rig::new().await, &[("wme-proxy_clients.web.kye", &key("web"))]);
    rig.run(&["check"], "").await.fails(2, "unknown setting clients.web.kye");
}
