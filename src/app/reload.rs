//! Applies changed settings while running.
//!
//! Files are polled rather than watched: Kubernetes swaps a symlink above them, and network file
//! systems send no events.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tracing::{error, info, warn};

use super::{Running, contact};
use crate::base::blocking;
use crate::config::{self, Config, Listener, Sources, Stamp, keys};
use crate::net::Server;
use crate::shared::CacheRedis;
use crate::telemetry::log;

const POLL: Duration = Duration::from_millis(400);

pub struct Reloader {
    sources: Sources,
    running: Arc<Running>,
    /// Weak, so that the files go with the app and not whenever this task ends.
    contact: Weak<contact::Published>,
    /// What the process started with, which is what settings that need a restart still are.
    first: Arc<Config>,
    error: Option<String>,
}

impl Reloader {
    pub(super) fn new(
        sources: Sources,
        running: Arc<Running>,
        contact: &Arc<contact::Published>,
    ) -> Self {
        let first = running.config.load_full();
        Self { sources, running, contact: Arc::downgrade(contact), first, error: None }
    }

    pub async fn run(mut self, asked: Arc<Notify>) {
        let mut previous = Vec::new();
        loop {
            let asked = tokio::time::timeout(POLL, asked.notified()).await.is_ok();
            let config = self.running.config.load_full();
            // As the files were before they were read, so that no later change is missed.
            let applied: Vec<_> = config.listing.files.iter().map(|(_, stamp)| *stamp).collect();
            let Ok(current) = blocking(move || Ok(stamps(&config))).await else { continue };
            // A file that is still being written gets another round. After a failure every round
            // tries, since the cure may be a file that the old settings do not name.
            let settled = std::mem::replace(&mut previous, current.clone()) == current;
            if asked || (settled && (current != applied || self.error.is_some())) {
                self.reload(asked).await;
            }
        }
    }

    async fn reload(&mut self, asked: bool) {
        let sources = self.sources.clone();
        let issuers = self.running.parts.issuers.clone();
        let old = self.running.config.load_full();
        let store = self.running.store.clone();
        let lookups = self.running.parts.sharing.cache.clone();
        let load = move || {
            let new = Config::read(&sources)?;
            if new.listing.is_file_empty && !old.listing.is_file_empty {
                let cure =
                    "the settings file is empty; to remove all settings, leave a comment in it";
                return Err(config::Error(cure.to_owned()));
            }
            // Connects to nothing. All settings must be sound before the first is applied.
            CacheRedis::open(&new)?;
            if store.is_remote() {
                // Without a key, what goes to Redis would no longer be sealed.
                let url = new.state.redis_url.as_ref().ok_or_else(|| {
                    config::Error("removing state.redis_url needs a restart".to_owned())
                })?;
                if (&new.state.redis_url, &new.state.redis_ca_file.0)
                    != (&old.state.redis_url, &old.state.redis_ca_file.0)
                {
                    store.configure(url, new.state.redis_ca_file.0.as_deref())?;
                }
            }
            if let Some((redis, url)) = lookups.as_ref().zip(new.cache.redis_url.as_ref())
                && (&new.cache.redis_url, &new.cache.redis_ca_file.0)
                    != (&old.cache.redis_url, &old.cache.redis_ca_file.0)
            {
                redis.configure(url, new.cache.redis_ca_file.0.as_deref())?;
            }
            issuers.configure(&new).map_err(|error| config::Error(error.to_string()))?;
            Ok(new)
        };
        let loaded = blocking(move || Ok(load()))
            .await
            .unwrap_or_else(|error| Err(config::Error(error.to_string())));
        let metrics = &self.running.parts.metrics;
        match loaded {
            Ok(config) => {
                let mended = self.error.take().is_some();
                if self.apply(config, asked || mended).await {
                    metrics.reload("ok");
                }
            }
            Err(config::Error(error)) if asked || self.error.as_ref() != Some(&error) => {
                metrics.reload("failed");
                error!(error, "the new settings are wrong; keeping the old ones");
                self.running
                    .admin
                    .set_notice(Some(format!("The changed settings were not applied: {error}")));
                self.error = Some(error);
            }
            Err(_) => {}
        }
    }

    /// False if there was nothing to do.
    async fn apply(&self, new: Config, always: bool) -> bool {
        let Running { config, store, parts, proxy, admin, service_port, admin_port } =
            &*self.running;
        let (old, new) = (config.load_full(), Arc::new(new));
        let changed = Vec::from_iter(old.listing.changed(&new.listing)).join(", ");
        if changed.is_empty() && old.warnings == new.warnings && !always {
            // For its files' stamps.
            config.store(new);
            return false;
        }
        let mut waiting = self.first.listing.changed(&new.listing);
        waiting.retain(|name| keys::find(name).is_some_and(|key| !key.reloads));
        waiting.extend(swap_certificate(service_port, &new.server.listener, "server.tls"));
        waiting.extend(swap_certificate(admin_port, &new.admin.listener, "admin.tls"));
        waiting.extend(
            (new.state.redis_url.is_some() && !store.is_remote()).then_some("state.redis_url"),
        );
        let is_switched = new.cache.redis_url.is_some() != parts.sharing.cache.is_some();
        waiting.extend(is_switched.then_some("cache.redis_url"));
        let waiting = Vec::from_iter(waiting).join(", ");

        parts.clients.configure(&new);
        proxy.configure(&new);
        service_port.set_idle_timeout(new.server.idle_timeout.0);
        admin_port.set_idle_timeout(new.server.idle_timeout.0);
        log::set_filter(&new.log.level);
        let token = (new.admin.token != old.admin.token).then(|| contact::admin_token(&new).ok());
        admin.configure(&new, token.flatten().as_ref());
        // Another account's password, tried on this one, would lock it.
        let same_account = (&new.account.username, &new.upstream.auth_url)
            == (&self.first.account.username, &self.first.upstream.auth_url);
        if same_account && (&new.account, &new.state.key) != (&old.account, &old.state.key) {
            parts.tokens.configure(new.account.clone(), new.state.key.clone()).await;
            parts.registry.set_key(new.state.key.clone()).await;
        }
        if let Some(contact) = self.contact.upgrade().filter(|_| admin_port.identity.is_some()) {
            let _ = blocking(move || contact.update()).await;
        }
        let unlinked = new.listing.unlinked_files();
        config.store(new);
        match unlinked {
            Some(files) => warn!(
                changed,
                files, "reloaded the settings, but not from these files' replacements"
            ),
            None => info!(changed, "reloaded the settings"),
        }
        if !waiting.is_empty() {
            warn!(settings = waiting, "these changes need a restart");
        }
        admin.set_notice(
            (!waiting.is_empty()).then(|| format!("These changes need a restart: {waiting}.")),
        );
        true
    }
}

/// Returns `name` if TLS was turned on or off, which needs a restart.
fn swap_certificate(
    server: &Server,
    settings: &Listener,
    name: &'static str,
) -> Option<&'static str> {
    if let Some((identity, new)) = server.identity.as_ref().zip(settings.identity.clone()) {
        identity.0.store(new);
    }
    (server.identity.is_some() != settings.identity.is_some()).then_some(name)
}

fn stamps(config: &Config) -> Vec<Stamp> {
    config.listing.files.iter().map(|(path, _)| Stamp::of(path)).collect()
}
