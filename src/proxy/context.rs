//! How the layers and routes below the recorder add to a request's record.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::extract::Request;
use http::{HeaderValue, Uri};

use crate::clients::{Client, Grant, Running};
use crate::telemetry::Open;
use crate::telemetry::traces::Trace;
use crate::upstream::headers;
use crate::wme::Api;

/// What the layers below learn of a request, and what it holds until its reply has ended.
pub struct RequestContext {
    pub id: HeaderValue,
    pub trace: Trace,
    pub uri: Uri,
    pub started: Instant,
    grant: OnceLock<Arc<Grant>>,
    api: OnceLock<Api>,
    place: OnceLock<Open>,
    stream: OnceLock<Open>,
    /// Its place among its client's running requests.
    listed: OnceLock<usize>,
}

impl RequestContext {
    pub fn new(request: &Request, trace: Trace) -> Arc<Self> {
        let id = headers::id_of(request.headers());
        let (uri, started) = (request.uri().clone(), Instant::now());
        let (grant, api, place, stream, listed) = Default::default();
        Arc::new(Self { id, trace, uri, started, grant, api, place, stream, listed })
    }

    pub fn of(request: &Request) -> Arc<Self> {
        request.extensions().get().cloned().unwrap_or_else(|| Self::new(request, Trace::default()))
    }

    pub fn set_grant(&self, grant: Arc<Grant>) -> &Grant {
        self.grant.get_or_init(|| grant)
    }

    pub fn set_api(&self, api: Api) {
        self.api.get_or_init(|| api);
    }

    pub fn hold_place(&self, place: Open) {
        self.place.get_or_init(|| place);
    }

    pub fn hold_stream(&self, stream: Open) {
        self.stream.get_or_init(|| stream);
    }

    /// Shows the request to admins, until it ends.
    pub fn list(&self) {
        if let Some((client, api)) = self.account() {
            let running = || Running { api, uri: self.uri.clone(), started: self.started, sent: 0 };
            self.listed.get_or_init(|| client.meter.activity.begin(running()));
        }
    }

    pub fn set_sent(&self, bytes: u64) {
        if let Some((client, place)) = self.client().zip(self.listed.get()) {
            client.meter.activity.set_sent(*place, bytes);
        }
    }

    pub fn grant(&self) -> Option<&Grant> {
        self.grant.get().map(Arc::as_ref)
    }

    pub fn client(&self) -> Option<&Arc<Client>> {
        self.grant().map(|grant| &grant.client)
    }

    pub fn api(&self) -> Option<Api> {
        self.api.get().copied()
    }

    /// Whose usage the request counts towards.
    pub fn account(&self) -> Option<(&Arc<Client>, Api)> {
        self.client().zip(self.api())
    }
}

impl Drop for RequestContext {
    fn drop(&mut self) {
        if let Some((client, place)) = self.client().zip(self.listed.get()) {
            client.meter.activity.end(*place);
        }
    }
}
