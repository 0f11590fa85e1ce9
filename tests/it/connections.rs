//! Connections in both directions: reuse, staleness, HTTP/2, and callers that misbehave.

use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn connections_are_reused_and_a_stale_one_costs_no_request() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for (method, path) in [("GET", EARTH), ("HEAD", SNAPSHOT), ("POST", EARTH), ("GET", EARTH)] {
        proxy.call(method, path).await.expect(200);
    }
    assert_eq!(rig.sandbox.count("connections.api"), 1);
    rig.sandbox.inject(Host::Api, "", 1, Fault::Close);
    assert_eq!(
        proxy
            .call("POST", EARTH)
            .json(&json!({"limit": 1}))
            .await
            .expect(200)
            .json()
            .as_array()
            .unwrap()
            .len(),
        1
    );
    rig.sandbox.hang_up();
    proxy.get(EARTH).await.expect(200);

    let before = rig.sandbox.count("requests.api");
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Close);
    proxy.get(EARTH).await.refused(502, "broke before a reply");
    assert_eq!(rig.sandbox.count("requests.api") - before, 2);
}

#[tokio::test]
async fn http2_is_served_and_a_cut_resets_only_its_own_stream() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let socket = tokio::net::TcpStream::connect(&proxy.service[7..]).await.unwrap();
    let (mut sender, driver) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(socket))
            .await
            .unwrap();
    tokio::spawn(driver);
    rig.sandbox.inject(Host::Api, "", 1, Fault::CutAfter(100));
    for complete in [false, true] {
        let request = http::Request::get(format!("{}{EARTH}", proxy.service))
            .body(Empty::<bytes::Bytes>::new());
        let response = sender.send_request(request.unwrap()).await.unwrap();
        assert_eq!(response.status(), 200);
        assert_eq!(response.into_body().collect().await.is_ok(), complete);
    }
}

#[tokio::test]
async fn a_refusal_of_head_has_no_body_in_http2_either() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let socket = tokio::net::TcpStream::connect(&proxy.service[7..]).await.unwrap();
    let handshake =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(socket));
    let (mut sender, driver) = handshake.await.unwrap();
    tokio::spawn(driver);
    let request = http::Request::head(format!("{}/v3", proxy.service));
    let request = request.body(Empty::<bytes::Bytes>::new()).unwrap();
    let response = sender.send_request(request).await.unwrap();
    assert_eq!(response.status(), 404);
    assert_eq!(response.into_body().collect().await.unwrap().to_bytes(), "");
}

#[tokio::test]
async fn oversized_requests_are_refused_without_being_read() {
    let rig = Rig::new().await.set("server.max_body", "1KiB");
    let proxy = rig.start().await;
    let head = format!("POST {EARTH} HTTP/1.1\r\nhost: x\r\n");
    assert_has(
        raw(&proxy.service, format!("{head}content-length: 1025\r\n\r\n")).await.unwrap(),
        " 413 ",
    );
    let chunked =
        format!("{head}transfer-encoding: chunked\r\n\r\n401\r\n{}\r\n", "x".repeat(1025));
    assert_has(raw(&proxy.service, chunked).await.unwrap(), " 413 ");
    let mut endless = format!("{head}x-long: ");
    endless.extend(std::iter::repeat_n('x', (32 << 10) - endless.len()));
    assert_has(raw(&proxy.service, endless).await.unwrap(), " 431 ");
    assert_eq!(rig.sandbox.count("requests.api"), 0);
    proxy.call("POST", EARTH).body(format!("{:1024}", "{}")).await.expect(200);
}

#[tokio::test]
async fn a_refusal_before_the_body_leaves_the_connection_usable_or_says_that_it_closes() {
    let rig = Rig::new().await.client("a").set("clients.a.apis", "metadata");
    let proxy = rig.start().await;
    let key = format!("Authorization: Bearer {}\r\n", key("a"));
    for (url, header, status) in
        [(&proxy.service, "", 401), (&proxy.service, &key, 403), (&proxy.admin, "", 404)]
    {
        let head =
            |framing| format!("POST {EARTH} HTTP/1.1\r\nHost: a\r\n{header}{framing}\r\n\r\n");
        for (framing, body) in
            [("Content-Length: 2", "{}"), ("Transfer-Encoding: chunked", "2\r\n{}\r\n0\r\n\r\n")]
        {
            let mut socket = TcpStream::connect(url.trim_start_matches("http://")).await.unwrap();
            socket.write_all(head(framing).as_bytes()).await.unwrap();
            pause(50).await;
            let next = "GET /healthz HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
            let _ = socket.write_all(format!("{body}{next}").as_bytes()).await;
            let mut replies = String::new();
            let _ = socket.read_to_string(&mut replies).await;
            assert_has(&replies, &format!("HTTP/1.1 {status}"));
            assert_has(&replies, "HTTP/1.1 200");
        }
        for framing in [
            "Content-Length: 2",
            "Content-Length: 2\r\nExpect: 100-continue",
            "Content-Length: 999999",
        ] {
            let reply = raw(url, head(framing)).await.unwrap();
            assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
            assert_has(&reply, "connection: close");
        }
    }
}

#[tokio::test]
async fn callers_that_dribble_are_cut_off() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let body = raw(&proxy.service, format!("POST {EARTH} HTTP/1.1\r\ncontent-length: 9\r\n\r\n{{"));
    let head = async {
        let mut socket = tokio::net::TcpStream::connect(&proxy.service[7..]).await.unwrap();
        socket.write_all(b"GET /v2/codes HTTP/1.1\r\nx-slow: ").await.unwrap();
        // Each byte is progress of a kind, which must not buy more time.
        while tokio::time::timeout(Duration::from_millis(100), socket.read(&mut [0])).await.is_err()
        {
            let _ = socket.write_all(b"x").await;
        }
    };
    let (body, ()) =
        rig.hurrying(Duration::from_millis(100), async { tokio::join!(body, head) }).await;
    assert_has(body.unwrap(), " 408 ");
    assert_eq!(rig.sandbox.count("requests.api"), 0);
}

#[tokio::test]
async fn a_caller_that_does_not_read_holds_upstream_back_and_is_dropped_in_the_end() {
    let rig = Rig::with(Options { file_size: Some(100_000 * MIB), ..Options::default() }).await;
    let proxy = rig.start().await;
    let _unread = proxy.get(SNAPSHOT).open().await;
    pause(500).await;
    assert!(rig.sandbox.count("bytes.storage") < 100 * MIB);
    rig.hurrying(secs(5), rig.until_count("open.storage", 0)).await;
}

#[tokio::test]
#[cfg(target_os = "linux")]
async fn the_kernel_holds_little_for_a_caller_that_does_not_read() {
    let rig = Rig::with(Options { file_size: Some(64 * MIB), ..Options::default() }).await;
    let proxy = rig.start().await;
    let _download = proxy.get(SNAPSHOT).open().await;
    let port =
        format!(":{:04X}", proxy.service.rsplit(':').next().unwrap().parse::<u16>().unwrap());
    let queued = || {
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let rows = table.lines().map(|line| Vec::from_iter(line.split_whitespace()));
        let ours = rows.filter(|row| row[1].ends_with(&port) && row[3] == "01");
        ours.map(|row| u64::from_str_radix(&row[4][..8], 16).unwrap()).max().unwrap_or(0)
    };
    until("the queue is full", async || {
        let before = queued();
        pause(300).await;
        before > 0 && queued() == before
    })
    .await;
    assert!(queued() < MIB / 2, "{}", queued());
}
