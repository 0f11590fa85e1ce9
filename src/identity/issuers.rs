//! The configured issuers, kept over reloads.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::task::JoinSet;

use super::issuer::Issuer;
use super::{Fetcher, Reason, refusal, verify};
use crate::base::clock::Clock;
use crate::base::{lock, vital};
use crate::config::{self, Config, KeySource};
use crate::net::Egress;
use crate::telemetry::Metrics;

/// All issuers, and the account of the tokens that were judged.
pub struct Issuers {
    running: Mutex<Vec<Arc<Running>>>,
    log: refusal::Log,
    metrics: Arc<Metrics>,
    pub(super) clock: Clock,
}

/// Dropping it ends the fetching.
struct Running {
    issuer: Arc<Issuer>,
    _task: JoinSet<()>,
}

impl Issuers {
    pub fn new(config: &Config, metrics: Arc<Metrics>, clock: Clock) -> io::Result<Arc<Self>> {
        let issuers =
            Self { running: Mutex::default(), log: refusal::Log::default(), metrics, clock };
        issuers.configure(config)?;
        Ok(Arc::new(issuers))
    }

    /// Applies the settings, or fails and changes nothing.
    pub fn configure(&self, config: &Config) -> io::Result<()> {
        let old = lock(&self.running).clone();
        let mut new = Vec::new();
        for settings in &config.issuers {
            let earlier = old.iter().find(|it| it.issuer.settings.name == settings.name);
            new.push(match earlier {
                Some(earlier) if earlier.issuer.settings == *settings => earlier.clone(),
                _ => {
                    self.start(settings, earlier.map(|it| &*it.issuer), &config.upstream.egress)?
                }
            });
        }
        *lock(&self.running) = new;
        Ok(())
    }

    /// Each issuer's name, and why its keys cannot be fetched, if so.
    pub fn errors(&self) -> Vec<(String, Option<String>)> {
        self.all().iter().map(|issuer| (issuer.settings.name.clone(), issuer.error())).collect()
    }

    pub(super) fn all(&self) -> Vec<Arc<Issuer>> {
        lock(&self.running).iter().map(|running| running.issuer.clone()).collect()
    }

    pub(super) fn note(&self, refusal: Option<Reason>, claims: Option<&verify::Claims>) {
        self.metrics.verification(refusal.map_or("ok", Reason::label));
        if let Some(reason) = refusal {
            self.log.write(reason, claims, self.clock.now());
        }
    }

    fn start(
        &self,
        settings: &config::Issuer,
        earlier: Option<&Issuer>,
        egress: &Egress,
    ) -> io::Result<Arc<Running>> {
        let issuer = Issuer::new(settings.clone(), earlier, self.clock.clone());
        let mut task = JoinSet::new();
        if let KeySource::Discovery(discovery) = &settings.keys {
            let fetcher = Fetcher::new(settings, discovery, egress)?;
            task.spawn(vital("fetcher of an issuer's keys", issuer.clone().run(fetcher)));
        }
        Ok(Arc::new(Running { issuer, _task: task }))
    }
}
