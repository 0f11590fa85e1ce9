//! When a position counts as expired.

use super::*;

#[test]
fn a_reader_that_only_ever_connects_briefly_stays_within_retention() {
    let (selection, mut cursor) = subscribe("/v2/articles");
    let mut now = BEGAN;
    for offset in 0..10 {
        // Its backlog, and then the present.
        cursor.admit(at(1, offset, now - secs(29 * 3600)), now).unwrap();
        cursor.admit(at(0, offset * 2, now - secs(29 * 3600)), now).unwrap();
        cursor.admit(at(0, offset * 2 + 1, now), now).unwrap();
        now = now + secs(30 * 3600);
        cursor = Cursor::from_id(cursor.id().as_bytes(), &selection, now).unwrap();
        cursor.resume(now).unwrap();
    }
}

#[test]
fn quiet_connections_that_a_balancer_keeps_closing_stay_within_retention() {
    let (_, mut cursor) = subscribe("/v2/articles");
    for round in 0..5000 {
        let connected = BEGAN + secs(45 * round);
        cursor.resume(connected).unwrap();
        cursor.wait(connected + secs(45));
    }
}

#[test]
fn a_start_in_the_past_expires_from_there_though_nothing_has_come() {
    let since = (BEGAN - secs(40 * 3600)).timestamp();
    let (_, mut cursor) = subscribe(&format!("/v2/articles?since={since}"));
    cursor.wait(BEGAN + secs(15));
    assert!(cursor.resume(BEGAN + secs(7 * 3600)).is_ok());
    assert_eq!(cursor.resume(BEGAN + secs(9 * 3600)), Err(Gap::Expired));
}

#[test]
fn a_silence_in_the_middle_of_a_backlog_is_not_taken_for_its_end() {
    let (_, mut cursor) = subscribe("/v2/articles?since=2020-01-01T00:00:00Z");
    let later = BEGAN + secs(80);
    cursor.wait(later);
    cursor.admit(at(0, 0, BEGAN - secs(40 * 3600)), later).unwrap();
    assert_eq!(cursor.resume(BEGAN + secs(9 * 3600)), Err(Gap::Expired));
}

#[test]
fn a_partition_that_lagged_past_retention_is_a_gap_only_where_its_offsets_prove_it() {
    let later = BEGAN + secs(60);
    for (filters, offset, verdict) in [
        ("", 1, Ok(Verdict::Deliver(Some(0)))),
        ("", 9, Err(Gap::Expired)),
        ("&filters=%7B%7D", 9, Ok(Verdict::Deliver(Some(0)))),
    ] {
        let (_, mut cursor) =
            subscribe(&format!("/v2/articles?since=2020-01-01T00:00:00Z{filters}"));
        cursor.admit(at(0, 0, BEGAN - RETENTION + secs(5)), BEGAN).unwrap();
        cursor.admit(at(1, 0, BEGAN), BEGAN).unwrap();
        cursor.resume(later).unwrap();
        assert_eq!(cursor.admit(at(0, offset, BEGAN), later), verdict);
    }
}

#[test]
fn a_resume_at_the_callers_own_offset_is_doubted_however_long_it_stays_quiet() {
    let (_, mut cursor) = subscribe("/v2/articles?parts=0&offsets=%7B%220%22:7%7D");
    assert_eq!(seek(&mut cursor, 0, BEGAN), Seek::Offset(7));
    let later = BEGAN + secs(30 * 3600);
    cursor.wait(later);
    assert_eq!(cursor.admit(at(0, 99, later), later), Ok(Verdict::Rewind));
    assert_eq!(seek(&mut cursor, 0, later), Seek::Time(BEGAN));
}

#[test]
fn a_seek_that_misses_an_event_that_is_still_kept_is_widened() {
    for path in ["/v2/articles", "/v2/wikidata"] {
        let (_, mut cursor) = subscribe(&format!("{path}?since=2020-01-01T00:00:00Z"));
        let published = BEGAN - secs(30 * 3600);
        cursor.admit(at(0, 1, published), BEGAN).unwrap();
        cursor.resume(BEGAN).unwrap();
        assert_eq!(cursor.admit(at(0, 4, published + secs(6)), BEGAN), Ok(Verdict::Rewind));
        assert_eq!(seek(&mut cursor, 0, BEGAN), Seek::Time(published - secs(60)));
    }
}

#[test]
fn a_stream_that_is_never_silent_has_no_backlog_if_its_events_are_new() {
    let (_, mut cursor) = subscribe("/v2/articles");
    cursor.admit(at(1, 0, BEGAN), BEGAN).unwrap();
    let mut now = BEGAN;
    for offset in 0..9000 {
        now = now + secs(20);
        cursor.admit(at(0, offset, now), now).unwrap();
    }
    cursor.resume(now).unwrap();
    assert_eq!(cursor.admit(at(1, 2, now), now), Ok(Verdict::Withhold));
    cursor.resume(now).unwrap();
    // Upstream's internal messages take offsets too.
    assert_eq!(cursor.admit(at(1, 2, now), now), Ok(Verdict::Deliver(Some(1))));
}

#[test]
fn a_silence_after_the_resume_does_not_hide_a_partition_that_had_lagged() {
    let (_, mut cursor) = subscribe("/v2/articles?since=2020-01-01T00:00:00Z");
    cursor.admit(at(0, 0, BEGAN - secs(40 * 3600)), BEGAN).unwrap();
    cursor.admit(at(1, 0, BEGAN), BEGAN).unwrap();
    let back = BEGAN + secs(20 * 3600);
    cursor.resume(back).unwrap();
    let later = back + secs(60);
    cursor.wait(later);
    assert_eq!(cursor.admit(at(0, 9, later), later), Err(Gap::Expired));
}

#[test]
fn an_old_event_after_a_silence_does_not_outweigh_a_newer_one() {
    let (selection, mut cursor) = subscribe("/v2/articles?filters=%7B%7D");
    let now = BEGAN + secs(50 * 3600);
    cursor.admit(at(1, 0, now - secs(3600)), now - secs(3600)).unwrap();
    cursor.wait(now);
    let mut cursor = Cursor::from_id(cursor.id().as_bytes(), &selection, now).unwrap();
    cursor.resume(now).unwrap();
    cursor.admit(at(0, 0, now - secs(49 * 3600)), now).unwrap();
    assert!(cursor.resume(now + secs(46 * 3600)).is_ok());
    assert_eq!(cursor.resume(now + RETENTION), Err(Gap::Expired));
}

#[test]
fn an_offset_that_may_have_expired_unread_is_not_given_up_without_a_probes_word() {
    let (_, mut cursor) = subscribe("/v2/articles?parts=0&offsets=%7B%220%22:7%7D");
    let back = BEGAN + secs(9 * 3600);
    cursor.resume(back).unwrap();
    assert_eq!(cursor.admit(at(0, 99, back), back), Err(Gap::Overshot(0)));
}

#[test]
fn silence_at_an_offset_that_may_have_expired_is_no_proof_of_catching_up() {
    for silence in [secs(40), secs(25 * 3600)] {
        let (selection, mut cursor) = subscribe("/v2/articles?parts=0&offsets=%7B%220%22:7%7D");
        let back = BEGAN + secs(9 * 3600);
        cursor.resume(back).unwrap();
        let now = back + silence;
        cursor.admit(at(1, 0, now), now).unwrap();
        cursor.disconnect(back, now);
        let mut cursor = Cursor::from_id(cursor.id().as_bytes(), &selection, now).unwrap();
        cursor.resume(now).unwrap();
        assert_eq!(cursor.admit(at(0, 99, now), now), Err(Gap::Overshot(0)));
    }
}

#[test]
fn an_event_that_is_merely_late_does_not_undo_having_caught_up() {
    let (_, mut cursor) = subscribe("/v2/articles?parts=0&offsets=%7B%220%22:7%7D");
    cursor.wait(BEGAN + secs(30));
    let now = BEGAN + secs(5 * 3600);
    cursor.wait(now);
    cursor.admit(at(1, 0, now - secs(45)), now).unwrap();
    cursor.resume(now).unwrap();
    assert_eq!(cursor.admit(at(0, 99, now), now), Ok(Verdict::Rewind));
}

#[test]
fn an_event_from_the_future_does_not_keep_a_position_fresh() {
    let (selection, mut cursor) = subscribe("/v2/articles?since=2020-01-01T00:00:00Z");
    cursor.admit(at(0, 0, BEGAN + secs(20 * 3600)), BEGAN).unwrap();
    let read = Cursor::from_id(cursor.id().as_bytes(), &selection, BEGAN).unwrap();
    for mut cursor in [cursor, read] {
        cursor.admit(at(1, 0, BEGAN), BEGAN + secs(10 * 3600)).unwrap();
        assert_eq!(cursor.resume(BEGAN + secs(49 * 3600)), Err(Gap::Expired));
    }
}
