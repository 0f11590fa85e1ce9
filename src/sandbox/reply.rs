//! The shapes of the simulation's replies.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{Method, StatusCode};
use serde_json::{Value, json};

use super::world::Seen;

pub const JSON: &str = "application/json";
pub const NDJSON: &str = "application/x-ndjson";
/// What Go calls a reply whose handler named no type.
pub const UNTYPED: &str = "text/plain; charset=utf-8";

/// A status and a message, sent as upstream's JSON error. With no message, it is a handler's panic.
pub struct Refusal(pub u16, pub &'static str);

pub type Answer = Result<Response, Refusal>;

/// The auth host names no field.
pub const INVALID: Refusal = Refusal(422, "Internal error, please try again later.");
/// Also the answer to an unknown path or method.
pub const FORBIDDEN: Refusal = Refusal(403, "Forbidden");
pub const NOT_FOUND: Refusal = Refusal(404, "Not Found");

impl Refusal {
    pub fn reply_to(self, request: &Seen) -> Response {
        let Self(status, message) = self;
        if message.is_empty() {
            return StatusCode::from_u16(status).unwrap_or_default().into_response();
        }
        let content_type = negotiate(request, [JSON, NDJSON]).unwrap_or(UNTYPED);
        reply(status, content_type, format!("{}\n", json!({"status": status, "message": message})))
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

/// As the auth host answers.
pub fn ok(value: &Value) -> Answer {
    Ok(reply(200, "application/json; charset=utf-8", value.to_string()))
}

pub fn redirect(status: u16, location: &str) -> Response {
    let page = format!("<a href=\"{location}\">Redirect</a>.\n\n");
    ([("location", location)], reply(status, "text/html; charset=utf-8", page)).into_response()
}

pub fn without_slash(request: &Seen) -> Response {
    let status = if request.method == Method::GET { 301 } else { 307 };
    redirect(status, request.path().trim_end_matches('/'))
}

/// The offer that the earliest entry of `Accept` matches. Weights are ignored.
pub fn negotiate(request: &Seen, offers: [&'static str; 2]) -> Option<&'static str> {
    let accept = request.header("accept").filter(|text| !text.is_empty()).unwrap_or("*");
    let entries = accept.split(',').filter_map(|entry| entry.split(';').next()).map(str::trim);
    entries.filter(|entry| !entry.is_empty()).find_map(|entry| {
        let start = entry.split('*').next()?;
        offers.into_iter().find(|offer| offer.starts_with(start))
    })
}
