//! How the layers and routes below the recorder add to a request's record.

use std::sync::{Arc, OnceLock};

use axum::extract::Request;

use crate::clients::Client;
use crate::config::Api;
use crate::telemetry::Open;

/// What the layers below learn of a request, and what it holds until its reply has ended.
#[derive(Default)]
pub struct Notes {
    client: OnceLock<Arc<Client>>,
    api: OnceLock<Api>,
    place: OnceLock<Open>,
    stream: OnceLock<Open>,
}

impl Notes {
    pub fn of(request: &Request) -> Arc<Self> {
        request.extensions().get().cloned().unwrap_or_default()
    }

    pub fn set_client(&self, client: Arc<Client>) {
        self.client.get_or_init(|| client);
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

    pub fn client(&self) -> Option<&Arc<Client>> {
        self.client.get()
    }

    pub fn api(&self) -> Option<Api> {
        self.api.get().copied()
    }

    /// Whose usage the request counts towards.
    pub fn account(&self) -> Option<(&Arc<Client>, Api)> {
        self.client().zip(self.api())
    }
}
