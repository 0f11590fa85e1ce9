//! Getting, renewing and replacing tokens.

use crate::support::*;

fn attempts(rig: &Rig, path: &str) -> usize {
    rig.sandbox.seen(Host::Auth, path).len()
}

#[tokio::test]
async fn the_token_is_refreshed_two_hours_before_it_expires() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.advance(hours(22) - secs(120));
    pause(700).await;
    assert_eq!(rig.renewals(), (1, 0));
    rig.advance(secs(120));
    until("the refresh", async || proxy.status().await["refreshes_left"] == 89).await;
    rig.advance(hours(3));
    proxy.get(EARTH).await.expect(200);
    assert_eq!((rig.renewals(), rig.sandbox.count("requests.api")), ((1, 1), 1));
}

#[tokio::test]
async fn a_year_of_waking_up_with_an_expired_token_never_sends_one() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for _ in 0..365 {
        rig.advance(hours(24));
        proxy.get(EARTH).await.expect(200);
    }
    assert_eq!((rig.renewals(), rig.sandbox.count("requests.api")), ((5, 361), 365));
}

#[tokio::test]
async fn a_failing_auth_host_is_ridden_out_on_the_old_token() {
    let answer = |body: &str| Fault::Reply(200, vec![], body.into());
    let lacking = answer(r#"{"access_token":"sandbox-access-lacking"}"#);
    for fault in
        [Fault::Hang, Fault::Close, Fault::Status(500), answer("<html>"), answer(""), lacking]
    {
        let rig = Rig::new().await.set("upstream.response_timeout", "1s");
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Auth, "/v1/", ALWAYS, fault.clone());
        rig.advance(hours(23));
        proxy.until_state("degraded").await;
        proxy.get(EARTH).await.expect(200);

        rig.advance(hours(1));
        let refusal = proxy.get(EARTH).await.refused(503, "refresh failed");
        assert!(!refusal.text().contains("sandbox-access"), "{fault:?}");
        proxy.get("/readyz").await.expect(503);
        assert_eq!(rig.sandbox.count("requests.api"), 1, "an expired token was sent");

        rig.sandbox.clear_faults();
        rig.advance(secs(60));
        proxy.until_state("ready").await;
        assert_eq!(rig.renewals(), (1, 1));
    }
}

#[tokio::test]
async fn a_refused_or_spent_refresh_token_leads_to_a_login() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.use_up_refresh_tokens();
    rig.advance(hours(24));
    proxy.get(EARTH).await.expect(200);
    rig.sandbox.inject(Host::Auth, "/v1/token-refresh", 1, Fault::Status(401));
    rig.advance(hours(24));
    proxy.get(EARTH).await.expect(200);
    assert_eq!(rig.renewals(), (3, 0));
}

#[tokio::test]
async fn a_refused_login_waits_until_the_password_file_changes() {
    let rig = Rig::new().await.unset("account.password").set("account.password_file", "password");
    rig.write("password", "wrong\n");
    let proxy = rig.start().await;
    for _ in 0..5 {
        proxy.get(EARTH).await.refused(503, "Incorrect username or password");
    }
    assert_eq!(attempts(&rig, "/v1/login"), 1);
    rig.advance(secs(30));
    assert!(
        (55..=60).contains(&proxy.get(EARTH).await.header("retry-after").parse::<u32>().unwrap())
    );
    rig.write("password", format!("{}\n", Sandbox::PASSWORD));
    proxy.until_state("ready").await;
    assert_eq!(attempts(&rig, "/v1/login"), 3);
}

#[tokio::test]
async fn two_hundred_401s_cause_one_refresh_and_are_replayed_with_their_bodies() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for round in 1..=2 {
        rig.sandbox.invalidate_access_tokens();
        let calls = (0..200).map(|_| {
            proxy.call("POST", EARTH).json(&json!({"fields": ["name"], "limit": 1})).into_future()
        });
        for reply in join_all(calls).await {
            assert_eq!(reply.expect(200).json(), json!([{"name": "Earth"}]));
        }
        assert_eq!(rig.renewals(), (1, round));
    }
}

#[tokio::test]
async fn a_late_401_for_an_old_token_causes_no_refresh() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "/v2/articles/Late", 1, Fault::Delay(secs(1)));
    let late = tokio::spawn(proxy.get("/v2/articles/Late").into_future());
    rig.until_count("open.api", 1).await;
    rig.sandbox.invalidate_access_tokens();
    proxy.get(EARTH).await.expect(200);
    late.await.unwrap().expect(200);
    assert_eq!(
        (rig.renewals(), rig.sandbox.seen(Host::Api, "/v2/articles/Late").len()),
        ((1, 1), 2)
    );
}

#[tokio::test]
async fn a_lasting_401_is_a_502_and_does_not_burn_refreshes() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, EARTH, ALWAYS, Fault::Status(401));
    for (wait, refreshes) in [(0, 1), (20, 1), (10, 2), (30, 2), (30, 3)] {
        rig.advance(secs(wait));
        for _ in 0..5 {
            proxy.get(EARTH).await.refused(502, "refuses even a new token");
            // Success elsewhere is no sign that renewing helps.
            proxy.get("/v2/articles/Moon").await.expect(200);
        }
        assert_eq!(rig.renewals(), (1, refreshes));
    }
    rig.advance(secs(120));
    proxy.get(EARTH).await.expect(502);
    assert_eq!(proxy.status().await["state"], "degraded");
    rig.sandbox.clear_faults();
    proxy.get(EARTH).await.expect(200);
    rig.advance(secs(120));
    assert_eq!(proxy.status().await["state"], "ready");
}

#[tokio::test]
async fn a_refresh_token_alone_is_used_sparingly_and_its_end_is_announced() {
    let rig = Rig::new().await;
    let login = json!({"username": Sandbox::USERNAME, "password": Sandbox::PASSWORD}).to_string();
    let tokens =
        request("POST", &rig.sandbox.url(Host::Auth), "/v1/login").body(login).await.json();
    let rig = rig
        .unset("account.password")
        .set("account.refresh_token", tokens["refresh_token"].as_str().unwrap());
    let proxy = rig.start().await;
    rig.advance(hours(23));
    let proxy = rig.restart(proxy).await;
    assert_eq!((rig.renewals(), &proxy.status().await["warnings"]), ((1, 1), &json!([])));
    rig.advance(hours(24 * 76));
    proxy.get(EARTH).await.expect(200);
    assert_has(proxy.status().await["warnings"].to_string(), "runs out in 13 days");
    rig.advance(hours(24 * 14));
    proxy.get(EARTH).await.refused(503, "no working refresh token");
}

#[tokio::test]
async fn a_challenge_is_a_state_with_a_log_line_that_says_what_to_do() {
    let rig = Rig::new().await;
    rig.sandbox.require_new_password();
    let proxy = rig.spawn().await;
    proxy.get(EARTH).await.refused(503, "password_change_required");
    proxy.until_logged("wme-proxy admin new-password-required").await;
    assert_eq!(attempts(&rig, "/v1/login"), 1);
}

#[tokio::test]
async fn a_path_that_always_gets_401_does_not_block_renewal_when_the_token_dies() {
    for bad in [EARTH, "/v2/codes"] {
        let rig = Rig::new().await;
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Api, bad, ALWAYS, Fault::Status(401));
        for deaths in 1..=3 {
            proxy.get(bad).await.refused(502, "refuses even a new token");
            rig.sandbox.invalidate_access_tokens();
            let calls = (0..20).map(|_| proxy.get("/v2/articles/Moon").into_future());
            join_all(calls).await.into_iter().for_each(|reply| drop(reply.expect(200)));
            assert!(rig.renewals().1 <= 2 * deaths, "{:?}", rig.renewals());
        }
    }
}

#[tokio::test]
async fn a_backoff_from_an_outage_that_is_over_does_not_block_renewal() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Status(401));
    for _ in 0..10 {
        proxy.get(EARTH).await.refused(502, "refuses even a new token");
    }
    assert_eq!(rig.renewals(), (1, 1));

    rig.sandbox.clear_faults();
    rig.advance(secs(11));
    proxy.get(EARTH).await.expect(200);
    until("the proof", async || rig.stored().contains("\"api_accepts\": true")).await;
    rig.sandbox.invalidate_access_tokens();
    proxy.get(EARTH).await.expect(200);
}

#[tokio::test]
async fn a_test_of_the_token_that_gets_no_verdict_is_repeated_without_traffic() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, EARTH, ALWAYS, Fault::Status(401));
    rig.sandbox.inject(Host::Api, "/v2/codes", 1, Fault::Status(429));
    proxy.get(EARTH).await.expect(502);
    until("the proof", async || rig.stored().contains("\"api_accepts\": true")).await;
    rig.sandbox.invalidate_access_tokens();
    proxy.get("/v2/articles/Moon").await.expect(200);
}

#[tokio::test]
async fn a_test_of_the_token_takes_a_turn_of_the_accounts_rate() {
    let rig = Rig::new().await.set("upstream.rate", "0.01").set("upstream.max_wait", "10h");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, EARTH, ALWAYS, Fault::Status(401));
    let caller = tokio::spawn(proxy.get(EARTH).into_future());
    until("the test", async || rig.sandbox.seen(Host::Api, "/v2/codes").len() == 1).await;
    pause(300).await;
    assert!(!caller.is_finished());
    rig.advance(secs(100));
    caller.await.unwrap().expect(502);
}

/// A rig with no password, and two refresh tokens to configure.
async fn without_a_password() -> (Rig, Vec<String>) {
    let rig = Rig::new().await;
    for _ in 0..2 {
        rig.direct().await;
    }
    let tokens = rig.sandbox.refresh_tokens();
    (rig.unset("account.password").set("account.refresh_token", &tokens[0]), tokens)
}

#[tokio::test]
async fn without_a_password_a_failed_login_leaves_the_suspension() {
    let (rig, tokens) = without_a_password().await;
    let proxy = rig.start().await;
    proxy.suspend().await.expect(200);
    let rig = rig.set("account.refresh_token", &tokens[1]);
    let proxy = rig.restart(proxy).await;
    for status in [401, 500] {
        rig.sandbox.inject(Host::Auth, "/v1/token-refresh", 1, Fault::Status(status));
        assert_ne!(proxy.order("login", json!({})).await.status, 200);
        assert_eq!(proxy.status().await["state"], "suspended");
    }
    assert_eq!(proxy.order("login", json!({})).await.expect(200).json()["state"], "ready");
}

#[tokio::test]
async fn a_mistyped_or_outdated_refresh_token_does_not_displace_one_that_works() {
    let (mut rig, tokens) = without_a_password().await;
    let mut proxy = rig.start().await;
    rig.change("account.refresh_token", Some(&tokens[1]));
    proxy = rig.restart(proxy).await;
    proxy.order("token-refresh", json!({})).await.expect(200);
    proxy.order("token-revoke", json!({"refresh_token": tokens[0]})).await.expect(200);
    for token in [&tokens[0], "mistyped"] {
        rig.change("account.refresh_token", Some(token));
        proxy = rig.restart(proxy).await;
        rig.advance(hours(24));
        proxy.get(EARTH).await.expect(200);
    }
}
