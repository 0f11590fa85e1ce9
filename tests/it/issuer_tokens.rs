//! Which tokens are let in, and what is said of the others.

use aws_lc_rs::hmac;

use crate::support::events::seated;
use crate::support::issuer::{AUDIENCE, Issuer, Signer, encode};
use crate::support::*;

const VERIFIED: &str = "wme_proxy_verifications_total{outcome=\"ok\"}";

#[tokio::test]
async fn a_token_stands_for_its_client_and_is_verified_once() {
    let issuer = Issuer::new().await;
    let signers = ["RS256", "ES256", "EdDSA"].map(|algorithm| Signer::new(algorithm, algorithm));
    issuer.publish(&signers.each_ref());
    let rig =
        Rig::new().await.trusting(&issuer.url).set("clients.pod.apis", "on_demand").client("pod");
    let proxy = rig.start().await;
    for signer in &signers {
        let token = signer.sign(&issuer.claims(&rig, "pod"));
        proxy.get(EARTH).bearer(&token).await.expect(200);
        proxy.get(EARTH).basic("anyone", &token).await.expect(200);
        proxy.get(SNAPSHOT).bearer(&token).await.refused(403, "clients.pod.apis");
        assert!(!format!("{:?}", rig.sandbox.seen(Host::Api, "")).contains(&token));
    }
    // So a service can move from its key to a token without a gap.
    proxy.get(EARTH).by("pod").await.expect(200);
    assert_eq!((proxy.metric(VERIFIED).await, issuer.key_fetches()), (3.0, 1));
    assert_eq!(proxy.usage().await["clients"]["pod"]["total"]["counted"], 7);

    // A remembered signature does not vouch for other claims.
    let token = signers[0].sign(&issuer.claims(&rig, "pod"));
    let parts: Vec<_> = token.split('.').collect();
    let longer = json!({"iss": issuer.url, "sub": "pod", "aud": AUDIENCE, "exp": 1e10});
    let forged = [parts[0], &encode(longer.to_string()), parts[2]].join(".");
    proxy.get("/v2/codes").bearer(&token).await.expect(403);
    proxy.get("/v2/codes").bearer(&forged).await.refused(401, "signature");

    let token = signers[0].sign_under(&json!({"alg": "RS256"}), &issuer.claims(&rig, "pod"));
    let login = proxy.call("POST", "/v1/login").json(&json!({"password": token})).await.expect(200);
    assert_eq!(login.json()["access_token"], token);
    assert!((3500..=3660).contains(&login.json()["expires_in"].as_u64().unwrap()));
}

#[tokio::test]
async fn every_fault_of_a_token_is_refused_and_logged_without_the_token() {
    let issuer = Issuer::new().await;
    let stranger = Issuer::new().await;
    let secret = json!({"kty": "oct", "kid": "shared", "k": encode("a shared secret")});
    issuer.state().keys["keys"].as_array_mut().unwrap().push(secret);
    let rig =
        Rig::new().await.trusting(&issuer.url).set("log.level", "trace").set("log.access", "false");
    let proxy = rig.spawn().await;

    let good = issuer.claims(&rig, "pod");
    let now = good["nbf"].as_u64().unwrap();
    let with = |claim: &str, value: Value| {
        let mut claims = good.clone();
        claims[claim] = value;
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        issuer.signer.sign(&claims)
    };
    let unsigned =
        |header: Value| format!("{}.{}", encode(header.to_string()), encode(good.to_string()));
    let with_hmac = |id: &str, secret: &str| {
        let message = unsigned(json!({"alg": "HS256", "kid": id}));
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        format!("{message}.{}", encode(hmac::sign(&key, message.as_bytes())))
    };
    let own_key = json!({
        "alg": "ES256",
        "kid": "own",
        "jwk": stranger.signer.jwk(),
        "jku": format!("{}/keys", stranger.url),
        "x5u": format!("{}/keys", stranger.url),
    });
    let critical = json!({"alg": "ES256", "kid": "first", "crit": ["new"], "new": true});
    let cases = [
        ("algorithm", unsigned(json!({"alg": "none"})) + "."),
        ("algorithm", with_hmac("shared", "a shared secret")),
        ("algorithm", with_hmac("first", &issuer.signer.jwk().to_string())),
        ("signature", unsigned(json!({"alg": "ES256", "kid": "first"})) + "."),
        ("signature", stranger.signer.sign(&good)),
        ("signature", Signer::new("first", "EdDSA").sign(&good)),
        ("unknown_key", stranger.signer.sign_under(&own_key, &good)),
        ("issuer", stranger.token(&rig, "pod")),
        ("issuer", with("iss", json!(format!("{}x", issuer.url)))),
        ("audience", with("aud", json!("https://kubernetes.default.svc"))),
        ("audience", with("aud", Value::Null)),
        ("audience", with("aud", json!([]))),
        ("expired", with("exp", json!(now - 61))),
        ("not_yet", with("nbf", json!(now + 300))),
        ("subject", with("sub", json!("Pod\n\u{1b}[2J"))),
        ("malformed", with("exp", Value::Null)),
        ("malformed", with("nbf", json!("tomorrow"))),
        ("malformed", issuer.signer.sign_under(&critical, &good)),
        ("malformed", "ey.not.json".to_owned()),
    ];
    for (_, token) in &cases {
        proxy.get(EARTH).bearer(token).await.refused(401, "the token is refused: it");
    }
    until("the lines", async || proxy.lines("refused a token").len() == cases.len()).await;
    let lines = proxy.lines("refused a token");
    let reasons: Vec<_> = lines.iter().map(|line| line["reason"].as_str().unwrap()).collect();
    assert_eq!(reasons, cases.each_ref().map(|(reason, _)| *reason));
    assert_eq!(lines[9]["aud"], "https://kubernetes.default.svc");
    assert_eq!(lines[14]["sub"], "Pod\n\u{1b}[2J");
    let said = proxy.log() + &proxy.metrics().await;
    let mut parts = cases.iter().flat_map(|(_, token)| token.split('.')).filter(|it| it.len() > 8);
    assert!(parts.all(|part| !said.contains(part)));
    assert_eq!((stranger.state().seen.len(), rig.sandbox.count("requests.api")), (0, 0));
    proxy.get(EARTH).bearer(&with("aud", json!(["another", AUDIENCE]))).await.expect(200);
}

#[tokio::test]
async fn a_token_has_a_minute_of_leeway_and_its_stream_outlives_it() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url);
    let proxy = rig.start().await;
    let mut claims = issuer.claims(&rig, "pod");
    claims["nbf"] = json!(claims["nbf"].as_u64().unwrap() + 100);
    let token = issuer.signer.sign(&claims);
    proxy.get(EARTH).bearer(&token).await.refused(401, "not valid yet");
    rig.advance(secs(41));
    let caller = seated(&proxy, proxy.get(STREAM).bearer(&token)).await;
    rig.until_count("open.realtime", 1).await;
    rig.sandbox.publish(0, 100);
    let mut stream = caller.await.unwrap();

    rig.advance(secs(3570));
    proxy.get(EARTH).bearer(&token).await.expect(200);
    rig.advance(secs(50));
    proxy.get(EARTH).bearer(&token).await.refused(401, "expired");
    rig.sandbox.publish(0, 100);
    stream.expect_numbers(0..2).await;
}

#[tokio::test]
async fn withdrawing_a_subject_ends_its_stream_and_forgets_its_token() {
    let issuer = Issuer::new().await;
    let mut rig = Rig::new().await.trusting(&issuer.url);
    rig.change("clients.pod.subject", Some(r#"["cn=a,dc=b", "kept"]"#));
    let proxy = rig.start().await;
    proxy.get(EARTH).bearer(&issuer.token(&rig, "cn=a")).await.expect(401);
    let tokens = ["cn=a,dc=b", "kept"].map(|subject| issuer.token(&rig, subject));
    let gone = seated(&proxy, proxy.get(STREAM).bearer(&tokens[0])).await;
    let kept = seated(&proxy, proxy.get(STREAM).bearer(&tokens[1])).await;

    rig.change("clients.pod.subject", Some("kept"));
    gone.await.unwrap().finish().await.refused(401, "was withdrawn");
    proxy.get(EARTH).bearer(&tokens[0]).await.expect(401);
    rig.until_count("open.realtime", 1).await;
    rig.sandbox.publish(0, 100);
    let mut kept = kept.await.unwrap();
    kept.expect_numbers(0..1).await;
    assert_eq!(issuer.key_fetches(), 1);

    rig.change("issuers.idp.audience", Some("another"));
    assert!(!kept.finish().await.complete);
    proxy.get(EARTH).bearer(&tokens[1]).await.refused(401, "`aud`");
}

#[tokio::test]
async fn two_clusters_with_one_url_are_told_apart_by_their_keys() {
    let issuer = Issuer::new().await;
    let other = Signer::new("first", "ES256");
    let rig = Rig::new().await.trusting(&issuer.url);
    rig.write("other.json", json!({"keys": [other.jwk()]}).to_string());
    let rig = rig
        .set("issuers.other.url", &format!("{}/", issuer.url))
        .set("issuers.other.audience", AUDIENCE)
        .set("issuers.other.jwks_file", "other.json")
        .set("clients.far.issuer", "other")
        .set("clients.far.subject", r#"["pod", "far"]"#);
    let proxy = rig.start().await;
    proxy.get(EARTH).bearer(&other.sign(&issuer.claims(&rig, "pod"))).await.expect(200);
    proxy.get(EARTH).bearer(&issuer.token(&rig, "far")).await.expect(401);
    let usage = proxy.usage().await;
    assert_eq!(usage["clients"]["far"]["total"]["counted"], 1);
    assert_eq!(usage["clients"]["pod"]["total"]["counted"], 0);
}

#[tokio::test]
async fn mistakes_in_the_settings_name_their_cure() {
    let mut rig = Rig::new().await.trusting("https://127.0.0.1:1").client("web");
    rig.write("secret.json", r#"{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}"#);
    let good = std::fs::read_to_string(rig.path("proxy.toml")).unwrap();
    let without = |key: &str| {
        good.split_inclusive('\n').filter(|it| !it.starts_with(key)).collect::<String>()
    };
    let web_key = format!("admins.eve.key_sha256 = {}", hashes(&["web"]));
    for (line, words) in [
        ("issuers.idp.url = 'http://idp.invalid'", "must be https"),
        ("issuers.idp.url = 'http://localhost.invalid'", "must be https"),
        ("issuers.idp.url = 'idp.invalid'", "like https://host/path"),
        ("issuers.idp.url = 'https://idp.invalid/.well-known/openid-configuration'", "`iss`"),
        ("issuers.idp.audience = ['a', 'b']", "the one `aud`"),
        ("issuers.idp.jwks_file = 'proxy.toml'", "is not a JSON Web Key Set"),
        ("issuers.idp.jwks_file = 'secret.json'", "has no RSA"),
        ("issuers.idp.token_file = 'missing'", "token_file (from proxy.toml) is unusable"),
        ("issuers.new.url = 'https://idp.invalid'", "issuers.new.audience is required"),
        ("issuers.new = { url = 'https://127.0.0.1:1/', audience = 'wme-proxy' }", "the same url"),
        ("issuers.idp.token_file = 'eyJ.pasted.secret'", "not the secret itself"),
        ("state.key_file = 'a pasted secret'", "not the secret itself"),
        ("clients.web.key_sha256 = []", "remove its key or key_file"),
        ("issuers.idp.audiense = 'a'", "did you mean issuers.idp.audience"),
        ("clients.pod.issuer = 'https://idp.invalid'", "[issuers.NAME]"),
        ("clients.pod.subject = 'system:serviceaccount:*'", "no wildcards"),
        ("clients.web.subject = 'web'", "needs both issuer and subject"),
        ("clients.new = { issuer = 'idp', subject = 'pod' }", "the same subject as clients.new"),
        ("clients.pod.key_sha256 = ''", "64 hexadecimal digits"),
        (&web_key, "admins.eve has the same key as clients.web"),
        ("admins.eve = { key_sha256 = [], role = 'root' }", "must be read or write"),
        ("admins.eve.role = 'read'", "admins.eve needs exactly one of"),
    ] {
        rig.write("proxy.toml", without(&line[..=line.find(' ').unwrap()]) + line);
        assert!(!rig.run(&["check"], "").await.fails(2, words).err.contains("pasted"));
    }
    rig.write("proxy.toml", good);
    rig.env.insert("WME_PROXY__CLIENTS__POD__SUBJECT".into(), r#"["a", "b"]"#.into());
    rig.env.insert("WME_PROXY__ISSUERS__IDP__AUDIENCE".into(), "other".into());
    rig.run(&["check"], "").await.says("issuers.idp.audience = \"other\"");
}

#[tokio::test]
async fn a_refusal_names_the_claim_that_a_token_lacks() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url);
    let proxy = rig.start().await;
    for claim in ["iss", "sub", "aud", "exp"] {
        let mut claims = issuer.claims(&rig, "pod");
        claims.as_object_mut().unwrap().remove(claim);
        let reply = proxy.get(EARTH).bearer(&issuer.signer.sign(&claims)).await;
        reply.refused(401, &format!("it has no `{claim}` claim"));
    }
}
