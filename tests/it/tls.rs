//! TLS towards upstream and on the listeners, and what is said when it fails.

use rcgen::{ExtendedKeyUsagePurpose, SanType};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

pub async fn secure() -> Rig {
    secure_with(&Pki::new()).await
}

pub async fn secure_with(pki: &Pki) -> Rig {
    let rig = Rig::with(Options {
        tls: Some(pki.server()),
        file_size: Some(3 * MIB),
        live: true,
        ..Options::default()
    })
    .await;
    rig.write("ca.pem", &pki.ca);
    rig.set("upstream.ca_file", "ca.pem")
}

pub async fn use_every_host(proxy: &Endpoint) {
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

/// What `check --online` and a caller are told of an API host that has this certificate.
async fn complaints(pki: Pki) -> [String; 2] {
    let api = secure_with(&pki).await;
    complaints_about(&api.sandbox.url(Host::Api), &pki).await
}

async fn complaints_about(url: &str, trusted: &Pki) -> [String; 2] {
    let rig = Rig::with(Options { live: true, ..Options::default() }).await;
    rig.write("ca.pem", &trusted.ca);
    let rig = rig.set("upstream.ca_file", "ca.pem").set("upstream.api_url", url);
    let checked = rig.run(&["check", "--online"], "").await.out;
    let told = rig.start().await.get(EARTH).await.refused(502, "TLS").text();
    assert!(!told.contains("Retry"), "{told}");
    [checked, told]
}

#[tokio::test]
async fn a_bad_certificate_is_explained_with_its_cure() {
    let expired = Pki::with(|certificate| certificate.not_after = rcgen::date_time_ymd(2020, 1, 2));
    let early = Pki::with(|certificate| certificate.not_before = rcgen::date_time_ymd(3000, 1, 2));
    let misnamed = Pki::with(|certificate| {
        certificate.subject_alt_names = vec![SanType::DnsName("other.test".try_into().unwrap())];
    });
    let nameless = Pki::with(|certificate| certificate.subject_alt_names.clear());
    let for_clients = Pki::with(|certificate| {
        certificate.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    });
    let strange = Pki { ca: Pki::named("another").ca, ..Pki::new() };
    let forged = Pki { ca: Pki::new().ca, ..Pki::new() };
    for (pki, cause, cure) in [
        (Pki::own_authority(), "marked as an authority", "basicConstraints=critical,CA:FALSE"),
        (expired, "expired at 2020-01-02", "renew it"),
        (early, "not valid before 3000-01-02", "clock"),
        (misnamed, "is for other.test and not for 127.0.0.1", "subjectAltName"),
        (nameless, "names no host", "subjectAltName"),
        (for_clients, "not meant for a server", "serverAuth"),
        (strange, "not trusted here", "upstream.ca_file"),
        (forged, "under 2048 bits", "upstream.ca_file"),
    ] {
        for complaint in complaints(pki).await {
            assert_has(&complaint, cause);
            assert_has(&complaint, cure);
        }
    }
}

#[tokio::test]
async fn a_server_that_speaks_no_tls_or_wants_a_client_certificate_is_explained() {
    let pki = Pki::new();
    let plain = Rig::new().await;
    let url = plain.sandbox.url(Host::Api).replace("http:", "https:");
    for complaint in complaints_about(&url, &pki).await {
        assert_has(complaint, "does not speak TLS");
    }
    let tls = Some(pki.server_for_known_clients());
    let strict = Rig::with(Options { tls, ..Options::default() }).await;
    for complaint in complaints_about(&strict.sandbox.url(Host::Api), &pki).await {
        assert_has(complaint, "wants a client certificate");
    }
}

#[tokio::test]
async fn the_auth_host_and_the_admin_port_are_explained_alike() {
    let rig = secure_with(&Pki::own_authority()).await;
    rig.spawn().await.get(EARTH).await.refused(503, "CA:FALSE");

    let stranger = secure().await;
    let url = stranger.sandbox.url(Host::Api);
    rig.run(&["admin", "--url", &url, "status"], "").await.fails(1, "SSL_CERT_FILE");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_is_explained_alike() {
    let single = Redis::with(Some(Pki::new())).await;
    let cluster = RedisGroup::cluster(Some(Pki::new())).await;
    for rig in [Rig::new().await.on(&single), Rig::new().await.on_group(&cluster)] {
        rig.write("other.pem", Pki::named("another").ca);
        let rig = rig.set("state.redis_ca_file", "other.pem");
        let output = rig.run(&["check", "--online"], "").await;
        assert_has(&output.out, "not trusted here");
        assert_has(&output.out, "certificate to state.redis_ca_file");
    }
    let plain = single.url().replace("rediss:", "redis:");
    let rig =
        Rig::new().await.on(&single).unset("state.redis_ca_file").set("state.redis_url", &plain);
    assert_has(rig.run(&["check", "--online"], "").await.out, "rediss://");
}

#[tokio::test]
async fn a_callers_failed_handshake_is_logged_but_not_each_time() {
    let pki = Pki::new();
    let rig = Rig::new().await;
    rig.write("both.pem", format!("{}{}", pki.cert, pki.key));
    let rig = rig.set("server.tls.cert_file", "both.pem").set("server.tls.key_file", "both.pem");
    let proxy = rig.launch(rig.command(&[])).await;
    for _ in 0..5 {
        let _ = raw(&proxy.service, "GET /healthz HTTP/1.1\r\n\r\n").await;
    }
    proxy.until_logged("have it use https://").await;
    assert_eq!(proxy.lines("a caller's TLS handshake failed").len(), 1);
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
