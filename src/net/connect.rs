//! Opens outgoing connections: TCP, a tunnel through `HTTPS_PROXY` if one applies, then TLS.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::Matcher;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio_rustls::TlsConnector;
use tower::ServiceExt;

use super::wire::{ReadAhead, Wire};
use super::{KEEPALIVE, KEEPALIVE_PROBES, SendError, root_cause};
use crate::config::Origin;

pub struct Connector {
    tcp: HttpConnector,
    tls: TlsConnector,
    proxies: Matcher,
    timeout: Duration,
}

impl Connector {
    pub fn new(tls: ClientConfig, timeout: Duration) -> Arc<Self> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEPALIVE));
        tcp.set_keepalive_interval(Some(KEEPALIVE));
        tcp.set_keepalive_retries(Some(KEEPALIVE_PROBES));
        Arc::new(Self { tcp, tls: Arc::new(tls).into(), proxies: Matcher::from_env(), timeout })
    }

    pub(super) async fn connect(&self, origin: &Origin) -> Result<Box<dyn Wire>, SendError> {
        match tokio::time::timeout(self.timeout, self.open(origin)).await {
            Ok(opened) => opened.map_err(|error| SendError::Connect(root_cause(&*error))),
            Err(_) => Err(SendError::ConnectTimeout),
        }
    }

    async fn open(&self, origin: &Origin) -> Result<Box<dyn Wire>, Box<dyn Error + Send + Sync>> {
        let uri: Uri = origin.to_string().parse()?;
        if !origin.https {
            // Never through a proxy, which could read the token.
            return Ok(Box::new(self.tcp.clone().oneshot(uri).await?.into_inner()));
        }
        let socket = match self.proxies.intercept(&uri) {
            None => self.tcp.clone().oneshot(uri).await?,
            Some(proxy) if proxy.uri().scheme_str() != Some("http") => {
                return Err("HTTPS_PROXY must be an http:// URL".into());
            }
            Some(proxy) => {
                let mut tunnel = Tunnel::new(proxy.uri().clone(), self.tcp.clone());
                if let Some(credentials) = proxy.basic_auth() {
                    tunnel = tunnel.with_auth(credentials.clone());
                }
                tunnel
                    .oneshot(uri)
                    .await
                    .map_err(|error| format!("HTTPS_PROXY: {}", root_cause(&error)))?
            }
        };
        let name =
            ServerName::try_from(origin.authority.host().trim_matches(['[', ']']).to_owned())?;
        Ok(Box::new(self.tls.connect(name, ReadAhead::new(socket.into_inner())).await?))
    }
}
