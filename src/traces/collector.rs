//! The way to an OTLP collector, over HTTP or gRPC.

use std::io;
use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use http::{HeaderValue, Method, StatusCode, header};
use tokio::time::timeout;

use crate::config::{Egress, Origin, Protocol, Traces};
use crate::net::{Channel, Connector, Outbound, Pool, SendError, Timeouts, tls};

const AGENT: &str = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
const PORTS: &str = "check the endpoint and OTEL_EXPORTER_OTLP_PROTOCOL: port 4318 is usually for \
    http/protobuf, and 4317 for grpc";

pub struct Collector {
    settings: Traces,
    transport: Transport,
}

enum Transport {
    Http(Arc<Pool>),
    Grpc(Box<Channel>),
}

/// No variant holds the path, a header or the collector's words, which may repeat a key.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}: {1}; {PORTS}")]
    Unreachable(Origin, SendError),
    #[error("{0} does not answer within OTEL_EXPORTER_OTLP_TIMEOUT; {PORTS}")]
    Silent(Origin),
    #[error("{0} answered {1}; check the endpoint and OTEL_EXPORTER_OTLP_HEADERS")]
    Status(Origin, StatusCode),
    #[error(
        "{0} answered with the gRPC status {1}; check the endpoint and OTEL_EXPORTER_OTLP_HEADERS"
    )]
    GrpcStatus(Origin, u8),
}

impl Collector {
    /// It reaches nothing yet.
    pub fn new(settings: &Traces, egress: &Egress) -> io::Result<Self> {
        let mut tls = tls::client(&settings.roots)?;
        if settings.protocol == Protocol::Grpc {
            tls.alpn_protocols = vec![b"h2".to_vec()];
        }
        // So that the time for a whole export ends first, and the error names that variable.
        let longer = settings.timeout * 2;
        let connector =
            Connector::new(tls, "OTEL_EXPORTER_OTLP_CERTIFICATE", egress.clone(), longer);
        let origin = settings.origin.clone();
        let transport = match settings.protocol {
            Protocol::Http => {
                let timeouts = Timeouts { response: longer, idle: longer };
                Transport::Http(Pool::new(origin, connector.into(), Some(timeouts)))
            }
            Protocol::Grpc => Transport::Grpc(Channel::new(origin, connector).into()),
        };
        Ok(Self { settings: settings.clone(), transport })
    }

    /// `message` is an `ExportTraceServiceRequest`. No bytes at all are one with no spans.
    pub async fn send(&mut self, message: &Bytes) -> Result<(), Error> {
        let outcome = timeout(self.settings.timeout, self.exchange(message)).await;
        outcome.unwrap_or_else(|_| Err(Error::Silent(self.settings.origin.clone())))
    }

    async fn exchange(&mut self, message: &Bytes) -> Result<(), Error> {
        let origin = || self.settings.origin.clone();
        let unreachable = |error| Error::Unreachable(origin(), error);
        let mut request = Outbound::new(Method::POST, self.settings.path.clone());
        request.headers.insert(header::USER_AGENT, HeaderValue::from_static(AGENT));
        request.headers.extend(self.settings.headers.clone());
        let mut set = |name, value| request.headers.insert(name, HeaderValue::from_static(value));
        match &mut self.transport {
            Transport::Http(pool) => {
                set(header::CONTENT_TYPE, "application/x-protobuf");
                request.body = message.clone();
                let (head, body) =
                    pool.send(&request, None).await.map_err(unreachable)?.into_parts();
                body.discard().await;
                if head.status.is_success() {
                    Ok(())
                } else {
                    Err(Error::Status(origin(), head.status))
                }
            }
            Transport::Grpc(channel) => {
                set(header::CONTENT_TYPE, "application/grpc");
                set(header::TE, "trailers");
                request.body = framed(message);
                let reply = channel.call(&request).await.map_err(unreachable)?;
                let code = reply
                    .headers
                    .get("grpc-status")
                    .and_then(|code| code.to_str().ok()?.parse().ok());
                match code {
                    Some(0) => Ok(()),
                    Some(code) => Err(Error::GrpcStatus(origin(), code)),
                    None => Err(Error::Status(origin(), reply.status)),
                }
            }
        }
    }
}

impl Error {
    /// Whether OTLP allows sending the same again.
    pub fn may_pass(&self) -> bool {
        match self {
            Self::Unreachable(_, error) => !matches!(error, SendError::Misconfigured(_)),
            Self::Silent(_) => true,
            Self::Status(_, status) => matches!(status.as_u16(), 429 | 502..=504),
            // Cancelled, deadline exceeded, aborted, out of range, unavailable and data loss.
            Self::GrpcStatus(_, code) => matches!(code, 1 | 4 | 10 | 11 | 14 | 15),
        }
    }
}

/// As gRPC sends a message: not compressed, and behind its length.
fn framed(message: &Bytes) -> Bytes {
    let mut frame = BytesMut::with_capacity(5 + message.len());
    frame.put_u8(0);
    frame.put_u32(message.len() as u32);
    frame.put_slice(message);
    frame.freeze()
}
