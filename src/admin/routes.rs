//! The handlers for the status, the usage and the account. Their doc comments are the OpenAPI document's text.

use axum::response::Response;
use axum::{Extension, Json};
use http::{StatusCode, Uri};

use super::bodies::{
    ChangePassword, ConfirmPassword, Lenient, Login, NewPassword, Nothing, Revoke,
};
use super::gate::{Audit, Holder};
use super::openapi::Failures;
use super::{Admin, Parts, State, Status};
use crate::base::clock::secs;
use crate::clients::{Month, Usage};
use crate::token::{Flow, FlowError};
use crate::upstream::Failure;

/// How the proxy's token stands, and what to do if it is not ready.
#[utoipa::path(get, path = "/admin/status", responses((status = 200, body = Status), Failures))]
pub async fn status(admin: State, Extension(holder): Extension<Holder>) -> Json<Status> {
    let mut status = admin.status();
    status.advice.iter_mut().chain(&mut status.warnings).for_each(|text| holder.reword(text));
    Json(status)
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
    responses((status = 200, body = Usage), Failures)
)]
pub async fn usage(admin: State, uri: Uri) -> Result<Json<Usage>, Failure> {
    let Parts { clients, ledger, quota, clock, .. } = &admin.parts;
    let Some(month) = earlier_month(&uri, Month::of(clock.now()))? else {
        return Ok(Json(Usage::of(clients, ledger, quota).await));
    };
    // Part of a month must not pass for all of it.
    let unread =
        |error| Failure::unavailable(format!("the month cannot be read: {error}"), secs(5));
    Usage::of_earlier(month, ledger, quota, clock.now()).await.map(Json).map_err(unread)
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
#[utoipa::path(post, path = "/admin/login", request_body = Login, responses((status = 200, body = Status), Failures))]
pub async fn login(admin: State, body: Lenient<Login>) -> Response {
    answer(&admin, body.flow()).await
}

/// Refresh the access token now, using one of the 90 refreshes.
#[utoipa::path(post, path = "/admin/token-refresh", responses((status = 200, body = Status), Failures))]
pub async fn token_refresh(admin: State, body: Lenient<Nothing>) -> Response {
    answer(&admin, body.nothing().map(|()| Flow::Refresh)).await
}

/// Revoke a refresh token.
///
/// With no body, the proxy logs in anew and then revokes its old token, even if the login fails.
#[utoipa::path(post, path = "/admin/token-revoke", request_body = Revoke, responses((status = 200, body = Status), Failures))]
pub async fn token_revoke(
    admin: State,
    Extension(holder): Extension<Holder>,
    body: Lenient<Revoke>,
) -> Response {
    answer(&admin, body.0.and_then(|body| body.flow(&holder.name))).await
}

/// Change the account's password. The proxy remembers the new one.
#[utoipa::path(post, path = "/admin/change-password", request_body = ChangePassword, responses((status = 200, body = Status), Failures))]
pub async fn change_password(admin: State, body: Lenient<ChangePassword>) -> Response {
    answer(&admin, body.flow()).await
}

/// Have a confirmation code sent to the account's e-mail address.
#[utoipa::path(post, path = "/admin/forgot-password", responses((status = 200, body = Status), Failures))]
pub async fn forgot_password(admin: State, body: Lenient<Nothing>) -> Response {
    answer(&admin, body.nothing().map(|()| Flow::ForgotPassword)).await
}

/// Set a new password with the code from the e-mail.
#[utoipa::path(post, path = "/admin/forgot-password-confirm", request_body = ConfirmPassword, responses((status = 200, body = Status), Failures))]
pub async fn forgot_password_confirm(admin: State, body: Lenient<ConfirmPassword>) -> Response {
    answer(&admin, body.flow()).await
}

/// Answer the login challenge that asks for a new password.
#[utoipa::path(post, path = "/admin/new-password-required", request_body = NewPassword, responses((status = 200, body = Status), Failures))]
pub async fn new_password_required(admin: State, body: Lenient<NewPassword>) -> Response {
    answer(&admin, body.flow()).await
}

/// Runs a flow, and answers with the status.
async fn answer(admin: &Admin, flow: Result<Flow, Failure>) -> Response {
    let form = match flow {
        Ok(Flow::Suspend(_)) => Some("suspend"),
        Ok(Flow::Revoke(_)) => Some("refresh_token"),
        Ok(Flow::Login(Some(_))) => Some("password"),
        _ => None,
    };
    Audit { form, ..Audit::default() }.of(run(admin, flow).await.map(|()| admin.status()))
}

pub async fn run(admin: &Admin, flow: Result<Flow, Failure>) -> Result<(), Failure> {
    Ok(admin.parts.tokens.run(flow?).await?)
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
