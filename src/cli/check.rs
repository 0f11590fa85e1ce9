//! `check`: the settings, and with `--online` the way to each host.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use http::uri::PathAndQuery;
use serde::de::IgnoredAny;

use super::guest::{self, Guest};
use super::say;
use crate::app::Error;
use crate::base::Origin;
use crate::base::clock::{Clock, Time, secs};
use crate::config::{self, Config, Issuer, KeySource, Sources};
use crate::download;
use crate::identity::Fetcher;
use crate::net::{Pool, SendError, Timeouts, UpstreamRequest};
use crate::redis::{RedisKeyspace, try_commands};
use crate::shared::Sharing;
use crate::store::{Document, Envelope, Role, Store};
use crate::telemetry::traces::{Collector, Traces};
use crate::token::{Token, Tokens, Unavailable};

/// The realtime host says nothing until it has an event, but refuses at once.
const SILENCE: Duration = secs(3);
const PLAN_LACKS_API: &str = "reached, but the account's plan lacks this API, or the URL is wrong";

pub async fn check(sources: &Sources, online: bool) -> Result<(), Error> {
    let config = Config::load(sources)?;
    let store = Store::open(&config, Role::Guest)?;
    let sharing = Sharing::open(&config, store.shared(), &Clock::default())?;
    check_key(&store, &config).await?;
    config.listing.lines.iter().for_each(say);
    say(format_args!(
        "\n# The settings are valid. State goes to {}.",
        store.place(Document::Account)
    ));
    let upstream = &config.upstream;
    for line in upstream.egress.describe(&upstream.origins()) {
        say(format_args!("# {line}"));
    }
    let traces = Traces::read(&sources.env);
    if let Ok(Some(traces)) = &traces {
        say(format_args!("# Traces go to {}.", traces.origin));
    }
    for warning in
        config.warnings.iter().cloned().chain(traces.as_ref().err().map(ToString::to_string))
    {
        say(format_args!("# Warning: {warning}"));
    }
    if !online {
        return Ok(());
    }

    let clock = Clock::default();
    let started = clock.now();
    let Guest { connector, auth, tokens } = Guest::connect(&config, &store, clock).await?;
    let pool = |origin: &Origin, response| {
        Pool::new(origin.clone(), connector.clone(), Some(Timeouts { response, idle: response }))
    };
    let api =
        reach(&tokens, &pool(&upstream.api_url, upstream.response_timeout.0), "/v2/codes").await;
    let realtime =
        match reach(&tokens, &pool(&upstream.realtime_url, SILENCE), "/v2/articles").await {
            Err(Miss::Silent) => Ok("connected; no event yet"),
            outcome => outcome,
        };
    let api = match (api, &realtime) {
        (Ok(PLAN_LACKS_API), Ok(PLAN_LACKS_API)) => {
            Err(Miss::Failed("every host answers 403; check the account's plan".into()))
        }
        (api, _) => api,
    };
    let account = match tokens.access_token() {
        // This route is not documented, so any answer shows that the host is there.
        Some(token) => auth.quotas(&token).await.map(drop).or_else(|error| {
            error.refusal().map(drop).ok_or_else(|| Miss::Failed(error.to_string()))
        }),
        None => Err(tokens.unavailable().into()),
    };
    tokens.settle().await;
    let stored = works(store.error(), store.shared().as_ref(), &config).await;

    let mut results = vec![
        ("state".to_owned(), stored),
        (upstream.auth_url.to_string(), account.map(|()| token_note(&tokens, started))),
        (upstream.api_url.to_string(), api),
        (upstream.realtime_url.to_string(), realtime),
    ];
    results.extend(shared_caches(&sharing, &config).await);
    if let Some(outcome) = download::check_cache_dir(&config).await {
        results.push(("downloads.cache_dir".to_owned(), outcome.map_err(Miss::Failed)));
    }
    for issuer in &config.issuers {
        results.push((format!("issuers.{}", issuer.name), keys_of(issuer, &config).await));
    }
    for (what, result) in &results {
        match result {
            Ok(note) => say(format_args!("# ok      {what}: {note}")),
            Err(Miss::Silent) => say(format_args!("# FAILED  {what}: {}", SendError::Timeout)),
            Err(Miss::Failed(why)) => say(format_args!("# FAILED  {what}: {why}")),
        }
    }
    // Only a warning, as the variables may be set for every program and the proxy serves without traces.
    if let Ok(Some(traces)) = &traces {
        match try_collector(traces, &config).await {
            Ok(()) => say("# ok      traces: the collector answers"),
            Err(why) => say(format_args!("# warning traces: {why}")),
        }
    }
    for warning in tokens.status().warnings.into_iter().chain(store.warning(Role::Guest)) {
        say(format_args!("# warning {warning}"));
    }
    if let Some(warning) = guest::ownership_warning(&config) {
        say(format_args!("# warning {warning}"));
    }
    if results.iter().any(|(_, result)| result.is_err()) {
        return Err(Error::Other(
            "the online check failed; see the lines marked FAILED".to_owned(),
        ));
    }
    Ok(())
}

/// The proxy does not start if `state.key` does not open the record. Only `--online` asks Redis.
async fn check_key(store: &Store, config: &Config) -> Result<(), config::Error> {
    let record = if store.is_remote() { None } else { store.read().await.ok().flatten() };
    match record.map(|record| Envelope::new(config).open::<IgnoredAny>(&record)) {
        Some(Err(why)) if why.is_wrong_key() => {
            Err(config::Error(format!("{} {why}", store.place(Document::Account))))
        }
        _ => Ok(()),
    }
}

enum Miss {
    Silent,
    Failed(String),
}

/// A stored token spares a login, so a wrong password would not show until that token runs out.
fn token_note(tokens: &Tokens, started: Time) -> &'static str {
    if tokens.refresh_token_issued_at().is_some_and(|at| at < started) && tokens.status().can_log_in
    {
        "the account has a stored token, so the password was not tried; with the proxy running, \
         give it to `wme-proxy admin login --password`"
    } else {
        "the account has a token"
    }
}

/// A command that Redis refuses explains an `error` best.
async fn works(
    error: Option<String>,
    redis: Option<&RedisKeyspace>,
    config: &Config,
) -> Result<&'static str, Miss> {
    if let Some(redis) = redis {
        try_commands(redis, config).await.map_err(|error| Miss::Failed(error.to_string()))?;
    }
    error.map_or(Ok("works"), |error| Err(Miss::Failed(error)))
}

async fn shared_caches(
    sharing: &Sharing,
    config: &Config,
) -> Vec<(String, Result<&'static str, Miss>)> {
    let mut results = Vec::new();
    if let Some(redis) = &sharing.cache {
        sharing.connect().await;
        let outcome = works(redis.error(), Some(&redis.shared), config).await;
        results.push(("cache.redis_url".to_owned(), outcome));
    }
    if let Some(bucket) = &sharing.downloads {
        bucket.probe_as_guest().await;
        results.push(("downloads.cache_url".to_owned(), works(bucket.error(), None, config).await));
    }
    results
}

async fn keys_of(issuer: &Issuer, config: &Config) -> Result<&'static str, Miss> {
    let KeySource::Discovery(discovery) = &issuer.keys else { return Ok("has its keys in a file") };
    let fetcher = Fetcher::new(issuer, discovery, &config.upstream.egress);
    let keys = fetcher.map_err(|error| Miss::Failed(error.to_string()))?.fetch().await;
    keys.map(|_| "publishes its keys").map_err(|error| Miss::Failed(error.to_string()))
}

async fn try_collector(traces: &Traces, config: &Config) -> Result<(), Box<dyn std::error::Error>> {
    Collector::new(traces, &config.upstream.egress)?.send(&Bytes::new()).await?;
    Ok(())
}

/// Neither path counts against a quota.
async fn reach(
    tokens: &Tokens,
    pool: &Arc<Pool>,
    path: &'static str,
) -> Result<&'static str, Miss> {
    let request = UpstreamRequest::new(Method::GET, PathAndQuery::from_static(path));
    let ask = async |token: &Token| match pool.send(&request, Some(&token.header)).await {
        Ok(response) => Ok(response.status().as_u16()),
        Err(SendError::Timeout) => Err(Miss::Silent),
        Err(error) => Err(Miss::Failed(error.to_string())),
    };
    let token = tokens
        .get()
        .await
        .map_err(|_| Miss::Failed("not tried, as there is no token".to_owned()))?;
    let mut status = ask(&token).await?;
    if status == 401 {
        status = ask(&*tokens.replace(&token).await?).await?;
    }
    match status {
        200 => Ok("accepts the token"),
        403 => Ok(PLAN_LACKS_API),
        status => Err(Miss::Failed(format!("answered {status}; check the URL and the account"))),
    }
}

impl From<Unavailable> for Miss {
    fn from(unavailable: Unavailable) -> Self {
        Self::Failed(guest::explain(unavailable))
    }
}
