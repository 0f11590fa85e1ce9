//! Fetches an issuer's keys by OpenID Connect Discovery.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Response, Uri, header};
use serde::Deserialize;

use super::refusal::clip;
use crate::base::clock::secs;
use crate::base::{Origin, Secret, SigningKeys, UnusableKeys, blocking};
use crate::config;
use crate::config::{Discovery, read_text};
use crate::net::{Client, Connector, Egress, Limits, SendError, UpstreamRequest, tls};

const LIMITS: Limits = Limits { time: secs(10), bytes: 1 << 20 };
const CONNECT_TIMEOUT: Duration = secs(10);
/// Kubernetes answers 406 if only JSON is accepted of its keys.
const ACCEPTED: &str = "application/json, application/jwk-set+json, */*;q=0.1";

/// The way to one issuer's keys.
pub struct Fetcher {
    issuer: config::Issuer,
    discovery: Discovery,
    connector: Connector,
    /// A connector that trusts `ca_file` alone.
    private: Option<Connector>,
}

/// Why there are no new keys. No variant holds a path or a query, which may be a secret.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("its token_file is unusable: {0}")]
    TokenFile(String),
    #[error("{0} does not answer in time")]
    Silent(Origin),
    #[error("{0} cannot be reached: {1}")]
    Unreachable(Origin, SendError),
    #[error(
        "{0} answers {1}. If it is a Kubernetes API server, set the issuer's ca_file and token_file \
         to those of a service account"
    )]
    Denied(Origin, u16),
    #[error("{0} answers {1}; check the issuer's url")]
    Status(Origin, u16),
    #[error("its discovery document lacks issuer or jwks_uri; check the issuer's url")]
    NoDocument,
    #[error("it calls itself {0:?}; set the issuer's url to that")]
    OtherName(String),
    #[error("its jwks_uri is not an https URL")]
    Insecure,
    #[error("its jwks_uri gives a reply that {0}")]
    Keys(UnusableKeys),
}

#[derive(Deserialize)]
struct Document {
    issuer: String,
    jwks_uri: String,
}

impl Fetcher {
    pub fn new(
        issuer: &config::Issuer,
        discovery: &Discovery,
        egress: &Egress,
    ) -> io::Result<Self> {
        let connect =
            |tls| Connector::new(tls, "the issuer's ca_file", egress.clone(), CONNECT_TIMEOUT);
        let roots = &discovery.roots;
        let private = (!roots.is_empty()).then(|| tls::client_of_only(roots)).transpose()?;
        Ok(Self {
            issuer: issuer.clone(),
            discovery: discovery.clone(),
            connector: connect(tls::client(roots)?),
            private: private.map(connect),
        })
    }

    pub async fn fetch(&self) -> Result<SigningKeys, Error> {
        let Discovery { origin, document, token_file, .. } = &self.discovery;
        let token = read_token(token_file.clone()).await?;
        let document = self.get(origin, document, token.as_ref()).await?;
        let document: Document =
            serde_json::from_slice(&document).map_err(|_| Error::NoDocument)?;
        if !self.issuer.is_called(&document.issuer) {
            return Err(Error::OtherName(clip(&document.issuer).to_owned()));
        }
        let (origin, target) = self.locate(&document.jwks_uri).ok_or(Error::Insecure)?;
        let keys = self.get(&origin, &target, token.as_ref()).await?;
        match SigningKeys::parse(&keys) {
            Ok(keys) if keys.count() == 0 => Err(Error::Keys(UnusableKeys::NoKey)),
            outcome => outcome.map_err(Error::Keys),
        }
    }

    fn locate(&self, jwks_uri: &str) -> Option<(Origin, PathAndQuery)> {
        let uri: Uri = jwks_uri.parse().ok()?;
        let origin = Origin::of(&uri)?;
        let is_safe = origin.https || (origin.is_loopback() && self.discovery.origin.is_loopback());
        is_safe.then_some((origin, uri.path_and_query()?.clone()))
    }

    async fn get(
        &self,
        origin: &Origin,
        target: &PathAndQuery,
        token: Option<&Secret>,
    ) -> Result<Bytes, Error> {
        let mut request = UpstreamRequest::new(Method::GET, target.clone());
        request.headers.insert(header::ACCEPT, HeaderValue::from_static(ACCEPTED));
        request.headers.insert(header::USER_AGENT, HeaderValue::from_static("wme-proxy"));
        let origin = origin.clone();
        match self.send(&origin, &request, token).await {
            Ok(response) => match response.status().as_u16() {
                200 => Ok(response.into_body()),
                status @ (401 | 403) => Err(Error::Denied(origin, status)),
                status => Err(Error::Status(origin, status)),
            },
            Err(SendError::Timeout | SendError::ConnectTimeout | SendError::Unacknowledged) => {
                Err(Error::Silent(origin))
            }
            Err(error) => Err(Error::Unreachable(origin, error)),
        }
    }

    /// Kubernetes publishes its keys at the API server's own address, and wants the token there too. But
    /// they may as well be in a public bucket. So another host gets the token only if `ca_file` vouches for it.
    async fn send(
        &self,
        origin: &Origin,
        request: &UpstreamRequest,
        token: Option<&Secret>,
    ) -> Result<Response<Bytes>, SendError> {
        let token = token.map(Secret::expose);
        if origin.host().eq_ignore_ascii_case(self.discovery.origin.host()) {
            return Client::fetch(&self.connector, origin, request, token, LIMITS).await;
        }
        if let Some(private) = self.private.as_ref().filter(|_| origin.https && token.is_some()) {
            match Client::fetch(private, origin, request, token, LIMITS).await {
                Err(SendError::Misconfigured(_)) => {}
                outcome => return outcome,
            }
        }
        Client::fetch(&self.connector, origin, request, None, LIMITS).await
    }
}

async fn read_token(file: Option<PathBuf>) -> Result<Option<Secret>, Error> {
    let Some(file) = file else { return Ok(None) };
    let text = blocking(move || read_text(&file).map_err(io::Error::other)).await;
    let text = text.map_err(|error| Error::TokenFile(error.to_string()))?;
    Ok(Some(text.trim().into()))
}
