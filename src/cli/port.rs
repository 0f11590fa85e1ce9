//! Finds a running proxy's admin port and talks to it.

use std::io::Write;
use std::sync::Arc;

use http::Method;
use serde_json::Value;

use super::pinned::Pinned;
use super::say;
use crate::app::Error;
use crate::app::contact::{self, Port};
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
    pub async fn find(sources: &Sources, url: Option<&str>) -> Result<Self, Error> {
        Self::find_with(Local::load(sources)?, sources, url).await
    }

    /// The same without the settings file, if that cannot be read. Asking a proxy for its health
    /// does no harm even if it is the wrong one.
    pub async fn find_any(sources: Sources) -> Result<Self, Error> {
        match Local::load(&sources) {
            Ok(local) => Self::find_with(local, &sources, None).await,
            Err(fault) => {
                warn(&fault.0);
                Self::find(&Sources { file: None, ..sources }, None).await
            }
        }
    }

    async fn find_with(local: Local, sources: &Sources, url: Option<&str>) -> Result<Self, Error> {
        if let Some(fault) = &local.fault {
            warn(&fault.0);
        }
        let port = match url {
            Some(url) => {
                let origin = config::origin(url.trim_end_matches('/').trim_end_matches("/admin"));
                let origin = origin.map_err(|rule| config::Error(format!("--url {rule}")))?;
                Port { origin, certificate: None }
            }
            None => running_port(&local, sources).await,
        };
        Ok(Self { http: client(&port)?, origin: port.origin, local })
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

/// The port in the settings, unless the proxy that was started from them still answers at another.
async fn running_port(local: &Local, sources: &Sources) -> Port {
    let origin = local.configured.clone().or_else(|| contact::stored_url(&local.state_dir));
    let origin = origin.unwrap_or_else(|| local.default.clone());
    let configured = Port { origin, certificate: local.certificate.clone() };
    match contact::stored_port(&local.state_dir, sources) {
        Some(stored) if stored != configured && answers(&stored).await => {
            if local.fault.is_none() && local.configured.is_some() {
                warn(
                    "the proxy runs with another admin.listen or admin.tls than the settings have",
                );
            }
            stored
        }
        _ => configured,
    }
}

async fn answers(port: &Port) -> bool {
    let Ok(http) = client(port) else { return false };
    let reply = http.get(format!("{}/healthz", port.origin)).timeout(secs(2)).send().await;
    reply.is_ok_and(|reply| reply.status().is_success())
}

fn client(port: &Port) -> Result<reqwest::Client, Error> {
    let mut tls = tls::client(&[])?;
    if let Some(certificate) = port.certificate.clone() {
        tls.dangerous().set_certificate_verifier(Arc::new(Pinned(certificate)));
    }
    reqwest::Client::builder()
        .tls_backend_preconfigured(tls)
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(secs(5))
        .build()
        .map_err(|error| Error::Other(root_cause(&error)))
}

pub fn refusal_to_error(refusal: &Value) -> Error {
    Error::Other(format!(
        "{} ({})",
        refusal["message"].as_str().unwrap_or("refused"),
        refusal["status"]
    ))
}

fn warn(message: &str) {
    let message = log::printable(message);
    let _ = writeln!(std::io::stderr(), "wme-proxy: warning: {message} (carrying on)");
}
