//! The admin API against its own OpenAPI document.

use crate::support::*;

#[tokio::test]
async fn the_document_allows_no_body_but_not_null() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let document = proxy.admin("GET", "openapi.json").await.expect(200).json();
    for (route, schema) in [("login", "Login"), ("token-revoke", "Revoke")] {
        let body = &document["paths"][format!("/admin/{route}")]["post"]["requestBody"];
        let reference = json!({"$ref": format!("#/components/schemas/{schema}")});
        assert_eq!(body["content"]["application/json"]["schema"], reference);
        assert_eq!(body["required"], false);
        proxy.order(route, Value::Null).await.refused(400, "not a JSON object");
        proxy.admin("POST", route).await.expect(200);
    }
    assert!(document["paths"]["/admin/usage"]["get"]["responses"]["401"].is_object());
}

#[tokio::test]
async fn the_document_has_every_setting_of_a_stored_client() {
    let document = Rig::new().await.start().await.admin("GET", "openapi.json").await.json();
    let keys = wme_proxy::internals::KEYS.iter().filter(|key| !key.secret);
    let names = Vec::from_iter(keys.filter_map(|key| key.name.strip_prefix("clients.NAME.")));
    assert!(names.contains(&"budget.bytes"));
    for name in names {
        let pointer = format!("/components/schemas/ClientSettings/properties/{name}");
        assert!(document.pointer(&pointer.replace('.', "/properties/")).is_some(), "{name}");
    }
}

#[tokio::test]
#[ignore = "needs schemathesis"]
async fn schemathesis_finds_no_fault() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut command = std::process::Command::new("schemathesis");
    command.current_dir(rig.dir.path());
    command.args(["run", &format!("{}/admin/openapi.json", proxy.admin), "--no-color"]);
    command.args(["--header", &format!("Authorization: Bearer {ADMIN_TOKEN}")]);
    command.args(["--checks", "all", "--seed", "42"]);
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}");
    assert_has(text, "Tested: 19");
}
