//! The OpenAPI document, generated from the handlers.

use axum::Json;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::{IntoResponses, OpenApi, ToSchema};

use super::{activity, cache, clients, routes};
use crate::wme::Api;

#[derive(OpenApi)]
#[openapi(
    info(title = "wme-proxy admin API"),
    paths(
        routes::status,
        routes::usage,
        routes::login,
        routes::token_refresh,
        routes::token_revoke,
        routes::change_password,
        routes::forgot_password,
        routes::forgot_password_confirm,
        routes::new_password_required,
        activity::activity,
        cache::list_cache,
        cache::empty_caches,
        clients::list_clients,
        clients::set_client,
        clients::remove_client,
        clients::add_key,
        clients::remove_key,
        clients::pause_client,
        clients::resume_client,
    ),
    components(schemas(Error)),
    security(("admin_token" = [])),
)]
struct Document;

#[derive(IntoResponses)]
#[expect(dead_code, reason = "it only describes the replies")]
pub enum Failures {
    /// The admin token is missing or wrong.
    #[response(status = 401)]
    BadToken(Error),
    /// 400 or 422 for a bad request, 404 for what does not exist, 409 for the wrong state, 403 for a reader or
    /// upstream's 401, 502 for no usable answer, 503 if the store fails; otherwise upstream's own status.
    #[response(status = "default")]
    Failed(Error),
}

#[derive(Serialize, ToSchema)]
pub struct Error {
    status: u16,
    /// The cause and the cure.
    message: String,
}

pub async fn document() -> Json<Value> {
    let mut document = Document::openapi();
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("admin_token", scheme);
    let mut document = json!(document);
    // The macros cannot say these. They make a body optional only by allowing `null`, which is refused.
    for path in [
        "/admin/login",
        "/admin/token-revoke",
        "/admin/clients/{name}/keys",
        "/admin/clients/{name}/pause",
    ] {
        document["paths"][path]["post"]["requestBody"]["required"] = false.into();
    }
    document["components"]["schemas"]["Revoke"]["not"] = json!({
        "required": ["suspend", "refresh_token"],
        "properties": {"suspend": {"const": true}},
    });
    describe_clients(&mut document);
    Json(document)
}

/// The settings' own code checks a client's body, so no type describes it.
fn describe_clients(document: &mut Value) {
    let text = |pattern: &str| json!({"type": "string", "pattern": pattern});
    let count = json!({"type": "integer", "minimum": 0, "maximum": u32::MAX});
    let span = |least: u64, most: u64, pattern| json!({"anyOf": [{"type": "number", "minimum": least, "maximum": most}, text(pattern)]});
    let list = |item: Value| json!({"type": "array", "items": item, "maxItems": 256});
    let schemas = &mut document["components"]["schemas"];
    schemas["AddKey"]["properties"]["expires_in"]["allOf"] =
        json!([span(1, 366 * 86_400, "^[1-9][0-9]?[smhd]$")]);
    schemas["ClientSettings"] = json!({
        "description": "The keys of [clients.NAME] in the settings, but for key and key_file",
        "type": "object",
        "additionalProperties": false,
        "properties": {
            "apis": list(json!({"enum": Api::ALL.map(Api::name)})),
            "rate": {"type": "number", "minimum": 0.001, "maximum": 1e6},
            "max_wait": span(0, 366 * 86_400, "^[0-9]{1,3}(ms|s|m)$"),
            "redeliver": span(1, 86_400, "^([1-9][0-9]{0,2}[sm]|[1-9]h)$"),
            "budget": {
                "type": "object",
                "additionalProperties": false,
                "properties": {
                    "on_demand": count,
                    "snapshots": count,
                    "chunks": count,
                    "bytes": {"anyOf": [{"type": "integer", "minimum": 0, "maximum": 1u64 << 53}, text("^[0-9]{1,6} ?([KMGT]i?)?B$")]},
                },
            },
            "key_sha256": list(text("^[0-9a-fA-F]{64}$")),
            "issuer": {"type": "string"},
            "subject": list(text("[^*]$")),
        },
        "dependentRequired": {"issuer": ["subject"], "subject": ["issuer"]},
        "examples": [{"apis": ["metadata", "on_demand"], "rate": 10, "budget": {"on_demand": 20_000, "bytes": "500GB"}}],
    });
    let schema = json!({"$ref": "#/components/schemas/ClientSettings"});
    document["paths"]["/admin/clients/{name}"]["put"]["requestBody"] =
        json!({"content": {"application/json": {"schema": schema}}});
    let parameter = |name, pattern| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string", "pattern": pattern, "not": {"enum": ["-"]}}});
    for (path, item) in document["paths"].as_object_mut().into_iter().flatten() {
        let parameters = [("name", "^[A-Za-z0-9_-]{1,64}$"), ("id", "^[0-9a-f]{12}$")].into_iter();
        let used = parameters.filter(|(name, _)| path.contains(&format!("{{{name}}}")));
        let used = Vec::from_iter(used.map(|(name, pattern)| parameter(name, pattern)));
        for operation in item.as_object_mut().into_iter().flat_map(|item| item.values_mut()) {
            if !used.is_empty() {
                operation["parameters"] = used.clone().into();
            }
        }
    }
}
