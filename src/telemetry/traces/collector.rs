//! The way to an OTLP collector, over HTTP or gRPC.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use http::response::Parts;
use http::{HeaderValue, Method, StatusCode, header};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse;
use prost::Message;
use tokio::time::timeout;

use crate::base::Origin;
use crate::base::clock::secs;
use crate::config::{Protocol, Traces};
use crate::net::{
    Channel, Connector, Egress, Pool, SendError, Timeouts, UpstreamRequest, read_reply, tls,
};

const AGENT: &str = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
const FRAME_HEAD: usize = 5;
const MAX_REPLY: usize = 64 << 10;
const MAX_RETRY_AFTER: Duration = secs(60);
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
    #[error("{0} answered {1}, so it is overloaded or down")]
    Busy(Origin, StatusCode, Option<Duration>),
    #[error("{0} answered with a web page; check the endpoint and OTEL_EXPORTER_OTLP_HEADERS")]
    Page(Origin),
    #[error(
        "{0} answered with the gRPC status {1}; check the endpoint and OTEL_EXPORTER_OTLP_HEADERS"
    )]
    GrpcStatus(Origin, u64),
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

    /// `message` is an `ExportTraceServiceRequest`. No bytes at all are one with no spans. Returns how
    /// many spans the collector rejected.
    pub async fn send(&mut self, message: &Bytes) -> Result<u64, Error> {
        let limit = self.settings.timeout;
        let origin = || self.settings.origin.clone();
        let silent = |_| Error::Silent(origin());
        let unreachable = |error| Error::Unreachable(origin(), error);
        let mut request = UpstreamRequest::new(Method::POST, self.settings.path.clone());
        request.headers.insert(header::USER_AGENT, HeaderValue::from_static(AGENT));
        request.headers.extend(self.settings.headers.clone());
        let mut set = |name, value| request.headers.insert(name, HeaderValue::from_static(value));
        match &mut self.transport {
            Transport::Http(pool) => {
                set(header::CONTENT_TYPE, "application/x-protobuf");
                request.body = message.clone();
                let reply = timeout(limit, pool.send(&request, None)).await.map_err(silent)?;
                let (head, body) = reply.map_err(unreachable)?.into_parts();
                // The status has settled whether to send again, whatever becomes of the body.
                let body = timeout(limit / 4, read_reply(body, MAX_REPLY)).await;
                let body = body.ok().and_then(Result::ok).unwrap_or_default();
                judge(&head, origin()).map(|()| rejected(&body))
            }
            Transport::Grpc(channel) => {
                set(header::CONTENT_TYPE, "application/grpc");
                set(header::TE, "trailers");
                request.body = framed(message);
                let reply = timeout(limit, channel.call(&request)).await.map_err(silent)?;
                let (head, body) = reply.map_err(unreachable)?.into_parts();
                match number(&head, "grpc-status") {
                    Some(0) => Ok(rejected(body.get(FRAME_HEAD..).unwrap_or_default())),
                    Some(code) => Err(Error::GrpcStatus(origin(), code)),
                    None => judge(&head, origin()).and(Err(Error::Status(origin(), head.status))),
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
            Self::Silent(_) | Self::Busy(..) => true,
            Self::Status(..) | Self::Page(_) => false,
            // Cancelled, deadline exceeded, aborted, out of range, unavailable and data loss.
            Self::GrpcStatus(_, code) => matches!(code, 1 | 4 | 10 | 11 | 14 | 15),
        }
    }

    /// How long the collector has asked to be left alone.
    pub fn retry_after(&self) -> Option<Duration> {
        let Self::Busy(_, _, wait) = self else { return None };
        wait.map(|wait| wait.min(MAX_RETRY_AFTER))
    }
}

fn judge(head: &Parts, origin: Origin) -> Result<(), Error> {
    let content_type = head.headers.get(header::CONTENT_TYPE);
    let is_a_page = content_type.is_some_and(|text| text.as_bytes().starts_with(b"text/html"));
    match head.status.as_u16() {
        200..300 if is_a_page => Err(Error::Page(origin)),
        200..300 => Ok(()),
        429 | 502..=504 => {
            Err(Error::Busy(origin, head.status, number(head, "retry-after").map(secs)))
        }
        _ => Err(Error::Status(origin, head.status)),
    }
}

fn number(head: &Parts, name: &str) -> Option<u64> {
    head.headers.get(name)?.to_str().ok()?.parse().ok()
}

/// Some collectors answer in JSON or with nothing, which counts as none.
fn rejected(reply: &[u8]) -> u64 {
    let partial =
        ExportTraceServiceResponse::decode(reply).ok().and_then(|reply| reply.partial_success);
    partial.map_or(0, |partial| partial.rejected_spans.max(0).cast_unsigned())
}

/// As gRPC sends a message: not compressed, and behind its length.
fn framed(message: &Bytes) -> Bytes {
    let mut frame = BytesMut::with_capacity(FRAME_HEAD + message.len());
    frame.put_u8(0);
    frame.put_u32(message.len() as u32);
    frame.put_slice(message);
    frame.freeze()
}
