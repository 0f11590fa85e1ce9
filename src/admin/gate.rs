//! Finds out which admin asks and whether it may, and writes the audit log.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use http::{HeaderValue, Method, header};
use serde::Serialize;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use super::Admin;
use super::bodies::invalid;
use crate::base::clock::{Time, secs};
use crate::base::{Secret, lock};
use crate::clients::Key;
use crate::config::{Config, Credential, Role, section_name};
use crate::identity::{self, Directory, Issuers, Reason, Refusal};
use crate::net::Peer;
use crate::upstream::Failure;

/// Each wrong guess within a minute of the last waits this much longer, up to `MAX_DELAY`.
const DELAY_STEP: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = secs(3);
/// More guesses than this are not held, so that they cannot take all of the port's connections.
const MAX_HELD: usize = 16;
const QUERY: &str =
    "this route takes no query, so nothing was done; /admin/openapi.json has what it takes";
const UNKNOWN: &str = "the admin token is missing or wrong; send what `wme-proxy admin show-token` \
    prints, or a named admin's key or token, as `Authorization: Bearer TOKEN`";

/// The admins, and the account of wrong guesses.
pub struct Gate {
    admins: ArcSwap<Directory<Holder>>,
    token_sha256: Mutex<[u8; 32]>,
    issuers: Arc<Issuers>,
    /// The time of the last wrong guess, and its delay.
    last_guess: Mutex<(Time, Duration)>,
    held: Semaphore,
}

/// The admin who asks.
#[derive(Clone)]
pub struct Holder {
    pub name: Arc<str>,
    /// Tells apart the people who share a name.
    subject: Option<Arc<str>>,
    role: Role,
}

/// What a handler adds to the audit line.
#[derive(Clone, Default)]
pub struct Audit {
    pub form: Option<&'static str>,
    /// A client's new settings, a new key's id, or an evicted path.
    pub object: Option<String>,
    pub error: Option<String>,
}

impl Audit {
    /// The reply, from which the gate takes the audit line.
    pub fn of(self, outcome: Result<impl Serialize, Failure>) -> Response {
        let error = outcome.as_ref().err().map(|failure| failure.message.clone());
        (Extension(Self { error, ..self }), outcome.map(Json)).into_response()
    }
}

impl Holder {
    /// Spares an admin who may only read the advice to run a command that would get 403.
    pub fn reword(&self, advice: &mut String) {
        let commands = advice.split('`').skip(1).step_by(2);
        let refused = commands.filter(|it| {
            self.role == Role::Read
                && it.starts_with("wme-proxy admin ")
                && !it.ends_with(" status")
        });
        *advice = refused.fold(advice.clone(), |text, command| {
            text.replace(&format!("run `{command}`"), "ask an admin who may write")
                .replace(&format!(". `{command}`"), ". An admin who may write")
                .replace(&format!("`{command}`"), "an admin who may write")
        });
    }
}

impl Gate {
    pub fn new(issuers: Arc<Issuers>, config: &Config, token: &Secret) -> Self {
        Self {
            admins: ArcSwap::from_pointee(directory(&issuers, config, token.sha256())),
            token_sha256: token.sha256().into(),
            issuers,
            last_guess: Mutex::default(),
            held: Semaphore::new(MAX_HELD),
        }
    }

    pub fn configure(&self, config: &Config, token: Option<&Secret>) {
        let mut hash = lock(&self.token_sha256);
        *hash = token.map_or(*hash, Secret::sha256);
        self.admins.store(Arc::new(directory(&self.issuers, config, *hash)));
    }

    async fn refuse(&self, failure: Failure, now: Time) -> Response {
        let Ok(_held) = self.held.try_acquire() else {
            let mut response =
                Failure::limited("too many wrong admin tokens at once; stop guessing", MAX_DELAY)
                    .into_response();
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            return response;
        };
        let delay = {
            let mut last = lock(&self.last_guess);
            let before = if now - last.0 < secs(60) { last.1 } else { Duration::ZERO };
            *last = (now, (before + DELAY_STEP).min(MAX_DELAY));
            last.1
        };
        tokio::time::sleep(delay).await;
        failure.into_response()
    }
}

/// No named admin can be called like the token's holder, as a name has no dot.
fn directory(issuers: &Arc<Issuers>, config: &Config, token_sha256: [u8; 32]) -> Directory<Holder> {
    let mut holders = Vec::new();
    for admin in &config.admins {
        for credential in &admin.credentials {
            let subject = match credential {
                Credential::Key(_) => None,
                Credential::Subject { subject, .. } => Some(subject.as_str().into()),
            };
            let holder = Holder { name: admin.name.as_str().into(), subject, role: admin.role };
            holders.push((credential.clone(), holder));
        }
    }
    let holder = Holder { name: "admin.token".into(), subject: None, role: Role::Write };
    holders.push((Credential::Key(token_sha256), holder));
    Directory::new(issuers, holders)
}

pub async fn check(State(port): State<Arc<Admin>>, mut request: Request, next: Next) -> Response {
    let peer = request.extensions().get::<Peer>().map(|peer| peer.address.to_string());
    let (action, method) = (action_of(request.uri().path()), request.method().clone());
    let deny = |holder: Option<&Holder>, failure: &Failure| {
        warn!(
            target: "wme_proxy::audit",
            action,
            method = method.as_str(),
            admin = holder.map(|holder| &*holder.name),
            subject = holder.and_then(|holder| holder.subject.as_deref()),
            peer,
            outcome = "denied",
            status = failure.status.as_u16(),
            "audit"
        );
    };
    let credential = identity::credential(request.headers());
    let holder = match Directory::identify(&port.gate.admins, &credential).await {
        Ok(principal) => principal.holder,
        Err(refusal) => {
            let is_a_guess = refusal != Refusal::Token(Reason::NoKeys);
            let failure = Failure::unidentified(refusal, UNKNOWN);
            deny(None, &failure);
            return match is_a_guess {
                true => port.gate.refuse(failure, port.parts.clock.steady()).await,
                false => failure.into_response(),
            };
        }
    };
    request.extensions_mut().insert(holder.clone());
    if matches!(method, Method::GET | Method::HEAD) {
        return next.run(request).await;
    }
    if holder.role != Role::Write {
        let name = &holder.name;
        let failure =
            Failure::denied(format!("admin {name} may only read; set admins.{name}.role to write"));
        deny(Some(&holder), &failure);
        return failure.into_response();
    }
    // In a task, so that the action finishes and is logged even if the admin hangs up.
    let task = tokio::spawn(async move {
        let response = match request.uri().query() {
            None | Some("") => next.run(request).await,
            // Its handler checks the query.
            Some(_) if action == "cache" => next.run(request).await,
            // The query is not repeated, as it may hold a password.
            Some(_) => Audit::default().of(Err::<(), _>(invalid(QUERY))),
        };
        let Audit { form, object, error } =
            response.extensions().get().cloned().unwrap_or_default();
        let outcome = if response.status().is_success() { "ok" } else { "failed" };
        info!(
            target: "wme_proxy::audit",
            action,
            method = method.as_str(),
            form,
            object,
            admin = &*holder.name,
            subject = holder.subject.as_deref(),
            peer,
            outcome,
            status = response.status().as_u16(),
            error,
            "audit"
        );
        response
    });
    task.await.unwrap_or_else(|_| {
        Failure::unavailable("the proxy is shutting down; retry", secs(1)).into_response()
    })
}

/// Only known routes get here. A client's name and a key's id are left out unless they look like one, as
/// either may be a pasted key.
fn action_of(path: &str) -> String {
    let checked = |(place, segment)| match place {
        1 if segment != "anonymous" && section_name(segment).is_err() => "NAME",
        3 if !Key::is_id(segment) => "ID",
        _ => segment,
    };
    Vec::from_iter(path.split('/').skip(2).enumerate().map(checked)).join("/")
}
