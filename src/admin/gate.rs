//! Checks the admin token, and writes the audit log.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, Method, header};
use tokio::sync::Semaphore;
use tracing::{info, warn};

use super::Admin;
use crate::clients::bearer;
use crate::clock::{Time, secs};
use crate::config::Secret;
use crate::net::Peer;
use crate::proxy::Failure;
use crate::sync::lock;

/// Each wrong guess within a minute of the last waits this much longer, up to `MAX_DELAY`.
const DELAY_STEP: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = secs(3);
/// More guesses than this are not held, so that they cannot take all of the port's connections.
const MAX_HELD: usize = 16;

pub struct Gate {
    token: ArcSwap<Secret>,
    /// The time of the last wrong guess, and its delay.
    last_guess: Mutex<(Time, Duration)>,
    held: Semaphore,
}

/// What a handler adds to the audit line.
#[derive(Clone, Default)]
pub struct Audit {
    pub form: Option<&'static str>,
    pub error: Option<String>,
}

impl Gate {
    pub fn new(token: &Secret) -> Self {
        Self {
            token: ArcSwap::from_pointee(token.clone()),
            last_guess: Mutex::default(),
            held: Semaphore::new(MAX_HELD),
        }
    }

    pub fn set_token(&self, token: &Secret) {
        self.token.store(Arc::new(token.clone()));
    }

    async fn refuse(&self, now: Time) -> Response {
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
        Failure::unauthorized("the admin token is missing or wrong; send admin.token, or the admin-token file in state.dir, as `Authorization: Bearer TOKEN`")
            .into_response()
    }
}

pub async fn check(State(admin): State<Arc<Admin>>, request: Request, next: Next) -> Response {
    let peer = request.extensions().get::<Peer>().map(|peer| peer.address.to_string());
    // Only known routes get here, so the path is ours.
    let action = request.uri().path().trim_start_matches("/admin/").to_owned();
    if bearer(request.headers()).map(Secret::from).as_ref() != Some(&admin.gate.token.load()) {
        warn!(target: "wme_proxy::audit", action, peer, outcome = "denied", status = 401_u16, "audit");
        return admin.gate.refuse(admin.parts.clock.now()).await;
    }
    if matches!(*request.method(), Method::GET | Method::HEAD) {
        return next.run(request).await;
    }
    // In a task, so that the action finishes and is logged even if the admin hangs up.
    let task = tokio::spawn(async move {
        let response = next.run(request).await;
        let Audit { form, error } = response.extensions().get().cloned().unwrap_or_default();
        let outcome = if response.status().is_success() { "ok" } else { "failed" };
        info!(target: "wme_proxy::audit", action, form, peer, outcome, status = response.status().as_u16(), error, "audit");
        response
    });
    task.await.unwrap_or_else(|_| {
        Failure::unavailable("the proxy is shutting down; retry", secs(1)).into_response()
    })
}
