//! A caller's request for a stream, once it is understood.

use std::sync::Arc;

use http::HeaderValue;

use crate::upstream::Call;
use crate::wme::realtime::Selection;

/// A caller's request for a stream that can be resumed.
#[derive(Clone)]
pub struct Subscription {
    pub call: Call,
    pub request_id: HeaderValue,
    pub selection: Selection,
    /// The selection's key.
    pub key: String,
}

impl Subscription {
    pub fn new(call: Call, request_id: HeaderValue, selection: Selection) -> Arc<Self> {
        Arc::new(Self { key: selection.key(), call, request_id, selection })
    }
}
