//! One replica's readers of one version of a file, and what it has heard of the filling. It does no
//! I/O and reads no clock.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::super::archive::block::range_of;
use super::super::plan::MAX_SPANS;
use super::super::spans::{Spans, length};
use super::message::{
    Bulletin, Damage, End, Handover, Position, Refusal, Report, Stock, Tag, Verdict,
};
use crate::base::clock::{Time, secs};

/// A reader this close to the last byte in the bucket keeps up: its own requests are on their way.
const CLOSE: u64 = 16 << 20;
/// For this long, and this many at most, readers are reported after they have left.
const LEFT_FOR: Duration = secs(2);
const MAX_LEFT: usize = 256;
const MAX_DAMAGE: usize = 256;
/// A reader that no filler has had a word for in this time fetches for itself. A takeover is sooner.
const UNHEARD: Duration = secs(12);

#[derive(Default)]
pub struct View {
    size: u64,
    /// Without the damaged blocks.
    pub stock: Option<Stock>,
    asked: Spans,
    seats: BTreeMap<Tag, Seat>,
    left: VecDeque<(Time, Position)>,
    damage: Vec<Damage>,
    handover: Option<Handover>,
}

struct Seat {
    position: Position,
    verdict: Verdict,
    is_buying: bool,
    heard_at: Time,
}

/// What a reader does next.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// Send the headers.
    Answer,
    Read(Range<u64>),
    Buy,
    End(End),
}

impl View {
    pub fn new(size: u64) -> Self {
        Self { size, ..Self::default() }
    }

    pub fn join(&mut self, tag: Tag, range: Range<u64>, payer: Option<&str>, now: Time) {
        let verdict =
            Verdict { first: self.asked.gaps(range.clone()).collect(), ..Verdict::default() };
        let position = Position {
            tag,
            at: range.start,
            range,
            keeps_up: false,
            is_answered: false,
            has_left: false,
            purchases: 0,
            refusal: None,
            payer: payer.map(str::to_owned),
        };
        self.seats.insert(tag, Seat { position, verdict, is_buying: false, heard_at: now });
    }

    pub fn leave(&mut self, tag: Tag, now: Time) {
        let Some(Seat { position, .. }) = self.seats.remove(&tag) else { return };
        if self.left.len() >= MAX_LEFT {
            self.left.pop_front();
        }
        self.left.push_back((now, Position { has_left: true, ..position }));
    }

    /// Takes a reader's next step, if it has one.
    pub fn step(&mut self, tag: Tag, now: Time) -> Option<Step> {
        let Some(seat) = self.seats.get_mut(&tag) else { return Some(Step::End(End::Bypass)) };
        let readable = seat.readable(self.stock.as_ref());
        let Seat { position, verdict, .. } = seat;
        let is_all_here = readable.end == position.range.end;
        if !is_all_here && !seat.is_buying && verdict.buy == Some(position.purchases) {
            seat.is_buying = true;
            return Some(Step::Buy);
        }
        if !position.is_answered && (is_all_here || (verdict.may_answer && verdict.end.is_none())) {
            position.is_answered = true;
            return Some(Step::Answer);
        }
        if position.is_answered && !readable.is_empty() {
            seat.heard_at = now;
            return Some(Step::Read(readable));
        }
        let is_forgotten = now - seat.heard_at >= UNHEARD;
        verdict.end.clone().or(is_forgotten.then_some(End::Bypass)).map(Step::End)
    }

    /// Returns how many of the bytes were not fetched for this reader.
    pub fn served(&mut self, tag: Tag, bytes: u64) -> u64 {
        let Some(Seat { position, verdict, .. }) = self.seats.get_mut(&tag) else { return 0 };
        let range = position.at..position.at + bytes;
        position.at = range.end;
        if self.asked.ranges().len() < MAX_SPANS {
            self.asked.insert(range.clone());
        }
        verdict.first.gaps(range).map(|gap| length(&gap)).sum()
    }

    /// Notes that a reader's purchase has ended.
    pub fn bought(&mut self, tag: Tag, refusal: Option<Refusal>) {
        if let Some(seat) = self.seats.get_mut(&tag) {
            seat.is_buying = false;
            seat.position.purchases = seat.position.purchases.wrapping_add(1);
            seat.position.refusal = refusal;
        }
    }

    /// Whether some of a reader's range is fetched for it.
    pub fn is_first(&self, tag: Tag) -> bool {
        self.seats.get(&tag).is_some_and(|seat| !seat.verdict.first.is_empty())
    }

    /// Nobody reads the block until the filler has heard of it.
    pub fn damaged(&mut self, damage: Damage) {
        let Some(stock) = self.stock.as_mut().filter(|stock| stock.copy == damage.copy) else {
            return;
        };
        stock.held.remove(range_of(damage.block, self.size));
        let is_known = self.damage.iter().any(|known| known.block == damage.block);
        if !is_known && self.damage.len() < MAX_DAMAGE {
            self.damage.push(damage);
        }
    }

    /// For a filler that gives way to another, which does not know what it has stored.
    pub fn hand_over(&mut self, tag: Tag) {
        let handover = |stock: &Stock| Handover { tag, copy: stock.copy, held: stock.held.clone() };
        self.handover = self.stock.as_ref().map(handover);
    }

    pub fn report(&mut self, now: Time) -> Report {
        self.left.retain(|(at, _)| (*at..*at + LEFT_FOR).contains(&now));
        let present = self.seats.values().map(|seat| {
            let keeps_up = length(&seat.readable(self.stock.as_ref())) <= CLOSE;
            Position { keeps_up, ..seat.position.clone() }
        });
        let left = self.left.iter().map(|(_, position)| position.clone());
        Report {
            readers: left.chain(present).collect(),
            damage: self.damage.clone(),
            handover: self.handover.clone(),
        }
    }

    /// Takes in what the bucket's own manifest says.
    pub fn found(&mut self, stock: Stock) {
        self.asked = stock.held.clone();
        for seat in self.seats.values_mut() {
            seat.verdict.first = self.asked.gaps(seat.position.range.clone()).collect();
        }
        self.restock(stock);
    }

    pub fn hear(&mut self, bulletin: &Bulletin, now: Time) {
        self.damage.retain(|damage| !bulletin.noted.contains(&damage.tag));
        self.handover.take_if(|handover| bulletin.noted.contains(&handover.tag));
        if let Some(stock) = &bulletin.stock {
            self.asked = bulletin.asked.clone();
            self.restock(stock.clone());
        }
        for (tag, seat) in &mut self.seats {
            if let Some(verdict) = bulletin.verdicts.get(tag) {
                seat.verdict = verdict.clone();
                seat.heard_at = now;
            }
        }
    }

    /// For when there is no filler. The last one's words hold no more, but its blocks are there.
    pub fn hear_nobody(&mut self, last: Option<Stock>) {
        let copy = self.stock.as_ref().map(|stock| stock.copy);
        if let Some(stock) = last.filter(|stock| Some(stock.copy) == copy) {
            self.restock(stock);
        }
        for seat in self.seats.values_mut() {
            seat.verdict =
                Verdict { first: std::mem::take(&mut seat.verdict.first), ..Verdict::default() };
        }
    }

    pub fn holds(&self, range: &Range<u64>) -> bool {
        self.stock.as_ref().is_some_and(|stock| stock.held.holds(range))
    }

    pub fn is_complete(&self) -> bool {
        self.holds(&(0..self.size))
    }

    /// Whether a reader wants bytes that the bucket lacks.
    pub fn is_needy(&self) -> bool {
        let rest = |Seat { position, .. }: &Seat| position.at..position.range.end;
        self.seats.values().map(rest).any(|rest| !rest.is_empty() && !self.holds(&rest))
    }

    /// Whether nobody reads, and nobody is about to ask for the next range.
    pub fn is_idle(&self) -> bool {
        let was_whole = |(_, position): &(Time, Position)| position.range == (0..self.size);
        self.seats.is_empty() && self.left.iter().all(was_whole)
    }

    fn restock(&mut self, mut stock: Stock) {
        if let Some(handover) = self.handover.as_ref().filter(|it| it.copy == stock.copy) {
            stock.held.extend(handover.held.ranges().iter().cloned());
        }
        self.damage.retain(|damage| damage.copy == stock.copy);
        for damage in &self.damage {
            stock.held.remove(range_of(damage.block, self.size));
        }
        self.stock = Some(stock);
    }
}

impl Seat {
    fn readable(&self, stock: Option<&Stock>) -> Range<u64> {
        let Position { at, range, .. } = &self.position;
        let held_until = stock.and_then(|stock| stock.held.end_of(*at)).unwrap_or(*at);
        if held_until >= range.end {
            return *at..range.end;
        }
        *at..self
            .verdict
            .limit
            .filter(|limit| limit >= at)
            .map_or(held_until, |it| it.min(held_until))
    }
}
