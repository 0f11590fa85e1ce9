//! The reqwest clients, for the calls that the proxy makes for itself. All of them are built here.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Response};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{ClientBuilder, Proxy, redirect, retry};
use tokio::sync::Notify;
use tower::util::MapResponseLayer;

use super::{Connector, SendError, UpstreamRequest, root_cause, tls_failure};
use crate::base::Origin;

const MAX_IDLE_CONNECTIONS: usize = 64;

/// What a call may take once it is connected.
#[derive(Clone, Copy)]
pub struct Limits {
    pub time: Duration,
    pub bytes: usize,
}

/// A client with a [`Connector`]'s TLS settings and forward proxy. It never repeats a request, and follows
/// no redirect, which would carry the request's secrets along. Its errors hold no URL.
#[derive(Clone)]
pub struct Client {
    reqwest: reqwest::Client,
    connector: Connector,
    /// Is notified of each new connection.
    connected: Arc<Notify>,
}

/// Which of a host's addresses to try first. reqwest stays with a silent address for seconds, and for good
/// if the silence begins at the TLS handshake. So each attempt that does not connect moves this on.
#[derive(Default)]
pub(super) struct AddressRotation(AtomicUsize);

impl Resolve for AddressRotation {
    fn resolve(&self, name: Name) -> Resolving {
        let first = self.0.fetch_add(1, Relaxed);
        Box::pin(async move {
            let host = name.as_str();
            let found = tokio::net::lookup_host((host, 0)).await;
            let mut addresses = Vec::from_iter(found.map_err(|error| format!("{host}: {error}"))?);
            let first = first % addresses.len().max(1);
            addresses.rotate_left(first);
            Ok(Box::new(addresses.into_iter()) as Addrs)
        })
    }
}

impl Client {
    /// Speaks HTTP/1.1, and keeps its connections for later calls.
    pub fn new(connector: &Connector) -> Result<Self, SendError> {
        Self::build(connector, ClientBuilder::http1_only)
    }

    /// With TLS, the connector must offer `h2`.
    pub fn http2(connector: &Connector) -> Result<Self, SendError> {
        Self::build(connector, ClientBuilder::http2_prior_knowledge)
    }

    fn build(
        connector: &Connector,
        adjust: impl FnOnce(ClientBuilder) -> ClientBuilder,
    ) -> Result<Self, SendError> {
        let connected = Arc::new(Notify::new());
        let (signal, rotation) = (connected.clone(), connector.rotation.clone());
        let on_connection = MapResponseLayer::new(move |connection| {
            // The address works, so the next attempt begins with it too.
            rotation.0.fetch_sub(1, Relaxed);
            signal.notify_one();
            connection
        });
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(rustls::ClientConfig::clone(&connector.tls))
            .dns_resolver(connector.rotation.clone())
            .connector_layer(on_connection)
            .connect_timeout(connector.timeout)
            .pool_max_idle_per_host(MAX_IDLE_CONNECTIONS)
            .redirect(redirect::Policy::none())
            .retry(retry::never())
            .no_proxy();
        if let Some(forward) = connector.egress.proxy() {
            let egress = connector.egress.clone();
            let mut proxy = Proxy::custom(move |url| {
                let origin = Origin::of(&url.as_str().parse().ok()?)?;
                Some(egress.proxy_for(&origin).ok()??.origin.to_string())
            });
            if let Some(authorization) = &forward.authorization {
                proxy = proxy.custom_http_auth(authorization.clone());
            }
            builder = builder.proxy(proxy);
        }
        let reqwest = adjust(builder).build().map_err(|error| misconfigured(&error))?;
        Ok(Self { reqwest, connector: connector.clone(), connected })
    }

    /// Returns when the reply's head has arrived. [`read_reply`] reads the rest.
    pub async fn send(
        &self,
        origin: &Origin,
        request: &UpstreamRequest,
        bearer: Option<&str>,
    ) -> Result<Response<reqwest::Body>, SendError> {
        // An unusable `HTTPS_PROXY` is an error, and no reason to connect directly.
        let proxy =
            self.connector.egress.proxy_for(origin).map_err(|error| misconfigured(&error))?;
        let bearer = bearer.map(authorization).transpose()?;
        let headers = request.to_request(None, bearer.as_ref()).into_parts().0.headers;
        let call =
            self.reqwest.request(request.method.clone(), format!("{origin}{}", request.target));
        let error = match call.headers(headers).body(request.body.clone()).send().await {
            Ok(response) => return Ok(response.into()),
            Err(error) => error.without_url(),
        };
        if error.is_builder() {
            return Err(misconfigured(&error));
        }
        if !error.is_connect() {
            let refusal = tls_failure::late_refusal(&error).map(SendError::Misconfigured);
            return Err(refusal.unwrap_or_else(|| SendError::Broken(root_cause(&error))));
        }
        let failure = match error.is_timeout() {
            true => SendError::ConnectTimeout,
            false => self
                .connector
                .tls_error(origin, &error)
                .unwrap_or_else(|| SendError::Connect(root_cause(&error))),
        };
        let Some(proxy) = proxy else { return Err(failure) };
        // hyper-util tells of a refused CONNECT only in words, and mostly without the status. To learn
        // that, ask for a tunnel once more with our own connector.
        Err(match root_cause(&error) {
            cause if cause.contains("authorization required") => proxy.refusal(407, origin),
            cause if cause.contains("unsuccessful") => {
                self.connector.connect(origin).await.err().unwrap_or(failure)
            }
            _ => proxy.on_the_way(failure),
        })
    }

    /// The whole reply to one call, on a connection of its own.
    pub async fn fetch(
        connector: &Connector,
        origin: &Origin,
        request: &UpstreamRequest,
        bearer: Option<&str>,
        limits: Limits,
    ) -> Result<Response<Bytes>, SendError> {
        let client = Self::new(connector)?;
        let call =
            async { read_reply(client.send(origin, request, bearer).await?, limits.bytes).await };
        // The time counts from the connection, so that a timeout says whether the request may have left.
        let deadline = async {
            client.connected.notified().await;
            tokio::time::sleep(limits.time).await;
        };
        tokio::select! {
            reply = call => reply,
            () = deadline => Err(SendError::Timeout),
        }
    }
}

/// A reply with its whole body, and with its trailers among the headers.
pub async fn read_reply(
    reply: Response<reqwest::Body>,
    limit: usize,
) -> Result<Response<Bytes>, SendError> {
    let (mut head, body) = reply.into_parts();
    let body = Limited::new(body, limit).collect().await.map_err(|error| {
        let is_too_large = error.is::<LengthLimitError>();
        SendError::Unread(if is_too_large {
            "it is far too large".to_owned()
        } else {
            root_cause(&*error)
        })
    })?;
    head.headers.extend(body.trailers().cloned().unwrap_or_default());
    Ok(Response::from_parts(head, body.to_bytes()))
}

fn authorization(token: &str) -> Result<HeaderValue, SendError> {
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| {
        SendError::Misconfigured("the token has a control character; remove it".to_owned())
    })?;
    value.set_sensitive(true);
    Ok(value)
}

fn misconfigured(error: &(dyn Error + 'static)) -> SendError {
    SendError::Misconfigured(root_cause(error))
}
