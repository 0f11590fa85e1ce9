//! The cursor against a simulated log, over weeks, and its ids.

mod retention;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use fastrand::Rng;
use proptest::prelude::*;

use super::*;
use crate::net::UpstreamRequest;
use crate::wme::realtime::{Binding, RETENTION, bind};

const BEGAN: Time = Time(1_800_000_000_500);

fn subscribe(target: &str) -> (Selection, Cursor) {
    let request = UpstreamRequest {
        method: http::Method::GET,
        target: target.parse().unwrap(),
        headers: Default::default(),
        body: Default::default(),
    };
    let Binding { selection, start, .. } = bind(&request, BEGAN).unwrap();
    let cursor = Cursor::new(&selection, &start, BEGAN);
    (selection, cursor)
}

fn at(partition: u64, offset: u64, published: Time) -> Option<Position> {
    Some(Position { partition, offset, published: Some(published) })
}

fn seek(cursor: &mut Cursor, partition: u8, now: Time) -> Seek {
    let Ok(Start::Each(seeks)) = cursor.resume(now) else { panic!("it cannot resume") };
    seeks[&partition]
}

/// One partition upstream: each message's time, and whether the filter lets it through.
#[derive(Default)]
struct Partition {
    messages: Vec<(Time, bool)>,
    /// Where the connection reads.
    next: usize,
}

impl Partition {
    fn seek(&mut self, seek: Seek, now: Time) {
        let first_from = |start| self.messages.partition_point(|(time, _)| *time < start);
        let kept = first_from(now - RETENTION)..self.messages.len();
        self.next = match seek {
            Seek::Time(time) => first_from(time).max(kept.start),
            Seek::Offset(offset) if kept.contains(&(offset as usize)) => offset as usize,
            Seek::Offset(_) => kept.end,
        };
    }
}

/// Returns the offsets that the reader got, and those that it should have, by partition.
fn simulate(target: &str, mut rng: Rng) -> [Vec<Vec<usize>>; 2] {
    let (selection, mut cursor) = subscribe(target);
    let mut log: [Partition; 5] = Default::default();
    let mut got = vec![Vec::new(); 5];
    let mut now = BEGAN;
    cursor.check_clock(BEGAN, now);
    for _ in 0..60 {
        let mut is_broken = rng.bool();
        if is_broken {
            cursor.wait(now);
        }
        if is_broken && rng.bool() {
            cursor = Cursor::from_id(cursor.id().as_bytes(), &selection, now).unwrap();
            now = now + secs(rng.u64(..40 * 3600));
        }
        for _ in 0..rng.u8(..9) {
            now = now + Duration::from_millis(rng.u64(..900));
            // The last partitions are quiet for days.
            let busiest = rng.usize(1..=5);
            log[rng.usize(..busiest)].messages.push((now, rng.bool()));
        }
        loop {
            if std::mem::take(&mut is_broken) {
                let Ok(Start::Each(seeks)) = cursor.resume(now) else { panic!("it cannot resume") };
                log.iter_mut().zip(seeks.values()).for_each(|(kept, seek)| kept.seek(*seek, now));
            }
            let waiting = (0..5).filter(|at| log[*at].next < log[*at].messages.len());
            let Some(partition) = rng.choice(waiting.collect::<Vec<_>>()) else { break };
            let offset = log[partition].next;
            log[partition].next += 1;
            let (time, matches) = log[partition].messages[offset];
            if matches {
                match cursor.admit(at(partition as u64, offset as u64, time), now).unwrap() {
                    Verdict::Deliver(_) => got[partition].push(offset),
                    Verdict::Repeat => continue,
                    Verdict::Rewind | Verdict::Withhold => is_broken = true,
                }
                is_broken |= rng.u8(..4) == 0;
            }
        }
        now = now + secs(rng.u64(60..3 * 86_400));
    }
    let matching = |kept: &Partition| {
        (0..kept.messages.len()).filter(|offset| kept.messages[*offset].1).collect()
    };
    [got, log.iter().map(matching).collect()]
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn over_weeks_of_breaks_and_silences_each_event_comes_once(
        target in "/v2/(articles|wikidata)\\?parts=0&filters=%7B%7D",
        seed in any::<u64>(),
    ) {
        let [got, expected] = simulate(&target, Rng::with_seed(seed));
        prop_assert_eq!(got, expected);
    }

    #[test]
    fn a_forged_id_is_refused_or_harmless(changes in prop::collection::vec(any::<(u8, u8)>(), 1..6)) {
        let (selection, mut cursor) = subscribe("/v2/articles?parts=0");
        cursor.admit(at(1, u64::MAX, BEGAN), BEGAN).unwrap();
        let mut bytes = URL_SAFE_NO_PAD.decode(cursor.id()).unwrap();
        bytes.truncate(bytes.len() - 4);
        for (place, byte) in changes {
            let place = usize::from(place) % bytes.len();
            bytes[place] = byte;
        }
        bytes.extend(id::digest(&bytes));
        let forged = Cursor::from_id(URL_SAFE_NO_PAD.encode(bytes).as_bytes(), &selection, BEGAN);
        if let Ok(Ok(Start::Each(seeks))) = forged.map(|mut cursor| cursor.resume(BEGAN)) {
            prop_assert!(seeks.keys().copied().eq(0..5));
        }
    }
}

#[test]
fn an_id_of_version_1_still_reads() {
    let filter = "%7B%22field%22:%22name%22,%22value%22:%22Earth%22%7D";
    let (selection, _) = subscribe(&format!("/v2/articles?parts=0&filters={filter}"));
    let id = include_str!("../../../../tests/fixtures/event-id-1.txt").trim();
    let mut cursor = Cursor::from_id(id.as_bytes(), &selection, BEGAN).unwrap();
    let seeks = [
        Seek::Offset(3_614_783),
        Seek::Offset(7),
        Seek::Time(Time(1_799_999_000_250)),
        Seek::Time(BEGAN),
        Seek::Offset(3_593_807),
    ];
    assert_eq!(cursor.resume(BEGAN), Ok(Start::Each((0..).zip(seeks).collect())));
}

#[test]
fn an_id_that_holds_the_filters_in_their_given_order_still_reads() {
    let filters = r#"{"filters":[{"field":"url","value":"a"},{"field":"name","value":"b"}]}"#;
    let selection = Selection::of("/v2/articles?parts=0", filters);
    let mut cursor = Cursor::new(&selection, &Start::Live, BEGAN);
    cursor.stream =
        id::digest(br#"articles 0 1 2 3 4 field="url" value="a" field="name" value="b""#);
    assert!(Cursor::from_id(cursor.id().as_bytes(), &selection, BEGAN).is_ok());
}

#[test]
fn an_id_of_fifty_busy_partitions_is_short_and_the_longest_still_reads() {
    let (selection, mut cursor) = subscribe("/v2/articles");
    let mut rng = Rng::with_seed(1);
    for partition in 0..50 {
        let published = BEGAN + secs(rng.u64(..30));
        cursor.admit(at(partition, rng.u64(3_500_000..3_700_000), published), published).unwrap();
    }
    assert!(cursor.id().len() < 380, "{}", cursor.id().len());
    for (partition, place) in &mut cursor.progress {
        *place = Progress::After { offset: u64::from(partition % 2) << 63, time: Time(0) };
    }
    let read = Cursor::from_id(cursor.id().as_bytes(), &selection, BEGAN).unwrap();
    assert_eq!(read.progress, cursor.progress);
}

#[test]
fn a_live_start_is_exact_if_the_clocks_agree_and_otherwise_errs_early() {
    let now = BEGAN + secs(60);
    for (date, start) in
        [(now - Duration::from_millis(900), BEGAN), (now - secs(9), BEGAN - secs(9))]
    {
        let (_, mut cursor) = subscribe("/v2/articles");
        cursor.check_clock(date, now);
        assert_eq!(seek(&mut cursor, 0, now), Seek::Time(start));
    }
}

#[test]
fn a_clock_that_is_ahead_by_less_than_date_can_show_is_found_out() {
    let earlier = BEGAN - Duration::from_millis(800);
    let (_, mut cursor) = subscribe("/v2/articles");
    cursor.check_clock(earlier, BEGAN);
    cursor.admit(at(1, 0, earlier), BEGAN).unwrap();
    assert_eq!(seek(&mut cursor, 0, BEGAN), Seek::Time(earlier));

    let (_, mut cursor) = subscribe("/v2/articles");
    cursor.check_clock(earlier, BEGAN);
    assert_eq!(seek(&mut cursor, 0, BEGAN), Seek::Time(BEGAN));
    assert_eq!([cursor.pull_back(earlier), cursor.pull_back(earlier)], [true, false]);
    assert_eq!(seek(&mut cursor, 0, BEGAN), Seek::Time(BEGAN - Duration::from_millis(1250)));
}

#[test]
fn a_seek_that_never_finds_the_last_event_again_is_a_gap() {
    let (_, mut cursor) = subscribe("/v2/wikidata");
    cursor.admit(at(3, 10, BEGAN), BEGAN).unwrap();
    for (margin, verdict) in [(1, Ok(Verdict::Rewind)), (60, Err(Gap::Overshot(3)))] {
        assert_eq!(seek(&mut cursor, 3, BEGAN), Seek::Time(BEGAN - secs(margin)));
        assert_eq!(cursor.admit(at(3, 12, BEGAN), BEGAN), verdict);
    }
}
