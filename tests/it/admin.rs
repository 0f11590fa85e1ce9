//! The admin port's token routes, its gate, and `wme-proxy admin`.

use std::os::unix::fs::PermissionsExt;

use futures_util::StreamExt;

use crate::support::*;

#[tokio::test]
async fn every_documented_route_wants_the_admin_token_and_no_other() {
    let rig = Rig::new().await.client("search");
    let proxy = rig.start().await;
    let document = request("GET", &proxy.admin, "/admin/openapi.json").await.expect(200).json();
    let paths = document["paths"].as_object().unwrap();
    let calls = paths.iter().map(|(path, item)| {
        let method = item.as_object().unwrap().keys().next().unwrap().to_uppercase();
        request(&method, &proxy.admin, path).by("search").into_future()
    });
    // More guesses at once would get 429.
    let replies: Vec<_> = futures_util::stream::iter(calls).buffer_unordered(16).collect().await;
    assert_eq!(replies.len(), 17);
    replies.into_iter().for_each(|reply| drop(reply.refused(401, "admin token")));
    for reference in document.to_string().split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"][name].is_object(), "{name} is not defined");
    }
    proxy.get(EARTH).bearer(ADMIN_TOKEN).await.refused(401, "client key");
    proxy.admin("GET", "login").await.refused(405, "Allow");
    assert_eq!(rig.renewals(), (1, 0));
}

#[tokio::test]
async fn wrong_guesses_are_held_while_the_right_token_gets_through() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let guess = || tokio::spawn(proxy.admin("GET", "status").bearer("guess").into_future());
    let guesses: Vec<_> = (0..100).map(|_| guess()).collect();
    proxy.status().await;
    assert!(guesses.iter().any(|guess| !guess.is_finished()));
    assert!(
        join_all(guesses).await.into_iter().all(|reply| matches!(reply.unwrap().status, 401 | 429))
    );
}

#[tokio::test]
async fn a_plain_revoke_under_load_fails_no_request() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let first = rig.sandbox.refresh_tokens();
    let done = std::cell::Cell::new(false);
    let load = join_all((0..16).map(async |_| {
        while !done.get() {
            proxy.get(EARTH).await.expect(200);
        }
    }));
    let revokes = async {
        for _ in 0..10 {
            // A refreshed token dies with its refresh token at once; a login's does not.
            assert_eq!(
                proxy.order("token-refresh", json!({})).await.expect(200).json()["refreshes_left"],
                89
            );
            proxy.admin("POST", "token-revoke").await.expect(200);
        }
        done.set(true);
    };
    tokio::join!(load, revokes);
    let left = rig.sandbox.refresh_tokens();
    assert!(left.len() == 1 && left != first && rig.renewals() == (11, 10));
}

#[tokio::test]
async fn a_failed_revoke_is_reported_and_retried_after_a_restart() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Auth, "/v1/token-revoke", 1, Fault::Status(500));
    proxy.order("token-revoke", json!({})).await.refused(500, "not revoked yet");
    let proxy = rig.restart(proxy).await;
    proxy.get(EARTH).await.expect(200);
    assert_eq!(
        (&proxy.status().await["pending_revocations"], rig.sandbox.refresh_tokens().len()),
        (&json!(1), 2)
    );
    let old = rig.sandbox.refresh_tokens().remove(0);
    rig.advance(secs(30));
    until("the retry", async || proxy.status().await["pending_revocations"] == 0).await;
    assert!(!rig.sandbox.refresh_tokens().contains(&old) && !rig.stored().contains(&old));
}

#[tokio::test]
async fn a_revoke_goes_ahead_when_the_login_fails_and_the_old_token_is_dropped() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Status(401));
    proxy.order("token-revoke", json!({})).await.refused(403, "The old token is revoked");
    assert_eq!(rig.sandbox.refresh_tokens().len(), 0);
    proxy.get(EARTH).await.refused(503, "login failed");
    rig.advance(secs(30));
    proxy.get(EARTH).await.expect(200);
}

#[tokio::test]
async fn a_named_token_is_revoked_whether_or_not_it_is_ours() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy
        .order("token-revoke", json!({"refresh_token": "mistyped"}))
        .await
        .refused(403, "Nothing was revoked");
    assert_eq!(proxy.order("login", json!({})).await.expect(200).json()["pending_revocations"], 0);
    for (token, logins) in rig.sandbox.refresh_tokens().into_iter().zip([2, 3]) {
        proxy.order("token-revoke", json!({"refresh_token": token})).await.expect(200);
        assert!(!rig.sandbox.refresh_tokens().contains(&token) && rig.renewals().0 == logins);
        proxy.get(EARTH).await.expect(200);
    }
}

#[tokio::test]
async fn a_suspension_stops_everything_at_once_and_survives_a_restart() {
    let rig =
        Rig::with(Options { live: true, file_size: Some(1000 * MIB), ..Options::default() }).await;
    let proxy = rig.start().await;
    proxy.get("/v2/projects").await.expect(200);
    let running = [proxy.get("/v2/articles").open().await, proxy.get(SNAPSHOT).open().await];

    // Even while the keeper is busy.
    rig.sandbox.inject(Host::Auth, "/v1/token-refresh", 1, Fault::Delay(secs(3)));
    let refresh = tokio::spawn(proxy.admin("POST", "token-refresh").into_future());
    rig.until_count("open.auth", 1).await;
    let suspend =
        tokio::spawn(proxy.admin("POST", "token-revoke").body(r#"{"suspend":true}"#).into_future());
    rig.until_count("open.storage", 0).await;
    rig.until_count("open.realtime", 0).await;
    proxy.get("/v2/projects").await.refused(503, "suspended");
    assert!(!refresh.is_finished());
    assert_eq!(suspend.await.unwrap().expect(200).json()["state"], "suspended");
    for reply in running {
        assert!(!reply.finish().await.complete);
    }

    let proxy = rig.restart(proxy).await;
    rig.advance(hours(48));
    proxy.order("login", json!({"password": "mistyped"})).await.refused(403, "Incorrect");
    proxy.get(EARTH).await.refused(503, "wme-proxy admin login");
    assert_eq!((rig.renewals().0, rig.sandbox.refresh_tokens().len()), (1, 0));
    assert_eq!(proxy.order("login", json!({})).await.expect(200).json()["state"], "ready");
    proxy.get(EARTH).await.expect(200);
}

#[tokio::test]
async fn without_a_password_a_new_refresh_token_ends_a_suspension() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.order("login", json!({})).await.expect(200);
    proxy.stop().await;
    let tokens = rig.sandbox.refresh_tokens();
    let rig = rig.unset("account.password").set("account.refresh_token", &tokens[0]);
    let proxy = rig.start().await;
    proxy.order("token-revoke", json!({"suspend": true})).await.expect(200);
    proxy.order("login", json!({})).await.refused(409, "--password");
    let rig = rig.set("account.refresh_token", &tokens[1]);
    let proxy = rig.restart(proxy).await;
    assert_eq!(proxy.order("login", json!({})).await.expect(200).json()["state"], "ready");
}

#[tokio::test]
async fn bad_bodies_are_named_and_never_sent() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for (route, body, words) in [
        ("change-password", json!({"previous_password": "x"}), "proposed_password must be"),
        (
            "change-password",
            json!({"previous_password": 7654321, "proposed_password": "long enough"}),
            "previous_password must be",
        ),
        (
            "new-password-required",
            json!({"new_password": "short"}),
            "new_password must be a string of 6 to 255",
        ),
        (
            "forgot-password-confirm",
            json!({"confirmation_code": "", "password": "long enough"}),
            "confirmation_code",
        ),
        ("login", json!({"password": "x".repeat(256)}), "password must be"),
        ("token-revoke", json!({"suspended": true}), "expected `suspend` or `refresh_token`"),
        ("token-revoke", json!({"suspend": "true"}), "suspend must be"),
        ("token-revoke", json!({"refresh_token": null}), "refresh_token must be"),
        ("token-revoke", json!({"suspend": true, "refresh_token": "x"}), "not both"),
    ] {
        assert!(!proxy.order(route, body).await.refused(422, words).text().contains("7654321"));
    }
    proxy.admin("POST", "login").body("password=x").await.refused(400, "not a JSON object");
    assert_eq!(rig.sandbox.count("requests.auth"), 1);
    let form = proxy.admin("POST", "login").header("content-type", FORM);
    form.body(json!({"password": Sandbox::PASSWORD}).to_string()).await.expect(200);
}

#[tokio::test]
async fn an_action_is_finished_stored_and_audited_after_the_admin_hangs_up() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    rig.sandbox.inject(Host::Auth, "/v1/login", 1, Fault::Delay(secs(1)));
    let admin = tokio::spawn(proxy.admin("POST", "token-revoke").into_future());
    rig.until_count("open.auth", 1).await;
    admin.abort();
    proxy.until_logged("\"audit\"").await;
    let line = proxy.lines("audit").remove(0);
    assert_eq!((&line["action"], &line["outcome"]), (&json!("token-revoke"), &json!("ok")));
    assert_has(line["peer"].to_string(), "127.0.0.1:");
    let [token] = &rig.sandbox.refresh_tokens()[..] else { panic!("not revoked") };
    assert_has(rig.stored(), token);
}

#[tokio::test]
async fn the_command_finds_the_proxy_by_itself_and_covers_every_route() {
    let rig = Rig::new().await.unset("admin.token");
    rig.sandbox.require_new_password();
    let _proxy = rig.spawn().await;
    assert_eq!(
        std::fs::metadata(rig.path("state/admin-token")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    let admin = async |line: &str, input| {
        rig.run(&format!("admin {line}").split(' ').collect::<Vec<_>>(), input).await
    };

    admin("status", "").await.says("password change required");
    admin("new-password-required", "").await.fails(2, "the new password is missing");
    admin("new-password-required", "second password\r\n").await.says("out of date");
    admin("token-refresh", "")
        .await
        .says("ready; token renews in 2")
        .says(" h; 89 of 90 refreshes left");
    admin("change-password", "wrong\nthird password\n")
        .await
        .fails(1, "Incorrect username or password. (403)");
    admin("change-password", "second password\nthird password").await.says("changed");
    admin("forgot-password", "").await.says("forgot-password-confirm");
    admin("forgot-password-confirm", "123456\nfourth password\n").await.says("changed");
    admin("token-revoke", "").await.says("90 of 90");
    admin("token-revoke --refresh-token", "sandbox-refresh-other\n")
        .await
        .says("That token is revoked");
    admin("token-revoke --suspend", "").await.says("suspended");
    admin("login --password", "fourth password\n").await.says("ready");
    admin("clear-cache", "").await.says("empty");
    admin("usage", "").await.says("on_demand 0 of 50000");
    let status: Value = serde_json::from_str(&admin("status --json", "").await.out).unwrap();
    assert_eq!(status["state"], "ready");
}

#[tokio::test]
async fn a_command_shows_the_generated_token_and_the_status_has_the_version() {
    let rig = Rig::new().await.unset("admin.token");
    let proxy = rig.launch(rig.command(&[])).await;
    let token = rig.run(&["admin", "show-token"], "").await.out;
    let status = proxy.admin("GET", "status").bearer(token.trim_end()).await.expect(200);
    assert_eq!(status.json()["version"], env!("CARGO_PKG_VERSION"));
    rig.run(&["admin", "status"], "").await.says(concat!("\nversion ", env!("CARGO_PKG_VERSION")));
}
