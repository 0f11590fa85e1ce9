//! Networks that lose packets, peers that vanish, and load balancers that keep connections.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::support::link::{Link, deafen};
use crate::support::*;

const STREAMS_OPEN: &str = "wme_proxy_streams_open";

async fn send_get(socket: &mut TcpStream, target: &str) {
    let request = format!("GET {target} HTTP/1.1\r\nhost: proxy\r\n\r\n");
    socket.write_all(request.as_bytes()).await.unwrap();
}

/// Whether the connection is still served.
async fn answers(socket: &mut TcpStream) -> bool {
    let _ = socket.write_all(b"HEAD /healthz HTTP/1.1\r\nhost: proxy\r\n\r\n").await;
    socket.read(&mut [0; 1024]).await.is_ok_and(|length| length > 0)
}

/// Lets the proxy, which looks at each connection once a second, see both sides of a jump in time.
async fn wait_out(rig: &Rig, time: Duration) {
    pause(2200).await;
    rig.advance(time);
    pause(1500).await;
}

#[tokio::test]
#[ignore = "needs root, to give a name two addresses"]
async fn as_root_the_second_address_serves_when_the_first_is_silent() {
    for silent_at in ["127.0.0.1", "127.0.0.2"] {
        let working_at = if silent_at == "127.0.0.1" { "127.0.0.2" } else { "127.0.0.1" };
        let mut rig = Rig::new().await;
        let mut held = Vec::new();
        for (host, key) in [(Host::Auth, "upstream.auth_url"), (Host::Api, "upstream.api_url")] {
            let port = free_port();
            let silent = TcpListener::bind((silent_at, port)).await.unwrap();
            deafen(&silent);
            let link = Link::at(&format!("{working_at}:{port}"), &rig.sandbox.url(host)).await;
            held.push((silent, link));
            rig.change(key, Some(&format!("http://two.test:{port}")));
        }
        let command = rig.with_hosts("127.0.0.1 two.test\n127.0.0.2 two.test\n");
        let proxy = rig.launch(command).await;
        proxy.get(EARTH).await.expect(200);
    }
}

#[tokio::test]
#[ignore = "needs root, to give a name two addresses"]
async fn as_root_a_login_tries_each_address_when_their_handshakes_are_silent() {
    let mut rig = Rig::new().await;
    let port = free_port();
    let first = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
    let second = TcpListener::bind(("127.0.0.2", port)).await.unwrap();
    rig.change("upstream.auth_url", Some(&format!("https://two.test:{port}")));
    rig.change("upstream.connect_timeout", Some("500ms"));
    let mut command = rig.with_hosts("127.0.0.1 two.test\n127.0.0.2 two.test\n");
    let mut proxy = command.stderr(std::process::Stdio::null()).spawn().unwrap();
    let both = async { tokio::join!(first.accept(), second.accept()) };
    let tried = tokio::time::timeout(secs(30), both).await;
    proxy.kill().unwrap();
    proxy.wait().unwrap();
    assert!(tried.is_ok());
}

#[tokio::test]
async fn a_reader_that_vanishes_with_an_event_unacknowledged_is_noticed() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut reader = TcpStream::connect(&proxy.service[7..]).await.unwrap();
    send_get(&mut reader, STREAM).await;
    rig.until_count("open.realtime", 1).await;
    rig.sandbox.publish(0, 100);
    reader.read_u8().await.unwrap();

    deafen(&reader);
    rig.sandbox.publish(0, 100);
    let noticed = until("the stream closes", async || proxy.metric(STREAMS_OPEN).await == 0.0);
    rig.hurrying(Duration::from_millis(200), noticed).await;
    rig.until_count("open.realtime", 0).await;
}

#[tokio::test]
async fn a_reader_that_pauses_for_minutes_is_kept() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut reader = proxy.stalled(SNAPSHOT).await;
    for _ in 0..2 {
        wait_out(&rig, secs(120)).await;
    }
    reader.read_exact(&mut vec![0; 3 * MIB as usize]).await.unwrap();
}

#[tokio::test]
async fn a_reader_that_is_too_slow_to_empty_the_kernels_buffer_is_kept() {
    let rig = Rig::with(Options { file_size: Some(1000 * MIB), ..Options::default() }).await;
    let proxy = rig.start().await;
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut reader = socket.connect(proxy.service[7..].parse().unwrap()).await.unwrap();
    send_get(&mut reader, SNAPSHOT).await;
    pause(1000).await;
    for _ in 0..50 {
        reader.read_exact(&mut [0; 4096]).await.unwrap();
        rig.advance(secs(10));
        pause(100).await;
    }
    assert_eq!(proxy.metric("wme_proxy_requests_open").await, 1.0);
}

#[tokio::test]
async fn an_idle_connection_outlasts_a_load_balancers_ten_minutes() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut socket = TcpStream::connect(&proxy.service[7..]).await.unwrap();
    assert!(answers(&mut socket).await);
    wait_out(&rig, secs(600)).await;
    assert!(answers(&mut socket).await);
    let closed = rig.hurrying(secs(5), socket.read(&mut [0; 1])).await;
    assert_eq!(closed.unwrap(), 0);
}

#[tokio::test]
async fn the_idle_timeout_is_a_setting_of_both_ports_that_reloads() {
    let mut rig = Rig::new().await.set("server.idle_timeout", "1h");
    let proxy = rig.start().await;
    let mut sockets = Vec::new();
    for url in [&proxy.service, &proxy.admin] {
        sockets.push(TcpStream::connect(&url[7..]).await.unwrap());
    }
    wait_out(&rig, secs(3000)).await;
    for socket in &mut sockets {
        assert!(answers(socket).await);
    }
    rig.change("server.idle_timeout", Some("1s"));
    for socket in &mut sockets {
        let closed = tokio::time::timeout(secs(30), socket.read(&mut [0; 1])).await;
        assert_eq!(closed.unwrap().unwrap(), 0);
    }
}

#[tokio::test]
async fn a_tls_connection_that_is_opened_ahead_of_need_is_idle_and_not_slow() {
    let pki = Pki::new();
    let rig = Rig::new().await;
    rig.write("both.pem", format!("{}{}", pki.cert, pki.key));
    let rig = rig.set("server.tls.cert_file", "both.pem").set("server.tls.key_file", "both.pem");
    let proxy = rig.start().await;
    let socket = TcpStream::connect(&proxy.service[8..]).await.unwrap();
    let name = "localhost".try_into().unwrap();
    let mut socket = pki.client(b"http/1.1").connect(name, socket).await.unwrap();
    wait_out(&rig, secs(60)).await;
    socket.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").await.unwrap();
    assert_eq!(socket.read_u8().await.unwrap(), b'H');
}

#[tokio::test]
async fn what_has_arrived_of_a_long_reply_is_passed_on_while_the_rest_is_awaited() {
    let upstream = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", upstream.local_addr().unwrap());
    let rig = Rig::new().await.set("upstream.api_url", &url);
    let proxy = rig.start().await;
    let accept = async {
        let mut socket = upstream.accept().await.unwrap().0;
        socket.read_u8().await.unwrap();
        socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 900000\r\n\r\n").await.unwrap();
        socket
    };
    let (mut socket, mut reply) = tokio::join!(accept, proxy.get(EARTH).open());
    let mut sent = 0;
    for length in [1, 70_000, 1, 300_000, 5, 529_992, 1] {
        sent += length;
        let part = vec![b'x'; length];
        tokio::join!(socket.write_all(&part), reply.read_at_least(sent)).0.unwrap();
    }
    reply.finish().await.holds(&vec![b'x'; 900_000]);

    // The connection is used again, for a reply that is shorter than any mark.
    let answer = async {
        pause(100).await;
        socket.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok").await.unwrap();
    };
    tokio::join!(answer, proxy.get(EARTH).into_future()).1.holds(b"ok");
}
