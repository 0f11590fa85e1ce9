//! What callers get between SIGTERM and the exit.

use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustix::process::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::events::seated;
use crate::support::*;

/// More than the sockets hold, so a download runs for as long as its caller does not read.
const SIZE: u64 = 64 * MIB;

async fn with_a_large_file(drain: &str) -> Rig {
    let rig = Rig::with(Options { file_size: Some(SIZE), ..Options::default() }).await;
    rig.set("server.drain", drain)
}

async fn begin_drain(proxy: &Process) {
    proxy.signal(Signal::TERM);
    let is_unready = async || request("GET", &proxy.admin, "/readyz").await.status == 503;
    until("the drain", is_unready).await;
}

#[tokio::test]
async fn while_a_download_finishes_only_new_downloads_are_refused() {
    let rig = with_a_large_file("1h").await;
    let mut proxy = rig.spawn().await;
    let download = proxy.get(SNAPSHOT).open().await;
    let earlier = seated(&proxy, proxy.get(STREAM)).await;
    rig.until_count("subscriptions", 1).await;
    begin_drain(&proxy).await;

    // The caller's next connection may reach another replica.
    assert_eq!(proxy.get(EARTH).await.expect(200).header("connection"), "close");
    proxy.call("HEAD", SNAPSHOT).await.expect(200);
    let refusal = proxy.get(SNAPSHOT).await.refused(503, "shutting down");
    assert_eq!(refusal.header("retry-after"), "5");
    assert_eq!(rig.sandbox.count("counted.snapshot"), 1);
    let later = seated(&proxy, proxy.get(STREAM)).await;
    rig.sandbox.publish(0, 100);
    let mut streams = [earlier.await.unwrap(), later.await.unwrap()];
    join_all(streams.iter_mut().map(|stream| stream.expect_numbers(0..1))).await;

    download.finish().await.holds(&file(1, 0..SIZE));
    for stream in streams {
        assert!(stream.finish().await.complete);
    }
    assert_eq!(proxy.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_download_that_outlasts_the_drain_is_cut_and_the_last_lookups_are_not() {
    let rig = with_a_large_file("1s").await;
    let mut proxy = rig.spawn().await;
    let download = proxy.get(SNAPSHOT).open().await;
    begin_drain(&proxy).await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::Delay(secs(1)));
    proxy.get(EARTH).await.expect(200);
    assert_eq!(proxy.exit_code().await, Some(0));
    assert!(!download.finish().await.complete);
}

#[tokio::test]
async fn requests_that_come_later_do_not_prolong_the_drain() {
    let rig = with_a_large_file("1h").await;
    let mut proxy = rig.spawn().await;
    let download = proxy.get(SNAPSHOT).open().await;
    begin_drain(&proxy).await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::StallAfter(5));
    let stalled = proxy.get(EARTH).open().await;
    drop(download);
    assert_eq!(proxy.exit_code().await, Some(0));
    assert!(!stalled.finish().await.complete);
    assert_has(proxy.log(), "aborting the last requests");
}

#[tokio::test]
async fn a_stuck_reader_of_a_stream_does_not_keep_the_proxy_for_the_whole_drain() {
    let rig = Rig::new().await.set("server.drain", "1h");
    let mut proxy = rig.spawn().await;
    (0..20).for_each(|partition| drop(rig.sandbox.publish(partition, 200_000)));
    let _stuck = proxy.stalled("/v2/articles?since=2020-01-01T00:00:00Z").await;
    proxy.terminate().await;
}

#[tokio::test]
async fn a_connection_that_was_kept_alive_is_served_once_more_and_told_that_it_ends() {
    let rig = with_a_large_file("1h").await;
    let proxy = rig.spawn().await;
    let mut kept = TcpStream::connect(proxy.service.replace("http://", "")).await.unwrap();
    let _download = proxy.get(SNAPSHOT).open().await;
    begin_drain(&proxy).await;
    kept.write_all(b"GET /v2/codes HTTP/1.1\r\nhost: proxy\r\n\r\n").await.unwrap();
    let mut reply = String::new();
    kept.read_to_string(&mut reply).await.unwrap();
    assert_has(&reply, "200 OK");
    assert_has(&reply, "connection: close");
}

#[tokio::test]
async fn an_http2_caller_is_sent_away_at_once_and_its_download_goes_on() {
    let rig = with_a_large_file("1h").await;
    let mut proxy = rig.spawn().await;
    let socket = TcpStream::connect(proxy.service.replace("http://", "")).await.unwrap();
    let handshake =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(socket));
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let url = |path| format!("{}{path}", proxy.service);
    let get = |path| http::Request::get(url(path)).body(Empty::<bytes::Bytes>::new()).unwrap();
    let download = sender.send_request(get(SNAPSHOT)).await.unwrap();
    begin_drain(&proxy).await;
    until("GOAWAY", async || sender.send_request(get("/healthz")).await.is_err()).await;
    assert_eq!(download.collect().await.unwrap().to_bytes().len() as u64, SIZE);
    assert_eq!(proxy.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_slow_lookup_that_came_during_the_drain_is_answered() {
    let rig = with_a_large_file("1h").await;
    let mut proxy = rig.spawn().await;
    let download = proxy.get(SNAPSHOT).open().await;
    begin_drain(&proxy).await;
    assert_has(proxy.status().await["warnings"].to_string(), "shutting down");
    rig.sandbox.inject(Host::Api, "", 1, Fault::Delay(secs(3)));
    let lookup = tokio::spawn(proxy.get(EARTH).into_future());
    rig.until_count("open.api", 1).await;
    drop(download);
    assert!(lookup.await.unwrap().expect(200).complete);
    assert_eq!(proxy.exit_code().await, Some(0));
}

#[tokio::test]
async fn a_caller_that_has_gone_quiet_does_not_keep_a_closed_port_waiting() {
    let rig = Rig::new().await;
    let mut proxy = rig.spawn().await;
    // An idle client of HTTP/2 may not read, and so not acknowledge that it is sent away.
    let mut idle = TcpStream::connect(proxy.service.replace("http://", "")).await.unwrap();
    idle.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();
    idle.read_u8().await.unwrap();
    proxy.terminate().await;
    assert!(!proxy.log().contains("aborting"), "{}", proxy.log());
}
