//! The admin port: metrics, the status page and the admin API.

mod activity;
mod bodies;
mod cache;
mod clients;
mod gate;
mod metrics;
mod openapi;
mod page;
mod report;
mod routes;
mod status;

use std::sync::Arc;

pub use activity::Activity;
use arc_swap::ArcSwap;
use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::routing::{delete, get, post, put};
pub use cache::CacheContents;
pub use clients::ClientList;
use gate::Gate;
use http::{HeaderValue, StatusCode, header};
pub use status::Status;
use tokio::sync::Mutex;
use tower_http::set_header::SetResponseHeaderLayer;
use tracing::warn;

use crate::base::Secret;
use crate::base::clock::Clock;
use crate::clients::{AccountQuota, Clients, Ledger, Registry};
use crate::config::Config;
use crate::download::Downloads;
use crate::identity::Issuers;
use crate::lookup::Lookups;
use crate::shared::Sharing;
use crate::store::Store;
use crate::stream::Streams;
use crate::telemetry::Metrics;
use crate::token::{Clearings, Tokens};
use crate::upstream::Failure;

const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

type State = axum::extract::State<Arc<Admin>>;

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
    /// What this replica has carried out. It begins empty, so that evictions from while it was down are too.
    cleared: Mutex<Clearings>,
    /// Tells this replica from the others, for people.
    name: String,
    /// Held while a report is posted.
    has_left: Mutex<bool>,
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
    pub registry: Arc<Registry>,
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
        service_port: u16,
        tracing_error: Option<String>,
    ) -> Arc<Self> {
        let gate = Gate::new(parts.issuers.clone(), config, token);
        let admin = Self {
            parts,
            gate,
            cleared: Mutex::default(),
            name: format!(
                "{}:{service_port}",
                rustix::system::uname().nodename().to_string_lossy()
            ),
            has_left: Mutex::default(),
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
            .route("/admin/activity", get(activity::activity))
            .route("/admin/cache", get(cache::list_cache).delete(cache::empty_caches))
            .route("/admin/clients", get(clients::list_clients))
            .route("/admin/clients/{name}", put(clients::set_client).delete(clients::remove_client))
            .route("/admin/clients/{name}/keys", post(clients::add_key))
            .route("/admin/clients/{name}/keys/{id}", delete(clients::remove_key))
            .route("/admin/clients/{name}/pause", post(clients::pause_client))
            .route("/admin/clients/{name}/resume", post(clients::resume_client))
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

    fn warn_of(&self, config: &Config) {
        let warnings = Vec::from_iter(config.warnings.iter().chain(&self.tracing_error).cloned());
        let old = self.warnings.swap(Arc::new(warnings.clone()));
        let new = warnings.into_iter().filter(|warning| !old.contains(warning));
        for warning in new.chain(self.parts.clients.warnings()) {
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
