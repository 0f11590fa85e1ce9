//! Finds a running proxy's admin port and talks to it.

use std::io::Write;
use std::sync::Arc;

use http::Method;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme, crypto};
use serde_json::Value;

use super::say;
use crate::app::{Error, contact};
use crate::clock::secs;
use crate::config::{self, Local, Origin, Secret, Sources};
use crate::net::{root_cause, tls};
use crate::telemetry::log;

pub struct AdminPort {
    origin: Origin,
    http: reqwest::Client,
    local: Local,
}

impl AdminPort {
    pub fn find(sources: &Sources, url: Option<&str>) -> Result<Self, Error> {
        let local = Local::load(sources)?;
        if let Some(fault) = &local.fault {
            let fault = log::printable(&fault.0);
            let _ = writeln!(std::io::stderr(), "wme-proxy: warning: {fault} (carrying on)");
        }
        let given =
            url.map(|url| config::origin(url.trim_end_matches('/').trim_end_matches("/admin")));
        let given = given.transpose().map_err(|rule| config::Error(format!("--url {rule}")))?;
        let mut tls = tls::client(&[])?;
        if let Some(certificate) = local.certificate.clone().filter(|_| given.is_none()) {
            tls.dangerous().set_certificate_verifier(Arc::new(Pinned(certificate)));
        }
        let origin = given
            .or(local.configured.clone())
            .or_else(|| contact::stored_url(&local.state_dir))
            .unwrap_or(local.default.clone());
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none());
        let http = client
            .connect_timeout(secs(5))
            .build()
            .map_err(|error| Error::Other(root_cause(&error)))?;
        Ok(Self { origin, http, local })
    }

    pub async fn health(&self) -> Result<(), Error> {
        let reply =
            self.send(self.http.get(format!("{}/readyz", self.origin)).timeout(secs(5))).await?;
        reply.map_err(|refusal| refusal_to_error(&refusal))?;
        say("ready");
        Ok(())
    }

    pub fn token(&self) -> Result<Secret, Error> {
        let configured =
            self.local.token.as_ref().map_err(|error| config::Error(error.0.clone()))?;
        configured.clone().map_or_else(|| contact::stored_token(&self.local.state_dir), Ok).map_err(|cause| {
            let cure = "Run this as the proxy's user with its settings, or set WME_PROXY__ADMIN__TOKEN";
            config::Error(format!("no admin token was found ({cause}). {cure}")).into()
        })
    }

    /// The inner error is the proxy's JSON refusal.
    pub async fn call(
        &self,
        token: &Secret,
        method: Method,
        route: &str,
        body: Value,
    ) -> Result<Result<Value, Value>, Error> {
        let request = self
            .http
            .request(method, format!("{}/admin/{route}", self.origin))
            .bearer_auth(token.expose());
        // A flow may make several calls upstream, each of up to 30 s.
        self.send(request.timeout(secs(300)).body(if body.is_null() {
            String::new()
        } else {
            body.to_string()
        }))
        .await
    }

    async fn send(&self, request: reqwest::RequestBuilder) -> Result<Result<Value, Value>, Error> {
        let origin = &self.origin;
        let failed = |error: reqwest::Error| match error.is_connect() {
            true => Error::Other(format!(
                "cannot reach the proxy at {origin}: {}; start it, or check admin.listen and admin.tls",
                root_cause(&error)
            )),
            false => Error::Other(format!(
                "no answer from {origin}: {}; `wme-proxy admin status` shows what happened",
                root_cause(&error)
            )),
        };
        let response = request.send().await.map_err(failed)?;
        let succeeded = response.status().is_success();
        let reply = serde_json::from_slice(&response.bytes().await.map_err(failed)?);
        let reply = reply.map_err(|_| {
            Error::Other(format!("{origin} is not a wme-proxy admin port; check admin.listen"))
        })?;
        Ok(if succeeded { Ok(reply) } else { Err(reply) })
    }
}

pub fn refusal_to_error(refusal: &Value) -> Error {
    Error::Other(format!(
        "{} ({})",
        refusal["message"].as_str().unwrap_or("refused"),
        refusal["status"]
    ))
}

/// Accepts exactly the certificate in the proxy's own settings, which seldom names 127.0.0.1.
#[derive(Debug)]
struct Pinned(CertificateDer<'static>);

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let other = || {
            rustls::Error::General(
                "its certificate is not the one in admin.tls.cert_file".to_owned(),
            )
        };
        (*certificate == self.0).then(ServerCertVerified::assertion).ok_or_else(other)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(
            message,
            certificate,
            signed,
            &tls::provider().signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(
            message,
            certificate,
            signed,
            &tls::provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        tls::provider().signature_verification_algorithms.supported_schemes()
    }
}
