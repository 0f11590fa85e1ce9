//! `HTTPS_PROXY` and `NO_PROXY`.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex};

use base64::prelude::*;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;
use crate::tls::{secure, secure_with, use_every_host};

type Heads = Arc<Mutex<Vec<String>>>;

/// A company's forward proxy.
struct Egress {
    address: SocketAddr,
    heads: Heads,
}

impl Egress {
    async fn new() -> Self {
        Self::with("200 OK", None).await
    }

    async fn with(status: &'static str, tls: Option<&Pki>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let tls = tls.map(|pki| tokio_rustls::TlsAcceptor::from(pki.server()));
        let heads = Heads::default();
        let seen = heads.clone();
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                match &tls {
                    None => tokio::spawn(tunnel(caller, status, seen.clone())),
                    Some(tls) => {
                        let caller = tls.accept(caller).await.unwrap();
                        tokio::spawn(tunnel(caller, status, seen.clone()))
                    }
                };
            }
        });
        Self { address, heads }
    }

    /// The heads of the `CONNECT` requests since the last call.
    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.heads.lock().unwrap())
    }
}

async fn tunnel(caller: impl AsyncRead + AsyncWrite + Unpin, status: &str, seen: Heads) {
    let mut caller = BufReader::new(caller);
    let mut head = String::new();
    while caller.read_line(&mut head).await.unwrap() > 2 {}
    let mut target = TcpStream::connect(head.split(' ').nth(1).unwrap()).await.unwrap();
    seen.lock().unwrap().push(head);
    caller.write_all(format!("HTTP/1.1 {status}\r\n\r\n").as_bytes()).await.unwrap();
    let _ = tokio::io::copy_bidirectional(&mut caller, &mut target).await;
}

async fn check_online(rig: &Rig) -> String {
    let _ = std::fs::remove_dir_all(rig.path("state"));
    rig.run(&["check", "--online"], "").await.out
}

#[tokio::test]
async fn https_proxy_carries_every_call_unless_no_proxy_says_otherwise() {
    let mut rig = secure().await;
    let egress = Egress::new().await;
    rig.env.insert("HTTPS_PROXY".into(), format!("http://user:word@{}", egress.address));
    use_every_host(&*rig.spawn().await).await;
    let tunnelled = egress.take();
    for host in [Host::Auth, Host::Api, Host::Realtime, Host::Storage] {
        let connect = format!("CONNECT {} ", &rig.sandbox.url(host)[8..]);
        let is_it =
            |head: &String| head.starts_with(&connect) && head.contains("Basic dXNlcjp3b3Jk");
        assert!(tunnelled.iter().any(is_it), "{host:?}");
    }

    rig.env.insert("NO_PROXY".into(), "127.0.0.1".into());
    std::fs::remove_file(rig.state_file()).unwrap();
    use_every_host(&*rig.spawn().await).await;
    assert_eq!(egress.take().len(), 0);
}

#[tokio::test]
async fn https_proxy_is_read_as_people_write_it() {
    let mut rig = secure().await;
    let egress = Egress::new().await;
    for (written, credentials) in [
        (r"http://CORP\me:word@HOST", r"CORP\me:word"),
        ("http://me:a^b{c|d}@HOST/", "me:a^b{c|d}"),
        ("http://me%40corp:p%3A%@ss#/?@HOST", "me@corp:p:%@ss#/?"),
        ("\"http://me:word@HOST\"", "me:word"),
        ("'me:wörd@HOST' ", "me:wörd"),
        ("HTTP://me@HOST \r", "me:"),
    ] {
        let value = written.replace("HOST", &egress.address.to_string());
        rig.env.insert("https_proxy".into(), value);
        let proxy = rig.spawn().await;
        proxy.get(EARTH).await.expect(200);
        let heads = egress.take();
        assert!(!heads.is_empty(), "{written} was passed by");
        for head in heads {
            assert_has(head, &format!("Basic {}\r\n", BASE64_STANDARD.encode(credentials)));
        }
    }
}

#[tokio::test]
async fn a_password_that_is_not_utf8_is_sent_as_it_is() {
    let rig = secure().await;
    let egress = Egress::new().await;
    let value = [&b"me:w\xf6rd@"[..], egress.address.to_string().as_bytes()].concat();
    let mut command = rig.command(&[]);
    command.env("HTTPS_PROXY", OsStr::from_bytes(&value));
    rig.launch(command).await.get(EARTH).await.expect(200);
    assert_has(&egress.take()[0], &BASE64_STANDARD.encode(b"me:w\xf6rd"));
}

#[tokio::test]
async fn a_proxy_may_itself_speak_tls() {
    let pki = Pki::new();
    let mut rig = secure_with(&pki).await;
    let egress = Egress::with("200 OK", Some(&pki)).await;
    rig.env.insert("HTTPS_PROXY".into(), format!("https://{}", egress.address));
    use_every_host(&*rig.spawn().await).await;
    assert!(egress.take().len() >= 4);
}

#[tokio::test]
async fn a_proxy_that_cannot_be_used_is_named_and_never_passed_by() {
    let mut rig = secure().await;
    for value in ["socks5://me:secret@127.0.0.1:1", "http://me:secret@", "http://me:secret", "a b"]
    {
        rig.env.insert("ALL_PROXY".into(), value.into());
        for command in ["check", "serve"] {
            let output = rig.run(&[command], "").await.fails(2, "ALL_PROXY");
            assert!(!output.err.contains("secret"), "{}", output.err);
        }
    }
    assert_eq!(rig.sandbox.count("connections.auth"), 0);

    // It is no reason to stop a proxy that would not use it.
    rig.env.insert("NO_PROXY".into(), "127.0.0.0/8".into());
    rig.spawn().await.get(EARTH).await.expect(200);
}

#[tokio::test]
async fn check_shows_the_proxy_in_force_without_its_password() {
    let mut rig = secure().await;
    rig.run(&["check"], "").await.says("Outgoing connections are direct");
    let api = rig.sandbox.url(Host::Api);
    rig.env.insert("HTTPS_PROXY".into(), "me:secret@127.0.0.1:3128".into());
    rig.env.insert("no_proxy".into(), format!("{}, <local>", &api[8..]));
    let output = rig
        .run(&["check"], "")
        .await
        .says("through http://127.0.0.1:3128 (from HTTPS_PROXY, with a password)")
        .says(&format!("{api} is reached directly (from no_proxy)"))
        .says("\"<local>\"");
    assert!(!output.out.contains("secret"));
}

#[tokio::test]
async fn no_proxy_can_name_a_port() {
    let mut rig = secure().await;
    let egress = Egress::new().await;
    let api = rig.sandbox.url(Host::Api)[8..].to_owned();
    rig.env.insert("HTTPS_PROXY".into(), egress.address.to_string());
    rig.env.insert("NO_PROXY".into(), format!("*.example.org, {api}"));
    rig.spawn().await.get(EARTH).await.expect(200);
    let heads = egress.take();
    assert!(!heads.is_empty());
    assert!(heads.iter().all(|head| !head.contains(&api)), "{heads:?}");
}

#[tokio::test]
async fn a_proxys_refusal_says_what_to_do() {
    let mut rig = secure().await;
    for (status, words) in [
        (
            "407 Proxy Authentication Required",
            "407; check the user and the password in HTTPS_PROXY",
        ),
        ("403 Forbidden", "403; have it allow 127.0.0.1"),
    ] {
        let egress = Egress::with(status, None).await;
        rig.env.insert("HTTPS_PROXY".into(), egress.address.to_string());
        assert_has(check_online(&rig).await, words);
    }
    let closed = ClosedPort::new();
    rig.env.insert("HTTPS_PROXY".into(), closed.address().to_string());
    assert_has(check_online(&rig).await, "the proxy in HTTPS_PROXY");
}
