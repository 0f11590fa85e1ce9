//! Wires the modules together, starts the listeners, and shuts down in order.

pub mod contact;
mod limits;
mod reload;
mod sockets;

use std::io;
use std::sync::Arc;

use limits::Limits;
use reload::Reloader;
pub use sockets::Sockets;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::info;

use crate::admin::{self, Admin, Parts};
use crate::base::clock::{Clock, secs};
use crate::base::vital;
use crate::clients::{AccountQuota, Clients, Ledger, RateLimiter, Registry};
use crate::config::{self, Config, Sources};
use crate::identity::Issuers;
use crate::net::{Pool, Server, Timeouts};
use crate::proxy::{self, Proxy};
use crate::shared::Sharing;
use crate::store::{Envelope, Role, Store};
use crate::telemetry::Metrics;
use crate::telemetry::traces::{Export, Tracer, Traces};
use crate::token;
use crate::upstream::{Canary, Upstream};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Bad usage or settings: exit status 2.
    #[error(transparent)]
    Settings(#[from] config::Error),
    #[error("{0}")]
    Other(String),
}

/// A running proxy. Dropping it stops its background work at once.
pub struct App {
    running: Arc<Running>,
    reload: Arc<Notify>,
    traces: Export,
    _tasks: JoinSet<()>,
    _contact: Arc<contact::Published>,
}

/// What a reload reaches into.
struct Running {
    config: arc_swap::ArcSwap<Config>,
    store: Arc<Store>,
    parts: Parts,
    proxy: Arc<Proxy>,
    admin: Arc<Admin>,
    service_port: Arc<Server>,
    admin_port: Arc<Server>,
}

impl App {
    pub async fn start(
        sources: Sources,
        config: Config,
        sockets: Sockets,
        clock: Clock,
    ) -> Result<Self, Error> {
        let config = Arc::new(config);
        let limits = Limits::fit(config.server.max_requests.0.into());
        let server = |socket, settings: &config::Listener, connections| {
            Server::new(socket, settings.identity.clone(), connections, clock.clone())
        };
        let (service_port, service_socket) =
            server(sockets.service, &config.server.listener, limits.connections)?;
        let (admin_port, admin_socket) =
            server(sockets.admin, &config.admin.listener, limits::ADMIN_CONNECTIONS)?;

        let mut tasks = JoinSet::new();
        let store = Store::open(&config, Role::Owner)?;
        let sharing = Sharing::open(&config, store.shared(), &clock)?;
        tasks.spawn(vital("store's health check", store.clone().health_check()));
        // A store or cache that is slower than this is used when it answers.
        let _ = tokio::join!(
            timeout(secs(3), store.first_attempt()),
            timeout(secs(1), sharing.connect())
        );
        if let Some(redis) = &sharing.cache {
            tasks.spawn(vital("cache's health check", redis.clone().health_check()));
        }
        let metrics = Metrics::new();
        let tracing = Traces::read(&sources.env);
        let tracing_error = tracing.as_ref().err().map(ToString::to_string);
        let (tracer, traces) = Tracer::start(
            tracing.unwrap_or_default().as_ref(),
            &config.upstream.egress,
            metrics.clone(),
        )?;
        let basics = Basics { store: store.clone(), sharing, metrics, tracer };
        let (proxy, parts) = assemble(&config, basics, limits.requests, &clock, &mut tasks).await?;
        let (token, port) = (contact::admin_token(&config)?, service_port.address.port());
        let admin = Admin::new(parts.clone(), &config, &token, port, tracing_error);
        let contact = Arc::new(contact::Published::new(&config, &sources, admin_port.clone()));
        service_port.set_idle_timeout(config.server.idle_timeout.0);
        admin_port.set_idle_timeout(config.server.idle_timeout.0);
        tasks.spawn(vital(
            "service port",
            service_port.clone().run(service_socket, proxy::routes(&proxy)),
        ));
        let routes = admin.routes().merge(proxy::probes(&proxy));
        tasks.spawn(vital("admin port", admin_port.clone().run(admin_socket, routes)));
        let orders = follow_suspensions_and_purges(
            parts.tokens.clone(),
            admin.clone(),
            service_port.clone(),
        );
        tasks.spawn(vital("follower of admins' orders", orders));
        let reporter = admin.clone();
        tasks.spawn(vital("reporter", async move { reporter.keep_reporting().await }));
        info!(
            version = env!("CARGO_PKG_VERSION"),
            service = %service_port.address,
            admin = %admin_port.address,
            max_requests = limits.requests,
            "listening"
        );

        if limits.requests < config.server.max_requests.0 {
            info!(
                "the limit on open files caps server.max_requests at {}; each request needs three",
                limits.requests
            );
        }

        let running = Arc::new(Running {
            config: config.into(),
            store,
            parts,
            proxy,
            admin,
            service_port,
            admin_port,
        });
        let reload = Arc::new(Notify::new());
        let reloader = Reloader::new(sources, running.clone(), &contact);
        tasks.spawn(vital("reloader", reloader.run(reload.clone())));
        Ok(Self { running, reload, traces, _tasks: tasks, _contact: contact })
    }

    #[cfg(feature = "sandbox")]
    pub fn service_url(&self) -> String {
        self.running.service_port.url()
    }

    #[cfg(feature = "sandbox")]
    pub fn admin_url(&self) -> String {
        self.running.admin_port.url()
    }

    pub fn status(&self) -> admin::Status {
        self.running.admin.status()
    }

    /// Reads the settings again, whether or not their files have changed.
    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// The ports stay open for as long as anything is waited for, so that a restart is no outage. Streams
    /// end last, as their readers can go on only once another process serves. The manual and the shipped
    /// units allow 10 s after the drain, of which the counts must get their share.
    pub async fn stop(self) {
        let Running { config, store, proxy, admin, service_port, admin_port, .. } = &*self.running;
        let drain = config.load().server.drain;
        proxy.begin_drain();
        admin.set_notice(Some("The proxy is shutting down, and refuses new downloads.".to_owned()));
        info!("draining");
        service_port.drain(drain).await;
        // Not for all of the drain, or one stuck reader would keep every other stream down.
        let end_streams = timeout(drain.min(secs(2)), proxy.streams.end());
        let _ = tokio::join!(end_streams, admin_port.drain(secs(2)));
        tokio::join!(service_port.close(), admin_port.close());
        let close = async {
            store.reconnect().await;
            tokio::join!(proxy.close(), admin.leave_the_fleet());
        };
        let _ = timeout(secs(3), async { tokio::join!(close, self.traces.finish()) }).await;
        info!("stopped");
    }
}

/// What exists before the parts are assembled.
struct Basics {
    store: Arc<Store>,
    sharing: Sharing,
    metrics: Arc<Metrics>,
    tracer: Tracer,
}

async fn assemble(
    config: &Arc<Config>,
    Basics { store, sharing, metrics, tracer }: Basics,
    max_requests: u32,
    clock: &Clock,
    tasks: &mut JoinSet<()>,
) -> Result<(Arc<Proxy>, Parts), Error> {
    let settings = &config.upstream;
    let issuers = Issuers::new(config, metrics.clone(), clock.clone())?;
    let connector = settings.connector()?;
    let auth = config.auth_client(connector.clone());
    let clients =
        Clients::new(config, issuers.clone(), metrics.clone(), store.clone(), clock.clone());
    let keeper = token::start(token::Parts {
        account: config.account.clone(),
        envelope: Envelope::new(config),
        store: store.clone(),
        auth: Arc::new(auth.clone()),
        metrics: metrics.clone(),
        clock: clock.clone(),
        role: Role::Owner,
    });
    let (keeper, registry) =
        tokio::join!(keeper, Registry::open(config, clients.clone(), store.clone()));
    let (tokens, keeper) = keeper?;
    let timeouts =
        Timeouts { response: settings.response_timeout.0, idle: settings.idle_timeout.0 };
    let api = Pool::new(settings.api_url.clone(), connector.clone(), Some(timeouts));
    let ledger = Ledger::open(clients.clone(), store.clone(), clock.clone()).await;
    let token_source = tokens.clone();
    let quota = AccountQuota::new(auth, move || token_source.access_token(), clock.clone());
    tasks.spawn(vital("token keeper", keeper));
    tasks.spawn(vital("ledger", ledger.clone().run()));
    tasks.spawn(vital("quota poll", quota.clone().run()));
    let canary = Canary::new(api.clone(), tokens.clone(), clock.clone());
    tasks.spawn(vital("canary", canary.clone().run()));
    let upstream = Upstream {
        canary,
        api,
        realtime: Pool::new(settings.realtime_url.clone(), connector.clone(), None),
        rate_limiter: RateLimiter::new(settings, store.clone(), clock.clone()),
        ledger: ledger.clone(),
        tokens: tokens.clone(),
        quota: quota.clone(),
        clock: clock.clone(),
        metrics: metrics.clone(),
        tracer,
        connector,
    };
    let proxy = Proxy::new(
        config,
        clients.clone(),
        Arc::new(upstream),
        &sharing,
        store.clone(),
        max_requests,
    );
    let parts = Parts {
        lookups: proxy.lookups.clone(),
        downloads: proxy.downloads.clone(),
        streams: proxy.streams.clone(),
        sharing,
        store,
        tokens,
        issuers,
        clients,
        registry,
        ledger,
        quota,
        metrics,
        clock: clock.clone(),
    };
    Ok((proxy, parts))
}

/// Carries out suspensions and purges here, whichever replica was told.
async fn follow_suspensions_and_purges(
    tokens: Arc<token::Tokens>,
    admin: Arc<Admin>,
    service_port: Arc<Server>,
) {
    let mut halts = tokens.halts();
    let mut clearings = tokens.clearings();
    clearings.mark_changed();
    let halt = async {
        while halts.changed().await.is_ok() {
            service_port.cut();
        }
    };
    let purge = async {
        while clearings.changed().await.is_ok() {
            admin.follow_clearings().await;
        }
    };
    tokio::join!(halt, purge);
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}
