//! Kept connections to upstream, when packets are lost or new connections hang.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::link::{Link, deafen};
use crate::support::*;

/// A rig whose way to the API host is the link.
async fn linked() -> (Rig, Link) {
    let rig = Rig::new().await;
    let link = Link::to(&rig.sandbox.url(Host::Api)).await;
    let rig = rig
        .set("upstream.api_url", &link.url())
        .set("upstream.connect_timeout", "1s")
        .set("upstream.response_timeout", "20s");
    (rig, link)
}

/// An API host with TLS that the test plays itself, so that it can leave a handshake hanging.
struct Played {
    listener: TcpListener,
    tls: tokio_rustls::TlsAcceptor,
}

type Served = tokio_rustls::server::TlsStream<TcpStream>;

impl Played {
    async fn new() -> (Self, Rig) {
        let pki = Pki::new();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let rig = Rig::new().await;
        rig.write("ca.pem", &pki.ca);
        let rig = rig
            .set("upstream.api_url", &format!("https://{}", listener.local_addr().unwrap()))
            .set("upstream.ca_file", "ca.pem")
            .set("upstream.connect_timeout", "1h");
        (Self { listener, tls: pki.server().into() }, rig)
    }

    async fn accept(&self) -> TcpStream {
        tokio::time::timeout(secs(30), self.listener.accept()).await.unwrap().unwrap().0
    }

    /// Shakes hands, and reads a request.
    async fn greet(&self, socket: TcpStream) -> Served {
        let mut served = self.tls.accept(socket).await.unwrap();
        read_request(&mut served).await;
        served
    }
}

async fn read_request(served: &mut Served) {
    assert!(served.read(&mut [0; 4096]).await.unwrap() > 0);
}

async fn say_ok(served: &mut Served) {
    served.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok").await.unwrap();
}

#[tokio::test]
async fn a_request_on_a_connection_whose_packets_are_dropped_is_sent_again() {
    let (rig, link) = linked().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 3, Fault::Delay(Duration::from_millis(300)));
    join_all((0..3).map(|_| proxy.get(EARTH).into_future())).await;
    let pooled = link.connections();

    link.forget();
    for _ in 0..3 {
        proxy.get(EARTH).await.expect(200);
    }
    assert_eq!(rig.sandbox.count("requests.api"), 6);
    assert_eq!(link.connections(), pooled + 1);
}

#[tokio::test]
async fn a_request_that_has_arrived_is_not_sent_again_however_slow_its_reply() {
    let (rig, link) = linked().await;
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    rig.sandbox.inject(Host::Api, "", 1, Fault::Delay(secs(3)));
    proxy.get(EARTH).await.expect(200);
    assert_eq!(rig.sandbox.count("requests.api"), 2);
    assert_eq!(link.connections(), 1);
}

#[tokio::test]
async fn while_new_connections_hang_requests_share_those_that_work() {
    let (rig, link) = linked().await;
    let rig = rig.set("upstream.connect_timeout", "20s");
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    link.stop_accepting();
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Delay(Duration::from_millis(50)));
    for _ in 0..2 {
        for reply in join_all((0..8).map(|_| proxy.get(EARTH).into_future())).await {
            reply.expect(200);
        }
    }
    assert_eq!(link.connections(), 1);
}

#[tokio::test]
async fn a_handshake_that_another_request_left_hanging_holds_nobody_up() {
    let (host, rig) = Played::new().await;
    let proxy = rig.start().await;
    let first = tokio::spawn(proxy.get(EARTH).into_future());
    let mut kept = host.greet(host.accept().await).await;
    let second = tokio::spawn(proxy.get(EARTH).into_future());
    let _hanging = host.accept().await;
    say_ok(&mut kept).await;
    read_request(&mut kept).await;

    let third = tokio::spawn(proxy.get(EARTH).into_future());
    let mut new = host.greet(host.accept().await).await;
    say_ok(&mut new).await;
    third.await.unwrap().holds(b"ok");
    say_ok(&mut kept).await;
    first.await.unwrap().holds(b"ok");
    second.await.unwrap().holds(b"ok");
}

#[tokio::test]
async fn a_request_goes_back_to_its_own_connection_if_the_freed_one_was_closed() {
    let (host, rig) = Played::new().await;
    let proxy = rig.start().await;
    let first = tokio::spawn(proxy.get(EARTH).into_future());
    let mut kept = host.greet(host.accept().await).await;
    let second = tokio::spawn(proxy.get(EARTH).into_future());
    let slow = host.accept().await;
    say_ok(&mut kept).await;
    read_request(&mut kept).await;
    drop(kept);

    let mut own = tokio::time::timeout(secs(30), host.greet(slow)).await.unwrap();
    say_ok(&mut own).await;
    first.await.unwrap().holds(b"ok");
    second.await.unwrap().holds(b"ok");
}

#[tokio::test]
async fn a_path_that_is_dead_only_towards_upstream_is_noticed() {
    let (host, rig) = Played::new().await;
    let rig = rig.set("upstream.connect_timeout", "4s").set("upstream.response_timeout", "4s");
    let proxy = rig.start().await;
    let first = tokio::spawn(proxy.get(EARTH).into_future());
    let mut kept = host.greet(host.accept().await).await;
    say_ok(&mut kept).await;
    first.await.unwrap().holds(b"ok");

    deafen(kept.get_ref().0);
    let second = tokio::spawn(proxy.get(EARTH).into_future());
    // Upstream sends this again and again, each time with an acknowledgement of nothing new.
    pause(500).await;
    kept.get_mut().0.write_u8(23).await.unwrap();
    let socket = host.accept().await;
    let mut new = host.greet(socket).await;
    say_ok(&mut new).await;
    second.await.unwrap().holds(b"ok");
}
