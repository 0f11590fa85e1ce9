//! The service port. [`routes`] has the layers that a request passes through, and
//! [`Proxy::forward`] with [`Proxy::answer`] the rest of its life, top to bottom.

mod access_log;
mod access_log_layer;
mod admission;
mod context;
mod local;
mod routes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use axum::extract::Request;
use context::RequestContext;
use http::{Method, Response};
pub use local::probes;
pub use routes::routes;

use crate::base::clock::secs;
use crate::clients::{Client, Clients, Flush, QueuePolicy};
use crate::config::{Config, HeaderNames};
use crate::download::Downloads;
use crate::identity::{self, Refusal};
use crate::lookup::Lookups;
use crate::net::{self, Body, Peer, UpstreamRequest};
use crate::shared::Sharing;
use crate::store::Store;
use crate::stream::Streams;
use crate::telemetry::traces::Span;
use crate::telemetry::{Open, Series};
use crate::upstream::{Call, Failure, Upstream, headers, spans};
use crate::wme::{self, Class, Kind};

/// What answers on the service port.
pub struct Proxy {
    clients: Arc<Clients>,
    upstream: Arc<Upstream>,
    pub lookups: Arc<Lookups>,
    pub downloads: Arc<Downloads>,
    pub streams: Arc<Streams>,
    /// Counts the requests that have no client or no API.
    unattributed: Series,
    scheme: &'static str,
    max_requests: u32,
    max_body: AtomicU64,
    drop_headers: ArcSwap<HeaderNames>,
    log_access: AtomicBool,
    draining: AtomicBool,
}

impl Proxy {
    async fn forward(self: Arc<Self>, request: Request) -> Result<Response<Body>, Failure> {
        let context = RequestContext::of(&request);

        // Identify.
        let principal = self.clients.identify(&identity::credential(request.headers())).await;
        let grant = context.set_grant(principal.map_err(|refusal| self.refuse(refusal))?.holder);

        // Classify.
        let class = wme::classify(request.uri().path())?;
        context.set_api(class.api);
        if class.kind == Kind::Stream {
            context.hold_stream(Open::new(&self.upstream.metrics.streams_open));
        }
        if !matches!(*request.method(), Method::GET | Method::HEAD | Method::POST) {
            return Err(Failure::method("GET, HEAD, POST"));
        }

        // Permit, for as long as the settings do. The access log cuts a reply that has begun.
        let forbidden = || Failure::forbidden(&grant.client, class.api);
        let permission = grant.permits(class.api).ok_or_else(forbidden)?;
        if let Some(peer) = request.extensions().get::<Peer>() {
            peer.downstream.reset_when(permission);
        }
        if class.kind != Kind::Lookup {
            context.list();
        }
        // Polled only if the answer has to wait, so a cache hit does not pay for being listed.
        let withdrawn = async {
            context.list();
            permission.cancelled().await;
        };
        tokio::select! {
            biased;
            reply = self.answer(request, grant.client.clone(), class, &context) => reply,
            () = withdrawn => Err(Failure::withdrawn(grant, class.api)),
        }
    }

    async fn answer(
        &self,
        request: Request,
        client: Arc<Client>,
        class: Class,
        context: &RequestContext,
    ) -> Result<Response<Body>, Failure> {
        let (head, body) = request.into_parts();
        let target = head.uri.path_and_query().cloned().ok_or(wme::BadPath::OutsideV2)?;

        // These limits come before any cache.
        if class.kind == Kind::Download
            && head.method != Method::HEAD
            && self.draining.load(Relaxed)
        {
            // A few retries are to outlast the drain.
            return Err(Failure::draining(secs(5)));
        }
        if self.upstream.tokens.is_suspended() {
            return Err(self.upstream.tokens.unavailable().into());
        }
        if client.settings.rate.is_some() {
            let _span = context.trace.step("client queue");
            // The SDKs ask for ten ranges at once, and give up the whole file at the first 429.
            let policy =
                if class.kind == Kind::Download { QueuePolicy::Long } else { QueuePolicy::Usual };
            let permit = Box::pin(self.clients.admit(&client, policy)).await;
            permit.map_err(|wait| Failure::too_fast(&client, wait))?;
        }

        // Take the request in whole, so that it can be sent again.
        let body =
            net::read_request(body, self.max_body.load(Relaxed), &self.upstream.clock).await?;
        let headers = headers::for_upstream(head.headers, head.version, &self.drop_headers.load());
        let mut call = Call {
            spent_bytes: self.upstream.ledger.spent_bytes(&client),
            byte_counter: None,
            trace: context.trace.clone(),
            client,
            class,
            request: UpstreamRequest { method: head.method, target, headers, body },
            queue_policy: QueuePolicy::Usual,
        };

        // Answer. Each way ends in `Upstream::send`, which applies the limits and adds the token.
        // The rarer ways are boxed to keep this future small.
        let is_cached = match class.kind {
            Kind::Lookup => self.lookups.covers(&call),
            Kind::Download => self.downloads.has_a_cache(),
            Kind::Stream => false,
        };
        let cache_span = if is_cached { call.trace.descend("cache") } else { Span::default() };
        let outcome = match class.kind {
            Kind::Lookup if is_cached => self.lookups.answer(call).await,
            _ if self.lookups.is_only_if_cached(&call) => Err(Failure::not_cached()),
            Kind::Lookup => self.upstream.send(&call).await,
            Kind::Download => Box::pin(self.downloads.answer(call)).await,
            Kind::Stream => {
                let downstream = head.extensions.get().map(|peer: &Peer| peer.downstream.clone());
                Box::pin(self.streams.answer(call, context.id.clone(), downstream)).await
            }
        };
        spans::end_cache(cache_span, &outcome);
        outcome
    }

    /// A replica that can read none of its state says that, rather than that it cannot read the clients.
    fn refuse(&self, refusal: Refusal) -> Failure {
        let tokens = &self.upstream.tokens;
        match refusal {
            Refusal::Unread if tokens.current().is_none() => tokens.unavailable().into(),
            refusal => Failure::no_client(refusal),
        }
    }

    pub fn new(
        config: &Config,
        clients: Arc<Clients>,
        upstream: Arc<Upstream>,
        sharing: &Sharing,
        store: Arc<Store>,
        max_requests: u32,
    ) -> Arc<Self> {
        let proxy = Self {
            lookups: Lookups::new(config.cache.clone(), upstream.clone(), sharing.cache.clone()),
            downloads: Downloads::new(config, upstream.clone(), sharing, max_requests).into(),
            streams: Streams::new(config.streams, upstream.clone(), sharing, store).into(),
            unattributed: upstream.metrics.series("-", "-"),
            clients,
            upstream,
            scheme: if config.server.listener.identity.is_some() { "https" } else { "http" },
            max_requests,
            max_body: AtomicU64::default(),
            drop_headers: ArcSwap::default(),
            log_access: AtomicBool::default(),
            draining: AtomicBool::default(),
        };
        proxy.configure(config);
        Arc::new(proxy)
    }

    /// Applies the settings that can change while running.
    pub fn configure(&self, config: &Config) {
        self.downloads.configure(config);
        self.upstream.rate_limiter.configure(&config.upstream);
        self.max_body.store(config.server.max_body, Relaxed);
        self.drop_headers.store(Arc::new(config.upstream.drop_headers.clone()));
        self.log_access.store(config.log.access, Relaxed);
    }

    /// Turns unready, and refuses new downloads.
    pub fn begin_drain(&self) {
        self.draining.store(true, Relaxed);
    }

    /// Stores what is still only in memory.
    pub async fn close(&self) {
        let _ = tokio::join!(
            self.upstream.ledger.flush(Flush::Last),
            self.downloads.close(),
            self.streams.close(),
            self.upstream.tokens.settle()
        );
    }
}
