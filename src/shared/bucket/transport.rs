//! Hands object_store our reqwest client, and keeps secrets out of the errors that S3 sends.

use std::fmt;

use async_trait::async_trait;
use http::uri::PathAndQuery;
use http::{Response, header};
use http_body_util::{BodyExt, Limited};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use object_store::{ClientConfigKey, ClientOptions};

use crate::base::Origin;
use crate::net::{Client, SendError, UpstreamRequest, read_reply, root_cause};

/// More than a page of a listing or a block.
const MAX_BODY: usize = 16 << 20;
const MAX_ERROR: usize = 64 << 10;

#[derive(Clone)]
pub struct Transport {
    pub client: Client,
    pub allows_http: bool,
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
        let (head, body) = request.into_parts();
        let origin = Origin::of(&head.uri).ok_or_else(|| refuse("its address is malformed"))?;
        if !origin.https && !self.allows_http {
            return Err(refuse("the endpoint for credentials must be https"));
        }
        let target = head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
        let body = body.collect().await?.to_bytes();
        let request = UpstreamRequest { method: head.method, target, headers: head.headers, body };
        let reply = self.client.send(&origin, &request, None).await.map_err(failed)?;
        let (mut head, body) = reply.into_parts();
        if head.status.is_success() {
            let body = Limited::new(body, MAX_BODY)
                .map_err(|error| failed(SendError::Unread(root_cause(&*error))));
            return Ok(Response::from_parts(head, HttpResponseBody::new(body)));
        }
        head.headers.remove(header::CONTENT_LENGTH);
        let xml = read_reply(Response::new(body), MAX_ERROR).await.unwrap_or_default();
        Ok(Response::from_parts(head, error_code(xml.body()).into()))
    }
}

/// The rest of an error quotes the request, with its key and session token.
fn error_code(xml: &[u8]) -> String {
    let xml = String::from_utf8_lossy(xml);
    let code = xml.split_once("<Code>").map_or("", |(_, rest)| rest);
    code.chars().take_while(char::is_ascii_alphabetic).take(60).collect()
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

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Transport")
    }
}
