//! One outgoing HTTP/2 connection, for calls that are made one at a time and have small answers.

use bytes::Bytes;
use http::{Response, Uri};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::task::JoinSet;

use super::{Connector, SendError, UpstreamRequest, root_cause};
use crate::base::Origin;

const MAX_BODY: usize = 64 << 10;

/// It connects when it is first used, and again after any failure.
pub struct Channel {
    origin: Origin,
    connector: Connector,
    open: Option<Open>,
}

struct Open {
    sender: http2::SendRequest<Full<Bytes>>,
    _driver: JoinSet<()>,
}

impl Channel {
    /// With TLS, the connector must offer `h2`.
    pub fn new(origin: Origin, connector: Connector) -> Self {
        Self { origin, connector, open: None }
    }

    /// The whole reply, with its trailers among the headers.
    pub async fn call(&mut self, request: &UpstreamRequest) -> Result<Response<Bytes>, SendError> {
        // Taken, so that a call which is given up leaves no dead connection behind.
        let mut open = match self.open.take().filter(|open| !open.sender.is_closed()) {
            Some(open) => open,
            None => self.connect().await?,
        };
        let uri = Uri::try_from(format!("{}{}", self.origin, request.target));
        let mut request = request.to_request(None, None);
        *request.uri_mut() = uri.map_err(|error| SendError::Misconfigured(error.to_string()))?;
        let (mut head, body) =
            open.sender.send_request(request).await.map_err(broken)?.into_parts();
        let body = Limited::new(body, MAX_BODY).collect().await;
        let body = body.map_err(|error| SendError::Unread(root_cause(&*error)))?;
        head.headers.extend(body.trailers().cloned().unwrap_or_default());
        self.open = Some(open);
        Ok(Response::from_parts(head, body.to_bytes()))
    }

    async fn connect(&self) -> Result<Open, SendError> {
        let wire = TokioIo::new(self.connector.connect(&self.origin).await?.wire);
        let (sender, connection) =
            http2::handshake(TokioExecutor::new(), wire).await.map_err(broken)?;
        let mut driver = JoinSet::new();
        driver.spawn(async { drop(connection.await) });
        Ok(Open { sender, _driver: driver })
    }
}

fn broken(error: hyper::Error) -> SendError {
    SendError::Broken(root_cause(&error))
}
