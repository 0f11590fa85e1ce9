//! Admins with a name and a role.

use crate::support::issuer::Issuer;
use crate::support::*;

#[tokio::test]
async fn a_reader_only_reads_and_the_audit_line_names_who_acted() {
    let issuer = Issuer::new().await;
    let mut rig = Rig::new().await.trusting(&issuer.url).client("web");
    rig = rig.set("admins.rita.key_sha256", &hashes(&["rita"]));
    rig = rig
        .set("admins.ci.issuer", "idp")
        .set("admins.ci.subject", "job")
        .set("admins.ci.role", "write");
    let proxy = rig.spawn().await;
    let job = issuer.token(&rig, "job");

    for route in ["status", "usage", "usage?month=2020-01", "activity", "clients", "cache"] {
        proxy.admin("GET", route).by("rita").await.expect(200);
    }
    // From the API's own description, so that no new route is forgotten.
    let paths = proxy.admin("GET", "openapi.json").await.json()["paths"].take();
    let mut actions = 0;
    for (path, methods) in paths.as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().filter(|method| *method != "get") {
            let call = request(&method.to_uppercase(), &proxy.admin, path).by("rita");
            call.body(r#"{"suspend": true}"#).await.refused(403, "admins.rita.role");
            actions += 1;
        }
    }
    assert_eq!((actions, rig.renewals()), (14, (1, 0)));
    proxy.admin("POST", "token-refresh").bearer(&job).await.expect(200);
    proxy.admin("POST", "token-refresh").await.expect(200);

    until("the audit", async || proxy.lines("audit").len() == actions + 2).await;
    let said = |line: &Value| format!("{} {} {}", line["admin"], line["outcome"], line["status"]);
    let lines: Vec<_> = proxy.lines("audit").iter().map(said).collect();
    let expected = [r#""rita" "denied" 403"#, r#""ci" "ok" 200"#, r#""admin.token" "ok" 200"#];
    assert_eq!(lines[actions - 1..], expected);
    assert_eq!(proxy.lines("audit")[actions]["subject"], "job");
    assert!(!proxy.log().contains(&job) && !proxy.log().contains(&key("rita")));

    // Neither port opens to the other's credentials.
    proxy.get(EARTH).bearer(&job).await.expect(401);
    proxy.get(EARTH).by("rita").await.expect(401);
    proxy.admin("GET", "status").by("web").await.expect(401);
    proxy.admin("GET", "status").bearer(&issuer.token(&rig, "pod")).await.refused(401, "`sub`");

    rig.env.insert("WME_PROXY__ADMIN__TOKEN".into(), key("rita"));
    rig.run(&["admin", "status"], "").await.says("ready");
    rig.run(&["admin", "token-refresh"], "").await.fails(1, "may only read");
    rig.write("job", &job);
    rig.env = [("WME_PROXY__ADMIN__TOKEN_FILE".into(), "job".into())].into();
    rig.run(&["admin", "token-refresh"], "").await.says("Refreshed");
}

#[tokio::test]
async fn a_role_or_an_admin_can_be_taken_away_while_the_token_stays() {
    let issuer = Issuer::new().await;
    let rig = Rig::new().await.trusting(&issuer.url).set("admins.ci.role", "write");
    let mut rig = rig.set("admins.ci.issuer", "idp").set("admins.ci.subject", "job");
    let proxy = rig.start().await;
    let job = issuer.token(&rig, "job");
    let answer = async || proxy.admin("DELETE", "cache").bearer(&job).await.status;
    assert_eq!(answer().await, 200);
    rig.change("admins.ci.role", None);
    until("403", async || answer().await == 403).await;
    rig.change("admins.ci.subject", Some("[]"));
    until("401", async || answer().await == 401).await;
    proxy.admin("DELETE", "cache").await.expect(200);
}
