//! Realtime streams that break.

use crate::support::events::{UPDATES, publish_unwanted};
use crate::support::*;

const WIKIDATA: &str = "/v2/wikidata";

fn line(json: &[u8]) -> Vec<u8> {
    [json, b"\n"].concat()
}

/// Opens an NDJSON stream, and reads a first event from partition 0.
async fn begin(rig: &Rig, proxy: &Endpoint, target: &str) -> Open {
    let caller = tokio::spawn(proxy.get(target).header("accept", NDJSON).open());
    rig.until_count("subscriptions", 1).await;
    let feed = if target.starts_with(WIKIDATA) { Feed::Wikidata } else { Feed::Articles };
    rig.sandbox.publish_to(feed, 0, 100);
    let mut stream = caller.await.unwrap();
    stream.read_events(1).await;
    stream.bytes.clear();
    stream
}

#[tokio::test]
async fn across_a_hundred_cuts_every_event_comes_once_and_in_order() {
    let rig = Rig::new().await;
    let mut rng = fastrand::Rng::with_seed(1);
    let proxy = rig.start().await;
    for round in 0..100 {
        // Mostly past the first event, so that the stream gets on without backing off.
        let bytes = if round % 10 == 5 { rng.u64(1..500) } else { rng.u64(1800..4000) };
        let cut = if rng.bool() { Fault::CutAfter(bytes) } else { Fault::EndAfter(bytes) };
        rig.sandbox.inject(Host::Realtime, "", 1, cut);
    }
    let caller = tokio::spawn(proxy.get(STREAM).header("accept", NDJSON).open());
    rig.until_count("subscriptions", 1).await;
    let events = (0..400).map(|_| line(&rig.sandbox.publish(rng.u64(..50), rng.usize(..600))));
    let expected = events.collect::<Vec<_>>().concat();
    let mut stream = caller.await.unwrap();
    stream.read_at_least(expected.len()).await;
    assert!(stream.bytes == expected);
    assert_eq!(rig.sandbox.count("subscriptions"), 101);
}

#[tokio::test]
async fn a_cut_inside_a_character_is_invisible() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let event = line(&rig.sandbox.publish(9, 200));
    let inside = str::from_utf8(&event).unwrap().find('🌍').unwrap() as u64;
    for byte in 1..4 {
        rig.sandbox.inject(Host::Realtime, "", 1, Fault::CutAfter(inside + byte));
    }
    let mut stream =
        proxy.get("/v2/articles?since=2020-01-01T00:00:00Z").header("accept", NDJSON).open().await;
    stream.read_at_least(event.len()).await;
    assert_eq!((stream.bytes, rig.sandbox.count("subscriptions")), (event, 4));
}

#[tokio::test]
async fn an_outage_loses_nothing_from_unseen_partitions_whichever_clock_is_ahead() {
    for (ours, theirs) in [(0, 0), (600, 0), (0, 600)] {
        let rig = Rig::new().await;
        rig.sandbox.publish(40, 100);
        rig.advance(secs(10));
        rig.clock.advance(secs(ours));
        rig.sandbox.advance(secs(theirs));
        let proxy = rig.start().await;
        let mut stream = begin(&rig, &proxy, STREAM).await;
        rig.sandbox.inject(Host::Realtime, "", 2, Fault::Status(503));
        rig.sandbox.invalidate_access_tokens();
        rig.sandbox.hang_up();
        let missed = [0, 40, 49].map(|partition| line(&rig.sandbox.publish(partition, 100)));
        let mut got = stream.read_events(3).await;
        got.sort_by_key(|event| events::numbers(event.as_bytes()));
        assert!(got.concat().as_bytes() == missed.concat(), "{ours} {theirs}");
    }
}

#[tokio::test]
async fn a_break_before_the_first_header_loses_nothing_though_our_clock_is_ahead() {
    // The first makes our start lie in upstream's future; the second only after the missed event.
    for silence in [0, 3600] {
        let rig = Rig::new().await;
        rig.clock.advance(secs(600));
        let proxy = rig.start().await;
        let caller = tokio::spawn(proxy.get(STREAM).header("accept", NDJSON).open());
        rig.until_count("subscriptions", 1).await;
        rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(Duration::from_millis(300)));
        rig.sandbox.hang_up();
        until("the second request", async || rig.sandbox.count("requests.realtime") == 2).await;
        let mut missed = line(&rig.sandbox.publish(7, 100));
        rig.advance(secs(silence));
        missed.extend(line(&rig.sandbox.publish(8, 100)));
        let mut stream = caller.await.unwrap();
        stream.read_at_least(missed.len()).await;
        assert!(stream.bytes == missed);
    }
}

#[tokio::test]
async fn what_upstream_sends_again_is_dropped() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut stream = begin(&rig, &proxy, STREAM).await;
    let events = [
        "{\"event\":{\"partition\":0,\"offset\":0}}\n",
        "{\"event\":{\"partition\":0,\"offset\":5}}\n",
    ];
    rig.sandbox.inject(
        Host::Realtime,
        "",
        1,
        Fault::Reply(200, vec![("content-type", NDJSON.into())], events.concat().into()),
    );
    rig.sandbox.hang_up();
    stream.read_at_least(events[1].len()).await;
    assert_eq!(stream.bytes, events[1].as_bytes());
}

#[tokio::test]
async fn where_a_gap_cannot_be_ruled_out_the_stream_is_aborted_and_the_log_says_why() {
    for (target, partition, fault, why) in [
        (STREAM, 50, None, "outside the known layout"),
        (STREAM, 1, Some(Fault::Status(422)), "refused it with 422"),
    ] {
        let rig = Rig::new().await;
        let proxy = rig.spawn().await;
        let mut stream = begin(&rig, &proxy, target).await;
        rig.sandbox.publish(partition, 100);
        stream.read_at_least(1).await;
        fault.into_iter().for_each(|fault| rig.sandbox.inject(Host::Realtime, "", ALWAYS, fault));
        rig.sandbox.hang_up();
        let reply = stream.finish().await;
        assert!(!reply.complete && reply.bytes.ends_with(b"}\n"));
        proxy.until_logged(why).await;
    }
}

#[tokio::test]
async fn an_upstream_that_stays_down_for_five_minutes_ends_the_stream() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let stream = begin(&rig, &proxy, STREAM).await;
    rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(502));
    rig.sandbox.hang_up();
    let began = rig.clock.now();
    assert!(!rig.hurrying(secs(1), stream.finish()).await.complete);
    assert!(rig.clock.now() - began >= secs(300));
    assert!(rig.sandbox.count("requests.realtime") < 80, "no backoff");
}

#[tokio::test]
async fn an_event_over_64_mib_aborts_the_stream() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(
        Host::Realtime,
        "",
        1,
        Fault::Reply(200, vec![], vec![b'x'; (64 << 20) + 1]),
    );
    let reply = proxy.get(STREAM).await;
    assert_eq!(
        (reply.complete, reply.bytes.len(), rig.sandbox.count("requests.realtime")),
        (false, 0, 1)
    );
}

#[tokio::test]
async fn refusals_pass_through_and_so_does_everything_without_resume() {
    let rig = Rig::new().await;
    assert_eq!(
        rig.start()
            .await
            .get("/v2/articles?parts=1&since=2020-01-01T00:00:00Z")
            .await
            .expect(422)
            .header("proxy-status"),
        ""
    );
    let rig = rig.set("streams.resume", "false");
    let event = rig.sandbox.publish(0, 100);
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::EndAfter(20));
    let proxy = rig.start().await;
    proxy
        .get("/v2/articles?since=2020-01-01T00:00:00Z")
        .header("accept", NDJSON)
        .await
        .holds(&event[..20]);
}

#[tokio::test]
async fn a_reply_is_sse_only_if_it_says_so() {
    let rig = Rig::new().await;
    let event = line(&rig.sandbox.publish(0, 100));
    let proxy = rig.start().await;
    let call = proxy.get("/v2/articles?since=2020-01-01T00:00:00Z");
    let mut stream = call.header("accept", "application/json").open().await;
    stream.read_at_least(event.len()).await;
    assert_eq!(stream.bytes, event);
}

#[tokio::test]
async fn a_partition_that_was_quiet_for_longer_than_retention_loses_nothing_in_a_break() {
    let own_offsets = "/v2/articles?parts=0&offsets=%7B%221%22%3A0%7D";
    for (target, partition) in [(STREAM, 0), (own_offsets, 1)] {
        let rig = Rig::new().await;
        let proxy = rig.start().await;
        let separator = if target.contains('?') { '&' } else { '?' };
        let mut stream = begin(&rig, &proxy, &format!("{target}{separator}{UPDATES}")).await;
        publish_unwanted(&rig, partition);
        rig.advance(hours(49));
        rig.sandbox.hang_up();
        let missed = line(&rig.sandbox.publish(partition, 100));
        stream.read_at_least(missed.len()).await;
        assert_eq!(stream.bytes, missed);
    }
}

#[tokio::test]
async fn wikidata_resumes_by_time_even_where_an_events_date_is_later_than_the_logs() {
    for late in [0, 20] {
        let rig = Rig::new().await;
        let proxy = rig.start().await;
        let mut stream = begin(&rig, &proxy, WIKIDATA).await;
        let append = |name: &str| {
            let now = rig.sandbox.now();
            let published = jiff::Timestamp::try_from(now + secs(late)).unwrap().to_string();
            let event = json!({"name": name, "event": {"date_published": published}});
            rig.sandbox.append(Feed::Wikidata, 0, Message::Event(event), now);
        };
        append("before");
        stream.read_events(1).await;
        rig.sandbox.hang_up();
        append("during");
        rig.advance(secs(25));
        append("after");
        let events = stream.read_events(3).await;
        let names = events.iter().map(|event| event.split('"').nth(3).unwrap());
        assert_eq!(names.collect::<Vec<_>>(), ["before", "during", "after"]);
        let resume = rig.sandbox.seen(Host::Realtime, "").pop().unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&resume.body).unwrap().get("offsets"), None);
    }
}

#[tokio::test]
async fn a_balancers_503_is_resumed_unless_it_comes_at_once_and_again() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Realtime, "", 2, Fault::Status(503));
    assert_eq!(proxy.get(STREAM).await.expect(503).header("proxy-status"), "");

    let caller = tokio::spawn(proxy.get(STREAM).header("accept", NDJSON).open());
    rig.until_count("subscriptions", 1).await;
    rig.advance(secs(5));
    rig.sandbox.inject(Host::Realtime, "", 3, Fault::Status(503));
    rig.sandbox.interrupt_streams(Interruption::Crash);
    let missed = line(&rig.sandbox.publish(7, 100));
    let mut stream = caller.await.unwrap();
    assert_eq!(stream.status, 200);
    stream.read_at_least(missed.len()).await;
    assert_eq!(stream.bytes, missed);
}

#[tokio::test]
async fn a_stream_that_follows_a_refusal_is_not_restarted_at_the_live_end() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    // This leaves a connection that could be used again.
    proxy.get("/v2/articles?parts=10").await.expect(422);
    let caller = tokio::spawn(proxy.get(STREAM).header("accept", NDJSON).open());
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.hang_up();
    let missed = line(&rig.sandbox.publish(7, 100));
    rig.until_count("subscriptions", 2).await;
    rig.sandbox.publish(8, 100);
    assert_eq!(caller.await.unwrap().read_events(1).await[0].as_bytes(), missed);
}

#[tokio::test]
async fn a_message_that_upstream_cannot_decode_aborts_the_stream_and_names_its_partition() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let caller = tokio::spawn(proxy.get("/v2/articles?parts=0").into_future());
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.append(Feed::Articles, 3, Message::Undecodable, rig.sandbox.now());
    rig.sandbox.shuffle_partitions(1);
    let traffic = async {
        for partition in [0, 1, 2, 4].into_iter().cycle() {
            rig.sandbox.publish(partition, 0);
            pause(10).await;
        }
    };
    let reply = tokio::select! {
        reply = rig.hurrying(Duration::from_millis(50), caller) => reply.unwrap(),
        () = traffic => unreachable!(),
    };
    assert!(!reply.complete && events::split(&reply.bytes).len() > 4);
    assert_has(reply.text(), "cannot decode");
    assert_has(reply.text(), "nothing came from partition 3.");
    assert_has(reply.text(), "move only that partition's offset");
    assert!(rig.sandbox.count("subscriptions") < 60);
}

#[tokio::test]
async fn a_part_that_is_named_twice_gets_the_reason() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.get("/v2/articles?parts=0&parts=0").await.refused(422, "names a part twice");
    assert_eq!(rig.sandbox.count("requests.realtime"), 1);
}

#[tokio::test]
async fn a_field_that_upstream_refuses_to_add_costs_only_the_resume() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Status(422));
    let stream = begin(&rig, &proxy, "/v2/articles?fields=name").await;
    rig.sandbox.hang_up();
    assert!(!stream.finish().await.complete);
    proxy.until_logged("an event did not say where it stands").await;
}

#[tokio::test]
async fn a_request_in_an_unknown_form_is_served_until_the_first_break() {
    let rig = Rig::new().await;
    let proxy = rig.spawn().await;
    let call = proxy.call("POST", STREAM).header("content-type", "multipart/form-data; boundary=x");
    let caller = tokio::spawn(call.open());
    rig.until_count("subscriptions", 1).await;
    let event = events::sse(&rig.sandbox.publish(0, 100));
    let mut stream = caller.await.unwrap();
    assert_eq!(stream.read_events(1).await, [event]);
    rig.sandbox.interrupt_streams(Interruption::End);
    assert!(!stream.finish().await.complete);
    proxy.until_logged("send a query, a form or JSON").await;
}

#[tokio::test]
async fn a_reader_whose_backlog_expires_during_a_break_is_aborted() {
    let rig = Rig::new().await;
    let first = events::sse(&rig.sandbox.publish(0, 100));
    rig.sandbox.publish(0, 100);
    rig.advance(hours(48) - secs(60));
    rig.sandbox.publish(0, 100);
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::StallAfter(first.len() as u64 + 1));
    let mut stream = proxy.get("/v2/articles?since=2020-01-01T00:00:00Z").open().await;
    stream.read_events(1).await;
    rig.advance(secs(120));
    rig.sandbox.hang_up();
    let reply = stream.finish().await;
    assert_eq!((reply.complete, events::split(&reply.bytes)), (false, vec![first]));
    assert_has(reply.text(), "48 hours");
}

#[tokio::test]
async fn an_offset_that_upstream_lacks_is_found_out_though_the_first_look_is_refused() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut stream = begin(&rig, &proxy, "/v2/articles?parts=0&offsets=%7B%221%22:99%7D").await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(secs(0)));
    rig.sandbox.inject(Host::Realtime, "", 2, Fault::Status(429));
    rig.sandbox.hang_up();
    let missed = line(&rig.sandbox.publish(1, 100));
    assert_eq!(stream.read_events(1).await[0].as_bytes(), missed);
}

#[tokio::test]
async fn wikidata_with_offsets_survives_a_break_whether_or_not_upstream_honours_them() {
    for honours in [true, false] {
        let rig = Rig::new().await;
        if !honours {
            rig.sandbox.deviate(Deviation::IgnoresOffsets);
        }
        let publish = |partition| drop(rig.sandbox.publish_to(Feed::Wikidata, partition, 100));
        [1, 2, 0].into_iter().for_each(publish);
        rig.advance(secs(60));
        let proxy = rig.start().await;
        let asked = json!({"parts": [0], "offsets": {"0": 0, "1": 1, "2": 1}});
        let caller = tokio::spawn(proxy.call("POST", WIKIDATA).json(&asked).open());
        rig.until_count("subscriptions", 1).await;
        publish(3);
        let mut stream = caller.await.unwrap();
        let first = if honours { 2 } else { 3 };
        stream.expect_numbers(first..4).await;
        rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(Duration::from_millis(300)));
        rig.sandbox.hang_up();
        rig.until_count("requests.realtime", 2).await;
        [1, 3].into_iter().for_each(publish);
        stream.expect_numbers(first..6).await;
    }
}

#[tokio::test]
async fn a_start_that_upstream_will_ignore_gets_its_200_with_a_warning() {
    let old = "2020-01-01T00:00:00Z";
    let all = json!({"0": 0, "1": 0, "2": 0, "3": 0, "4": 0});
    for resume in ["true", "false"] {
        let rig = Rig::new().await.set("streams.heartbeat", "20ms").set("streams.resume", resume);
        let proxy = rig.spawn().await;
        let lately = jiff::Timestamp::try_from(rig.sandbox.now() - hours(47)).unwrap().to_string();
        for (asked, warning) in [
            (json!({"since": old}), "older than the 48 hours"),
            (json!({"parts": [0], "since_per_partition": {"0": old}}), "older than the 48 hours"),
            (json!({"offsets": all}), "without parts"),
            (json!({"since_per_partition": {"0": lately}}), "without parts"),
            (json!({"parts": [0], "offsets": {"0": 0, "2": 0}}), "partitions 1, 3, 4"),
            (json!({"parts": [1], "offsets": all}), "partitions 5, 6, 7, 8, 9"),
            (json!({"parts": [0], "offsets": all}), ""),
            (json!({"parts": [0], "offsets": {}}), ""),
            (json!({"since": lately}), ""),
        ] {
            let stream = proxy.call("POST", STREAM).json(&asked).open().await;
            let said = stream.warning();
            assert_eq!((stream.status, said.is_some()), (200, !warning.is_empty()), "{asked}");
            assert_has(said.unwrap_or_default(), warning);
            proxy.until_logged(warning).await;
        }
    }
}

#[tokio::test]
async fn parameters_where_upstream_does_not_look_get_a_warning() {
    let rig = Rig::new().await.set("streams.heartbeat", "20ms");
    let proxy = rig.start().await;
    for (query, content_type, body, is_ignored) in [
        // What `curl -d` sends.
        ("", FORM, r#" {"fields": ["name"]}"#, true),
        ("?fields=name", "application/json", "{}", true),
        ("", "application/json", r#"{"fields": ["name"]}"#, false),
        ("?fields=name", FORM, r#"filters={"field":"name","value":"Earth"}"#, false),
    ] {
        let call = proxy.call("POST", &format!("{STREAM}{query}"));
        let stream = call.header("content-type", content_type).body(body).open().await;
        let said = stream.warning();
        assert_eq!((stream.status, said.is_some()), (200, is_ignored), "{query} {body}");
        assert!(said.is_none_or(|said| said.contains("Content-Type: application/json")));
    }
}

#[tokio::test]
async fn a_shutdown_ends_a_stream_cleanly_between_two_events() {
    for (setting, accept) in [("share", NDJSON), ("share", "*/*"), ("resume", NDJSON)] {
        for value in ["true", "false"] {
            let rig = Rig::new().await.set(&format!("streams.{setting}"), value);
            let proxy = rig.start().await;
            let caller = tokio::spawn(proxy.get(STREAM).header("accept", accept).open());
            rig.until_count("subscriptions", 1).await;
            (0..20).for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
            let mut stream = caller.await.unwrap();
            stream.read_events(20).await;
            proxy.stop().await;
            let reply = stream.finish().await;
            assert!(reply.complete && reply.bytes.ends_with(b"\n"), "{setting} {value}");
        }
    }
}
