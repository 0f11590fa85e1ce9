//! A [`Hub`] behind a lock, with the means to wake its readers and connections.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use http::HeaderMap;
use tokio::sync::watch;

use super::feed::{Ending, Feed};
use super::hub::{Hub, LaneId, Order};
use super::payers::Payers;
use crate::base::clock::Time;
use crate::base::lock;
use crate::stream::subscription::Subscription;
use crate::telemetry::SharedSelection;
use crate::upstream::{Call, Upstream};
use crate::wme::realtime::Start;

/// The readers of one selection in this process.
pub struct Group {
    pub upstream: Arc<Upstream>,
    /// The first reader's request, for the connections that no one reader has asked for.
    pub subscription: Arc<Subscription>,
    state: Mutex<State>,
}

/// What the lock guards.
pub struct State {
    pub hub: Hub,
    pub wires: BTreeMap<LaneId, Wire>,
    pub readers: Payers,
}

/// What a running lane has outside the pure hub.
pub struct Wire {
    pub changed: watch::Sender<()>,
    /// The headers of upstream's first 200.
    pub head: Option<HeaderMap>,
    pub ending: Option<Ending>,
}

impl Group {
    pub fn new(
        upstream: Arc<Upstream>,
        subscription: Arc<Subscription>,
        allowance: u64,
    ) -> Arc<Self> {
        let hub = Hub::new(subscription.selection.is_filtered(), allowance);
        let state = Mutex::new(State { hub, wires: BTreeMap::new(), readers: Payers::default() });
        Arc::new(Self { upstream, subscription, state })
    }

    pub fn now(&self) -> Time {
        self.upstream.clock.now()
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Hub, Time) -> T) -> T {
        self.change(|state| work(&mut state.hub, self.now()))
    }

    /// Afterwards it wakes all who have something new to do.
    pub fn change<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.state);
        let outcome = work(&mut state);
        for lane in state.hub.take_changed() {
            if !state.hub.has(lane) {
                state.wires.remove(&lane);
            } else if let Some(wire) = state.wires.get(&lane) {
                wire.changed.send_replace(());
            }
        }
        outcome
    }

    /// Gives a new lane its task, unless it has already merged. With no `start`, it connects from its
    /// position.
    pub fn wire(
        self: &Arc<Self>,
        state: &mut State,
        lane: LaneId,
        subscription: &Arc<Subscription>,
        start: Option<Start>,
    ) {
        if state.hub.order(lane) == Order::Close {
            return;
        }
        let (changed, orders) = watch::channel(());
        state.wires.insert(lane, Wire { changed, head: None, ending: None });
        let feed = Feed { group: self.clone(), lane, orders };
        tokio::spawn(feed.run(self.charging_the_readers(subscription, lane), start));
    }

    /// The request for a lane's connections, which may outlast the reader who made it.
    fn charging_the_readers(
        self: &Arc<Self>,
        own: &Subscription,
        lane: LaneId,
    ) -> Arc<Subscription> {
        let group = self.clone();
        let opener = own.call.client.clone();
        let api = own.call.class.api;
        let tally = move |bytes| {
            let State { hub, readers, .. } = &*lock(&group.state);
            let payer = readers.payer_of(lane, hub, &group.upstream.ledger);
            payer.map_or(&*opener, |(_, client)| client).meter.charge(api, bytes);
        };
        let call = Call { byte_counter: Some(Arc::new(tally)), ..own.call.clone() };
        Arc::new(Subscription { call, ..own.clone() })
    }

    pub fn has_readers(&self) -> bool {
        lock(&self.state).readers.count() > 0
    }

    /// Returns how many readers are left.
    pub fn count_out(&self, reader: u64) -> usize {
        let mut state = lock(&self.state);
        state.readers.remove(reader);
        state.readers.count()
    }

    pub fn summary(&self) -> SharedSelection {
        let selection = self.subscription.selection.describe();
        let now = self.now();
        self.change(|State { hub, readers, .. }| SharedSelection {
            selection,
            readers: readers.count() as u64,
            readers_apart: readers.count().saturating_sub(hub.readers_in_step(now)) as u64,
            upstream_connections: hub.connections() as u64,
            from_redis: hub.is_mirroring(),
            lag_seconds: hub.lag(now).as_secs_f64(),
            buffered_bytes: hub.bytes(),
        })
    }
}
