//! The admin API's handlers. Their doc comments are the OpenAPI document's text.

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::{StatusCode, Uri};

use super::bodies::{
    ChangePassword, ConfirmPassword, Lenient, Login, NewPassword, Nothing, Revoke,
};
use super::gate::Audit;
use super::openapi::{Outcomes, UsageOutcomes};
use super::{Admin, Parts, Status};
use crate::base::clock::secs;
use crate::clients::{Month, Usage};
use crate::token::{Flow, FlowError};
use crate::upstream::Failure;

type State = axum::extract::State<Arc<Admin>>;

/// How the proxy's token stands, and what to do if it is not ready.
#[utoipa::path(get, path = "/admin/status", responses(Outcomes))]
pub async fn status(admin: State) -> Json<Status> {
    Json(admin.status())
}

/// The account's quota, and a month's use by client, API and day.
#[utoipa::path(
    get,
    path = "/admin/usage",
    params((
        "month" = Option<String>,
        Query,
        description = "An earlier month, like 2026-11",
        pattern = "^(19[7-9][0-9]|[2-9][0-9]{3})-(0[1-9]|1[0-2])$"
    )),
    responses(UsageOutcomes)
)]
pub async fn usage(admin: State, uri: Uri) -> Result<Json<Usage>, Failure> {
    let Parts { clients, ledger, quota, clock, .. } = &admin.parts;
    let Some(month) = earlier_month(&uri, Month::of(clock.now()))? else {
        return Ok(Json(Usage::of(clients, ledger, quota).await));
    };
    // Part of a month must not pass for all of it.
    let unread =
        |error| Failure::unavailable(format!("the month cannot be read: {error}"), secs(5));
    Usage::of_earlier(month, ledger, clock.now()).await.map(Json).map_err(unread)
}

fn earlier_month(uri: &Uri, current: Month) -> Result<Option<Month>, Failure> {
    let mut query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let Some((_, text)) = query.find(|(name, _)| name == "month") else { return Ok(None) };
    let malformed = |rule| Failure::request(StatusCode::BAD_REQUEST, format!("month {rule}"));
    let month = text.parse::<Month>().map_err(malformed)?;
    if month > current {
        let message = format!("month must be no later than {current}");
        return Err(Failure::request(StatusCode::NOT_FOUND, message));
    }
    Ok((month < current).then_some(month))
}

/// Log in now. Success ends a suspension.
#[utoipa::path(post, path = "/admin/login", request_body = Login, responses(Outcomes))]
pub async fn login(admin: State, body: Lenient<Login>) -> Response {
    run(&admin, body.flow()).await
}

/// Refresh the access token now, using one of the 90 refreshes.
#[utoipa::path(post, path = "/admin/token-refresh", responses(Outcomes))]
pub async fn token_refresh(admin: State, body: Lenient<Nothing>) -> Response {
    run(&admin, body.order(Flow::Refresh)).await
}

/// Revoke a refresh token.
///
/// With no body, the proxy logs in anew and then revokes its old token, even if the login fails.
#[utoipa::path(post, path = "/admin/token-revoke", request_body = Revoke, responses(Outcomes))]
pub async fn token_revoke(admin: State, body: Lenient<Revoke>) -> Response {
    run(&admin, body.flow()).await
}

/// Change the account's password. The proxy remembers the new one.
#[utoipa::path(post, path = "/admin/change-password", request_body = ChangePassword, responses(Outcomes))]
pub async fn change_password(admin: State, body: Lenient<ChangePassword>) -> Response {
    run(&admin, body.flow()).await
}

/// Have a confirmation code sent to the account's e-mail address.
#[utoipa::path(post, path = "/admin/forgot-password", responses(Outcomes))]
pub async fn forgot_password(admin: State, body: Lenient<Nothing>) -> Response {
    run(&admin, body.order(Flow::ForgotPassword)).await
}

/// Set a new password with the code from the e-mail.
#[utoipa::path(post, path = "/admin/forgot-password-confirm", request_body = ConfirmPassword, responses(Outcomes))]
pub async fn forgot_password_confirm(admin: State, body: Lenient<ConfirmPassword>) -> Response {
    run(&admin, body.flow()).await
}

/// Answer the login challenge that asks for a new password.
#[utoipa::path(post, path = "/admin/new-password-required", request_body = NewPassword, responses(Outcomes))]
pub async fn new_password_required(admin: State, body: Lenient<NewPassword>) -> Response {
    run(&admin, body.flow()).await
}

/// Empty the lookup and download caches, on every replica and in what they share.
#[utoipa::path(delete, path = "/admin/cache", responses(Outcomes))]
pub async fn empty_caches(admin: State, body: Lenient<Nothing>) -> Response {
    let response = run(&admin, body.order(Flow::Purge)).await;
    if response.status().is_success() {
        admin.follow_purge().await;
        // Only the replica that was asked deletes what the replicas share.
        tokio::join!(admin.parts.lookups.purge_redis(), admin.parts.downloads.purge_bucket());
    }
    response
}

async fn run(admin: &Admin, flow: Result<Flow, Failure>) -> Response {
    let form = match flow {
        Ok(Flow::Suspend) => Some("suspend"),
        Ok(Flow::Revoke(_)) => Some("refresh_token"),
        Ok(Flow::Login(Some(_))) => Some("password"),
        _ => None,
    };
    let outcome = async { Ok::<_, Failure>(admin.parts.tokens.run(flow?).await?) }.await;
    let audit =
        Audit { form, error: outcome.as_ref().err().map(|failure| failure.message.clone()) };
    (Extension(audit), outcome.map(|()| Json(admin.status()))).into_response()
}

impl From<FlowError> for Failure {
    fn from(FlowError { status, message }: FlowError) -> Self {
        match status.as_u16() {
            409 => Self::request(status, message),
            429 => Self::limited(message, secs(30)),
            503 => Self::unavailable(message, secs(5)),
            _ => Self::upstream(status, message),
        }
    }
}
