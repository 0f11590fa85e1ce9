//! Copies the journal into a lane, while another replica has the lease.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::info;

use super::format::{Assembler, Note, Record};
use super::holder::Holder;
use crate::shared::{Journal, LeaseStatus, Page};
use crate::stream::cursor::Cursor;
use crate::stream::share::event::SharedEvent;
use crate::stream::share::group::Group;
use crate::stream::share::hub::{Arrival, Condition, LaneId};

const POLL: Duration = Duration::from_millis(20);
/// Once no event has come for a while.
const IDLE_POLL: Duration = Duration::from_millis(100);
const IDLE: Duration = Duration::from_secs(2);
/// How long Redis may fail before the readers go on from upstream.
const OUTAGE: Duration = Duration::from_secs(1);
/// A holder that has written nothing for this long may have died.
const SILENCE: Duration = Duration::from_secs(1);

/// A reader of the journal.
pub struct Mirror<'a> {
    group: &'a Arc<Group>,
    journal: &'a Journal,
    /// `None` until it knows the position from which it has every event.
    lane: Option<LaneId>,
    /// The end of the last part that it has read. `None` asks for the oldest.
    end: Option<u64>,
    link: u32,
    assembler: Assembler,
    last_event: Instant,
}

/// Why the readers here cannot go on from the journal.
#[derive(Debug, thiserror::Error)]
enum Break {
    #[error("Redis does not answer")]
    Outage,
    #[error("Redis no longer has the next event")]
    Gap,
    #[error("what Redis has is damaged")]
    Damaged,
}

impl<'a> Mirror<'a> {
    /// Starts at the journal's end, or with `history` at its oldest event. `None` if there is no journal.
    pub fn new(
        group: &'a Arc<Group>,
        journal: &'a Journal,
        page: &Page,
        history: bool,
    ) -> Option<Self> {
        let note = Note::decode(&page.note)?;
        let mut this = Self {
            group,
            journal,
            lane: None,
            end: None,
            link: 0,
            assembler: Assembler::default(),
            last_event: Instant::now(),
        };
        if !history {
            this.end = Some(note.end);
            this.begin_at(&note.position, note.link).ok()?;
        }
        Some(this)
    }

    /// Ends with the lease, or when the journal is of no more use.
    pub async fn run(mut self) -> Option<Holder<'a>> {
        let outcome = self.follow().await;
        if let Err(cause) = &outcome
            && self.group.with(|hub, _| hub.reads_from_the_fleet())
        {
            info!(%cause, "a shared stream goes on from upstream instead of Redis");
        }
        outcome.ok().flatten()
    }

    async fn follow(&mut self) -> Result<Option<Holder<'a>>, Break> {
        while self.group.has_readers() {
            let page = self.read().await?;
            self.copy(&page)?;
            if self.end.is_some_and(|end| end < page.end) && !page.parts.is_empty() {
                continue;
            }
            let lane = self.hear(&page)?;
            if self.group.with(|hub, now| hub.has_a_better_lane(now)) {
                break;
            }
            if !page.is_held {
                if !self.group.with(|hub, _| hub.reads_from_the_fleet()) {
                    break;
                }
                match self.journal.take_over(&page).await {
                    Ok(LeaseStatus::Held) => return Ok(self.take_over(lane, page.end)),
                    Ok(LeaseStatus::Lost) => {}
                    Ok(LeaseStatus::NoRoom) | Err(_) => return Err(Break::Outage),
                }
            }
            sleep(if self.last_event.elapsed() < IDLE { POLL } else { IDLE_POLL }).await;
        }
        Ok(None)
    }

    async fn read(&self) -> Result<Page, Break> {
        let began = Instant::now();
        loop {
            match self.journal.read(Some(self.end.unwrap_or(0))).await {
                Ok(page) => return Ok(page),
                Err(_) if began.elapsed() < OUTAGE && self.lane.is_some() => sleep(IDLE_POLL).await,
                Err(_) => return Err(Break::Outage),
            }
        }
    }

    fn copy(&mut self, page: &Page) -> Result<(), Break> {
        for (end, part) in &page.parts {
            let start = end.checked_sub(part.len() as u64);
            if self.end.replace(*end).is_some_and(|known| start != Some(known)) {
                return Err(Break::Gap);
            }
            if let Some(record) = self.assembler.push(part).map_err(|_| Break::Damaged)? {
                self.add(record)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, Record { header, sse }: Record) -> Result<(), Break> {
        let Some(lane) = self.lane else {
            // Nothing says where the lane stood before its oldest event, so that is of no use.
            return self.begin_at(&header.position, header.link()).map(drop);
        };
        if std::mem::replace(&mut self.link, header.link()) != header.previous {
            return Err(Break::Gap);
        }
        let cursor = self.cursor(&header.position)?;
        let event = SharedEvent::of_sse(sse);
        let arrival = Arrival { event, place: header.partition.and_then(|at| cursor.last_in(at)) };
        self.group.with(|hub, now| hub.advance(lane, cursor, Some(arrival), now));
        self.last_event = Instant::now();
        Ok(())
    }

    /// Takes in the note, once it has all the parts that there are.
    fn hear(&mut self, page: &Page) -> Result<LaneId, Break> {
        let note = Note::decode(&page.note).ok_or(Break::Gap)?;
        let lane = match self.lane {
            Some(lane) => lane,
            None => self.begin_at(&note.position, note.link)?,
        };
        if *self.end.get_or_insert(note.end) != page.end || note.link != self.link {
            return Err(Break::Gap);
        }
        let cursor = self.cursor(&note.position)?;
        let is_live = note.condition.is_live && page.silence < SILENCE;
        self.group.with(|hub, now| {
            hub.advance(lane, cursor, None, now);
            hub.hear(lane, Condition { is_live, ..note.condition }, now);
            hub.loaded(now);
        });
        Ok(lane)
    }

    fn begin_at(&mut self, position: &str, link: u32) -> Result<LaneId, Break> {
        let cursor = self.cursor(position)?;
        let lane = self.group.change(|state| {
            let lane = state.hub.mirror(cursor, self.group.now());
            self.group.wire(state, lane, &self.group.subscription);
            lane
        });
        self.lane = Some(lane);
        self.link = link;
        Ok(lane)
    }

    fn take_over(&self, lane: LaneId, end: u64) -> Option<Holder<'a>> {
        info!("this replica takes over a shared stream");
        let next = self.group.with(|hub, now| {
            hub.connect_mirror(lane, now);
            hub.lane(lane).map(|lane| lane.log.end())
        })?;
        Some(Holder {
            group: self.group,
            journal: self.journal,
            lane,
            next,
            end,
            link: self.link,
            largest: 0,
        })
    }

    fn cursor(&self, position: &str) -> Result<Cursor, Break> {
        let selection = &self.group.subscription.selection;
        Cursor::from_id(position.as_bytes(), selection, self.group.now())
            .map_err(|_| Break::Damaged)
    }
}
