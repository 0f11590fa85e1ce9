//! One suite for both stores.

use crate::support::*;

macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod file {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::Rig::new().await).await;
            })*
        }

        mod redis {
            $(#[tokio::test]
            #[ignore = "needs redis-server"]
            async fn $test() {
                let redis = super::Redis::new().await;
                super::$test(super::Rig::new().await.on(&redis)).await;
            })*
        }
    };
}

on_both_stores!(
    tokens_and_their_uses_survive_a_restart,
    a_suspension_and_a_new_password_survive_a_restart,
    a_wrong_key_is_refused_and_destroys_nothing,
    a_budget_is_exact_survives_a_restart_and_resets_with_the_month,
    a_key_can_be_changed_while_running,
    counts_survive_a_kill,
    a_clients_rate_is_its_own,
    processes_share_a_login_a_budget_and_a_rate,
    one_processs_suspension_stops_the_other,
    six_starts_with_one_wrong_password_make_one_login,
    a_process_with_a_wrong_password_displaces_nothing,
    a_process_with_the_old_password_uses_the_one_that_another_brought,
);

async fn tokens_and_their_uses_survive_a_restart(rig: Rig) {
    let proxy = rig.start().await;
    proxy.order("token-refresh", json!({})).await.expect(200);
    let proxy = rig.restart(proxy).await;
    proxy.get(EARTH).await.expect(200);
    assert_eq!((rig.renewals(), &proxy.status().await["refreshes_left"]), ((1, 1), &json!(89)));
}

async fn a_suspension_and_a_new_password_survive_a_restart(rig: Rig) {
    let proxy = rig.start().await;
    proxy
        .order(
            "change-password",
            json!({"previous_password": Sandbox::PASSWORD, "proposed_password": "another one"}),
        )
        .await
        .expect(200);
    proxy.order("token-revoke", json!({"suspend": true})).await.expect(200);
    let proxy = rig.restart(proxy).await;
    proxy.get(EARTH).await.refused(503, "suspended");
    proxy.order("login", json!({})).await.expect(200);
}

async fn a_wrong_key_is_refused_and_destroys_nothing(rig: Rig) {
    let rig = rig.set("state.key", "the right key, long enough");
    rig.start().await.stop().await;
    let rig = rig.set("state.key", "another key, long enough");
    rig.run(&[], "").await.fails(2, "does not open with this state.key");
    let rig = rig.set("state.key", "the right key, long enough");
    rig.start().await.get(EARTH).await.expect(200);
    assert_eq!(rig.renewals(), (1, 0));
}

async fn a_key_can_be_changed_while_running(rig: Rig) {
    let rig = rig.set("state.key", "the first key, long enough");
    let proxy = rig.start().await;
    let rig = rig.set("state.key", "the second key, long enough");
    until("the reload", async || {
        proxy.metric("wme_proxy_reloads_total{outcome=\"ok\"}").await == 1.0
    })
    .await;
    rig.restart(proxy).await.get(EARTH).await.expect(200);
    assert_eq!(rig.renewals(), (1, 0));
}

async fn a_budget_is_exact_survives_a_restart_and_resets_with_the_month(rig: Rig) {
    let rig = rig.client("a").set("clients.a.budget.on_demand", "20");
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 1, Fault::Status(503));
    proxy.get(EARTH).by("a").await.expect(503);
    let replies = join_all((0..100).map(|_| proxy.get(EARTH).by("a").into_future())).await;
    assert_eq!(
        (
            replies.iter().filter(|reply| reply.status == 200).count(),
            rig.sandbox.count("counted.ondemand")
        ),
        (20, 20)
    );

    let proxy = rig.restart(proxy).await;
    let refusal = proxy.get(EARTH).by("a").await.refused(429, "clients.a.budget.on_demand is 20");
    let usage = proxy.usage().await;
    assert_has(refusal.text(), usage["resets_at"].as_str().unwrap());
    assert_eq!(usage["clients"]["a"]["budgets"], json!({"on_demand": {"used": 20, "limit": 20}}));
    assert_eq!([refusal.header("retry-after"), refusal.header("x-should-retry")], ["60", "false"]);
    rig.advance_to_next_month();
    proxy.get(EARTH).by("a").await.expect(200);
}

async fn counts_survive_a_kill(rig: Rig) {
    let rig = rig.client("a");
    let process = rig.spawn().await;
    process.get(EARTH).by("a").await.expect(200);
    let witness = rig.start().await;
    until("the flush", async || witness.usage().await["total"]["counted"] == 1).await;
    drop(process);
    // What was used before there was a budget counts against it.
    let rig = rig.set("clients.a.budget.on_demand", "1");
    rig.start().await.get(EARTH).by("a").await.refused(429, "budget");
}

async fn a_clients_rate_is_its_own(rig: Rig) {
    let rig = rig.client("a").client("b").set("clients.a.rate", "0.01");
    let proxy = rig.start().await;
    proxy.get(EARTH).by("a").await.expect(200);
    let refusal = proxy.get(EARTH).by("a").await.refused(429, "clients.a.rate");
    assert!((90..=100).contains(&refusal.header("retry-after").parse::<u32>().unwrap()));
    proxy.get(EARTH).by("b").await.expect(200);
}

async fn processes_share_a_login_a_budget_and_a_rate(rig: Rig) {
    let rig = rig.client("a").set("clients.a.budget.on_demand", "10");
    let rig = rig.client("b").set("clients.b.rate", "0.01");
    let replicas = rig.start_many(3).await;
    assert_eq!(granted(&replicas, "a").await, 10);
    for replica in &replicas {
        until("the view", async || replica.budget_used("a").await == 10.0).await;
        until("the sum", async || replica.usage().await["total"]["requests"] == 60).await;
    }
    assert_eq!(granted(&replicas, "b").await, 1);
    assert_eq!(rig.renewals(), (1, 0));
}

async fn one_processs_suspension_stops_the_other(rig: Rig) {
    let replicas = rig.start_many(2).await;
    replicas[0].suspend().await.expect(200);
    all_become(&replicas, "suspended").await;
    replicas[1].get(EARTH).await.refused(503, "suspended");
    replicas[1].order("login", json!({})).await.expect(200);
    all_become(&replicas, "ready").await;
    assert_eq!(rig.renewals(), (2, 0));
}

async fn six_starts_with_one_wrong_password_make_one_login(rig: Rig) {
    let rig = rig.set("account.password", "wrong");
    let mut replicas = rig.start_many(3).await;
    for _ in 0..3 {
        replicas.push(rig.start().await);
    }
    for replica in &replicas {
        replica.get(EARTH).await.refused(503, "Incorrect username or password");
    }
    assert_eq!(rig.login_attempts(), 1);

    // A password that has not been refused does not wait for the others' backoff.
    let rig = rig.set("account.password", Sandbox::PASSWORD);
    all_become(&replicas, "ready").await;
    assert_eq!(rig.login_attempts(), 2);
}

async fn a_process_with_a_wrong_password_displaces_nothing(mut rig: Rig) {
    let proxy = rig.start().await;
    proxy.change_password().await.expect(200);
    rig.env.insert("WME_PASSWORD".into(), "anything else".into());
    rig.run(&["check", "--online"], "").await.says("# ok ");
    let stranger = rig.start().await;
    assert_has(stranger.status().await["warnings"].to_string(), "has not logged in");
    stranger.order("login", json!({})).await.expect(200);
    stranger.stop().await;

    rig.env.clear();
    rig.restart(proxy).await.order("login", json!({})).await.expect(200);
}

async fn a_process_with_the_old_password_uses_the_one_that_another_brought(mut rig: Rig) {
    let stale = rig.start().await;
    stale.change_password().await.expect(200);
    rig.env.insert("WME_PASSWORD".into(), NEW_PASSWORD.into());
    let updated = rig.start().await;
    let status = updated.order("login", json!({})).await.expect(200).json();
    assert_eq!(status["configured_password_outdated"], false);
    let status = stale.order("login", json!({})).await.expect(200).json();
    assert_eq!(status["configured_password_outdated"], true);
    assert_eq!(rig.login_attempts(), 3);
}
