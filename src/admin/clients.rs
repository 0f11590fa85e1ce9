//! The routes under `/admin/clients`. Their doc comments are the OpenAPI document's text.

use std::time::Duration;

use axum::extract::Path;
use axum::extract::rejection::PathRejection;
use axum::response::Response;
use axum::{Extension, Json};
use http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::bodies::{Lenient, Nothing, invalid, present};
use super::gate::{Audit, Holder};
use super::openapi::Failures;
use super::{Admin, State};
use crate::base::clock::secs;
use crate::base::{CLIENT_KEY_PREFIX, Secret};
use crate::clients::{Change, ClientInfo, Key, Pause, Rejection};
use crate::config::{self, Definition};
use crate::telemetry::log::loggable;
use crate::upstream::Failure;

/// A path that is not UTF-8 reaches the handler, so that it is refused and audited like any other.
type Segments<T> = Result<Path<T>, PathRejection>;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ClientList {
    /// Only if the store fails: why. The list is then what this replica knows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incomplete: Option<String>,
    pub clients: Vec<ClientInfo>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AddKey {
    /// Seconds, or text like `90d`; at most a year. Without it, the key does not expire.
    #[serde(default, deserialize_with = "present")]
    expires_in: Option<Value>,
}

#[derive(Serialize, ToSchema)]
pub struct NewKey {
    id: String,
    /// Only its hash is stored, so it cannot be shown again.
    key: String,
    expires_at: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PauseClient {
    /// The client is told this.
    #[schema(value_type = String, required = false, max_length = 200)]
    #[serde(default, deserialize_with = "present")]
    reason: Option<Value>,
}

/// All clients: those in the settings, and those that were made here.
#[utoipa::path(get, path = "/admin/clients", responses((status = 200, body = ClientList), Failures))]
pub async fn list_clients(admin: State) -> Json<ClientList> {
    let incomplete = admin.parts.registry.sync().await.err().map(|why| why.to_string());
    Json(ClientList { incomplete, clients: admin.parts.clients.list() })
}

/// Make a client, or replace all of its settings. Its keys stay, unless `key_sha256` is given.
///
/// With the header `If-Match`, it answers 409 unless that has the client's `version`, or `none` for a new client.
#[utoipa::path(put, path = "/admin/clients/{name}", responses((status = 200, body = ClientInfo), Failures))]
pub async fn set_client(
    admin: State,
    name: Segments<String>,
    headers: HeaderMap,
    body: Lenient<Definition>,
) -> Response {
    let if_version = headers
        .get(header::IF_MATCH)
        .map(|it| it.to_str().unwrap_or_default().trim_matches('"').to_owned());
    let set = change_and_show(
        &admin,
        name,
        body.0.map(|definition| Change::Set { definition, if_version }),
    )
    .await;
    let settings = set.as_ref().ok().map(|client| Value::from(client.settings.clone()).to_string());
    Audit { object: settings.map(|it| loggable(&it).to_owned()), ..Audit::default() }.of(set)
}

/// Remove a client with its keys, and end its requests. The answer has the clients that are left.
#[utoipa::path(delete, path = "/admin/clients/{name}", responses((status = 200, body = ClientList), Failures))]
pub async fn remove_client(
    admin: State,
    name: Segments<String>,
    body: Lenient<Nothing>,
) -> Response {
    let removed = change(&admin, name, body.nothing().map(|()| Change::Remove)).await;
    Audit::default()
        .of(removed.map(|_| ClientList { incomplete: None, clients: admin.parts.clients.list() }))
}

/// Make another key for a client. It works at once on the replica that answers.
#[utoipa::path(post, path = "/admin/clients/{name}/keys", request_body = AddKey, responses((status = 200, body = NewKey), Failures))]
pub async fn add_key(admin: State, name: Segments<String>, body: Lenient<AddKey>) -> Response {
    let add = async {
        let (now, life) = (admin.parts.clock.now(), body.0?.expires_in.map(life).transpose()?);
        let secret = Secret::generate(CLIENT_KEY_PREFIX)
            .map_err(|error| Rejection::StoreFailed(error.to_string()))?;
        let key = Key {
            sha256: secret.sha256(),
            created_at: now,
            expires_at: life.map(|life| now + life),
        };
        let new = NewKey {
            id: key.id(),
            key: secret.expose().to_owned(),
            expires_at: key.expires_at.map(|at| at.to_string()),
        };
        change(&admin, name, Ok(Change::AddKey(key))).await.map(|_| new)
    };
    let added = add.await;
    Audit { object: added.as_ref().ok().map(|new| new.id.clone()), ..Audit::default() }.of(added)
}

/// Remove a key, and end the requests that were made with it.
#[utoipa::path(delete, path = "/admin/clients/{name}/keys/{id}", responses((status = 200, body = ClientInfo), Failures))]
pub async fn remove_key(
    admin: State,
    path: Segments<(String, String)>,
    body: Lenient<Nothing>,
) -> Response {
    let (name, id) = path.map(|Path(both)| both).unwrap_or_default();
    let removal = body.nothing().map(|()| Change::RemoveKey(id));
    Audit::default().of(change_and_show(&admin, Ok(Path(name)), removal).await)
}

/// End a client's requests, and refuse new ones with 403. This works for a client of the settings too.
#[utoipa::path(post, path = "/admin/clients/{name}/pause", request_body = PauseClient, responses((status = 200, body = ClientInfo), Failures))]
pub async fn pause_client(
    admin: State,
    Extension(holder): Extension<Holder>,
    name: Segments<String>,
    body: Lenient<PauseClient>,
) -> Response {
    let pause = body.0.and_then(|body| {
        let reason = match body.reason {
            Some(Value::String(text)) if text.chars().count() <= 200 => {
                Some(text).filter(|it| !it.is_empty())
            }
            Some(_) => return Err(invalid("reason must be a string of at most 200 characters")),
            None => None,
        };
        Ok(Change::Pause(Pause {
            at: admin.parts.clock.now(),
            by: holder.name.to_string(),
            reason,
        }))
    });
    Audit::default().of(change_and_show(&admin, name, pause).await)
}

/// End a pause.
#[utoipa::path(post, path = "/admin/clients/{name}/resume", responses((status = 200, body = ClientInfo), Failures))]
pub async fn resume_client(
    admin: State,
    name: Segments<String>,
    body: Lenient<Nothing>,
) -> Response {
    Audit::default()
        .of(change_and_show(&admin, name, body.nothing().map(|()| Change::Resume)).await)
}

/// Returns the client's name.
async fn change(
    admin: &Admin,
    name: Segments<String>,
    change: Result<Change, Failure>,
) -> Result<String, Failure> {
    let name = name.map(|Path(name)| name).unwrap_or_default();
    admin.parts.registry.change(&name, change?).await?;
    Ok(name)
}

async fn change_and_show(
    admin: &Admin,
    name: Segments<String>,
    what: Result<Change, Failure>,
) -> Result<ClientInfo, Failure> {
    let name = change(admin, name, what).await?;
    let client = admin.parts.clients.list().into_iter().find(|client| client.name == name);
    // It was removed meanwhile, or was resumed after it had left the settings.
    Ok(client.unwrap_or(ClientInfo { name, ..ClientInfo::default() }))
}

fn life(value: Value) -> Result<Duration, Failure> {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let life = <Duration as config::Value>::parse(&text).ok().filter(|life| *life >= secs(1));
    life.ok_or_else(|| invalid("expires_in must be from a second to a year, like 3600 or \"90d\"; leave it out for a key that lasts"))
}

impl From<Rejection> for Failure {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Invalid(why) => invalid(why),
            Rejection::Missing(why) => Self::request(StatusCode::NOT_FOUND, why),
            Rejection::Conflict(why) => Self::request(StatusCode::CONFLICT, why),
            Rejection::StoreFailed(why) => Self::unavailable(
                format!(
                    "the change could not be stored; repeat it once the store works. The cause: {why}"
                ),
                secs(5),
            ),
        }
    }
}
