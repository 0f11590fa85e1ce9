//! `demo` and `sandbox`: the commands that need no account.

use std::path::Path;

use super::args::SandboxArgs;
use super::serve::{self, Signals};
use super::{say, showcase};
use crate::app::{Error, contact};
use crate::base::clock::secs;
use crate::config::{Config, Sources, variable_for};
use crate::sandbox::{Host, Options, Sandbox};
use crate::telemetry::log;

const SIMULATION: &str = "This is a SIMULATION of Wikimedia Enterprise with invented content. \
    Nothing reaches the real service.";
/// The demo's own folder within the download cache's.
const CACHE_FOLDER: &str = "wme-proxy-demo";

pub async fn demo(mut sources: Sources) -> Result<(), Error> {
    let sandbox = Sandbox::start(lifelike()).await?;
    // A real account's secrets, store and cached downloads stay untouched.
    sources.overrides.extend(settings(&sandbox).map(|(key, value)| (key, Some(value))));
    let unset = [
        "account.refresh_token",
        "state.redis_url",
        "state.redis_ca_file",
        "state.key",
        "cache.redis_url",
        "cache.redis_ca_file",
        "downloads.cache_url",
    ];
    sources.overrides.extend(unset.map(|key| (key, None)));
    sources.overrides.push(("server.allow_anonymous", Some("true".to_owned())));
    sources.example_clients = showcase::clients();
    let mut config = Config::load(&sources)?;
    let store_dir = config.state.dir.join("demo");
    config.state.store_dir = store_dir.clone();
    let cache_dir = config.downloads.cache_dir.as_ref().unwrap_or(&store_dir).join(CACHE_FOLDER);
    config.downloads.cache_dir = config.downloads.follows_redirects().then(|| cache_dir.clone());
    let token = match config.admin.token {
        Some(_) => "admin.token".to_owned(),
        None => format!("the token in {}", config.state.dir.join(contact::TOKEN_FILE).display()),
    };
    let is_open = config.clients.is_empty();
    let is_plain = config.server.listener.identity.is_none();

    let signals = Signals::new()?;
    let app = serve::start(sources, config).await?;
    let url = app.service_url();
    if is_open && is_plain {
        let _ = tokio::time::timeout(secs(10), showcase::make_traffic(&url)).await;
    }
    log::flush();
    let callers = match is_open {
        true => showcase::introduction(),
        false => "The settings define clients, so add -H 'Authorization: Bearer KEY'.".to_owned(),
    };
    let program = program();
    let admin = app.admin_url();
    let password = Sandbox::PASSWORD;
    say(format_args!(
        "\n{SIMULATION}\n
In another terminal, try:
  curl {url}/v2/articles/Earth
  curl -N '{url}/v2/articles?fields=name&fields=event.*'
  curl {url}/v2/snapshots/enwiki_namespace_0/download | tar tvz
  {program} admin status
  {program} admin usage
  {program} admin token-revoke

{callers}
The status page is at {admin}/admin/ and asks for {token}.
The simulated account's password is {password}. Ctrl-C stops the demo.\n"
    ));
    let outcome = signals.steer(app).await;
    let _ = std::fs::remove_dir_all(cache_dir);
    let _ = std::fs::remove_dir_all(store_dir);
    outcome
}

fn lifelike() -> Options {
    Options { live: true, history: true, throttled: true, ..Options::default() }
}

/// This program as it was started, since under `cargo run` it is not on the `PATH`.
fn program() -> String {
    let started_as = std::env::args_os().next().unwrap_or_else(|| "wme-proxy".into());
    Path::new(&started_as).display().to_string()
}

pub async fn sandbox(args: SandboxArgs) -> Result<(), Error> {
    let mut signals = Signals::new()?;
    let options = Options {
        listen: args.listen,
        token_life: args.token_life,
        file_size: args.file_size.map(|size| size.as_u64()),
        ..lifelike()
    };
    let sandbox = Sandbox::start(options).await.map_err(|error| {
        Error::Other(format!(
            "cannot listen on {} and the next three ports: {error}; choose others with --listen",
            args.listen
        ))
    })?;
    if args.challenge {
        sandbox.require_new_password();
    }
    say(format_args!("# {SIMULATION}\n# Point a proxy at it with:"));
    for (key, value) in settings(&sandbox) {
        say(format_args!("export {}={value}", variable_for(key)));
    }
    let (auth, code) = (sandbox.url(Host::Auth), Sandbox::CODE);
    say(format_args!(
        "# The code that a password reset would e-mail is {code}. What it has served: {auth}/sandbox/counters\n\
         # The articles that a wiki has now, with their revisions: {auth}/sandbox/wikis/enwiki"
    ));
    signals.stop().await;
    Ok(())
}

fn settings(sandbox: &Sandbox) -> [(&'static str, String); 5] {
    [
        ("account.username", Sandbox::USERNAME.to_owned()),
        ("account.password", Sandbox::PASSWORD.to_owned()),
        ("upstream.auth_url", sandbox.url(Host::Auth)),
        ("upstream.api_url", sandbox.url(Host::Api)),
        ("upstream.realtime_url", sandbox.url(Host::Realtime)),
    ]
}
