//! The auth API. No call is ever repeated here: retrying is the keeper's decision.

use std::io;
use std::time::Duration;

use async_trait::async_trait;
use http::{StatusCode, header};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::Quotas;
use crate::clock::{days, secs};
use crate::config::{self, Secret};
use crate::net::root_cause;
use crate::telemetry::log::printable;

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
    http: reqwest::Client,
    origin: String,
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

impl AuthClient {
    pub fn new(
        upstream: &config::Upstream,
        username: &str,
        tls: rustls::ClientConfig,
    ) -> io::Result<Self> {
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("wme-proxy/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(upstream.connect_timeout)
            .timeout(upstream.response_timeout.min(MAX_WAIT))
            // A redirect would carry the password elsewhere, and a stale connection would leave a
            // password change in doubt.
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .pool_max_idle_per_host(0);
        if !upstream.auth.https {
            builder = builder.no_proxy();
        }
        let http = builder.build().map_err(io::Error::other)?;
        Ok(Self { http, origin: upstream.auth.to_string(), username: username.to_owned() })
    }

    pub async fn quotas(&self, access: &Secret) -> Result<Quotas, AuthError> {
        let request =
            self.http.post(format!("{}/v1/get-user", self.origin)).bearer_auth(access.expose());
        parse(&send(request.header(header::CONTENT_LENGTH, 0), &[("", access)]).await?)
    }

    async fn post(
        &self,
        path: &str,
        named: bool,
        secrets: &[(&str, &Secret)],
    ) -> Result<Vec<u8>, AuthError> {
        let mut body = if named { json!({"username": self.username}) } else { json!({}) };
        for (name, secret) in secrets {
            body[name] = secret.expose().into();
        }
        let request = self.http.post(format!("{}/v1/{path}", self.origin));
        send(
            request.header(header::CONTENT_TYPE, "application/json").body(body.to_string()),
            secrets,
        )
        .await
    }
}

#[async_trait]
impl Auth for AuthClient {
    async fn login(&self, password: &Secret) -> Result<Login, AuthError> {
        parse::<Tokens>(&self.post("login", true, &[("password", password)]).await?)?.into_login()
    }

    async fn refresh(&self, token: &Secret) -> Result<Grant, AuthError> {
        parse::<Tokens>(&self.post("token-refresh", true, &[("refresh_token", token)]).await?)?
            .grant()
    }

    async fn revoke(&self, token: &Secret) -> Result<(), AuthError> {
        done(&self.post("token-revoke", false, &[("refresh_token", token)]).await?)
    }

    async fn forgot_password(&self) -> Result<(), AuthError> {
        done(&self.post("forgot-password", true, &[]).await?)
    }

    async fn confirm_password(&self, code: &Secret, password: &Secret) -> Result<(), AuthError> {
        done(
            &self
                .post(
                    "forgot-password-confirm",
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
        done(&self.post("change-password", false, &fields).await?)
    }

    async fn answer_challenge(
        &self,
        session: &Secret,
        password: &Secret,
    ) -> Result<Login, AuthError> {
        let reply = self
            .post(
                "new-password-required",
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

async fn send(
    request: reqwest::RequestBuilder,
    secrets: &[(&str, &Secret)],
) -> Result<Vec<u8>, AuthError> {
    let failed = |error: reqwest::Error| match error.is_connect() {
        true => AuthError::Unreachable(root_cause(&error.without_url())),
        false => AuthError::Lost(root_cause(&error.without_url())),
    };
    let mut response = request.send().await.map_err(failed)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_REPLY {
            return Err(AuthError::Lost("the reply is far too large".to_owned()));
        }
    }
    let status = response.status();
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
