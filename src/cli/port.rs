//! Finds a running proxy's admin port and talks to it.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use http::uri::PathAndQuery;
use http::{HeaderMap, Method};
use serde_json::Value;

use super::pinned::Pinned;
use super::say;
use crate::app::Error;
use crate::app::contact::{self, Port, Running};
use crate::base::clock::secs;
use crate::base::{Origin, Secret, printable};
use crate::config;
use crate::config::{Local, Sources};
use crate::net::{Client, Connector, Limits, SendError, UpstreamRequest, tls};

const CONNECT_TIMEOUT: Duration = secs(5);
const MAX_REPLY: usize = 64 << 20;

/// The admin port of a running proxy, as a command reaches it.
pub struct AdminPort {
    origin: Origin,
    connector: Connector,
    local: Local,
    choice: Choice,
}

/// How a port was found.
enum Choice {
    ByUrl,
    BySettings,
    /// The proxies at these addresses fit the settings equally well, and may be of different accounts.
    Among(Vec<String>),
}

impl AdminPort {
    pub async fn find(sources: &Sources, url: Option<&str>) -> Result<Self, Error> {
        Self::find_with(Local::load(sources)?, sources, url).await
    }

    /// Finds the port even if the settings file cannot be read. Asking a proxy for its health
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
        let (port, choice) = match url {
            Some(url) => {
                let origin = Origin::parse(url.trim_end_matches('/').trim_end_matches("/admin"));
                let origin = origin.map_err(|rule| config::Error(format!("--url {rule}")))?;
                (Port { origin, certificate: None }, Choice::ByUrl)
            }
            None => running_port(&local, sources).await,
        };
        Ok(Self {
            connector: connector(&port, CONNECT_TIMEOUT)?,
            origin: port.origin,
            local,
            choice,
        })
    }

    /// Makes sure that this is the proxy that was meant, and says which it is. One that runs as another
    /// account than the settings have may only be looked at.
    pub async fn identify(
        &self,
        token: &Secret,
        only_looks: bool,
    ) -> Result<Result<String, Value>, Error> {
        let Self { origin, local: Local { username: meant, state_dir, .. }, .. } = self;
        let cure = "choose one with --config, WME_USERNAME or --url";
        if let Choice::Among(origins) = &self.choice {
            let (dir, origins) = (state_dir.display(), origins.join(" and "));
            return Err(config::Error(format!(
                "several accounts' proxies use {dir}, at {origins}; {cure}"
            ))
            .into());
        }
        let status =
            match self.call(token, Method::GET, "status", HeaderMap::new(), Value::Null).await? {
                Ok(status) => status,
                Err(refusal) => return Ok(Err(refusal)),
            };
        let username = status["username"].as_str().ok_or_else(|| self.is_no_admin_port())?;
        let is_another = !meant.is_empty() && meant != username;
        if is_another && !only_looks && matches!(self.choice, Choice::BySettings) {
            return Err(config::Error(format!(
                "the settings are of the account {meant}, but the proxy at {origin} runs as {username}; \
                 if you mean that one, add --url {origin}"
            ))
            .into());
        }
        Ok(Ok(printable(&format!("account {username} at {origin}"))))
    }

    pub async fn health(&self) -> Result<(), Error> {
        let request = UpstreamRequest::new(Method::GET, PathAndQuery::from_static("/readyz"));
        let reply = self.send(&request, None, secs(5)).await?;
        reply.map_err(|refusal| refusal_to_error(&refusal))?;
        say("ready");
        Ok(())
    }

    pub fn token(&self) -> Result<Secret, Error> {
        let configured =
            self.local.token.as_ref().map_err(|error| config::Error(error.0.clone()))?;
        configured.clone().map_or_else(|| contact::stored_token(&self.local.state_dir), Ok).map_err(|cause| {
            let cure = "Run this with the proxy's settings, as its user or with sudo, or set WME_PROXY__ADMIN__TOKEN";
            config::Error(format!("no admin token was found ({cause}). {cure}")).into()
        })
    }

    /// The inner error is the proxy's JSON refusal.
    pub async fn call(
        &self,
        token: &Secret,
        method: Method,
        route: &str,
        headers: HeaderMap,
        body: Value,
    ) -> Result<Result<Value, Value>, Error> {
        let target = format!("/admin/{route}").parse();
        let target = target.map_err(|_| Error::Other(format!("{route} is not a route")))?;
        let mut request = UpstreamRequest { headers, ..UpstreamRequest::new(method, target) };
        if !body.is_null() {
            request.body = body.to_string().into();
        }
        // A flow may make several calls upstream, each of up to 30 s.
        self.send(&request, Some(token.expose()), secs(300)).await
    }

    async fn send(
        &self,
        request: &UpstreamRequest,
        token: Option<&str>,
        time: Duration,
    ) -> Result<Result<Value, Value>, Error> {
        let origin = &self.origin;
        let limits = Limits { time, bytes: MAX_REPLY };
        let response = Client::fetch(&self.connector, origin, request, token, limits).await;
        let response = response.map_err(|error| explain(origin, error))?;
        let succeeded = response.status().is_success();
        match serde_json::from_slice::<Value>(response.body()) {
            Ok(reply) if succeeded => Ok(Ok(reply)),
            Ok(refusal) if refusal["message"].is_string() => Ok(Err(refusal)),
            _ => Err(self.is_no_admin_port()),
        }
    }

    fn is_no_admin_port(&self) -> Error {
        Error::Other(format!("{} is not a wme-proxy admin port; check admin.listen", self.origin))
    }
}

/// The port of the running proxy that fits the settings best, or else the one that they lead to. Being
/// of their account counts most, and then having been started from them.
async fn running_port(local: &Local, sources: &Sources) -> (Port, Choice) {
    let origin = local.configured.clone().or_else(|| contact::stored_url(&local.state_dir));
    let origin = origin.unwrap_or_else(|| local.default.clone());
    let configured = Port { origin, certificate: local.certificate.clone() };

    let mut running = contact::running(&local.state_dir, sources);
    running.retain(|it| {
        local.configured.is_none() || it.has_these_sources || it.port.origin == configured.origin
    });
    let of_the_account =
        |it: &Running| it.account_id.is_some() && it.account_id == local.account_id;
    let of_the_sources = |it: &Running| it.has_these_sources && sources.is_specific();
    let fit = |it: &Running| (of_the_account(it), of_the_sources(it));
    let best = running.iter().map(fit).max();
    running.retain(|it| Some(fit(it)) == best);
    let may_differ =
        |pair: &[Running]| pair[0].account_id.is_none() || pair[0].account_id != pair[1].account_id;
    if running.windows(2).any(may_differ) {
        let origins = running.iter().map(|it| it.port.origin.to_string()).collect();
        return (configured, Choice::Among(origins));
    }
    let port = match running
        .into_iter()
        .max_by_key(|it| (it.has_these_sources, it.port == configured))
    {
        Some(Running { port, .. }) if port != configured && answers(&port).await => {
            if local.fault.is_none() && local.configured.is_some() {
                warn(
                    "the proxy runs with another admin.listen or admin.tls than the settings have",
                );
            }
            port
        }
        _ => configured,
    };
    (port, Choice::BySettings)
}

async fn answers(port: &Port) -> bool {
    let Ok(connector) = connector(port, secs(2)) else { return false };
    let request = UpstreamRequest::new(Method::GET, PathAndQuery::from_static("/healthz"));
    let limits = Limits { time: secs(2), bytes: MAX_REPLY };
    let reply = Client::fetch(&connector, &port.origin, &request, None, limits).await;
    reply.is_ok_and(|reply| reply.status().is_success())
}

fn connector(port: &Port, timeout: Duration) -> Result<Connector, Error> {
    let mut tls = tls::client(&[])?;
    if let Some(certificate) = port.certificate.clone() {
        tls.dangerous().set_certificate_verifier(Arc::new(Pinned(certificate)));
    }
    Ok(Connector::direct(tls, timeout))
}

/// The errors' own words name the upstream's timeouts, which do not apply here.
fn explain(origin: &Origin, error: SendError) -> Error {
    let cause = match &error {
        SendError::Misconfigured(why) => {
            return Error::Other(format!("cannot reach the proxy at {origin}: {why}"));
        }
        SendError::Connect(cause) | SendError::Broken(cause) | SendError::Unread(cause) => cause,
        SendError::ConnectTimeout
        | SendError::ProxyTimeout(_)
        | SendError::Unacknowledged
        | SendError::Timeout => "it timed out",
    };
    Error::Other(if error.may_have_arrived() {
        format!("no answer from {origin}: {cause}; `wme-proxy admin status` shows what happened")
    } else {
        format!(
            "cannot reach the proxy at {origin}: {cause}; \
             start it, or check admin.listen and admin.tls"
        )
    })
}

pub fn refusal_to_error(refusal: &Value) -> Error {
    Error::Other(format!(
        "{} ({})",
        refusal["message"].as_str().unwrap_or("refused"),
        refusal["status"]
    ))
}

fn warn(message: &str) {
    let message = printable(message);
    let _ = writeln!(std::io::stderr(), "wme-proxy: warning: {message} (carrying on)");
}
