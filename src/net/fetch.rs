//! A single call, on a connection of its own, that is never repeated.

use std::time::Duration;

use http::{HeaderValue, Response};

use super::http1::Http1Connection;
use super::reply::Reply;
use super::{Body, Connector, SendError, UpstreamRequest};
use crate::base::Origin;

const BUFFER: usize = 64 << 10;

/// What a call may take once it is connected.
#[derive(Clone, Copy)]
pub struct Limits {
    pub time: Duration,
    pub bytes: usize,
}

impl Connector {
    /// The whole reply. A redirect is not followed, as it would carry the request's secrets along.
    pub async fn fetch(
        &self,
        origin: &Origin,
        request: &UpstreamRequest,
        bearer: Option<&str>,
        allowance: Limits,
    ) -> Result<Response<Vec<u8>>, SendError> {
        let bearer = bearer.map(authorization).transpose()?;
        let host = HeaderValue::from_str(origin.authority.as_str()).ok();
        let request = request.to_request(host.as_ref(), bearer.as_ref());
        let mut driver = Http1Connection::open(self, origin, BUFFER).await?;
        let exchange = async {
            let (head, body) = driver.exchange(request, None).await?.into_parts();
            let body = Body::Upstream(Reply::new(body, driver, None));
            Ok(Response::from_parts(head, read_reply(body, allowance.bytes).await?))
        };
        tokio::time::timeout(allowance.time, exchange).await.map_err(|_| SendError::Timeout)?
    }
}

fn authorization(token: &str) -> Result<HeaderValue, SendError> {
    let mut value = HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| {
        SendError::Misconfigured("the token has a control character; remove it".to_owned())
    })?;
    value.set_sensitive(true);
    Ok(value)
}

pub async fn read_reply(mut body: Body, limit: usize) -> Result<Vec<u8>, SendError> {
    let mut bytes = Vec::new();
    while let Some(chunk) = body.chunk().await.map_err(|cut| SendError::Unread(cut.to_string()))? {
        bytes.extend_from_slice(&chunk);
        if bytes.len() > limit {
            return Err(SendError::Unread("it is far too large".to_owned()));
        }
    }
    Ok(bytes)
}
