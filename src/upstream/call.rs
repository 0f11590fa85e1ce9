//! A request that may go upstream, with the client who pays for it.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, Response};

use super::failure;
use crate::base::{Backoff, jittered};
use crate::clients::{Budget, Client, Figure, QueuePolicy};
use crate::net::{Body, ByteCounter, UpstreamRequest};
use crate::shared::PathId;
use crate::telemetry::traces::Trace;
use crate::wme::{Class, Quota};

/// Before a call that may wait long is sent again after a 429.
const RETRY: Backoff = Backoff::doubling(Duration::from_millis(200), Duration::from_secs(2));
const MAX_RETRIES: usize = 6;

#[derive(Clone)]
pub struct Call {
    pub client: Arc<Client>,
    pub class: Class,
    pub request: UpstreamRequest,
    pub queue_policy: QueuePolicy,
    /// The client's budget of bytes, if that was spent when the request came. So what runs can finish.
    pub spent_bytes: Option<Budget>,
    /// Who pays for upstream's bytes, if not the client.
    pub byte_counter: Option<ByteCounter>,
    pub trace: Trace,
}

impl Call {
    pub fn path_id(&self) -> PathId {
        PathId::of(self.request.target.path())
    }

    pub fn saved(&self, requests: u64, bytes: u64) {
        self.client.meter.add(self.class.api, Figure::SavedRequests, requests);
        self.client.meter.add(self.class.api, Figure::SavedBytes, bytes);
    }

    /// Has the bytes of upstream's or storage's reply charged as they arrive.
    pub fn pay_for(&self, reply: &mut Response<Body>) {
        let own = || -> ByteCounter {
            let meter = self.client.meter.clone();
            let api = self.class.api;
            Arc::new(move |bytes| meter.charge(api, bytes))
        };
        reply.body_mut().count_with(self.byte_counter.clone().unwrap_or_else(own));
    }

    /// The pause before the call is sent again, if upstream says that it is too fast and it has retries left.
    pub fn pause_after(&self, response: &Response<Body>, retries: usize) -> Option<Duration> {
        let is_worth_it = self.queue_policy == QueuePolicy::Long && failure::is_too_fast(response);
        (is_worth_it && retries < MAX_RETRIES)
            .then(|| jittered(RETRY.pause(retries as u32), fastrand::f64()))
    }

    pub(super) fn quota(&self) -> Option<Quota> {
        self.class.quota.filter(|_| self.request.method != Method::HEAD)
    }

    pub(super) fn budget(&self) -> Option<Budget> {
        Budget::of(&self.client, self.quota()?)
    }
}
