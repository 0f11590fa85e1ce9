//! Carries the S3 client's requests over the process's own connections.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{Response, header};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use object_store::{ClientConfigKey, ClientOptions};

use crate::base::{Origin, lock};
use crate::net::{Body, Connector, Pool, SendError, Timeouts, UpstreamRequest};

/// The bucket, and those that give out credentials.
const MAX_ORIGINS: u64 = 8;
/// The bucket's own limits are shorter.
const TIMEOUT: Duration = Duration::from_secs(60);
/// More than a page of a listing or a block.
const MAX_BODY: u64 = 16 << 20;
const MAX_ERROR: usize = 4096;

#[derive(Clone)]
pub struct Transport {
    connector: Arc<Connector>,
    pools: moka::sync::Cache<Origin, Arc<Pool>>,
    allows_http: bool,
}

/// A reply's body in the form that the client wants, with a bound on its length.
struct Incoming {
    body: Mutex<Body>,
    allowance: u64,
}

impl Transport {
    pub fn new(connector: Arc<Connector>) -> Self {
        Self { connector, pools: moka::sync::Cache::new(MAX_ORIGINS), allows_http: false }
    }

    fn pool(&self, request: &HttpRequest) -> Result<Arc<Pool>, HttpError> {
        let mut origin =
            Origin::of(request.uri()).ok_or_else(|| refuse("its address is malformed"))?;
        if !origin.https && !self.allows_http {
            return Err(refuse("the endpoint for credentials must be https"));
        }
        // It is signed, and leaves out a default port.
        let host = request.headers().get(header::HOST);
        if let Some(host) = host.and_then(|host| host.as_bytes().try_into().ok()) {
            origin.authority = host;
        }
        let timeouts = Timeouts { response: TIMEOUT, idle: TIMEOUT };
        let new = || Pool::new(origin.clone(), self.connector.clone(), Some(timeouts));
        Ok(self.pools.get_with_by_ref(&origin, new))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let allows_http = options.get_config_value(&ClientConfigKey::AllowHttp);
        let allows_http = allows_http.is_some_and(|value| value == "true");
        Ok(HttpClient::new(Self { allows_http, ..self.clone() }))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let pool = self.pool(&request)?;
        let (mut head, body) = request.into_parts();
        head.headers.remove(header::HOST);
        let target = head.uri.path_and_query().filter(|target| target.as_str().starts_with('/'));
        let target = match target {
            Some(target) => target.clone(),
            None => format!("/?{}", head.uri.query().unwrap_or_default())
                .parse::<PathAndQuery>()
                .map_err(|_| refuse("its address is malformed"))?,
        };
        let body = body.collect().await?.to_bytes();
        let request = UpstreamRequest { method: head.method, target, headers: head.headers, body };
        let (mut head, mut body) = pool.send(&request, None).await.map_err(failed)?.into_parts();
        if !head.status.is_success() {
            head.headers.remove(header::CONTENT_LENGTH);
            body = Body::Full(error_code(body).await);
        }
        let body = Incoming { body: Mutex::new(body), allowance: MAX_BODY };
        Ok(Response::from_parts(head, HttpResponseBody::new(body)))
    }
}

/// The rest of an error quotes the request, with its key and session token.
async fn error_code(mut body: Body) -> Bytes {
    let mut xml = Vec::new();
    while xml.len() < MAX_ERROR
        && let Ok(Some(chunk)) = body.chunk().await
    {
        xml.extend_from_slice(&chunk);
    }
    let xml = String::from_utf8_lossy(&xml);
    let code = xml.split_once("<Code>").map_or("", |(_, rest)| rest);
    code.chars().take_while(char::is_ascii_alphabetic).take(60).collect::<String>().into()
}

fn failed(error: SendError) -> HttpError {
    let kind = match error {
        SendError::Misconfigured(_) => HttpErrorKind::Unknown,
        _ if error.may_have_arrived() => HttpErrorKind::Interrupted,
        _ => HttpErrorKind::Connect,
    };
    HttpError::new(kind, error)
}

fn refuse(why: &str) -> HttpError {
    failed(SendError::Misconfigured(why.to_owned()))
}

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        let Self { body, allowance } = self.get_mut();
        let chunk = body.get_mut().unwrap_or_else(PoisonError::into_inner).poll_chunk(cx);
        chunk.map(|chunk| {
            Some(chunk?.map_err(|cut| HttpError::new(HttpErrorKind::Interrupted, cut)).and_then(
                |chunk| {
                    let left = allowance.checked_sub(chunk.len() as u64);
                    *allowance = left.ok_or_else(|| refuse("its reply is far too large"))?;
                    Ok(Frame::data(chunk))
                },
            ))
        })
    }

    fn size_hint(&self) -> SizeHint {
        let length = lock(&self.body).remaining().filter(|length| *length <= self.allowance);
        length.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transport")
    }
}
