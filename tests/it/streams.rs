//! Realtime streams that break.

use crate::support::*;

const STREAM: &str = "/v2/articles";

fn line(json: &[u8]) -> Vec<u8> {
    [json, b"\n"].concat()
}

/// Opens an NDJSON stream, and reads a first event from partition 0.
async fn begin(rig: &Rig, proxy: &Endpoint, target: &str) -> Open {
    let caller = tokio::spawn(proxy.get(target).header("accept", NDJSON).open());
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.publish(0, 100);
    let mut stream = caller.await.unwrap();
    while !stream.bytes.ends_with(b"\n") {
        stream.read_at_least(stream.bytes.len() + 1).await;
    }
    stream.bytes.clear();
    stream
}

#[tokio::test]
async fn across_a_hundred_cuts_every_event_comes_once_and_in_order() {
    let filter = json!({"field": "in_language.identifier", "value": "en"});
    let encoded: String = form_urlencoded::byte_serialize(filter.to_string().as_bytes()).collect();
    let (in_body, in_query) = (
        json!({"parts": [1, 3], "filters": [filter]}).to_string(),
        format!("?parts=1&parts=3&filters={encoded}"),
    );
    for (seed, (method, accept, query, body)) in (1..).zip([
        ("GET", "*/*", "", ""),
        ("POST", NDJSON, "", "{}"),
        ("GET", NDJSON, in_query.as_str(), ""),
        ("GET", "text/event-stream", "", in_body.as_str()),
    ]) {
        let (rig, mut rng, narrow) = (Rig::new().await, fastrand::Rng::with_seed(seed), seed > 2);
        let proxy = rig.start().await;
        for round in 0..100 {
            // Mostly past the first event, so that the stream gets on without backing off.
            let bytes = if round % 10 == 5 { rng.u64(1..500) } else { rng.u64(1800..4000) };
            rig.sandbox.inject(
                Host::Realtime,
                "",
                1,
                if rng.bool() { Fault::CutAfter(bytes) } else { Fault::EndAfter(bytes) },
            );
        }
        let caller = tokio::spawn(
            proxy
                .call(method, &format!("{STREAM}{query}"))
                .header("accept", accept)
                .body(body.to_owned())
                .open(),
        );
        rig.until_count("subscriptions", 1).await;
        let mut expected = Vec::new();
        for number in 0..if narrow { 2400 } else { 400 } {
            let partition = if narrow { rng.u64(5..20) } else { rng.u64(..50) };
            let json = rig.sandbox.publish(partition, rng.usize(..600));
            if !narrow || (partition / 5 != 2 && number % 3 == 0) {
                expected.extend(if accept == NDJSON {
                    line(&json)
                } else {
                    [b"event: message\ndata: ", &json[..], b"\n\n"].concat()
                });
            }
        }
        let mut stream = caller.await.unwrap();
        stream.read_at_least(expected.len()).await;
        assert!(stream.bytes == expected, "{method} {accept} {query} {body}");
        assert_eq!(rig.sandbox.count("subscriptions"), 101);
    }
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
        let missed =
            [0, 40, 49].map(|partition| line(&rig.sandbox.publish(partition, 100))).concat();
        stream.read_at_least(missed.len()).await;
        assert!(stream.bytes == missed, "{ours} {theirs}");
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
        ("/v2/articles?fields=name", 1, None, "add event.* to fields"),
        (STREAM, 50, None, "outside the known layout"),
        (STREAM, 1, Some(Fault::Status(422)), "refused to resume it with 422"),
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
