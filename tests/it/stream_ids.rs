//! Readers that resume by `Last-Event-ID`.

use crate::support::events::{id_after, ids, sse};
use crate::support::*;

const ALL_KEPT: &str = "/v2/articles?since=2020-01-01T00:00:00Z";

#[tokio::test]
async fn every_id_goes_on_exactly_there_in_another_process() {
    for (feed, path) in [(Feed::Articles, STREAM), (Feed::Wikidata, "/v2/wikidata")] {
        let rig = Rig::new().await;
        rig.sandbox.publish_to(feed, 20, 0);
        rig.advance(secs(10));
        let target = format!("{path}?fields=name");
        let proxy = rig.start().await;
        let caller = tokio::spawn(proxy.get(&target).open());
        rig.until_count("subscriptions", 1).await;
        for partition in [0, 0, 7, 49, 0, 20, 7, 33] {
            rig.sandbox.publish_to(feed, partition, 0);
        }
        let mut stream = caller.await.unwrap();
        let events = stream.read_events(8).await;
        proxy.stop().await;

        let rig = rig.set("state.dir", "another");
        rig.advance(hours(30));
        let proxy = rig.start().await;
        let ids = ids(&stream.bytes);
        assert_eq!(ids.len(), 8);
        for (had, id) in (1..8).zip(ids) {
            let mut rest = proxy.get(&target).header("last-event-id", &id).open().await;
            assert_eq!(rest.read_events(8 - had).await, events[had..]);
        }
        let forwarded = rig.sandbox.seen(Host::Realtime, "");
        assert!(forwarded.iter().all(|seen| seen.header("last-event-id").is_none()));
    }
}

#[tokio::test]
async fn an_id_overrules_the_requests_own_start_and_works_for_ndjson() {
    let rig = Rig::new().await;
    rig.sandbox.publish(0, 0);
    let second = rig.sandbox.publish(1, 0);
    let proxy = rig.start().await;
    let id = id_after(&proxy, ALL_KEPT, 1).await;
    let call = proxy.get(ALL_KEPT).header("last-event-id", &id).header("accept", NDJSON);
    assert_eq!(call.open().await.read_events(1).await[0].trim_end(), second);
}

#[tokio::test]
async fn a_heartbeat_gives_an_id_before_the_first_event_whichever_clock_is_ahead() {
    for (ours, theirs) in [(0, 0), (600, 0), (0, 600)] {
        let rig = Rig::new().await.set("streams.heartbeat", "50ms");
        rig.sandbox.publish(3, 0);
        rig.advance(secs(10));
        rig.clock.advance(secs(ours));
        rig.sandbox.advance(secs(theirs));
        let proxy = rig.start().await;
        let mut stream = proxy.get(STREAM).open().await;
        stream.read_until(|bytes| !ids(bytes).is_empty()).await;
        let proxy = rig.restart(proxy).await;
        let missed = sse(&rig.sandbox.publish(3, 0));
        let call = proxy.get(STREAM).header("last-event-id", &ids(&stream.bytes)[0]);
        assert_eq!(call.open().await.read_events(1).await, [missed]);
    }
}

#[tokio::test]
async fn a_malformed_id_or_another_streams_gets_400() {
    let rig = Rig::new().await;
    rig.sandbox.publish(0, 0);
    let proxy = rig.start().await;
    let id = id_after(&proxy, ALL_KEPT, 1).await;
    let altered = id.replacen("AAA", "AAB", 1);
    for bad in ["7", "<b>!</b>", &id[..id.len() - 4], &altered, &id.repeat(100)] {
        proxy.get(STREAM).header("last-event-id", bad).await.refused(400, "Last-Event-ID");
    }
    for other in ["/v2/wikidata", "/v2/articles?parts=0"] {
        proxy.get(other).header("last-event-id", &id).await.refused(400, "another stream");
    }
    assert_eq!(rig.sandbox.count("requests.realtime"), 1);
    proxy.get(ALL_KEPT).header("last-event-id", "").open().await.read_events(1).await;
}

#[tokio::test]
async fn an_id_gets_410_once_its_position_is_past_retention() {
    // The second reader was far behind, so its id has less time.
    for behind in [0, 40] {
        let rig = Rig::new().await;
        rig.sandbox.publish(0, 0);
        rig.sandbox.publish(0, 0);
        rig.advance(hours(behind));
        let proxy = rig.start().await;
        let id = id_after(&proxy, ALL_KEPT, 1).await;
        rig.advance(hours(47 - behind));
        proxy.get(STREAM).header("last-event-id", &id).open().await.read_events(1).await;
        rig.advance(hours(2));
        proxy.get(STREAM).header("last-event-id", &id).await.refused(410, "48 hours");
    }
}

#[tokio::test]
async fn heartbeats_keep_a_quiet_readers_id_within_retention() {
    let rig = Rig::new().await.set("streams.heartbeat", "50ms");
    rig.sandbox.publish(0, 0);
    let proxy = rig.start().await;
    let mut stream = proxy.get(ALL_KEPT).open().await;
    stream.read_events(1).await;
    stream.bytes.clear();
    rig.advance(hours(72));
    stream.read_until(|bytes| !ids(bytes).is_empty()).await;
    let missed = sse(&rig.sandbox.publish(0, 0));
    let call = proxy.get(STREAM).header("last-event-id", &ids(&stream.bytes)[0]);
    assert_eq!(call.open().await.read_events(1).await, [missed]);
}

/// An EventSource gives up for good on any status but 200.
#[tokio::test]
async fn a_resuming_reader_is_not_refused_by_an_outage_or_a_shutdown() {
    let rig = Rig::new().await.set("streams.heartbeat", "0s");
    rig.sandbox.publish(0, 0);
    let second = sse(&rig.sandbox.publish(0, 0));
    let proxy = rig.start().await;
    let id = id_after(&proxy, ALL_KEPT, 1).await;
    rig.sandbox.inject(Host::Realtime, "", 3, Fault::Status(503));
    let mut stream = proxy.get(STREAM).header("last-event-id", &id).open().await;
    assert_eq!(stream.read_events(1).await, [second]);

    let waiting = proxy.get(STREAM).header("last-event-id", &ids(&stream.bytes)[0]);
    let waiting = tokio::spawn(waiting.into_future());
    until("its request", async || proxy.metric("wme_proxy_stream_readers").await == 2.0).await;
    proxy.stop().await;
    let reply = waiting.await.unwrap();
    assert_eq!((reply.status, reply.complete), (200, true));
}

#[tokio::test]
async fn a_resuming_reader_gets_200_even_when_the_outage_outlasts_the_proxys_patience() {
    let rig = Rig::new().await.set("streams.heartbeat", "0s");
    rig.sandbox.publish(0, 0);
    let proxy = rig.start().await;
    let id = id_after(&proxy, ALL_KEPT, 1).await;
    rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(503));
    let call = proxy.get(STREAM).header("last-event-id", &id).into_future();
    let reply = rig.hurrying(secs(1), call).await;
    assert_eq!((reply.status, reply.complete), (200, false));
    assert_has(reply.text(), "down for 5 minutes");
}

#[tokio::test]
#[ignore = "needs Chromium and chromedriver"]
async fn chromiums_event_source_loses_and_repeats_nothing_across_kill_9() {
    let address = format!("127.0.0.1:{}", free_port());
    let rig = Rig::new().await.set("server.listen", &address).set("streams.heartbeat", "200ms");
    let mut proxy = rig.spawn().await;
    // A page of another origin, as a real one would be.
    let browser = Browser::open(&format!("{}/sandbox/counters", rig.sandbox.url(Host::Api))).await;
    let script = format!(
        "window.got = [], window.source = new EventSource('http://{address}/v2/articles?fields=name'),
         source.onmessage = event => got.push(JSON.parse(event.data).name), null"
    );
    browser.eval(&script).await;
    until("the head", async || browser.eval("source.readyState").await == 1).await;
    pause(300).await;

    // The first kill comes before any event, and the others amid them.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut publish = |count| (0..count).for_each(|_| drop(rig.sandbox.publish(rng.u64(..50), 0)));
    for _ in 0..4 {
        drop(proxy);
        publish(50);
        let subscriptions = rig.sandbox.count("subscriptions");
        proxy = rig.spawn().await;
        until("the reader", async || rig.sandbox.count("subscriptions") > subscriptions).await;
        publish(200);
        pause(20).await;
    }
    until("every event", async || browser.eval("got.length").await.as_u64() >= Some(1000)).await;
    let expected = Value::from_iter((0..1000).map(|number| format!("Simulated edit {number}")));
    assert_eq!(browser.eval("got").await, expected);
}
