//! What one client is doing on this replica: its running requests, and its use in the last five minutes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::Uri;
use serde::{Deserialize, Serialize};
use slab::Slab;

use super::Meter;
use crate::base::clock::{Time, secs};
use crate::base::lock;
use crate::wme::Api;

const WINDOW: Duration = secs(300);
/// Use is summed over this long, which bounds the window's entries.
const SLOT: Duration = secs(10);

#[derive(Default)]
pub(super) struct Activity {
    /// Bounded by `server.max_requests`.
    running: Mutex<Slab<Arc<Request>>>,
    /// By each slot's start.
    recent: Mutex<VecDeque<(Time, Spending)>>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Spending {
    /// Those that have finished.
    pub requests: u64,
    pub upstream_bytes: u64,
}

pub struct Request {
    pub api: Api,
    pub uri: Uri,
    /// By the steady clock.
    pub began: Time,
    /// Body bytes, to the caller.
    pub sent: AtomicU64,
}

/// Keeps a request in its client's list.
pub struct Running {
    request: Arc<Request>,
    meter: Arc<Meter>,
    place: usize,
}

impl Activity {
    pub fn running(&self) -> Vec<Arc<Request>> {
        lock(&self.running).iter().map(|(_, request)| request.clone()).collect()
    }

    pub fn add(&self, now: Time, spending: Spending) {
        let mut recent = lock(&self.recent);
        recent.retain(|(start, _)| now - *start < WINDOW);
        match recent.back_mut() {
            Some((start, sum)) if now - *start < SLOT => *sum = sum.plus(spending),
            _ => recent.push_back((now, spending)),
        }
    }

    pub fn recent(&self, now: Time) -> Spending {
        let recent = lock(&self.recent);
        recent
            .iter()
            .filter(|(start, _)| now - *start < WINDOW)
            .fold(Spending::default(), |sum, (_, slot)| sum.plus(*slot))
    }
}

impl Spending {
    pub fn plus(self, more: Self) -> Self {
        Self {
            requests: self.requests.saturating_add(more.requests),
            upstream_bytes: self.upstream_bytes.saturating_add(more.upstream_bytes),
        }
    }
}

impl Running {
    pub fn new(meter: Arc<Meter>, api: Api, uri: Uri, began: Time) -> Self {
        let request = Arc::new(Request { api, uri, began, sent: AtomicU64::new(0) });
        let place = lock(&meter.activity.running).insert(request.clone());
        Self { request, meter, place }
    }

    pub fn set_sent(&self, bytes: u64) {
        self.request.sent.store(bytes, Relaxed);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        lock(&self.meter.activity.running).try_remove(self.place);
    }
}
