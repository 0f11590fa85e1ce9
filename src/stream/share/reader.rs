//! One caller's way through the lanes of its selection.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Response};
use tokio::sync::watch;
use tracing::info;

use super::Selections;
use super::group::{Group, State};
use super::hub::{Entry, Seat, Take};
use crate::base::clock::secs;
use crate::net::{Body, BodyError};
use crate::stream::cursor::Cursor;
use crate::stream::gap::{Gap, Stop};
use crate::stream::{Source, Step, Subscription};
use crate::wme::realtime::{Format, Start};

/// A quiet reader's id is renewed this often, so that it does not pass retention.
const ID_LIFE: Duration = secs(60 * 60);

/// A seat in a group. Dropping it gives that up.
pub struct Reader {
    selections: Arc<Selections>,
    group: Arc<Group>,
    subscription: Arc<Subscription>,
    /// Its place among the group's readers.
    number: u64,
    seat: Seat,
    /// Its lane was opened with this reader's own request.
    owns_its_lane: bool,
    /// It goes on from an earlier stream.
    is_resumed: bool,
    format: Format,
    has_head: bool,
    /// The caller has the id of its position.
    has_id: bool,
    /// The end of the SSE event whose start it has given.
    rest: Option<Bytes>,
}

/// What a look at the lane gives.
enum Found {
    /// With upstream's own headers, if they answered this reader's request.
    Head(Option<HeaderMap>),
    Entry(Entry),
    Nothing(watch::Receiver<()>),
    Stop(Stop),
    Move,
    FellBehind,
}

impl Reader {
    pub(super) fn join(
        selections: Arc<Selections>,
        group: Arc<Group>,
        subscription: Arc<Subscription>,
        cursor: Cursor,
        start: Option<Start>,
    ) -> Self {
        let is_resumed = start.is_none();
        let (number, owns_its_lane, seat) = group.change(|state| {
            state.last_number += 1;
            let (number, seat) = (state.last_number, state.hub.join(cursor, start, group.now()));
            (number, group.enrol(state, number, seat.ticket, &subscription), seat)
        });
        Self {
            format: Format::expected_for(&subscription.call.request.headers),
            has_head: false,
            has_id: false,
            rest: None,
            selections,
            group,
            subscription,
            number,
            seat,
            owns_its_lane,
            is_resumed,
        }
    }

    fn look(&mut self, State { hub, wires, .. }: &mut State) -> Found {
        let lane = self.seat.ticket.lane;
        let Some(wire) = wires.get(&lane) else { return Found::FellBehind };
        if !self.has_head && hub.lane(lane).is_some_and(|lane| lane.is_open) {
            return Found::Head(wire.head.clone().filter(|_| self.owns_its_lane));
        }
        match hub.take(&mut self.seat, || self.group.now()) {
            Take::Entry(entry) => Found::Entry(entry),
            Take::Nothing => Found::Nothing(wire.changed.subscribe()),
            Take::Ended => wire.stop.clone().map_or(Found::Move, Found::Stop),
            Take::Move => Found::Move,
            Take::FellBehind => Found::FellBehind,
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
    fn render(&mut self, Entry { event, .. }: Entry) -> Option<Bytes> {
        let bytes = if self.format == Format::Sse { &event.sse } else { &event.ndjson };
        if self.format == Format::Sse && event.has_data() {
            // The id comes last, as some clients take it up before its event is whole.
            self.rest = Some(self.seat.id().0);
            self.has_id = true;
        } else if self.format == Format::Sse && !bytes.is_empty() {
            self.rest = Some(Bytes::from_static(b"\n"));
        }
        if event.payer != Some(self.number) {
            let blank_line = u64::from(self.rest.is_some());
            self.subscription.call.saved(0, bytes.len() as u64 + blank_line);
        }
        Some(bytes.clone()).filter(|bytes| !bytes.is_empty())
    }

    /// Another reader's limit or position is not this one's, and a stream that is being resumed waits out
    /// an outage.
    fn would_fare_better(&self, stop: &Stop) -> bool {
        !self.owns_its_lane
            && match stop {
                _ if !self.seat.is_in_step() => true,
                Stop::Failed(failure) if failure.is_personal() => true,
                Stop::Failed(_) | Stop::Refused(..) => self.is_resumed && !self.has_head,
                Stop::GivenUp(_) => false,
            }
    }

    fn join_anew(&mut self) -> Result<(), BodyError> {
        let cursor = self.cursor().or_else(|| self.last_cursor()).ok_or(Gap::Lost)?;
        self.owns_its_lane = self.group.change(|state| {
            state.hub.rejoin(&mut self.seat, cursor, self.group.now());
            self.group.enrol(state, self.number, self.seat.ticket, &self.subscription)
        });
        Ok(())
    }

    /// Its position now. `None` while there are events that it has yet to take.
    fn cursor(&self) -> Option<Cursor> {
        self.group.with(|hub, now| hub.position(&self.seat, now))
    }

    /// Its position as its id has it.
    fn last_cursor(&self) -> Option<Cursor> {
        Cursor::from_id(&self.seat.id().id(), &self.subscription.selection, self.group.now()).ok()
    }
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
                Found::Stop(stop) if self.would_fare_better(&stop) => self.join_anew()?,
                Found::Stop(Stop::Refused(status, headers, bytes)) => {
                    let mut response = Response::new(Body::Full(bytes));
                    *response.status_mut() = status;
                    *response.headers_mut() = headers;
                    return Ok(Step::Refused(response));
                }
                Found::Stop(Stop::Failed(failure)) => return Ok(Step::Failed(failure)),
                Found::Stop(Stop::GivenUp(reason)) => return Err(BodyError::GivenUp(reason)),
                Found::Move => self.join_anew()?,
                Found::FellBehind => {
                    let id = &self.subscription.request_id;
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

    fn position(&self) -> Option<Bytes> {
        Some(self.seat.id().id())
    }

    fn refresh(&mut self) -> bool {
        let Some((cursor, last)) = self.cursor().zip(self.last_cursor()) else { return false };
        let has_expired = cursor.has_expired(self.group.now());
        if has_expired
            || cursor.reached() - last.reached() >= ID_LIFE
            || cursor.has_unread_offsets() != last.has_unread_offsets()
            || !cursor.is_same_as(&last)
        {
            self.seat.set(cursor);
            self.has_id = false;
        }
        has_expired
    }

    fn unsent_id(&mut self) -> Option<Bytes> {
        (!std::mem::replace(&mut self.has_id, true)).then(|| self.seat.id().0)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.group.change(|state| {
            state.hub.leave(self.seat.ticket);
            state.readers.remove(&self.number);
        });
        self.selections.forget_if_empty(&self.group);
    }
}
