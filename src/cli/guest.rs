//! How the checks get a token beside a running proxy.

use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use rustix::process::geteuid;

use crate::app::Error;
use crate::base::clock::Clock;
use crate::config::Config;
use crate::net::Connector;
use crate::store::{Envelope, Role, Store};
use crate::telemetry::Metrics;
use crate::token::{self, Tokens, Unavailable};
use crate::upstream::Failure;
use crate::wme::AuthClient;

/// A keeper on the real store, so that a stored token spares a login and a new one is kept.
pub struct Guest {
    pub connector: Arc<Connector>,
    pub auth: AuthClient,
    pub tokens: Arc<Tokens>,
}

impl Guest {
    pub async fn connect(config: &Config, store: &Arc<Store>, clock: Clock) -> Result<Self, Error> {
        let connector = config.upstream.connector()?;
        let auth = config.auth_client(connector.clone());
        tokio::spawn(store.clone().health_check());
        store.first_attempt().await;
        let (tokens, keeper) = token::start(token::Parts {
            account: config.account.clone(),
            envelope: Envelope::new(config),
            store: store.clone(),
            auth: Arc::new(auth.clone()),
            metrics: Metrics::new(),
            clock,
            role: Role::Guest,
        })
        .await?;
        tokio::spawn(keeper);
        Ok(Self { connector, auth, tokens })
    }
}

/// Why there is no token. The advice is written for a running proxy, but a check may have none.
pub fn explain(unavailable: Unavailable) -> String {
    let mut message = Failure::from(unavailable).message;
    if message.contains("`wme-proxy admin") {
        message += " That needs a running proxy: if there is none, first start `wme-proxy` with \
            these settings in another terminal.";
    }
    message
}

pub fn ownership_warning(config: &Config) -> Option<String> {
    let dir = &config.state.store_dir;
    let is_roots = dir.metadata().is_ok_and(|folder| folder.uid() == 0);
    (is_roots && geteuid().is_root() && config.state.redis_url.is_none()).then(|| {
        format!(
            "{} belongs to root, as does any file that this check made in it. If the proxy runs as \
             another user, give them to that user",
            dir.display()
        )
    })
}
