//! Callers' requests of the last five minutes, for the status.

use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::base::clock::Time;
use crate::base::lock;

const SLOT_MS: u64 = 10_000;
const SLOTS: u64 = 30;

/// The requests that finished in the last five minutes.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Recent {
    pub requests: u64,
    /// Those that got a 5xx, were cut short, or whose caller gave up before the reply.
    pub errors: u64,
    /// Until the reply's headers. Streams are left out, as theirs wait for an event.
    pub mean_latency_ms: Option<f64>,
    pub max_latency_ms: Option<f64>,
    /// In progress now.
    pub open_streams: u64,
}

/// A ring of slots, each of which is emptied when its turn comes again.
#[derive(Default)]
pub struct Window(Mutex<[Slot; SLOTS as usize]>);

#[derive(Clone, Copy, Default)]
struct Slot {
    /// Counted from 1970.
    number: u64,
    requests: u64,
    errors: u64,
    timed: u64,
    total_latency: Duration,
    max_latency: Duration,
}

impl Recent {
    /// With another replica's requests.
    pub fn plus(self, other: &Self) -> Self {
        let means =
            [&self, other].map(|it| it.mean_latency_ms.map(|mean| (mean, it.requests as f64)));
        let sum =
            |(total, weight), (mean, count): (f64, f64)| (total + mean * count, weight + count);
        let (total, weight) = means.into_iter().flatten().fold((0.0, 0.0), sum);
        Self {
            requests: self.requests.saturating_add(other.requests),
            errors: self.errors.saturating_add(other.errors),
            mean_latency_ms: (weight > 0.0).then(|| total / weight),
            max_latency_ms: self
                .max_latency_ms
                .into_iter()
                .chain(other.max_latency_ms)
                .reduce(f64::max),
            open_streams: self.open_streams.saturating_add(other.open_streams),
        }
    }
}

impl Window {
    pub fn add(&self, now: Time, failed: bool, latency: Option<Duration>) {
        let number = now.0 / SLOT_MS;
        let slot = &mut lock(&self.0)[(number % SLOTS) as usize];
        if slot.number != number {
            *slot = Slot { number, ..Slot::default() };
        }
        slot.requests += 1;
        slot.errors += u64::from(failed);
        if let Some(latency) = latency {
            slot.timed += 1;
            slot.total_latency += latency;
            slot.max_latency = slot.max_latency.max(latency);
        }
    }

    pub fn read(&self, now: Time, open_streams: u64) -> Recent {
        let slots = *lock(&self.0);
        let recent = || slots.iter().filter(|slot| (now.0 / SLOT_MS).abs_diff(slot.number) < SLOTS);
        let timed: u64 = recent().map(|slot| slot.timed).sum();
        let total: Duration = recent().map(|slot| slot.total_latency).sum();
        let max = recent().map(|slot| slot.max_latency).max().unwrap_or_default();
        let millis = |latency: Duration| latency.as_micros() as f64 / 1e3;
        Recent {
            requests: recent().map(|slot| slot.requests).sum(),
            errors: recent().map(|slot| slot.errors).sum(),
            mean_latency_ms: (timed > 0).then(|| millis(total.div_f64(timed as f64))),
            max_latency_ms: (timed > 0).then(|| millis(max)),
            open_streams,
        }
    }
}
