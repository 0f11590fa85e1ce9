//! The service port's routes, and the layers that wrap each request.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use futures_util::{FutureExt, TryFutureExt};
use tower::{Service, ServiceBuilder, service_fn};
use tower_http::propagate_header::PropagateHeaderLayer;
use tower_http::set_header::SetRequestHeaderLayer;

use super::access_log_layer::AccessLogLayer;
use super::admission::AdmissionLayer;
use super::{Proxy, local};
use crate::net::Routes;
use crate::upstream::headers::{REQUEST_ID, request_id};

/// The routes are services rather than handlers, since axum gives a handler's reply a
/// `Content-Length` of its own, which is wrong for a relayed `HEAD` or 304.
pub fn routes(proxy: &Arc<Proxy>) -> impl Routes + use<> {
    let layers = ServiceBuilder::new()
        .layer(SetRequestHeaderLayer::overriding(REQUEST_ID, |request: &Request| {
            Some(request_id(request.headers()))
        }))
        .layer(PropagateHeaderLayer::new(REQUEST_ID))
        .layer(AccessLogLayer(proxy.clone()))
        .layer(AdmissionLayer(proxy.clone()));
    let (for_auth, for_forward) = (proxy.clone(), proxy.clone());
    let auth = service_fn(move |request| local::auth(for_auth.clone(), request));
    // Boxed first, or each layer would copy the large future.
    let mut forward =
        layers.service(service_fn(move |request| Box::pin(for_forward.clone().forward(request))));
    let mut router = Router::new()
        .route_service("/v1/", layers.service(auth.clone()))
        .route_service("/v1/{*call}", layers.service(auth))
        // Upstream routes by the decoded path, so what lies under /v2/ is `classify`'s to say.
        .fallback_service(forward.clone())
        .merge(local::probes(proxy));
    // Nearly every request would end at the fallback, and the router's search costs 2% of a small lookup.
    service_fn(move |request: Request| match request.uri().path().starts_with("/v2/") {
        true => forward.call(request).map_ok(|response| response.map(Body::new)).left_future(),
        false => router.call(request).right_future(),
    })
}
