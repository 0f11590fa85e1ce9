//! What the sandbox simulates beyond the recordings. Other tests rely on each of these traps.

use crate::support::*;

/// The offsets that an NDJSON POST gets before its stream ends.
async fn offsets(rig: &Rig, path: &str, body: Value) -> Vec<u64> {
    let call = rig.direct().await.call(Host::Realtime, "POST", path);
    let subscriptions = rig.sandbox.count("subscriptions");
    let caller = tokio::spawn(call.header("accept", NDJSON).json(&body).into_future());
    rig.until_count("subscriptions", subscriptions + 1).await;
    for feed in [Feed::Articles, Feed::Wikidata] {
        rig.sandbox.append(feed, 4, Message::Undecodable, rig.sandbox.now());
    }
    let text = caller.await.unwrap().expect(200).text();
    let events = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    events.map(|event| event["event"]["offset"].as_u64().unwrap()).collect()
}

#[tokio::test]
async fn an_expired_offset_is_the_live_end_and_an_expired_time_the_oldest_event() {
    let rig = Rig::new().await;
    for _ in 0..3 {
        rig.sandbox.publish(0, 0);
        rig.advance(hours(20));
    }
    let by_offset = |offset| json!({"parts": [0], "offsets": {"0": offset}});
    let by_time = json!({"parts": [0], "since_per_partition": {"0": "2020-01-01T00:00:00Z"}});
    assert_eq!(offsets(&rig, "/v2/articles", by_offset(0)).await, [0; 0]);
    assert_eq!(offsets(&rig, "/v2/articles", by_offset(1)).await, [1, 2]);
    assert_eq!(offsets(&rig, "/v2/articles", by_time).await, [1, 2]);
}

#[tokio::test]
async fn wikidata_has_its_own_events() {
    let rig = Rig::new().await;
    rig.sandbox.publish_to(Feed::Wikidata, 0, 0);
    let by_offset = json!({"parts": [0], "offsets": {"0": 0}});
    let by_time = json!({"parts": [0], "since_per_partition": {"0": "2020-01-01T00:00:00Z"}});
    assert_eq!(offsets(&rig, "/v2/wikidata", by_offset).await, [0]);
    assert_eq!(offsets(&rig, "/v2/wikidata", by_time.clone()).await, [0]);
    assert_eq!(offsets(&rig, "/v2/articles", by_time).await, [0; 0]);
}

#[tokio::test]
async fn an_undecodable_message_ends_a_stream_while_other_partitions_get_through() {
    let rig = Rig::new().await;
    rig.sandbox.append(Feed::Articles, 0, Message::Undecodable, rig.sandbox.now());
    for partition in [0, 1, 1, 1] {
        rig.sandbox.publish(partition, 0);
    }
    let both = json!({"parts": [0], "offsets": {"0": 0, "1": 0}});
    assert_eq!(offsets(&rig, "/v2/articles", both).await, [0, 1]);
}

#[tokio::test]
async fn the_throttle_allows_five_events_a_second_for_each_part() {
    let rig = Rig::with(Options { throttled: true, ..Options::default() }).await;
    for _ in 0..6 {
        rig.sandbox.publish(0, 0);
    }
    let began = rig.sandbox.now();
    let two_parts = json!({"parts": [0, 1], "offsets": {"0": 0}});
    assert_eq!(offsets(&rig, "/v2/articles", two_parts).await.len(), 6);
    assert!(rig.sandbox.now() >= began + Duration::from_millis(500));
}

#[tokio::test]
async fn a_crash_is_a_503_before_the_headers_and_a_break_after_them() {
    let rig = Rig::new().await;
    let direct = rig.direct().await;
    rig.sandbox.publish(0, 0);
    let since = "/v2/articles?since=2020-01-01T00:00:00Z";
    let running = direct.call(Host::Realtime, "GET", since).open().await;
    let waiting = tokio::spawn(direct.call(Host::Realtime, "GET", "/v2/articles").into_future());
    rig.until_count("subscriptions", 2).await;
    rig.sandbox.interrupt_streams(Interruption::Crash);
    assert!(!running.finish().await.complete);
    assert_eq!(waiting.await.unwrap().expect(503).header("content-type"), "text/plain");
}

#[tokio::test]
async fn a_paid_account_is_shown_limits_that_it_is_not_held_to() {
    let rig = Rig::new().await;
    rig.sandbox.set_plan(Plan::Paid);
    rig.sandbox.set_limit("ondemand", 1);
    let direct = rig.direct().await;
    for _ in 0..2 {
        direct.call(Host::Api, "GET", EARTH).await.expect(200);
    }
    let user = direct.call(Host::Auth, "POST", "/v1/get-user").await.json();
    assert_eq!([&user["ondemand_requests_count"], &user["ondemand_limit"]], [0, 1]);
}

#[tokio::test]
async fn the_realtime_host_forbids_unknown_paths_and_methods() {
    let rig = Rig::new().await;
    let direct = rig.direct().await;
    direct.call(Host::Realtime, "GET", "/v2/nope").await.expect(403);
    direct.call(Host::Realtime, "HEAD", "/v2/articles").await.expect(403);
    direct.call(Host::Realtime, "POST", "/v2/articles/").await.expect(307);
}
