//! One caller's way through the lanes of its selection.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Response};
use tokio::sync::watch;
use tracing::info;

use super::Selections;
use super::feed::Ending;
use super::group::{Group, State};
use super::hub::{Entry, IdLine, LaneId, Take, Ticket};
use crate::net::BodyError;
use crate::stream::cursor::Cursor;
use crate::stream::gap::Gap;
use crate::stream::sent_id::SentId;
use crate::stream::subscription::Subscription;
use crate::stream::{Begin, Source, Step};
use crate::wme::realtime::{Format, Start};

/// A seat in a group. Dropping it gives that up.
pub struct Reader {
    selections: Arc<Selections>,
    group: Arc<Group>,
    subscription: Arc<Subscription>,
    /// Its place among the group's payers.
    number: u64,
    ticket: Ticket,
    /// The lane that was opened with this reader's own request.
    own_lane: LaneId,
    is_resumed: bool,
    format: Format,
    has_head: bool,
    /// Its position after the last entry that it took.
    position: IdLine,
    /// The id that the caller got last, if it got one.
    sent: Option<IdLine>,
    /// The end of the SSE event whose start it has given.
    rest: Option<Bytes>,
}

/// What a look at the lane gives.
enum Found {
    /// With upstream's own headers, if they answered this reader's request.
    Head(Option<HeaderMap>),
    Entry(Entry),
    Nothing(watch::Receiver<()>),
    Ending(Ending),
    NoSeat,
}

impl Reader {
    pub(super) fn join(
        selections: Arc<Selections>,
        group: Arc<Group>,
        subscription: Arc<Subscription>,
        begin: Begin,
    ) -> Self {
        let (cursor, start) = match begin {
            Begin::At(start) => {
                (Cursor::new(&subscription.selection, &start, group.now()), Some(start))
            }
            Begin::After(cursor) => (*cursor, None),
        };
        let is_resumed = start.is_none();
        let position = IdLine::of(&cursor.id());
        let (number, ticket) = group.change(|state| {
            let ticket = seat(&group, state, &subscription, cursor, start);
            (state.readers.add(subscription.call.client.clone(), ticket), ticket)
        });
        Self {
            format: Format::expected_for(&subscription.call.request.headers),
            own_lane: ticket.lane,
            is_resumed,
            has_head: false,
            sent: None,
            rest: None,
            selections,
            group,
            subscription,
            number,
            ticket,
            position,
        }
    }

    fn look(&mut self, state: &mut State) -> Found {
        if !self.has_head && state.hub.is_open_for(self.ticket) {
            let own = state.wires.get(&self.own_lane).filter(|_| self.ticket.lane == self.own_lane);
            return Found::Head(own.and_then(|wire| wire.head.clone()));
        }
        let lane = self.ticket.lane;
        let take = state.hub.take(&mut self.ticket, || self.group.now());
        if self.ticket.lane != lane {
            state.readers.move_to(self.number, self.ticket);
        }
        if let Take::Entry(entry) = take {
            return Found::Entry(entry);
        }
        match (take, state.wires.get(&self.ticket.lane)) {
            (Take::Nothing, Some(wire)) => Found::Nothing(wire.changed.subscribe()),
            (Take::Ended, Some(wire)) => wire.ending.clone().map_or(Found::NoSeat, Found::Ending),
            _ => Found::NoSeat,
        }
    }

    fn open(&mut self, headers: Option<HeaderMap>) -> Step {
        self.has_head = true;
        let Some(headers) = headers else { return Step::Joined };
        self.format = Format::of_reply(&headers);
        let (mut head, ()) = Response::new(()).into_parts();
        head.headers = headers;
        Step::Opened(head)
    }

    /// The entry, or its start, in the reader's format. That may have no place for it.
    fn render(&mut self, Entry { event, id, .. }: Entry) -> Option<Bytes> {
        let bytes = if self.format == Format::Sse { &event.sse } else { &event.ndjson };
        if self.format == Format::Sse && event.has_data() {
            self.rest = Some(id.0.clone());
            self.sent = Some(id.clone());
        } else if self.format == Format::Sse && !bytes.is_empty() {
            self.rest = Some(Bytes::from_static(b"\n"));
        }
        self.position = id;
        if event.payer != Some(self.number) {
            let blank_line = u64::from(self.rest.is_some());
            self.subscription.call.saved(0, bytes.len() as u64 + blank_line);
        }
        Some(bytes.clone()).filter(|bytes| !bytes.is_empty())
    }

    /// Another client's limit is not this one's, and a stream that is being resumed waits out an outage.
    fn would_fare_better(&self, ending: &Ending) -> bool {
        self.ticket.lane != self.own_lane
            && match ending {
                Ending::Failed(failure) if failure.is_personal() => true,
                Ending::Failed(_) | Ending::Refused(..) => self.is_resumed && !self.has_head,
                Ending::GivenUp(_) => false,
            }
    }

    fn join_anew(&mut self) -> Result<(), BodyError> {
        let cursor = self.decode(&self.position).ok_or(Gap::Lost)?;
        self.ticket = self.group.change(|state| {
            state.hub.leave(self.ticket);
            let ticket = seat(&self.group, state, &self.subscription, cursor, None);
            state.readers.move_to(self.number, ticket);
            ticket
        });
        self.own_lane = self.ticket.lane;
        Ok(())
    }

    fn decode(&self, line: &IdLine) -> Option<Cursor> {
        Cursor::from_id(line.id().as_bytes(), &self.subscription.selection, self.group.now()).ok()
    }

    /// `None` while there are events that it has yet to take.
    fn cursor(&self) -> Option<Cursor> {
        self.group.with(|hub, now| hub.position(self.ticket, now))
    }
}

fn seat(
    group: &Arc<Group>,
    state: &mut State,
    subscription: &Arc<Subscription>,
    cursor: Cursor,
    start: Option<Start>,
) -> Ticket {
    let ticket = state.hub.join(cursor, start.as_ref(), group.now());
    group.wire(state, ticket.lane, subscription, start);
    ticket
}

impl Source for Reader {
    async fn next(&mut self) -> Result<Step, BodyError> {
        if let Some(rest) = self.rest.take() {
            return Ok(Step::Bytes(rest));
        }
        let group = self.group.clone();
        loop {
            match group.change(|state| self.look(state)) {
                Found::Head(headers) => return Ok(self.open(headers)),
                Found::Entry(entry) => {
                    if let Some(bytes) = self.render(entry) {
                        return Ok(Step::Bytes(bytes));
                    }
                }
                // A lane that is gone wakes it too.
                Found::Nothing(mut changed) => drop(changed.changed().await),
                Found::Ending(ending) if self.would_fare_better(&ending) => self.join_anew()?,
                Found::Ending(ending) => return ending.into_step(),
                Found::NoSeat => {
                    let id = self.subscription.request_id.to_str().unwrap_or_default();
                    info!(
                        id,
                        "a reader fell behind streams.buffer, and goes on from its own position"
                    );
                    group.upstream.metrics.stream_readers_fell_behind.inc();
                    self.join_anew()?;
                }
            }
        }
    }

    fn is_between_events(&self) -> bool {
        self.rest.is_none()
    }

    fn fresh_id(&mut self) -> Option<String> {
        let cursor = self.cursor()?;
        let sent = self.sent.as_ref().and_then(|sent| self.decode(sent));
        if sent.is_some_and(|sent| !SentId::of(&sent).is_outdated_by(&cursor)) {
            return None;
        }
        self.position = IdLine::of(&cursor.id());
        self.sent = Some(self.position.clone());
        Some(self.position.id().to_owned())
    }

    fn expired_id(&self) -> Option<String> {
        self.cursor()
            .filter(|cursor| cursor.has_expired(self.group.now()))
            .map(|cursor| cursor.id())
    }

    fn position(&mut self) -> Option<String> {
        Some(self.cursor().map_or_else(|| self.position.id().to_owned(), |cursor| cursor.id()))
    }

    fn last_position(&self) -> Option<Bytes> {
        Some(self.position.0.slice_ref(self.position.id().as_bytes()))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.group.with(|hub, _| hub.leave(self.ticket));
        self.selections.leave(&self.group, self.number);
    }
}
