//! The auth API. No call is ever repeated here: retrying is the keeper's decision.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Response, StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Quotas;
use crate::base::clock::{days, secs};
use crate::base::{Origin, Secret, printable};
use crate::net::{Client, Connector, Limits, SendError, UpstreamRequest};

const USER_AGENT: &str = concat!("wme-proxy/", env!("CARGO_PKG_VERSION"));
const MAX_REPLY: usize = 256 << 10;
/// The keeper does one thing at a time, so no call may hold it for long.
const MAX_WAIT: Duration = secs(30);

/// The calls that the keeper makes.
#[async_trait]
pub trait Auth: Send + Sync {
    async fn login(&self, password: &Secret) -> Result<Login, AuthError>;

    async fn refresh(&self, token: &Secret) -> Result<Grant, AuthError>;

    async fn revoke(&self, token: &Secret) -> Result<(), AuthError>;

    async fn forgot_password(&self) -> Result<(), AuthError>;

    async fn confirm_password(&self, code: &Secret, password: &Secret) -> Result<(), AuthError>;

    async fn change_password(
        &self,
        access: &Secret,
        previous: &Secret,
        proposed: &Secret,
    ) -> Result<(), AuthError>;

    async fn answer_challenge(
        &self,
        session: &Secret,
        password: &Secret,
    ) -> Result<Login, AuthError>;
}

/// The way to the auth host, for one account.
#[derive(Clone)]
pub struct AuthClient {
    connector: Arc<Connector>,
    origin: Origin,
    limits: Limits,
    username: String,
}

#[derive(Clone, Debug)]
pub struct Grant {
    pub access: Secret,
    pub life: Duration,
}

#[derive(Debug)]
pub enum Login {
    Granted { grant: Grant, refresh: Secret },
    Challenged { session: Option<Secret> },
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum AuthError {
    #[error("upstream answered {}: {message}", status.as_u16())]
    Answered { status: StatusCode, message: String },
    /// The request never left.
    #[error("cannot reach the auth host: {0}")]
    Unreachable(String),
    /// The request may have been carried out.
    #[error("no usable answer from the auth host: {0}")]
    Lost(String),
}

impl AuthError {
    /// The status, if upstream definitely said no.
    pub fn refusal(&self) -> Option<StatusCode> {
        match self {
            Self::Answered { status, .. }
                if status.is_client_error() && *status != StatusCode::REQUEST_TIMEOUT =>
            {
                Some(*status)
            }
            _ => None,
        }
    }
}

impl From<SendError> for AuthError {
    fn from(error: SendError) -> Self {
        match error {
            SendError::Connect(cause) => Self::Unreachable(cause),
            SendError::Timeout => Self::Lost("it timed out".to_owned()),
            error if error.may_have_arrived() => Self::Lost(error.to_string()),
            error => Self::Unreachable(error.to_string()),
        }
    }
}

impl AuthClient {
    pub fn new(
        connector: Arc<Connector>,
        origin: Origin,
        timeout: Duration,
        username: &str,
    ) -> Self {
        let limits = Limits { time: timeout.min(MAX_WAIT), bytes: MAX_REPLY };
        Self { connector, origin, limits, username: username.to_owned() }
    }

    pub async fn quotas(&self, access: &Secret) -> Result<Quotas, AuthError> {
        let response = self.send(request("/v1/get-user"), Some(access)).await?;
        parse(&success(response, &[("", access)])?)
    }

    async fn post(
        &self,
        path: &'static str,
        named: bool,
        secrets: &[(&str, &Secret)],
    ) -> Result<Bytes, AuthError> {
        let mut body = if named { json!({"username": self.username}) } else { json!({}) };
        for (name, secret) in secrets {
            body[name] = secret.expose().into();
        }
        let mut request = request(path);
        request.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        request.body = body.to_string().into();
        success(self.send(request, None).await?, secrets)
    }

    /// On a connection of its own, since a stale one would leave a password change in doubt.
    async fn send(
        &self,
        request: UpstreamRequest,
        bearer: Option<&Secret>,
    ) -> Result<Response<Bytes>, SendError> {
        let bearer = bearer.map(Secret::expose);
        Client::fetch(&self.connector, &self.origin, &request, bearer, self.limits).await
    }
}

#[async_trait]
impl Auth for AuthClient {
    async fn login(&self, password: &Secret) -> Result<Login, AuthError> {
        parse::<Tokens>(&self.post("/v1/login", true, &[("password", password)]).await?)?
            .into_login()
    }

    async fn refresh(&self, token: &Secret) -> Result<Grant, AuthError> {
        parse::<Tokens>(&self.post("/v1/token-refresh", true, &[("refresh_token", token)]).await?)?
            .grant()
    }

    async fn revoke(&self, token: &Secret) -> Result<(), AuthError> {
        done(&self.post("/v1/token-revoke", false, &[("refresh_token", token)]).await?)
    }

    async fn forgot_password(&self) -> Result<(), AuthError> {
        done(&self.post("/v1/forgot-password", true, &[]).await?)
    }

    async fn confirm_password(&self, code: &Secret, password: &Secret) -> Result<(), AuthError> {
        done(
            &self
                .post(
                    "/v1/forgot-password-confirm",
                    true,
                    &[("confirmation_code", code), ("password", password)],
                )
                .await?,
        )
    }

    async fn change_password(
        &self,
        access: &Secret,
        previous: &Secret,
        proposed: &Secret,
    ) -> Result<(), AuthError> {
        let fields = [
            ("access_token", access),
            ("previous_password", previous),
            ("proposed_password", proposed),
        ];
        done(&self.post("/v1/change-password", false, &fields).await?)
    }

    async fn answer_challenge(
        &self,
        session: &Secret,
        password: &Secret,
    ) -> Result<Login, AuthError> {
        let reply = self
            .post(
                "/v1/new-password-required",
                true,
                &[("session", session), ("new_password", password)],
            )
            .await?;
        parse::<Tokens>(&reply)?.into_login()
    }
}

#[derive(Deserialize)]
struct Tokens {
    access_token: Option<Secret>,
    refresh_token: Option<Secret>,
    expires_in: Option<u64>,
    challenge_name: Option<String>,
    session: Option<Secret>,
}

impl Tokens {
    fn into_login(self) -> Result<Login, AuthError> {
        match self.grant() {
            Ok(grant) => {
                let refresh = self.refresh_token.filter(|token| !token.expose().is_empty());
                Ok(Login::Granted {
                    grant,
                    refresh: refresh.ok_or_else(|| lacks("refresh_token"))?,
                })
            }
            Err(_) if self.challenge_name.is_some_and(|name| !name.is_empty()) => {
                Ok(Login::Challenged { session: self.session })
            }
            Err(error) => Err(error),
        }
    }

    fn grant(&self) -> Result<Grant, AuthError> {
        let fits_header = |token: &Secret| {
            !token.expose().is_empty() && token.expose().bytes().all(|byte| byte.is_ascii_graphic())
        };
        let access =
            self.access_token.clone().filter(fits_header).ok_or_else(|| lacks("access_token"))?;
        let life = self.expires_in.filter(|life| *life > 0).ok_or_else(|| lacks("expires_in"))?;
        Ok(Grant { access, life: secs(life).min(days(365)) })
    }
}

fn request(path: &'static str) -> UpstreamRequest {
    let mut request = UpstreamRequest::new(Method::POST, PathAndQuery::from_static(path));
    request.headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
    request.headers.insert(header::ACCEPT, HeaderValue::from_static("*/*"));
    request
}

/// The body of a successful reply. A refusal's message is cleared of the `secrets` that were sent.
fn success(response: Response<Bytes>, secrets: &[(&str, &Secret)]) -> Result<Bytes, AuthError> {
    let status = response.status();
    let body = response.into_body();
    if status.is_success() {
        return Ok(body);
    }
    let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
    let mut message =
        reply["message"].as_str().or(status.canonical_reason()).unwrap_or_default().to_owned();
    // A validation message may quote what was sent.
    for (_, secret) in secrets.iter().filter(|(_, secret)| !secret.expose().is_empty()) {
        message = message.replace(secret.expose(), "(hidden)");
    }
    Err(AuthError::Answered { status, message: printable(&message).chars().take(300).collect() })
}

/// serde's errors quote values, so they are left out.
fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, AuthError> {
    serde_json::from_slice(body)
        .map_err(|_| AuthError::Lost("the reply is not the expected JSON".to_owned()))
}

/// A load balancer's page with status 200 is no confirmation.
fn done(body: &[u8]) -> Result<(), AuthError> {
    if body.is_empty() { Ok(()) } else { parse::<Value>(body).map(drop) }
}

fn lacks(field: &str) -> AuthError {
    AuthError::Lost(format!("the reply has no valid {field}"))
}
