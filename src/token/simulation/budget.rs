//! What the manual promises of a budget, held against what was really granted.

use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::time::Instant;

use crate::base::clock::secs;

/// A replica's view is no older than this: one flush to store a count, and one to read it.
pub const VIEW_AGE: Duration = secs(5);
/// After this long without a fault, every replica has restored and added all that it knows.
pub const RECOVERY: Duration = secs(12);

/// What has happened to the one budget.
#[derive(Default)]
pub struct Audit {
    pub requests: Vec<Request>,
    outages: Vec<Outage>,
    crashes: Vec<(u64, Instant)>,
}

pub struct Request {
    pub process: u64,
    pub at: Instant,
    pub limit: u64,
    /// Whether upstream counted it. Otherwise it was refused, given back, or lost in a crash.
    pub is_counted: bool,
}

/// From a fault of the store until all have recovered.
struct Outage {
    time: RangeInclusive<Instant>,
    lost_data: bool,
}

impl Audit {
    pub fn note_fault(&mut self, lost_data: bool) {
        let now = Instant::now();
        let running = self.outages.pop_if(|outage| outage.time.contains(&now));
        let began = running.as_ref().map_or(now, |outage| *outage.time.start());
        let lost_data = lost_data || running.is_some_and(|outage| outage.lost_data);
        self.outages.push(Outage { time: began..=now + RECOVERY, lost_data });
    }

    pub fn note_crash(&mut self, process: u64) {
        self.crashes.push((process, Instant::now()));
    }

    pub fn is_calm(&self) -> bool {
        self.outage_at(Instant::now()).is_none()
    }

    /// The least and the most that a replica may take as used, of the requests made by `time`.
    pub fn use_by(&self, time: Instant) -> RangeInclusive<u64> {
        let (mut least, mut most) = (0_u64, 0);
        let mut forgettable = 0;
        for request in self.requests.iter().filter(|request| request.at <= time) {
            let outage = self.outages.iter().find(|outage| outage.touches(request.at));
            let until = outage.map_or(request.at + VIEW_AGE, |outage| *outage.time.end());
            let crashed =
                self.crashes.iter().any(|(id, at)| *id == request.process && *at <= until);
            let lost_data = outage.is_some_and(|outage| outage.lost_data);
            least += u64::from(request.is_counted);
            forgettable += u64::from(lost_data || (crashed && outage.is_some()));
            most += u64::from(request.is_counted || outage.is_some() || crashed);
            most += u64::from(lost_data && request.is_counted);
        }
        least.saturating_sub(forgettable)..=most
    }

    /// Checks a request that was counted. `started` is when its process did.
    pub fn check_grant(&self, index: usize, started: Instant) -> Result<(), String> {
        let request = &self.requests[index];
        let used = match self.outages.iter().find(|outage| outage.touches(request.at)) {
            // Exact, but for requests of the same instant, which may come in any order.
            None => {
                let is_peer = |other: &&Request| other.at == request.at && other.is_counted;
                let before = self.use_by(request.at - Duration::from_millis(1));
                before.start() + self.requests.iter().filter(is_peer).count() as u64
            }
            // Each process may grant what was left when the outage began.
            Some(outage) => {
                let view = *outage.time.start() - VIEW_AGE;
                let is_own = |other: &&Request| {
                    other.process == request.process && other.at > view && other.is_counted
                };
                let own = self.requests[..=index].iter().filter(is_own).count() as u64;
                own + if started <= view { *self.use_by(view).start() } else { 0 }
            }
        };
        let limit = request.limit;
        (used <= limit).then_some(()).ok_or(format!("{used} were granted of {limit}"))
    }

    fn outage_at(&self, time: Instant) -> Option<&Outage> {
        self.outages.iter().find(|outage| outage.time.contains(&time))
    }
}

impl Outage {
    fn touches(&self, time: Instant) -> bool {
        *self.time.start() <= time + VIEW_AGE && time <= *self.time.end()
    }
}
