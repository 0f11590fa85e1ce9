//! TLS towards upstream, `HTTPS_PROXY`, and TLS on the listeners.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

async fn secure() -> Rig {
    let pki = Pki::new();
    let rig = Rig::with(Options {
        tls: Some(pki.server()),
        file_size: 3 * MIB,
        live: true,
        ..Options::default()
    })
    .await;
    rig.write("ca.pem", pki.ca);
    rig.set("upstream.ca_file", "ca.pem")
}

async fn use_every_host(proxy: &Endpoint) {
    proxy.get(EARTH).await.expect(200);
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..3 * MIB));
    assert_eq!(proxy.get("/v2/articles").open().await.status, 200);
}

#[tokio::test]
async fn upstream_is_trusted_only_through_a_known_root() {
    let mut rig = secure().await.unset("upstream.ca_file");
    rig.spawn().await.get(EARTH).await.refused(503, "certificate");
    assert_eq!(rig.sandbox.count("requests.auth"), 0);
    // This is how the system's roots are found.
    rig.env.insert("SSL_CERT_FILE".into(), "ca.pem".into());
    use_every_host(&*rig.spawn().await).await;
}

#[tokio::test]
async fn https_proxy_carries_every_call_unless_no_proxy_says_otherwise() {
    let mut rig = secure().await;
    let (listener, heads) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(Mutex::new(Vec::new())));
    rig.env.insert(
        "HTTPS_PROXY".into(),
        format!("http://user:word@{}", listener.local_addr().unwrap()),
    );
    let seen = heads.clone();
    tokio::spawn(async move {
        loop {
            let (mut caller, mut head) =
                (BufReader::new(listener.accept().await.unwrap().0), String::new());
            while caller.read_line(&mut head).await.unwrap() > 2 {}
            let mut target = TcpStream::connect(head.split(' ').nth(1).unwrap()).await.unwrap();
            seen.lock().unwrap().push(head);
            caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            tokio::spawn(
                async move { tokio::io::copy_bidirectional(&mut caller, &mut target).await },
            );
        }
    });

    use_every_host(&*rig.spawn().await).await;
    let tunnelled = std::mem::take(&mut *heads.lock().unwrap());
    for host in [Host::Auth, Host::Api, Host::Realtime, Host::Storage] {
        let connect = format!("CONNECT {} ", &rig.sandbox.url(host)[8..]);
        assert!(
            tunnelled
                .iter()
                .any(|head| head.starts_with(&connect) && head.contains("Basic dXNlcjp3b3Jk")),
            "{host:?}"
        );
    }
    rig.env.insert("NO_PROXY".into(), "127.0.0.1".into());
    std::fs::remove_file(rig.state_file()).unwrap();
    use_every_host(&*rig.spawn().await).await;
    assert_eq!(heads.lock().unwrap().len(), 0);
}

#[tokio::test]
async fn an_https_link_is_never_exchanged_for_an_http_one() {
    let (rig, plain) = (secure().await, Rig::new().await);
    let proxy = rig.spawn().await;
    rig.sandbox.inject(
        Host::Api,
        "",
        1,
        Fault::Reply(307, vec![("location", plain.sandbox.url(Host::Storage) + "/x")], vec![]),
    );
    proxy.get(SNAPSHOT).await.refused(502, "from https to http");
    assert_eq!(plain.sandbox.count("connections.storage"), 0);
}

#[tokio::test]
async fn both_listeners_speak_tls_and_take_up_a_new_certificate() {
    let mut rig = Rig::new().await;
    for section in ["server", "admin"] {
        rig = rig
            .set(&format!("{section}.tls.cert_file"), "both.pem")
            .set(&format!("{section}.tls.key_file"), "both.pem");
    }
    let connect = async |pki: &Pki, url: &str, protocol: &[u8]| {
        pki.client(protocol)
            .connect("localhost".try_into().unwrap(), TcpStream::connect(&url[7..]).await?)
            .await
    };
    let [first, second] = [Pki::new(), Pki::new()];
    rig.write("both.pem", format!("{}{}", first.cert, first.key));
    let proxy = rig.launch(rig.command(&[])).await;
    let mut stream = connect(&first, &proxy.service, b"http/1.1").await.unwrap();
    stream
        .write_all(format!("GET {EARTH} HTTP/1.1\r\nconnection: close\r\n\r\n").as_bytes())
        .await
        .unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).await.unwrap();
    assert_has(reply, "\"name\":\"Earth\"");
    assert_eq!(
        connect(&first, &proxy.service, b"h2").await.unwrap().get_ref().1.alpn_protocol(),
        Some(&b"h2"[..])
    );
    rig.run(&["health"], "").await.says("ready");

    rig.write("both.pem", format!("{}{}", second.cert, first.key));
    proxy.until_logged("must be the key of").await;
    connect(&first, &proxy.admin, b"h2").await.unwrap();
    rig.write("both.pem", format!("{}{}", second.cert, second.key));
    for url in [&proxy.service, &proxy.admin] {
        until("the new certificate", async || connect(&second, url, b"h2").await.is_ok()).await;
    }
    rig.run(&["admin", "status"], "").await.says("ready");
}
