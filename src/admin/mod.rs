//! The admin port: metrics, the status page and the admin API.

mod bodies;
mod gate;
mod metrics;
mod openapi;
mod page;
mod routes;
mod status;

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::routing::{delete, get, post};
use gate::Gate;
use http::{HeaderValue, StatusCode, header};
pub use status::Status;
use tokio::sync::Mutex;
use tower_http::set_header::SetResponseHeaderLayer;
use tracing::warn;

use crate::base::Secret;
use crate::base::clock::{Clock, Time};
use crate::clients::{AccountQuota, Clients, Ledger};
use crate::config::Config;
use crate::download::Downloads;
use crate::identity::Issuers;
use crate::lookup::Lookups;
use crate::shared::Sharing;
use crate::store::Store;
use crate::stream::Streams;
use crate::telemetry::Metrics;
use crate::token::Tokens;
use crate::upstream::Failure;

const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";
const NO_CLIENT: &str = "No client is left, so every request gets 401. Define one, or set \
    server.allow_anonymous to let everyone in. Do so before a restart, which would let everyone in on \
    loopback, and fail elsewhere.";

/// What answers on the admin port.
pub struct Admin {
    parts: Parts,
    gate: Gate,
    /// What the last reload of the settings left undone.
    notice: ArcSwap<Option<String>>,
    /// The warnings about the settings in force.
    warnings: ArcSwap<Vec<String>>,
    /// Why the `OTEL_*` variables, which are read only at the start, cannot be used.
    tracing_error: Option<String>,
    /// The last purge that this replica has carried out.
    purged_at: Mutex<Time>,
}

/// What admins look at and act on.
#[derive(Clone)]
pub struct Parts {
    pub lookups: Arc<Lookups>,
    pub downloads: Arc<Downloads>,
    pub streams: Arc<Streams>,
    pub sharing: Sharing,
    pub store: Arc<Store>,
    pub tokens: Arc<Tokens>,
    pub issuers: Arc<Issuers>,
    pub clients: Arc<Clients>,
    pub ledger: Arc<Ledger>,
    pub quota: Arc<AccountQuota>,
    pub metrics: Arc<Metrics>,
    pub clock: Clock,
}

impl Admin {
    pub fn new(
        parts: Parts,
        config: &Config,
        token: &Secret,
        tracing_error: Option<String>,
    ) -> Arc<Self> {
        let gate = Gate::new(parts.issuers.clone(), config, token);
        let purged_at = Mutex::new(*parts.tokens.purges().borrow());
        let admin = Self {
            parts,
            gate,
            purged_at,
            tracing_error,
            notice: ArcSwap::default(),
            warnings: ArcSwap::default(),
        };
        admin.warn_of(config);
        Arc::new(admin)
    }

    /// Call this once the issuers and the clients have the same settings. With no `token`, the old one stays.
    pub fn configure(&self, config: &Config, token: Option<&Secret>) {
        self.gate.configure(config, token);
        self.warn_of(config);
    }

    pub fn set_notice(&self, notice: Option<String>) {
        self.notice.store(Arc::new(notice));
    }

    pub fn routes(self: &Arc<Self>) -> Router {
        let always =
            |name, value| SetResponseHeaderLayer::overriding(name, HeaderValue::from_static(value));
        Router::new()
            .route("/admin/status", get(routes::status))
            .route("/admin/usage", get(routes::usage))
            .route("/admin/login", post(routes::login))
            .route("/admin/token-refresh", post(routes::token_refresh))
            .route("/admin/token-revoke", post(routes::token_revoke))
            .route("/admin/change-password", post(routes::change_password))
            .route("/admin/forgot-password", post(routes::forgot_password))
            .route("/admin/forgot-password-confirm", post(routes::forgot_password_confirm))
            .route("/admin/new-password-required", post(routes::new_password_required))
            .route("/admin/cache", delete(routes::empty_caches))
            .route_layer(from_fn_with_state(self.clone(), gate::check))
            .route("/admin/openapi.json", get(openapi::document))
            .route("/metrics", get(metrics::scrape))
            .merge(page::routes())
            .fallback(no_such_route)
            .method_not_allowed_fallback(no_such_method)
            .layer(always(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY))
            .layer(always(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
            .layer(always(header::CACHE_CONTROL, "no-store"))
            .with_state(self.clone())
    }

    /// Empties the caches if an admin has asked for that since they were last emptied.
    pub async fn follow_purge(&self) {
        let mut purged_at = self.purged_at.lock().await;
        let asked_at = *self.parts.tokens.purges().borrow();
        if std::mem::replace(&mut *purged_at, asked_at) != asked_at {
            self.parts.lookups.purge();
            self.parts.downloads.purge().await;
        }
    }

    fn warn_of(&self, config: &Config) {
        let closed = self.parts.clients.is_closed().then(|| NO_CLIENT.to_owned());
        let warnings: Vec<_> =
            config.warnings.iter().chain(&self.tracing_error).cloned().chain(closed).collect();
        let old = self.warnings.swap(Arc::new(warnings.clone()));
        for warning in warnings.iter().filter(|warning| !old.contains(warning)) {
            warn!(warning, "the settings need attention");
        }
    }

    pub fn status(&self) -> Status {
        let mut status = Status::of(&self.parts);
        status.warnings.extend(self.warnings.load().iter().cloned());
        status.warnings.extend(Option::clone(&self.notice.load()));
        status
    }
}

async fn no_such_route() -> Failure {
    let message = "no such route on the admin port; \
         /admin/openapi.json lists them, and /v2/ is on the service port";
    Failure::request(StatusCode::NOT_FOUND, message)
}

async fn no_such_method() -> Failure {
    let message = "this method is not allowed here; use the one in the Allow header";
    Failure::request(StatusCode::METHOD_NOT_ALLOWED, message)
}
