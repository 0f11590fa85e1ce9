//! What the service port answers by itself: probes, the login that SDKs expect, and a client's own use.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::routing::any;
use http::{Method, Response, StatusCode};
use serde_json::{Value, json};

use super::Proxy;
use super::context::RequestContext;
use crate::base::clock::secs;
use crate::clients::{Allowance, Client, QueuePolicy};
use crate::identity;
use crate::net::{self, Body};
use crate::upstream::Failure;
use crate::upstream::failure::json;

const MAX_LOGIN: u64 = 64 << 10;
const TOKEN_LIFE: Duration = secs(86_400);

/// Both ports answer these, to anyone and under any load, and do not log them.
pub fn probes(proxy: &Arc<Proxy>) -> Router {
    Router::new()
        .route("/healthz", any(async || healthy("alive")))
        .route("/readyz", any(readiness))
        .with_state(proxy.clone())
}

async fn readiness(State(proxy): State<Arc<Proxy>>) -> Result<Response<Body>, Failure> {
    let tokens = &proxy.upstream.tokens;
    if proxy.draining.load(Relaxed) {
        return Err(Failure::draining(secs(1)));
    }
    if tokens.current().is_none() {
        let state = tokens.status().state.name();
        let message =
            format!("the proxy has no usable token: it is {state}. See `wme-proxy admin status`");
        return Err(Failure::unavailable(message, secs(5)));
    }
    Ok(healthy("ready"))
}

fn healthy(word: &str) -> Response<Body> {
    json(StatusCode::OK, &json!({"status": 200, "message": word}))
}

/// `/v1/*` never goes upstream. A client's key or token is its password, and comes back as its tokens.
pub(super) async fn auth(proxy: Arc<Proxy>, request: Request) -> Result<Response<Body>, Failure> {
    let context = RequestContext::of(&request);
    let field = match request.uri().path() {
        "/v1/login" => Some("password"),
        "/v1/token-refresh" => Some("refresh_token"),
        "/v1/token-revoke" | "/v1/get-user" => None,
        _ => {
            let message = "only /v1/login, /v1/token-refresh, /v1/token-revoke and /v1/get-user exist \
                 here; password flows are in `wme-proxy admin`";
            return Err(Failure::request(StatusCode::NOT_FOUND, message));
        }
    };
    if request.method() != Method::POST {
        return Err(Failure::method("POST"));
    }
    let (head, body) = request.into_parts();
    let body = net::read_request(body, MAX_LOGIN, &proxy.upstream.clock).await?;
    if head.uri.path() == "/v1/get-user" {
        let principal = proxy.clients.identify(&identity::credential(&head.headers)).await;
        let grant = context.set_grant(principal.map_err(Failure::no_client)?.holder);
        return user(&proxy, &grant.client).await;
    }
    let Some(field) = field else {
        // A service that revokes when it exits must harm nobody, itself included.
        let mut response = Response::new(Body::empty());
        *response.status_mut() = StatusCode::NO_CONTENT;
        return Ok(response);
    };
    let key = read_field(&body, field).ok_or_else(|| {
        Failure::request(
            StatusCode::UNPROCESSABLE_ENTITY,
            format!("send a JSON object or a form with this service's key as \"{field}\""),
        )
    })?;
    let unknown = "the client key is missing or unknown; use this service's key as the password";
    let principal = proxy.clients.identify(key.as_bytes()).await;
    let principal = principal.map_err(|refusal| Failure::unidentified(refusal, unknown))?;
    let client = &context.set_grant(principal.holder).client;
    Failure::paused(client).map_or(Ok(()), Err)?;
    // With no clients any password does, and it may be the account's own: it is not echoed.
    let token = if client.settings.credentials.is_empty() { "anonymous" } else { &key };
    let left = principal.ends_at.map(|end| end - proxy.upstream.clock.now());
    let life = left.map_or(TOKEN_LIFE, |left| left.min(TOKEN_LIFE)).as_secs();
    let mut tokens = json!({"id_token": token, "access_token": token, "expires_in": life});
    if field == "password" {
        tokens["refresh_token"] = token.into();
    }
    Ok(json(StatusCode::OK, &tokens))
}

/// Upstream's report of the account, with the client's use and budgets in place of the account's.
async fn user(proxy: &Proxy, client: &Arc<Client>) -> Result<Response<Body>, Failure> {
    Failure::paused(client).map_or(Ok(()), Err)?;
    let permit = proxy.clients.admit(client, QueuePolicy::Usual).await;
    permit.map_err(|wait| Failure::too_fast(client, wait))?;
    let paths = client.settings.apis.iter().flat_map(|api| api.paths());
    let apis = paths
        .flat_map(|path| ["GET", "POST"].map(|method| json!({"path": path, "method": method})));
    let mut user =
        json!({"username": client.settings.name, "groups": [], "apis": Value::from_iter(apis)});
    for (budget, Allowance { used, limit }) in proxy.upstream.ledger.use_of(client).await {
        let (count_name, limit_name) = match budget {
            "on_demand" => ("ondemand_requests_count", "ondemand_limit"),
            "snapshots" => ("snapshot_requests_count", "snapshot_limit"),
            "chunks" => ("chunk_requests_count", "chunk_limit"),
            _ => ("bytes_count", "bytes_limit"),
        };
        (user[count_name], user[limit_name]) = (used.into(), limit.into());
    }
    Ok(json(StatusCode::OK, &user))
}

/// The body's shape decides and not its type, since `curl -d` calls JSON a form.
fn read_field(body: &[u8], field: &str) -> Option<String> {
    if let Ok(json) = serde_json::from_slice::<Value>(body) {
        return json[field].as_str().map(str::to_owned);
    }
    let mut pairs = form_urlencoded::parse(body);
    pairs.find(|(name, _)| name == field).map(|(_, value)| value.into_owned())
}
