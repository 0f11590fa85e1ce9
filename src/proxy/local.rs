//! What the service port answers by itself: probes, and the login that SDKs expect.

use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use serde_json::{Value, json};

use super::exchange::Exchange;
use super::failure::json;
use super::{Failure, Proxy};
use crate::clock::secs;
use crate::net::{self, Body};

const MAX_LOGIN: u64 = 64 << 10;

impl Proxy {
    /// The reply, if this is `/healthz` or `/readyz`. Both ports answer these, to anyone.
    pub fn probe<B>(&self, request: &Request<B>) -> Option<Response<Body>> {
        let outcome = match request.uri().path() {
            "/healthz" => Ok("alive"),
            "/readyz" if *self.draining.borrow() => Err(Failure::draining()),
            "/readyz" if self.upstream.tokens.current().is_some() => Ok("ready"),
            "/readyz" => {
                let state = self.upstream.tokens.status().state.name();
                Err(Failure::unavailable(
                    format!(
                        "the proxy has no usable token: it is {state}. See `wme-proxy admin status`"
                    ),
                    secs(5),
                ))
            }
            _ => return None,
        };
        Some(outcome.map_or_else(Failure::response, |word| {
            json(StatusCode::OK, &json!({"status": 200, "message": word}))
        }))
    }
}

/// `/v1/*` never goes upstream. A client's key is its password, and comes back as its tokens.
pub(super) async fn auth(
    proxy: &Proxy,
    request: Request<Incoming>,
    exchange: &mut Exchange,
) -> Result<Response<Body>, Failure> {
    let field = match request.uri().path() {
        "/v1/login" => Some("password"),
        "/v1/token-refresh" => Some("refresh_token"),
        "/v1/token-revoke" => None,
        _ => {
            let message = "only /v1/login, /v1/token-refresh and /v1/token-revoke exist here; password flows are in `wme-proxy admin`";
            return Err(Failure::request(StatusCode::NOT_FOUND, message));
        }
    };
    if request.method() != Method::POST {
        return Err(Failure::method("POST"));
    }
    let body = net::read_request(request.into_body(), MAX_LOGIN, &proxy.upstream.clock).await?;
    let Some(field) = field else {
        // A service that revokes when it exits must harm nobody, itself included.
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::NO_CONTENT;
        return Ok(response);
    };
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let key = body[field].as_str().ok_or_else(|| {
        Failure::request(
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("send a JSON object with this service's key as \"{field}\""),
        )
    })?;
    // With no clients any password does, and it may be the account's own: it is not echoed.
    let token = if proxy.clients.is_anonymous() { "anonymous" } else { key };
    let unknown = || {
        Failure::unauthorized(
            "the client key is missing or unknown; use this service's key as the password",
        )
    };
    exchange.client = Some(proxy.clients.identify(Some(key)).ok_or_else(unknown)?);
    let mut tokens = json!({"id_token": token, "access_token": token, "expires_in": 86_400});
    if field == "password" {
        tokens["refresh_token"] = token.into();
    }
    Ok(json(StatusCode::OK, &tokens))
}
