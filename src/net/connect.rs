//! Opens outgoing connections: TCP, a tunnel through `HTTPS_PROXY` if one applies, then TLS.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use rustls::pki_types::ServerName;

use super::Wire;
use super::client::AddressRotation;
use super::dial::dial;
use super::socket::Socket;
use super::tls_client::TlsStream;
use super::{Egress, ForwardProxy, SendError, tls_failure, tunnel};
use crate::base::Origin;

/// Opens the pools' connections, and has the settings with which [`super::Client`] opens its own.
#[derive(Clone)]
pub struct Connector {
    pub(super) tls: Arc<ClientConfig>,
    /// Where an operator adds an authority, for error messages.
    trust_setting: &'static str,
    pub(super) egress: Egress,
    pub(super) timeout: Duration,
    pub(super) rotation: Arc<AddressRotation>,
}

/// An open connection, and the socket at the bottom of it.
pub(super) struct Connection {
    pub wire: Box<dyn Wire>,
    pub socket: Socket,
}

impl Connector {
    pub fn new(
        tls: ClientConfig,
        trust_setting: &'static str,
        egress: Egress,
        timeout: Duration,
    ) -> Self {
        Self { tls: Arc::new(tls), trust_setting, egress, timeout, rotation: Arc::default() }
    }

    /// For a wme-proxy's own ports, which a forward proxy could not reach.
    pub fn direct(tls: ClientConfig, timeout: Duration) -> Self {
        Self::new(tls, "a file that SSL_CERT_FILE names", Egress::default(), timeout)
    }

    pub(super) async fn connect(&self, origin: &Origin) -> Result<Connection, SendError> {
        match self.egress.proxy_for(origin) {
            Ok(None) => dial(origin, self.timeout, |socket| self.handshake(origin, socket)).await,
            Ok(Some(proxy)) => self.connect_through(proxy, origin).await,
            Err(unusable) => Err(SendError::Misconfigured(unusable.to_string())),
        }
    }

    async fn connect_through(
        &self,
        proxy: &ForwardProxy,
        origin: &Origin,
    ) -> Result<Connection, SendError> {
        let handshake = async |socket| {
            let Connection { wire, socket } = self.handshake(&proxy.origin, socket).await?;
            let tunnel = tunnel::open(wire, proxy, origin).await?;
            Ok(Connection { wire: self.secure(origin, tunnel).await?, socket })
        };
        dial(&proxy.origin, self.timeout, handshake).await.map_err(|error| proxy.on_the_way(error))
    }

    async fn handshake(&self, origin: &Origin, socket: Socket) -> Result<Connection, SendError> {
        let wire = match origin.https {
            true => self.secure(origin, socket.clone()).await?,
            false => Box::new(socket.clone()),
        };
        Ok(Connection { wire, socket })
    }

    async fn secure(
        &self,
        origin: &Origin,
        wire: impl Wire + 'static,
    ) -> Result<Box<dyn Wire>, SendError> {
        let host = origin.host();
        let name = ServerName::try_from(host.to_owned()).map_err(|_| {
            SendError::Misconfigured(format!("TLS cannot verify a name like {host}; check the URL"))
        })?;
        let error = match TlsStream::connect(self.tls.clone(), name, wire).await {
            Ok(stream) => return Ok(Box::new(stream)),
            Err(error) => error,
        };
        let guess = "hung up during the TLS handshake, as a firewall or a port without TLS may";
        Err(self.tls_error(origin, &error).unwrap_or(SendError::Connect(format!("{host} {guess}"))))
    }

    /// The failure with its cure, if TLS is the cause.
    pub(super) fn tls_error(
        &self,
        origin: &Origin,
        error: &(dyn Error + 'static),
    ) -> Option<SendError> {
        let why = tls_failure::of_server(error, self.trust_setting)?;
        Some(SendError::Misconfigured(format!("TLS with {} failed: {why}", origin.host())))
    }
}
