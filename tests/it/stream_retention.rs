//! Readers near the edge of what upstream keeps: a gap is told, and none is made up.

use crate::support::events::{UPDATES, id_after, ids, publish_unwanted, sse};
use crate::support::*;

/// Partitions 0 and 1, each from offset 0.
const OWN_OFFSETS: &str = "/v2/articles?parts=0&offsets=%7B%220%22:0,%221%22:0%7D";

#[tokio::test]
async fn a_reader_that_began_at_an_offset_is_as_far_behind_as_its_events() {
    let rig = Rig::new().await;
    rig.sandbox.publish(0, 0);
    let second = sse(&rig.sandbox.publish(0, 0));
    rig.advance(hours(40));
    let proxy = rig.start().await;
    let target = format!("/v2/articles?parts=0&offsets=%7B%220%22:0%7D&{UPDATES}");
    let id = id_after(&proxy, &target, 1).await;
    let come_back = || proxy.get(&target).header("last-event-id", &id).open();
    rig.advance(hours(7));
    assert_eq!(come_back().await.read_events(1).await, [second]);
    rig.advance(hours(2));
    rig.sandbox.publish(0, 0);
    assert_eq!(come_back().await.status, 410);
}

#[tokio::test]
async fn an_offset_that_expires_before_its_partition_was_read_gets_410() {
    for filters in ["", UPDATES] {
        let rig = Rig::new().await;
        let now = rig.sandbox.now();
        let event = |name| Message::Event(json!({"name": name, "event": {"type": "update"}}));
        // The sandbox sends in this order.
        rig.sandbox.publish(0, 0);
        rig.sandbox.append(Feed::Articles, 1, event("expires"), now - hours(40));
        rig.sandbox.append(Feed::Articles, 1, event("stays"), now - hours(1));
        let proxy = rig.start().await;
        let target = format!("{OWN_OFFSETS}&{filters}");
        let id = id_after(&proxy, &target, 1).await;
        rig.advance(hours(9));
        rig.sandbox.publish(0, 0);
        rig.sandbox.publish(1, 0);
        assert_eq!(proxy.get(&target).header("last-event-id", &id).open().await.status, 410);
    }
}

#[tokio::test]
async fn an_offset_that_is_still_kept_goes_on_though_its_backlog_has_no_match() {
    let rig = Rig::new().await;
    rig.sandbox.publish(0, 0);
    publish_unwanted(&rig, 1);
    rig.advance(hours(30));
    let proxy = rig.start().await;
    let target = format!("{OWN_OFFSETS}&{UPDATES}");
    let id = id_after(&proxy, &target, 1).await;
    rig.advance(hours(9));
    let missed = sse(&rig.sandbox.publish(1, 0));
    let mut stream = proxy.get(&target).header("last-event-id", &id).open().await;
    assert_eq!(stream.read_events(1).await, [missed]);
}

#[tokio::test]
async fn a_partition_that_lagged_past_retention_gets_410_at_once_or_with_the_last_id() {
    for others_come_first in [false, true] {
        let rig = Rig::new().await;
        rig.sandbox.publish(0, 0);
        let then = rig.sandbox.now();
        rig.advance(hours(40));
        rig.sandbox.publish(1, 0);
        rig.sandbox.append(Feed::Articles, 0, Message::Event(json!({})), then);
        let proxy = rig.start().await;
        let mut id = id_after(&proxy, "/v2/articles?since=2020-01-01T00:00:00Z", 2).await;
        rig.advance(hours(20));
        if others_come_first {
            rig.sandbox.publish(1, 0);
        }
        rig.sandbox.publish(0, 0);
        if others_come_first {
            let reply = proxy.get(STREAM).header("last-event-id", &id).await;
            assert_eq!((reply.status, reply.complete), (200, false));
            id = ids(&reply.bytes).pop().unwrap();
            // The id alone must tell.
            rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(403));
        }
        proxy.get(STREAM).header("last-event-id", &id).await.refused(410, "48 hours");
    }
}

#[tokio::test]
async fn an_ndjson_stream_from_an_offset_outlasts_two_quiet_days_after_a_break() {
    let rig = Rig::new().await;
    publish_unwanted(&rig, 0);
    publish_unwanted(&rig, 1);
    let proxy = rig.start().await;
    let call = proxy.get(&format!("{OWN_OFFSETS}&{UPDATES}")).header("accept", NDJSON);
    let caller = tokio::spawn(call.open());
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.hang_up();
    rig.until_count("subscriptions", 2).await;
    rig.advance(hours(49));
    let event = rig.sandbox.publish(0, 0);
    let mut stream = caller.await.unwrap();
    assert_eq!(stream.read_events(1).await[0].trim_end(), event);
}

#[tokio::test]
async fn an_offset_of_minus_one_is_the_live_end_and_loses_nothing_in_a_break() {
    let rig = Rig::new().await;
    rig.sandbox.publish(0, 0);
    rig.advance(secs(10));
    let proxy = rig.start().await;
    let caller = tokio::spawn(proxy.get("/v2/articles?parts=0&offsets=%7B%220%22:-1%7D").open());
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.hang_up();
    let missed = sse(&rig.sandbox.publish(0, 0));
    assert_eq!(caller.await.unwrap().read_events(1).await, [missed]);
}

#[tokio::test]
async fn a_heartbeat_tells_a_reader_at_an_offset_that_it_has_caught_up() {
    let rig = Rig::new().await.set("streams.heartbeat", "50ms");
    // Upstream has lost these before the stream begins.
    rig.sandbox.publish(0, 0);
    rig.sandbox.publish(1, 0);
    rig.advance(hours(49));
    let proxy = rig.start().await;
    let mut stream = proxy.get(OWN_OFFSETS).open().await;
    stream.read_until(|bytes| ids(bytes).len() == 1).await;
    rig.advance(secs(50 * 60));
    stream.read_until(|bytes| ids(bytes).len() == 2).await;
    let missed = sse(&rig.sandbox.publish(0, 0));
    let call = proxy.get(OWN_OFFSETS).header("last-event-id", &ids(&stream.bytes)[1]);
    assert_eq!(call.open().await.read_events(1).await, [missed]);
}

/// A reader that comes back after an hour, and has not heard from partitions 1 and 2.
async fn back_at_own_offsets(rig: &Rig, proxy: &Endpoint) -> Call {
    rig.sandbox.publish(0, 0);
    publish_unwanted(rig, 1);
    publish_unwanted(rig, 2);
    let target =
        format!("/v2/articles?parts=0&offsets=%7B%220%22:0,%221%22:0,%222%22:0%7D&{UPDATES}");
    let id = id_after(proxy, &target, 1).await;
    rig.advance(hours(1));
    proxy.get(&target).header("last-event-id", &id)
}

#[tokio::test]
async fn partitions_that_a_probe_did_not_reach_are_probed_again() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let call = back_at_own_offsets(&rig, &proxy).await;
    let missed = sse(&rig.sandbox.publish(2, 0));
    // The first look at the oldest positions gets one event, and no more.
    rig.sandbox.inject(Host::Realtime, "", 2, Fault::StallAfter(140));
    assert_eq!(call.open().await.read_events(1).await, [missed]);
}

#[tokio::test]
async fn a_probe_does_not_retry_into_an_outage() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let call = back_at_own_offsets(&rig, &proxy).await;
    let missed = sse(&rig.sandbox.publish(0, 0));
    rig.sandbox.inject(Host::Realtime, "", 2, Fault::Status(503));
    assert_eq!(call.open().await.read_events(1).await, [missed]);
    // The reader's first request, the probe's two, and then the resume.
    let fourth = rig.sandbox.seen(Host::Realtime, "").remove(3);
    assert_has(str::from_utf8(&fourth.body).unwrap(), "filters");
}

#[tokio::test]
async fn a_reader_that_comes_back_to_nothing_new_gets_its_head() {
    let rig = Rig::new().await;
    rig.sandbox.publish_to(Feed::Wikidata, 0, 0);
    let proxy = rig.start().await;
    let id = id_after(&proxy, "/v2/wikidata?since=2020-01-01T00:00:00Z", 1).await;
    let call = proxy.get("/v2/wikidata").header("last-event-id", &id).header("accept", NDJSON);
    assert_eq!(call.open().await.status, 200);
}
