//! The OpenAPI document, generated from the handlers.

use axum::Json;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::{IntoResponses, OpenApi, ToSchema};

use super::{Status, routes};
use crate::clients::Usage;
use crate::telemetry::Recent;
use crate::token::State;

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
        routes::empty_caches,
    ),
    components(schemas(Status, Usage, State, Recent, Error)),
    security(("admin_token" = [])),
)]
struct Document;

#[derive(IntoResponses)]
#[expect(dead_code, clippy::large_enum_variant, reason = "it only describes the replies")]
pub enum Outcomes {
    /// Done. The body is the status afterwards.
    #[response(status = 200)]
    Done(Status),
    /// The admin token is missing or wrong.
    #[response(status = 401)]
    BadToken(Error),
    /// 400 or 422 for a bad body, 409 for the wrong state, 403 for a reader or upstream's 401, 502 for no usable
    /// answer, 503 for a result that could not be stored; otherwise upstream's own status.
    #[response(status = "default")]
    Failed(Error),
}

#[derive(IntoResponses)]
#[expect(dead_code, clippy::large_enum_variant, reason = "it only describes the replies")]
pub enum UsageOutcomes {
    /// The usage.
    #[response(status = 200)]
    Done(Usage),
    /// The admin token is missing or wrong.
    #[response(status = 401)]
    BadToken(Error),
    /// 400 for a bad month, 404 for a future one, 503 if the store or an issuer cannot be read.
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
    for path in ["/admin/login", "/admin/token-revoke"] {
        document["paths"][path]["post"]["requestBody"]["required"] = false.into();
    }
    document["components"]["schemas"]["Revoke"]["not"] = json!({
        "required": ["suspend", "refresh_token"],
        "properties": {"suspend": {"const": true}},
    });
    Json(document)
}
