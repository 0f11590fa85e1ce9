//! The shapes of the simulation's replies.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::{Value, json};

/// A status and a message, sent as upstream's JSON error.
pub struct Refusal(pub u16, pub &'static str);

pub type Answer = Result<Response, Refusal>;

/// Upstream names no field.
pub const INVALID: Refusal = Refusal(422, "Internal error, please try again later.");
pub const NOT_FOUND: Refusal = Refusal(404, "Not Found");

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        reply(self.0, "application/json", json!({"status": self.0, "message": self.1}).to_string())
    }
}

pub fn reply(status: u16, content_type: &str, body: impl Into<Body>) -> Response {
    (
        StatusCode::from_u16(status).unwrap_or_default(),
        [("content-type", content_type)],
        body.into(),
    )
        .into_response()
}

pub fn ok(value: &Value) -> Answer {
    Ok(reply(200, "application/json; charset=utf-8", value.to_string()))
}
