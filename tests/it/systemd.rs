//! What the proxy tells systemd.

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
