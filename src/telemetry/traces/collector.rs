//! The way to an OTLP collector, over HTTP or gRPC.

use std::io;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use http::{HeaderValue, Method, Response, StatusCode, header};
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse;
use prost::Message;
use tokio::time::timeout;

use super::settings::{Protocol, Traces};
use crate::base::Origin;
use crate::base::clock::secs;
use crate::net::{Client, Connector, Egress, SendError, UpstreamRequest, read_reply, tls};

const AGENT: &str = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
const FRAME_HEAD: usize = 5;
const MAX_REPLY: usize = 64 << 10;
const MAX_RETRY_AFTER: Duration = secs(60);
const PORTS: &str = "check the endpoint and OTEL_EXPORTER_OTLP_PROTOCOL: port 4318 is usually for \
    http/protobuf, and 4317 for grpc";

pub struct Collector {
    settings: Traces,
    connector: Connector,
    /// `None` after a failure, so that the next export gets a new connection.
    client: Option<Client>,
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
    /// Makes no connection yet.
    pub fn new(settings: &Traces, egress: &Egress) -> io::Result<Self> {
        let mut tls = tls::client(&settings.roots)?;
        if settings.protocol == Protocol::Grpc {
            tls.alpn_protocols = vec![b"h2".to_vec()];
        }
        // The time for a whole export must end first, so that the error names its variable.
        let longer = settings.timeout * 2;
        let connector =
            Connector::new(tls, "OTEL_EXPORTER_OTLP_CERTIFICATE", egress.clone(), longer);
        Ok(Self { settings: settings.clone(), connector, client: None })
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
        let is_grpc = self.settings.protocol == Protocol::Grpc;
        if is_grpc {
            set(header::CONTENT_TYPE, "application/grpc");
            set(header::TE, "trailers");
        } else {
            set(header::CONTENT_TYPE, "application/x-protobuf");
        }
        request.body = if is_grpc { framed(message) } else { message.clone() };
        let new = if is_grpc { Client::http2 } else { Client::new };
        let client =
            self.client.take().map_or_else(|| new(&self.connector), Ok).map_err(unreachable)?;
        let call = client.send(&self.settings.origin, &request, None);
        let rejections = if is_grpc {
            let reply = timeout(limit, async { read_reply(call.await?, MAX_REPLY).await }).await;
            let reply = reply.map_err(silent)?.map_err(unreachable)?;
            match number(&reply, "grpc-status") {
                Some(0) => rejected(reply.body().get(FRAME_HEAD..).unwrap_or_default()),
                Some(code) => return Err(Error::GrpcStatus(origin(), code)),
                None => {
                    return judge(&reply, origin())
                        .and(Err(Error::Status(origin(), reply.status())));
                }
            }
        } else {
            let reply = timeout(limit, call).await.map_err(silent)?.map_err(unreachable)?;
            // The status settles whether to send again, whatever becomes of the body.
            judge(&reply, origin())?;
            let reply = timeout(limit / 4, read_reply(reply, MAX_REPLY)).await;
            reply.ok().and_then(Result::ok).map_or(0, |reply| rejected(reply.body()))
        };
        self.client = Some(client);
        Ok(rejections)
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

fn judge<B>(reply: &Response<B>, origin: Origin) -> Result<(), Error> {
    let content_type = reply.headers().get(header::CONTENT_TYPE);
    let is_a_page = content_type.is_some_and(|text| text.as_bytes().starts_with(b"text/html"));
    match reply.status().as_u16() {
        200..300 if is_a_page => Err(Error::Page(origin)),
        200..300 => Ok(()),
        429 | 502..=504 => {
            Err(Error::Busy(origin, reply.status(), number(reply, "retry-after").map(secs)))
        }
        _ => Err(Error::Status(origin, reply.status())),
    }
}

fn number<B>(reply: &Response<B>, name: &str) -> Option<u64> {
    reply.headers().get(name)?.to_str().ok()?.parse().ok()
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
