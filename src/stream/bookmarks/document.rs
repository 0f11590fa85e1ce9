//! Where one client's readers stood, as it is stored. It is pure.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::clock::{Time, secs};
use crate::store::format_of;
use crate::stream::cursor::Cursor;
use crate::wme::realtime::Selection;

/// How long after a shutdown its closings count.
pub const ROLLOUT: Duration = secs(5 * 60);
pub const MAX_PLACES: usize = 100;
const FORMAT: u64 = 1;
const MAX_CLOSINGS: usize = 32;

/// It has either the closings of one selection, or the places of a client with `redeliver`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Document {
    format: u64,
    closings: Vec<Closing>,
    /// The key of a selection, and a position as an SSE id. The one written longest ago is first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    places: Vec<(String, String)>,
}

#[derive(Debug)]
pub enum Unreadable {
    Corrupt,
    Newer,
}

/// Streams that one process closed together.
#[derive(Debug, Serialize, Deserialize)]
struct Closing {
    token: u64,
    at: Time,
    /// How many of their readers are not known to have come back.
    awaited: u32,
    /// The earliest of their positions, as an SSE id.
    position: String,
}

/// One stream that is being closed.
pub struct Departure {
    pub position: String,
    /// The closings from which it had gone on.
    pub resumed: Vec<u64>,
}

impl Document {
    /// Without the closings that have expired.
    pub fn parse(stored: Option<&[u8]>, now: Time) -> Result<Self, Unreadable> {
        let Some(stored) = stored else { return Ok(Self::default()) };
        if format_of(stored).is_some_and(|format| format > FORMAT) {
            return Err(Unreadable::Newer);
        }
        let mut this: Self = serde_json::from_slice(stored).map_err(|_| Unreadable::Corrupt)?;
        this.closings.retain(|closing| now - closing.at <= ROLLOUT);
        this.closings.truncate(MAX_CLOSINGS);
        Ok(this)
    }

    pub fn encode(self) -> Vec<u8> {
        // Writing these types to memory cannot fail.
        serde_json::to_vec(&Self { format: FORMAT, ..self }).unwrap_or_default()
    }

    pub fn place(&self, selection: &str) -> Option<&str> {
        self.places.iter().find(|(key, _)| key == selection).map(|(_, place)| place.as_str())
    }

    pub fn places(&self) -> impl Iterator<Item = &str> {
        self.places.iter().map(|(_, place)| place.as_str())
    }

    /// Replaces or forgets these selections' places. True if others had to make room.
    pub fn keep(&mut self, places: &BTreeMap<String, Option<String>>) -> bool {
        self.places.retain(|(key, _)| !places.contains_key(key));
        let kept = places.iter().filter_map(|(key, place)| Some((key.clone(), place.clone()?)));
        self.places.extend(kept);
        self.places.drain(..self.places.len().saturating_sub(MAX_PLACES)).count() > 0
    }

    pub fn tokens(&self) -> Vec<u64> {
        self.closings.iter().map(|closing| closing.token).collect()
    }

    /// Nothing tells a client's readers apart, so each gets the earliest position of all.
    pub fn earliest_closing(&self, selection: &Selection, now: Time) -> Option<Cursor> {
        earliest(self.closings.iter().map(|closing| &closing.position), selection, now)
    }

    /// Adds a closing under `token`, unless that was done before.
    pub fn close(&mut self, token: u64, streams: &[Departure], selection: &Selection, now: Time) {
        let positions = streams.iter().map(|stream| &stream.position);
        let Some(position) = earliest(positions, selection, now) else { return };
        if self.tokens().contains(&token) {
            return;
        }
        for stream in streams {
            self.count_as_back(&stream.resumed);
        }
        let awaited = u32::try_from(streams.len()).unwrap_or(u32::MAX);
        self.closings.push(Closing { token, at: now, awaited, position: position.id() });
        if self.closings.len() > MAX_CLOSINGS {
            self.join_the_oldest(selection, now);
        }
    }

    /// Once all whom they awaited have come back and moved on, closings would only cause repeats.
    fn count_as_back(&mut self, found: &[u64]) {
        let is_found = |closing: &Closing| found.contains(&closing.token);
        let awaits = |closing: &Closing| is_found(closing) && closing.awaited > 0;
        if let Some(closing) = self.closings.iter_mut().find(|closing| awaits(closing)) {
            closing.awaited -= 1;
        }
        if !self.closings.iter().any(awaits) {
            self.closings.retain(|closing| !is_found(closing));
        }
    }

    fn join_the_oldest(&mut self, selection: &Selection, now: Time) {
        let oldest = self.closings.remove(0);
        let next = &mut self.closings[0];
        if let Some(position) = earliest([&oldest.position, &next.position], selection, now) {
            next.position = position.id();
        }
        next.awaited = next.awaited.saturating_add(oldest.awaited);
    }
}

/// It leaves out those from which no stream could go on.
fn earliest<'a>(
    ids: impl IntoIterator<Item = &'a String>,
    selection: &Selection,
    now: Time,
) -> Option<Cursor> {
    let ids: std::collections::BTreeSet<_> = ids.into_iter().collect();
    let cursors =
        ids.into_iter().filter_map(|id| Cursor::from_id(id.as_bytes(), selection, now).ok());
    cursors.filter(|cursor| cursor.is_comparable(now)).reduce(Cursor::earliest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stream::cursor::{Place, Stand};

    const NOW: Time = Time(1_800_000_000_500);

    fn selection() -> Selection {
        Selection::of("/v2/articles?parts=0", r#"{"filters":[{"field":"name","value":"Earth"}]}"#)
    }

    #[test]
    fn format_1_opens_whole() {
        let fixture = include_bytes!("../../../tests/fixtures/positions-1.json");
        let document = Document::parse(Some(fixture), NOW).unwrap();
        let stand = document.earliest_closing(&selection(), NOW).unwrap().stand(0);
        assert!(matches!(stand, Some(Stand::After { offset: 3_614_782, .. })));
        assert_eq!(document.encode(), fixture.trim_ascii());

        let fixture = include_bytes!("../../../tests/fixtures/places-1.json");
        let document = Document::parse(Some(fixture), NOW).unwrap();
        let place = document.place(&selection().key()).unwrap();
        assert_eq!(Cursor::from_id(place.as_bytes(), &selection(), NOW).unwrap().stand(0), stand);
        assert_eq!(document.encode(), fixture.trim_ascii());
    }

    #[test]
    fn the_place_that_was_written_longest_ago_makes_room() {
        let mut document = Document::default();
        let mut keep = |key: usize| document.keep(&[(key.to_string(), Some("id".into()))].into());
        assert!(!(0..MAX_PLACES).chain([0]).any(&mut keep));
        assert!(keep(MAX_PLACES));
        assert_eq!(["0", "1", "2"].map(|key| document.place(key)), [Some("id"), None, Some("id")]);
    }

    /// An id holds an event's time only to the second.
    #[test]
    fn a_reader_who_began_just_before_anothers_last_event_gets_that() {
        let selection = selection();
        let began = Cursor::new(&selection, &crate::wme::realtime::Start::Live, NOW);
        let mut further = began.clone();
        further.advance(Place { partition: 0, offset: 7, time: Time(NOW.0 + 100) }, NOW);
        let position = earliest([&began.id(), &further.id()], &selection, NOW).unwrap();
        assert!(
            matches!(position.stand(0), Some(Stand::Since(time) | Stand::Live(time)) if time <= NOW)
        );
    }

    #[test]
    fn however_many_closings_there_are_each_partition_starts_at_its_earliest() {
        let selection = selection();
        let mut document = Document::parse(None, NOW).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut least = [u64::MAX; 5];
        for token in 0..100 {
            let mut cursor = Cursor::new(&selection, &crate::wme::realtime::Start::Live, NOW);
            for (partition, least) in (0..).zip(&mut least) {
                let offset = rng.u64(..1000);
                *least = offset.min(*least);
                cursor.advance(Place { partition, offset, time: NOW }, NOW);
            }
            let stream = Departure { position: cursor.id(), resumed: Vec::new() };
            document.close(token, &[stream], &selection, NOW);
            document = Document::parse(Some(&document.encode()), NOW).unwrap();
        }
        let time = Time(1_800_000_000_000);
        let stands: Vec<_> = document
            .earliest_closing(&selection, NOW)
            .unwrap()
            .stands()
            .map(|(_, at)| at)
            .collect();
        assert_eq!(stands, least.map(|offset| Stand::After { offset, time }));
        assert_eq!(document.closings.iter().map(|closing| closing.awaited).sum::<u32>(), 100);
    }
}
