//! The service port's routes, and the layers that wrap each request.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use tower::{ServiceBuilder, service_fn};
use tower_http::propagate_header::PropagateHeaderLayer;
use tower_http::set_header::SetRequestHeaderLayer;

use super::access_log_layer::AccessLogLayer;
use super::admission::AdmissionLayer;
use super::{Proxy, local};
use crate::upstream::headers::{REQUEST_ID, request_id};

/// The routes are services rather than handlers, since axum gives a handler's reply a
/// `Content-Length` of its own, which is wrong for a relayed `HEAD` or 304.
pub fn routes(proxy: &Arc<Proxy>) -> Router {
    let layers = ServiceBuilder::new()
        .layer(SetRequestHeaderLayer::overriding(REQUEST_ID, |request: &Request| {
            Some(request_id(request.headers()))
        }))
        .layer(PropagateHeaderLayer::new(REQUEST_ID))
        .layer(AccessLogLayer(proxy.clone()))
        .layer(AdmissionLayer(proxy.clone()));
    let (for_auth, for_forward) = (proxy.clone(), proxy.clone());
    let auth = service_fn(move |request| local::auth(for_auth.clone(), request));
    let forward = service_fn(move |request| for_forward.clone().forward(request));
    Router::new()
        .route_service("/v1/", layers.service(auth.clone()))
        .route_service("/v1/{*call}", layers.service(auth))
        .route_service("/v2/{*path}", layers.service(forward.clone()))
        // Upstream routes by the decoded path, so what lies under /v2/ is `classify`'s to say.
        .fallback_service(layers.service(forward))
        .merge(local::probes(proxy))
}
