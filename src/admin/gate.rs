//! Finds out which admin asks and whether it may, and writes the audit log.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::Extension;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Method, header};
use tokio::sync::Semaphore;
use tracing::{info, warn};

use super::Admin;
use super::bodies::invalid;
use crate::base::clock::{Time, secs};
use crate::base::{Secret, lock};
use crate::config::{Config, Credential, Role};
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

#[derive(Clone)]
struct Holder {
    name: Arc<str>,
    /// Tells apart the people who share a name.
    subject: Option<Arc<str>>,
    role: Role,
}

/// What a handler adds to the audit line.
#[derive(Clone, Default)]
pub struct Audit {
    pub form: Option<&'static str>,
    pub error: Option<String>,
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

pub async fn check(State(port): State<Arc<Admin>>, request: Request, next: Next) -> Response {
    let peer = request.extensions().get::<Peer>().map(|peer| peer.address.to_string());
    // Only known routes get here, so the path is ours.
    let action = request.uri().path().trim_start_matches("/admin/").to_owned();
    let deny = |holder: Option<&Holder>, failure: &Failure| {
        warn!(
            target: "wme_proxy::audit",
            action,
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
    if matches!(*request.method(), Method::GET | Method::HEAD) {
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
            // The query is not repeated, as it may hold a password.
            Some(_) => (Extension(Audit { form: None, error: Some(QUERY.into()) }), invalid(QUERY))
                .into_response(),
        };
        let Audit { form, error } = response.extensions().get().cloned().unwrap_or_default();
        let outcome = if response.status().is_success() { "ok" } else { "failed" };
        info!(
            target: "wme_proxy::audit",
            action,
            form,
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
