//! Keys that overlap, and what becomes of running requests when their right to run is taken away.

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::support::events::flowing;
use crate::support::*;

async fn http2(proxy: &Endpoint) -> SendRequest<Empty<Bytes>> {
    let socket = tokio::net::TcpStream::connect(proxy.service.trim_start_matches("http://")).await;
    let handshake = handshake(TokioExecutor::new(), TokioIo::new(socket.unwrap()));
    let (sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    sender
}

async fn open(sender: &mut SendRequest<Empty<Bytes>>, client: &str, target: &str) -> Incoming {
    let request = http::Request::get(format!("http://proxy{target}"))
        .header("authorization", format!("Bearer {}", key(client)));
    sender.send_request(request.body(Empty::new()).unwrap()).await.unwrap().into_body()
}

async fn until_open(proxy: &Endpoint, requests: f64) {
    until("the requests", async || proxy.metric("wme_proxy_requests_open").await == requests).await;
}

#[tokio::test]
async fn a_withdrawn_key_ends_its_own_stream_and_no_other() {
    let mut rig = Rig::new().await.set("clients.a.key_sha256", &hashes(&["old", "new"]));
    let proxy = rig.start().await;
    let leaked = flowing(&rig, &proxy, &key("old")).await;
    let mut kept = flowing(&rig, &proxy, &key("new")).await;

    rig.change("clients.a.key_sha256", Some(&hashes(&["new"])));
    until_open(&proxy, 1.0).await;
    assert!(!leaked.finish().await.complete);
    rig.sandbox.publish(0, 100);
    kept.expect_numbers(1..3).await;
    proxy.get(EARTH).by("old").await.expect(401);

    // A client may be left with no key at all.
    rig.change("clients.a.key_sha256", Some("[]"));
    assert!(!kept.finish().await.complete);
    rig.until_count("open.realtime", 0).await;
    proxy.get(EARTH).await.expect(401);
}

#[tokio::test]
async fn a_withdrawn_client_loses_whatever_it_has_running() {
    let rig = Rig::with(Options { file_size: Some(1 << 30), ..Options::default() }).await;
    let mut rig = rig.client("gone").client("kept");
    let proxy = rig.start().await;
    let stream = flowing(&rig, &proxy, &key("gone")).await;
    let _unread = proxy.stalled_by("gone", SNAPSHOT).await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(1000));
    let download = proxy.get(SNAPSHOT).by("gone").open().await;
    rig.sandbox.inject(Host::Api, EARTH, 1, Fault::Hang);
    let lookup = tokio::spawn(proxy.get(EARTH).by("gone").into_future());
    until_open(&proxy, 4.0).await;

    rig.change("clients.gone.key", None);
    until_open(&proxy, 0.0).await;
    lookup.await.unwrap().refused(401, "was withdrawn");
    assert!(!stream.finish().await.complete && !download.finish().await.complete);
    rig.until_count("open.storage", 0).await;
}

#[tokio::test]
async fn a_withdrawn_api_ends_only_the_requests_to_it() {
    let mut rig = Rig::new().await.client("a");
    let proxy = rig.start().await;
    let mut stream = flowing(&rig, &proxy, &key("a")).await;
    rig.sandbox.inject(Host::Api, EARTH, 1, Fault::Hang);
    let lookup = tokio::spawn(proxy.get(EARTH).by("a").into_future());
    until_open(&proxy, 2.0).await;

    rig.change("clients.a.apis", Some("realtime"));
    until_open(&proxy, 1.0).await;
    lookup.await.unwrap().refused(403, "clients.a.apis");
    rig.sandbox.publish(0, 100);
    stream.expect_numbers(0..2).await;

    rig.change("clients.a.apis", Some("metadata"));
    assert!(!stream.finish().await.complete);
}

#[tokio::test]
async fn the_first_client_ends_the_anonymous_streams() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let stream = flowing(&rig, &proxy, &key("anyone")).await;
    let _rig = rig.client("a");
    until_open(&proxy, 0.0).await;
    assert!(!stream.finish().await.complete);
}

#[tokio::test]
async fn clients_that_share_an_http2_connection_do_not_share_a_fate() {
    let mut rig = Rig::new().await.client("gone").client("kept").set("streams.heartbeat", "50ms");
    let proxy = rig.start().await;
    let mut sender = http2(&proxy).await;
    let gone = open(&mut sender, "gone", STREAM).await;
    let mut kept = open(&mut sender, "kept", STREAM).await;

    rig.change("clients.gone.key", None);
    until_open(&proxy, 1.0).await;
    // Node.js takes a stream that is merely cancelled for one that has ended.
    assert_has(format!("{:?}", gone.collect().await.unwrap_err()), "INTERNAL_ERROR");
    rig.sandbox.publish(0, 100);
    while !kept.frame().await.unwrap().unwrap().into_data().unwrap().starts_with(b"event:") {}
}

#[tokio::test]
async fn a_withdrawn_http2_caller_that_does_not_read_gives_up_its_place() {
    let rig = Rig::with(Options { file_size: Some(1 << 30), ..Options::default() }).await;
    let mut rig = rig.client("gone").client("kept");
    let proxy = rig.start().await;
    let mut sender = http2(&proxy).await;
    let unread = open(&mut sender, "gone", SNAPSHOT).await;
    until_open(&proxy, 1.0).await;
    pause(200).await;
    rig.change("clients.gone.key", None);
    until_open(&proxy, 0.0).await;
    rig.until_count("open.storage", 0).await;
    assert!(unread.collect().await.is_err());
    assert!(open(&mut sender, "kept", EARTH).await.collect().await.is_ok());
}

#[tokio::test]
async fn removing_the_last_client_lets_nobody_in_unless_that_is_allowed() {
    let mut rig = Rig::new().await.client("a");
    let proxy = rig.start().await;
    rig.change("clients.a.key", None);
    proxy.until_answer(&key("a"), 401).await;
    proxy.get(EARTH).await.expect(401);
    proxy.call("POST", "/v1/login").body(r#"{"password":"any"}"#).await.expect(401);
    let warnings = async || proxy.status().await["warnings"].to_string();
    until("the warning", async || warnings().await.contains("server.allow_anonymous")).await;

    // Nor does a later change that has nothing to do with it.
    rig.change("admin.token", Some("another-admin-token"));
    until("the reload", async || proxy.admin("GET", "status").await.status == 401).await;
    proxy.get(EARTH).await.expect(401);

    rig.change("server.allow_anonymous", Some("true"));
    proxy.until_answer("anything", 200).await;
    rig.change("server.allow_anonymous", None);
    proxy.until_answer("anything", 401).await;
}

#[tokio::test]
async fn beyond_loopback_the_last_client_can_be_withdrawn_too() {
    let mut rig = Rig::new().await.client("a");
    let proxy = rig.start().await;
    // It only takes effect at a restart, but must not make the reload fail and the key live on.
    rig.change("server.listen", Some("0.0.0.0:1"));
    rig.change("clients.a.key", None);
    proxy.until_answer(&key("a"), 401).await;
}
