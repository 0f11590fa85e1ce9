//! The bodies of admin requests. They are checked here because upstream's 422 names no field.
//!
//! Fields are taken as any JSON and checked afterwards, since serde's own errors quote values.

use std::ops::RangeInclusive;
use std::sync::Arc;

use axum::extract::{FromRequest, Request};
use http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::Admin;
use crate::base::Secret;
use crate::net::read_request;
use crate::token::Flow;
use crate::upstream::Failure;

/// A token may have 8,192 characters, and JSON may take 12 bytes for one. Even one that is far too long is
/// refused by its field's name.
const MAX_BODY: u64 = 1 << 20;
const PASSWORD: RangeInclusive<usize> = 1..=255;
const NEW_PASSWORD: RangeInclusive<usize> = 6..=255;

/// A body that says which flow to run.
pub trait Order: DeserializeOwned {
    fn flow(self) -> Result<Flow, Failure>;
}

/// JSON whatever its `Content-Type`, since `curl -d` sends the wrong one. No body counts as `{}`.
pub struct Lenient<T>(pub Result<T, Failure>);

/// The body of a route that takes none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Login {
    /// Used and remembered in place of the configured password.
    #[schema(value_type = Option<String>, min_length = 1, max_length = 255, format = Password)]
    password: Option<Value>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Revoke {
    /// Serve 503 until `/admin/login`.
    #[schema(value_type = bool, required = false)]
    #[serde(default, deserialize_with = "present")]
    suspend: Option<Value>,
    /// Revoke this token instead of the proxy's own.
    #[schema(value_type = String, required = false, min_length = 1, max_length = 8192, format = Password)]
    #[serde(default, deserialize_with = "present")]
    refresh_token: Option<Value>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ChangePassword {
    #[schema(value_type = String, required = true, min_length = 1, max_length = 255, format = Password)]
    previous_password: Option<Value>,
    #[schema(value_type = String, required = true, min_length = 6, max_length = 255, format = Password)]
    proposed_password: Option<Value>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ConfirmPassword {
    #[schema(value_type = String, required = true, min_length = 1, max_length = 2048)]
    confirmation_code: Option<Value>,
    #[schema(value_type = String, required = true, min_length = 6, max_length = 255, format = Password)]
    password: Option<Value>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPassword {
    #[schema(value_type = String, required = true, min_length = 6, max_length = 255, format = Password)]
    new_password: Option<Value>,
}

impl Order for Login {
    fn flow(self) -> Result<Flow, Failure> {
        Ok(Flow::Login(
            self.password.map(|value| text("password", Some(value), PASSWORD)).transpose()?,
        ))
    }
}

impl Revoke {
    pub fn flow(self, admin: &str) -> Result<Flow, Failure> {
        match (self.suspend, self.refresh_token) {
            (None | Some(Value::Bool(false)), None) => Ok(Flow::Rotate),
            (None | Some(Value::Bool(false)), token) => {
                Ok(Flow::Revoke(text("refresh_token", token, 1..=8192)?))
            }
            (Some(Value::Bool(true)), None) => Ok(Flow::Suspend(admin.to_owned())),
            (Some(Value::Bool(true)), Some(_)) => {
                Err(invalid("send suspend or refresh_token, not both"))
            }
            (Some(_), _) => Err(invalid("suspend must be true or false, without quotes")),
        }
    }
}

impl Order for ChangePassword {
    fn flow(self) -> Result<Flow, Failure> {
        let previous = text("previous_password", self.previous_password, PASSWORD)?;
        Ok(Flow::ChangePassword {
            previous,
            proposed: text("proposed_password", self.proposed_password, NEW_PASSWORD)?,
        })
    }
}

impl Order for ConfirmPassword {
    fn flow(self) -> Result<Flow, Failure> {
        let code = text("confirmation_code", self.confirmation_code, 1..=2048)?;
        Ok(Flow::ConfirmPassword { code, password: text("password", self.password, NEW_PASSWORD)? })
    }
}

impl Order for NewPassword {
    fn flow(self) -> Result<Flow, Failure> {
        Ok(Flow::NewPassword(text("new_password", self.new_password, NEW_PASSWORD)?))
    }
}

impl<T: Order> Lenient<T> {
    pub fn flow(self) -> Result<Flow, Failure> {
        self.0?.flow()
    }
}

impl Lenient<Nothing> {
    pub fn nothing(self) -> Result<(), Failure> {
        self.0
            .map(drop)
            .map_err(|_| invalid("this route takes no body, so nothing was done; send none"))
    }
}

/// A bad body reaches the handler as an error, so that the audit line has its cause.
impl<T: DeserializeOwned> FromRequest<Arc<Admin>> for Lenient<T> {
    type Rejection = std::convert::Infallible;

    async fn from_request(request: Request, admin: &Arc<Admin>) -> Result<Self, Self::Rejection> {
        let body = read_request(request.into_body(), MAX_BODY, &admin.parts.clock).await;
        Ok(Self(body.map_err(Failure::from).and_then(|body| parse(&body))))
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    let object: Map<String, Value> =
        match body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii() {
            [] => Map::new(),
            json => serde_json::from_slice(json).map_err(|error| {
                let message = format!(
                    "the body is not a JSON object (line {}, column {}); check its quotes",
                    error.line(),
                    error.column()
                );
                Failure::request(StatusCode::BAD_REQUEST, message)
            })?,
        };
    // Only an unknown field can fail here. Ignoring one could turn a misspelt suspension into a revoke.
    serde_json::from_value(object.into())
        .map_err(|error| invalid(error.to_string().chars().take(200).collect::<String>()))
}

/// Keeps `null` apart from absence: a script's missing token must not mean "revoke your own".
pub fn present<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Value>, D::Error> {
    Value::deserialize(deserializer).map(Some)
}

fn text(
    name: &str,
    value: Option<Value>,
    length: RangeInclusive<usize>,
) -> Result<Secret, Failure> {
    let text = value
        .as_ref()
        .and_then(Value::as_str)
        .filter(|text| length.contains(&text.chars().count()));
    text.map(Secret::from).ok_or_else(|| {
        invalid(format!(
            "{name} must be a string of {} to {} characters",
            length.start(),
            length.end()
        ))
    })
}

pub fn invalid(message: impl Into<String>) -> Failure {
    Failure::request(StatusCode::UNPROCESSABLE_ENTITY, message)
}
