//! How the layers and routes below the recorder add to a request's record.

use std::sync::{Arc, OnceLock};

use axum::extract::Request;

use crate::clients::{Client, Grant, Running};
use crate::telemetry::Open;
use crate::telemetry::traces::Trace;
use crate::wme::Api;

/// What the layers below learn of a request, and what it holds until its reply has ended.
#[derive(Default)]
pub struct RequestContext {
    pub trace: Trace,
    grant: OnceLock<Arc<Grant>>,
    api: OnceLock<Api>,
    place: OnceLock<Open>,
    stream: OnceLock<Open>,
    running: OnceLock<Running>,
}

impl RequestContext {
    pub fn under(trace: Trace) -> Arc<Self> {
        Arc::new(Self { trace, ..Self::default() })
    }

    pub fn of(request: &Request) -> Arc<Self> {
        request.extensions().get().cloned().unwrap_or_default()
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

    pub fn hold_running(&self, running: Running) {
        self.running.get_or_init(|| running);
    }

    pub fn running(&self) -> Option<&Running> {
        self.running.get()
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
