//! `demo` and `sandbox`: the commands that need no account.

use http::{HeaderValue, Method, header};

use super::args::SandboxArgs;
use super::say;
use super::serve::{self, Signals};
use crate::app::{Error, contact};
use crate::clock::secs;
use crate::config::{self, Config, Sources};
use crate::net::{Allowance, Connector, Outbound, tls};
use crate::sandbox::{Host, Options, Sandbox};
use crate::telemetry::log;

const SIMULATION: &str = "This is a SIMULATION of Wikimedia Enterprise with invented content. Nothing reaches the real service.";
const SNAPSHOT: &str = "/v2/snapshots/enwiki_namespace_0";

pub async fn demo(mut sources: Sources) -> Result<(), Error> {
    let sandbox =
        Sandbox::start(Options { live: true, throttled: true, ..Options::default() }).await?;
    // A real account's secrets, store and download cache stay untouched.
    sources.overrides.extend(settings(&sandbox).map(|(key, value)| (key, Some(value))));
    let unset = [
        "account.refresh_token",
        "state.redis_url",
        "state.redis_ca_file",
        "state.key",
        "cache.redis_url",
        "cache.redis_ca_file",
        "downloads.cache_dir",
        "downloads.cache_url",
    ];
    sources.overrides.extend(unset.map(|key| (key, None)));
    sources.overrides.push(("server.allow_anonymous", Some("true".to_owned())));
    let mut config = Config::load(&sources)?;
    let store_dir = config.state.dir.join("demo");
    config.state.store_dir = store_dir.clone();
    let token = match config.admin.token {
        Some(_) => "admin.token".to_owned(),
        None => format!("the token in {}", config.state.dir.join(contact::TOKEN_FILE).display()),
    };
    let open = config.clients.is_empty() && config.server.listener.identity.is_none();

    let signals = Signals::new()?;
    let app = serve::start(sources, config).await?;
    let (url, admin, password) = (app.service_url(), app.admin_url(), Sandbox::PASSWORD);
    if open {
        let _ = tokio::time::timeout(secs(3), make_traffic(&url)).await;
    }
    log::flush();
    say(format_args!(
        "\n{SIMULATION}\n
In another terminal, try:
  curl {url}/v2/articles/Earth
  curl -N '{url}/v2/articles?fields=name&fields=event.*'
  curl -o snapshot.bin {url}{SNAPSHOT}/download
  wme-proxy admin status
  wme-proxy admin token-revoke
  wme-proxy admin usage

The status page is at {admin}/admin/ and asks for {token}.
The simulated account's password is {password}. Ctrl-C stops the demo.\n"
    ));
    signals.steer(app).await;
    let _ = std::fs::remove_dir_all(store_dir);
    Ok(())
}

pub async fn sandbox(args: SandboxArgs) -> Result<(), Error> {
    let mut signals = Signals::new()?;
    let options = Options {
        listen: args.listen,
        token_life: args.token_life,
        file_size: args.file_size.as_u64(),
        live: true,
        throttled: true,
        tls: None,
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
        say(format_args!("export WME_PROXY__{}={value}", key.to_uppercase().replace('.', "__")));
    }
    let (auth, code) = (sandbox.url(Host::Auth), Sandbox::CODE);
    say(format_args!(
        "# The code that a password reset would e-mail is {code}. What it has served: {auth}/sandbox/counters"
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

/// Gives the status page something to show: lookups, cache hits, and ranges that share a link.
async fn make_traffic(url: &str) -> Result<(), Box<dyn std::error::Error>> {
    let origin = config::origin(url)?;
    let connector = Connector::direct(tls::client(&[])?, secs(3));
    let allowance = Allowance { time: secs(3), bytes: 4 << 20 };
    for path in [
        "projects",
        "projects",
        "projects",
        "articles/Moon",
        "articles/AC/DC",
        "structured-contents/Mars",
    ] {
        let request = Outbound::new(Method::GET, format!("/v2/{path}").parse()?);
        connector.fetch(&origin, &request, None, allowance).await?;
    }
    for range in ["bytes=0-499999", "bytes=500000-999999"] {
        let target = format!("{SNAPSHOT}/chunks/0/download");
        let mut request = Outbound::new(Method::GET, target.parse()?);
        request.headers.insert(header::RANGE, HeaderValue::from_static(range));
        connector.fetch(&origin, &request, None, allowance).await?;
    }
    Ok(())
}
