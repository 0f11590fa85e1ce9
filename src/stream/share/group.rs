//! A [`Hub`] behind a lock, with the means to wake its readers and connections, and to charge for them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use http::HeaderMap;
use tokio::sync::watch;

use super::feed::Feed;
use super::hub::{Hub, LaneId, Ticket};
use crate::base::clock::Time;
use crate::base::lock;
use crate::clients::Client;
use crate::stream::Subscription;
use crate::stream::gap::Stop;
use crate::telemetry::SharedSelection;
use crate::upstream::{Call, Upstream};

/// The readers of one selection in this process, or one reader who does not share.
pub struct Group {
    pub upstream: Arc<Upstream>,
    /// The first reader's request, for the connections that no one reader has asked for.
    pub subscription: Arc<Subscription>,
    state: Mutex<State>,
}

/// What the lock guards.
#[derive(Default)]
pub struct State {
    pub hub: Hub,
    pub wires: BTreeMap<LaneId, Wire>,
    /// Each reader's client and seat, by a number that rises with each who comes.
    pub readers: BTreeMap<u64, (Arc<Client>, Ticket)>,
    pub last_number: u64,
}

/// What a running lane has outside the pure hub.
pub struct Wire {
    pub changed: watch::Sender<()>,
    /// The headers of upstream's first 200.
    pub head: Option<HeaderMap>,
    pub stop: Option<Stop>,
}

impl Group {
    pub fn new(
        upstream: Arc<Upstream>,
        subscription: Arc<Subscription>,
        allowance: u64,
    ) -> Arc<Self> {
        let state = Mutex::new(State { hub: Hub::new(allowance), ..State::default() });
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
            if state.hub.lane(lane).is_none() {
                state.wires.remove(&lane);
            } else if let Some(wire) = state.wires.get(&lane) {
                wire.changed.send_replace(());
            }
        }
        outcome
    }

    /// Notes a reader's seat. True if its lane is a new one, which then sends this reader's request.
    pub fn enrol(
        self: &Arc<Self>,
        state: &mut State,
        reader: u64,
        ticket: Ticket,
        own: &Subscription,
    ) -> bool {
        state.readers.insert(reader, (own.call.client.clone(), ticket));
        self.wire(state, ticket.lane, own)
    }

    /// Gives a lane its task, with this request. False if it has one.
    pub fn wire(self: &Arc<Self>, state: &mut State, lane: LaneId, own: &Subscription) -> bool {
        if state.wires.contains_key(&lane) {
            return false;
        }
        let (changed, orders) = watch::channel(());
        state.wires.insert(lane, Wire { changed, head: None, stop: None });
        // The lane's connections may outlast the reader who made the request.
        let (group, opener, api) = (self.clone(), own.call.client.clone(), own.call.class.api);
        let charge = move |bytes| {
            let state = lock(&group.state);
            let payer = group.payer(&state, lane).map_or(&*opener, |(_, client)| client);
            payer.meter.charge(api, bytes);
        };
        let call = Call { byte_counter: Some(Arc::new(charge)), ..own.call.clone() };
        let feed = Feed { group: self.clone(), lane, orders };
        tokio::spawn(feed.run(Arc::new(Subscription { call, ..own.clone() })));
        true
    }

    /// The earliest reader on the lane, or for one that only serves other replicas, the earliest of all.
    ///
    /// A reader whose caller takes nothing notices neither that it has lost its seat nor that its budget is
    /// spent. It pays only if no other can.
    pub fn payer<'a>(&self, state: &'a State, lane: LaneId) -> Option<(u64, &'a Client)> {
        let on_it = || state.readers.iter().filter(|(_, (_, ticket))| ticket.lane == lane);
        let can_pay = |(_, (client, ticket)): &(&u64, &(Arc<Client>, Ticket))| {
            state.hub.is_seated(*ticket) && self.upstream.ledger.spent_bytes(client).is_none()
        };
        let payer = on_it().find(can_pay).or_else(|| on_it().next());
        let (number, (client, _)) = payer.or(state.readers.first_key_value())?;
        Some((*number, client))
    }

    pub fn has_readers(&self) -> bool {
        !lock(&self.state).readers.is_empty()
    }

    pub fn summary(&self) -> SharedSelection {
        let selection = self.subscription.selection.describe();
        self.change(|state| state.hub.summary(selection, state.readers.len(), self.now()))
    }
}
