//! How an issuer's keys are fetched, through rotations and outages.

use base64::prelude::*;

use crate::support::issuer::{Issuer, Signer};
use crate::support::*;

async fn until_error(proxy: &Endpoint, words: &str) {
    until(words, async || proxy.status().await["issuer_error"].to_string().contains(words)).await;
}

#[tokio::test]
async fn an_unknown_key_is_fetched_at_once_but_only_once_in_ten_seconds() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url);
    let proxy = rig.start().await;
    proxy.get(EARTH).bearer(&issuer.token(&rig, "pod")).await.expect(200);
    let [second, third] = ["second", "third"].map(|id| Signer::new(id, "ES256"));
    let ask = |signer: &Signer| proxy.get(EARTH).bearer(&signer.sign(&issuer.claims(&rig, "pod")));

    issuer.publish(&[&issuer.signer, &second]);
    let replies = join_all((0..20).map(|_| ask(&second).into_future())).await;
    assert!(replies.iter().all(|reply| reply.status == 200));
    issuer.publish(&[&third]);
    ask(&third).await.refused(401, "does not publish the key");
    assert_eq!(issuer.key_fetches(), 2);

    rig.advance(secs(10));
    ask(&third).await.expect(200);
    assert_eq!(issuer.key_fetches(), 3);
}

#[tokio::test]
async fn a_key_that_the_issuer_withdraws_takes_its_remembered_tokens_along() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url);
    let proxy = rig.start().await;
    let token = issuer.token(&rig, "pod");
    proxy.get(EARTH).bearer(&token).await.expect(200);
    let second = Signer::new("second", "ES256");
    issuer.publish(&[&second]);
    rig.advance(secs(300));
    proxy.until_answer(&token, 401).await;

    // Even if it is the last.
    let token = second.sign(&issuer.claims(&rig, "pod"));
    proxy.get(EARTH).bearer(&token).await.expect(200);
    issuer.publish(&[]);
    rig.advance(secs(300));
    proxy.until_answer(&token, 503).await;
    until_error(&proxy, "has no RSA").await;
}

#[tokio::test]
async fn a_new_key_under_an_old_id_is_fetched_and_sloppy_numbers_are_read() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url);
    let proxy = rig.start().await;
    proxy.get(EARTH).bearer(&issuer.token(&rig, "pod")).await.expect(200);
    let signer = Signer::new("first", "RS256");
    let mut jwk = signer.jwk();
    let modulus = BASE64_URL_SAFE_NO_PAD.decode(jwk["n"].as_str().unwrap()).unwrap();
    jwk["n"] = BASE64_STANDARD.encode([&[0], &modulus[..]].concat()).into();
    issuer.state().keys = json!({"keys": [jwk]});
    proxy.get(EARTH).bearer(&signer.sign(&issuer.claims(&rig, "pod"))).await.expect(200);
}

#[tokio::test]
async fn a_subject_that_is_withdrawn_while_it_waits_for_the_keys_stays_out() {
    let issuer = Issuer::new().await;
    issuer.state().hangs = true;
    let rig = Rig::new().await.trusting(&issuer.url).client("web").set("admins.ops.role", "write");
    let mut rig = rig.set("admins.ops.issuer", "idp").set("admins.ops.subject", "pod");
    let proxy = rig.start().await;
    proxy.get("/v2/codes").by("web").await.expect(200);
    let token = issuer.token(&rig, "pod");
    let calls = [proxy.get("/v2/codes"), proxy.admin("DELETE", "cache")];
    let waiting = calls.map(|call| tokio::spawn(call.bearer(&token).into_future()));
    until("the request", async || proxy.metric("wme_proxy_requests_open").await == 1.0).await;
    rig.change("clients.pod.subject", Some("[]"));
    rig.change("admins.ops.subject", Some("[]"));
    rig.change("clients.web.key", None);
    proxy.until_answer(&key("web"), 401).await;
    issuer.state().hangs = false;
    for call in waiting {
        call.await.unwrap().expect(401);
    }
}

#[tokio::test]
async fn the_last_keys_serve_while_the_issuer_is_down() {
    let issuer = Issuer::new().await;
    let mut rig = Rig::new().await.trusting(&issuer.url);
    let proxy = rig.start().await;
    proxy.get(EARTH).bearer(&issuer.token(&rig, "pod")).await.expect(200);

    issuer.state().keys = json!("<html>");
    rig.advance(secs(300));
    until_error(&proxy, "is not a JSON Web Key Set").await;
    issuer.state().status = Some(500);
    rig.advance(hours(2));
    until_error(&proxy, "issuers.idp, so its last keys serve on").await;
    assert_eq!(proxy.status().await["state"], "degraded");
    assert_eq!(proxy.metric("wme_proxy_issuer_up{issuer=\"idp\"}").await, 0.0);
    proxy.get(EARTH).bearer(&issuer.token(&rig, "pod")).await.expect(200);
    // It may be the issuer's new key, so the caller is not told that it is wrong.
    let unknown = Signer::new("second", "ES256").sign(&issuer.claims(&rig, "pod"));
    proxy.get(EARTH).bearer(&unknown).await.refused(503, "cannot be checked");

    // Nor are the keys lost to a change of the issuer's other settings.
    rig.write("ca.pem", Pki::new().ca);
    rig.change("issuers.idp.ca_file", Some("ca.pem"));
    let rig = rig.client("new");
    proxy.until_answer(&key("new"), 200).await;
    proxy.get(EARTH).bearer(&issuer.token(&rig, "pod")).await.expect(200);

    until_error(&proxy, "answers 500").await;
    issuer.state().status = None;
    issuer.publish(&[&issuer.signer]);
    rig.advance(secs(16));
    proxy.until_state("ready").await;
}

#[tokio::test]
async fn without_any_keys_a_token_gets_503_and_a_key_still_works() {
    let issuer = Issuer::new().await;
    issuer.state().status = Some(403);
    let rig = Rig::new().await.trusting(&issuer.url).client("web");
    let rig = rig.set("admins.ops.issuer", "idp").set("admins.ops.subject", "pod");
    let proxy = rig.start().await;
    let token = issuer.token(&rig, "pod");
    proxy.get(EARTH).bearer(&token).await.refused(503, "issuer's keys");
    proxy.admin("GET", "status").bearer(&token).await.refused(503, "issuer's keys");
    proxy.call("POST", "/v1/login").json(&json!({"password": token})).await.expect(503);
    proxy.get(EARTH).by("web").await.expect(200);
    proxy.get(EARTH).by("nobody").await.expect(401);
    until_error(&proxy, "its callers get 503").await;
    until_error(&proxy, "token_file").await;
    let checked = rig.run(&["check", "--online"], "").await.fails(1, "FAILED");
    assert_has(checked.out, "FAILED  issuers.idp: ");

    issuer.state().status = None;
    proxy.until_answer(&token, 200).await;
}

#[tokio::test]
async fn a_request_that_comes_before_the_first_keys_waits_for_them() {
    let issuer = Issuer::new().await;
    issuer.state().hangs = true;
    let rig = Rig::new().await.trusting(&issuer.url);
    let proxy = rig.start().await;
    let early = tokio::spawn(proxy.get(EARTH).bearer(&issuer.token(&rig, "pod")).into_future());
    until("the request", async || proxy.metric("wme_proxy_requests_open").await == 1.0).await;
    issuer.state().hangs = false;
    early.await.unwrap().expect(200);
}

#[tokio::test]
async fn a_document_that_leads_elsewhere_is_not_followed() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url);
    let keys = format!("{}/keys", issuer.url);
    for (document, words) in [
        (json!({"issuer": "https://other.invalid", "jwks_uri": keys}), "calls itself"),
        (json!({"issuer": issuer.url, "jwks_uri": "http://keys.invalid/"}), "not an https URL"),
        (json!({"issuer": issuer.url, "jwks_uri": "file:///keys"}), "not an https URL"),
        (json!("<html>"), "lacks issuer or jwks_uri"),
    ] {
        issuer.state().document = document;
        until_error(&*rig.start().await, words).await;
    }
    assert_eq!(issuer.key_fetches(), 0);
}

#[tokio::test]
async fn the_proxys_own_token_is_read_anew_and_goes_only_to_the_cluster() {
    let [cluster, public] = ["cluster", "public"].map(Pki::named);
    let issuer = Issuer::serve("https://localhost", Some(&cluster)).await;
    let api_server = Issuer::serve("https://127.0.0.1", Some(&cluster)).await;
    let bucket = Issuer::serve("https://127.0.0.1", Some(&public)).await;
    let mut rig = Rig::new().await.trusting(&issuer.url);
    rig.write("public.pem", &public.ca);
    rig.env.insert("SSL_CERT_FILE".into(), "public.pem".into());
    until_error(&*rig.spawn().await, "the issuer's ca_file").await;

    rig.write("ca.crt", &cluster.ca);
    rig.write("token", "first\n");
    let rig = rig.set("issuers.idp.ca_file", "ca.crt").set("issuers.idp.token_file", "token");
    issuer.state().document["jwks_uri"] = format!("{}/keys", api_server.url).into();
    let proxy = rig.spawn().await;
    let claims = issuer.claims(&rig, "pod");
    proxy.get(EARTH).bearer(&api_server.signer.sign(&claims)).await.expect(200);
    assert_eq!(api_server.state().seen[0].1.as_deref(), Some("Bearer first"));

    rig.write("token", "second");
    issuer.state().document["jwks_uri"] = format!("{}/keys", bucket.url).into();
    let rotated = Signer::new("rotated", "ES256");
    bucket.publish(&[&rotated]);
    proxy.get(EARTH).bearer(&rotated.sign(&claims)).await.expect(200);
    assert_eq!(issuer.state().seen[1].1.as_deref(), Some("Bearer second"));
    assert_eq!(bucket.state().seen, [("/realm/keys".to_owned(), None)]);
}

#[tokio::test]
async fn keys_in_a_file_follow_the_file_and_the_issuer_is_never_asked() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url).set("issuers.idp.jwks_file", "keys.json");
    let mut for_encryption = issuer.signer.jwk();
    for_encryption["use"] = "enc".into();
    let second = Signer::new("second", "ES256");
    rig.write("keys.json", json!({"keys": [{"kty": "new"}, 7, issuer.signer.jwk()]}).to_string());
    let proxy = rig.start().await;
    let old = issuer.token(&rig, "pod");
    let new = second.sign(&issuer.claims(&rig, "pod"));
    proxy.get(EARTH).bearer(&old).await.expect(200);
    proxy.get(EARTH).bearer(&new).await.expect(401);

    rig.write("keys.json", json!({"keys": [for_encryption, second.jwk()]}).to_string());
    proxy.until_answer(&new, 200).await;
    proxy.get(EARTH).bearer(&old).await.expect(401);
    rig.write("keys.json", r#"{"keys": []}"#);
    proxy.until_answer(&new, 401).await;
    assert_eq!(issuer.state().seen, []);
}

#[tokio::test]
async fn an_issuer_with_its_keys_in_a_file_may_have_any_name() {
    let issuer = Issuer::new().await;
    for name in ["kubernetes.default.svc", "kubernetes/serviceaccount", "http://idp.internal"] {
        let rig = Rig::new().await.trusting(name);
        rig.run(&["check"], "").await.fails(2, "issuers.idp.url");
        rig.write("keys.json", json!({"keys": [issuer.signer.jwk()]}).to_string());
        let rig = rig.set("issuers.idp.jwks_file", "keys.json");
        let proxy = rig.start().await;
        let mut claims = issuer.claims(&rig, "pod");
        proxy.get(EARTH).bearer(&issuer.signer.sign(&claims)).await.refused(401, "`iss`");
        claims["iss"] = name.into();
        proxy.get(EARTH).bearer(&issuer.signer.sign(&claims)).await.expect(200);
    }
}
