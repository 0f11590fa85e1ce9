//! What one client is doing on this replica: its running requests, and its use in the last five minutes.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use http::Uri;
use serde::{Deserialize, Serialize};
use slab::Slab;

use crate::base::clock::{Time, secs};
use crate::base::lock;
use crate::wme::Api;

const WINDOW: Duration = secs(300);
/// Use is summed over this long, which bounds the window's entries.
const SLOT: Duration = secs(10);

#[derive(Default)]
pub struct Activity {
    /// Bounded by `server.max_requests`.
    running: Mutex<Slab<Running>>,
    /// By each slot's start.
    recent: Mutex<VecDeque<(Time, Spending)>>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Spending {
    /// Those that have finished.
    pub requests: u64,
    pub upstream_bytes: u64,
}

#[derive(Clone)]
pub struct Running {
    pub api: Api,
    pub uri: Uri,
    pub started: Instant,
    /// Body bytes, to the caller.
    pub sent: u64,
}

impl Activity {
    /// Returns the request's place in the list, which [`Self::end`] must free.
    pub fn begin(&self, request: Running) -> usize {
        lock(&self.running).insert(request)
    }

    pub fn set_sent(&self, place: usize, bytes: u64) {
        lock(&self.running).get_mut(place).into_iter().for_each(|request| request.sent = bytes);
    }

    pub fn end(&self, place: usize) {
        lock(&self.running).try_remove(place);
    }

    pub fn running(&self) -> Vec<Running> {
        lock(&self.running).iter().map(|(_, request)| request.clone()).collect()
    }

    pub(super) fn add(&self, now: Time, spending: Spending) {
        let mut recent = lock(&self.recent);
        recent.retain(|(start, _)| now - *start < WINDOW);
        match recent.back_mut() {
            Some((start, sum)) if now - *start < SLOT => *sum = sum.plus(spending),
            _ => recent.push_back((now, spending)),
        }
    }

    pub(super) fn recent(&self, now: Time) -> Spending {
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
