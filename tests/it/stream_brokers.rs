//! Streams in front of Kafka's habits: a broker that is slow, and a live end that is fixed late.

use crate::support::events::{UPDATES, connections, id_after, publish_unwanted, seated};
use crate::support::lookups::fleet;
use crate::support::*;

const PART: &str = "/v2/articles?parts=0";
const WIKIDATA: &str = "/v2/wikidata?parts=0";

/// An event in each of five partitions, for each of so many seconds.
async fn traffic(rig: &Rig, seconds: usize) -> usize {
    for _ in 0..seconds {
        rig.advance(secs(1));
        (0..5).for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
        pause(120).await;
    }
    5 * seconds
}

/// A live reader has just connected to the first proxy when a reader returns to the last.
async fn returns_while_a_broker_is_slow(rig: &Rig, proxies: &[Proxy], by_id: bool) {
    let (first, last) = (&proxies[0], &proxies[proxies.len() - 1]);
    let mut end = traffic(rig, 1).await;
    let call = match by_id {
        true => {
            let all_kept = r#"{"0":"@","1":"@","2":"@","3":"@","4":"@"}"#;
            let all_kept = all_kept.replace('@', "2020-01-01T00:00:00Z").replace('"', "%22");
            let id = id_after(last, &format!("{PART}&since_per_partition={all_kept}"), 5).await;
            last.get(PART).header("last-event-id", &id)
        }
        false => {
            let offsets = json!({"0": 1, "1": 1, "2": 1, "3": 1, "4": 1});
            last.call("POST", STREAM).json(&json!({"parts": [0], "offsets": offsets}))
        }
    };
    until("no reader", async || last.metric("wme_proxy_stream_readers").await == 0.0).await;
    end += traffic(rig, 3).await;
    rig.sandbox.delay_live_end(Duration::from_millis(700));
    rig.sandbox.slow_broker(1, secs(20));
    let _live = seated(first, first.get(PART)).await;
    end += traffic(rig, 1).await;
    let returned = seated(last, call).await;
    end += traffic(rig, 20).await;
    let mut seconds = 20;
    while connections(proxies).await > 1.0 {
        end += traffic(rig, 1).await;
        seconds += 1;
        assert!(seconds < 60, "it does not share");
    }
    end += traffic(rig, 1).await;
    returned.await.unwrap().expect_numbers(5..end).await;
}

#[tokio::test]
async fn a_reader_that_returns_while_a_broker_is_slow_loses_nothing_and_soon_shares() {
    join_all([true, false].map(async |by_id| {
        let rig = Rig::new().await;
        returns_while_a_broker_is_slow(&rig, &[rig.start().await], by_id).await;
    }))
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_reader_that_returns_to_another_replica_while_a_broker_is_slow_loses_nothing() {
    for by_id in [true, false] {
        let redis = Redis::new().await;
        let rig = fleet(&redis).await;
        returns_while_a_broker_is_slow(&rig, &rig.start_many(3).await, by_id).await;
    }
}

/// Partition 2 has had no event since the stream began, and gets one just after the resume.
async fn breaks_before_a_partitions_first_event(target: &str, share: &str, followers: usize) {
    let rig = Rig::new().await.set("streams.share", share);
    let feed = if target == WIKIDATA { Feed::Wikidata } else { Feed::Articles };
    let publish = |partition| drop(rig.sandbox.publish_to(feed, partition, 100));
    publish(2);
    rig.advance(hours(1));
    let proxy = rig.start().await;
    let caller = tokio::spawn(proxy.get(target).open());
    rig.until_count("subscriptions", 1).await;
    publish(0);
    let mut stream = caller.await.unwrap();
    stream.read_events(1).await;

    rig.sandbox.delay_live_end(Duration::from_millis(700));
    rig.sandbox.hang_up();
    rig.until_count("subscriptions", 2).await;
    publish(2);
    rig.advance(secs(1));
    (0..followers).for_each(|_| publish(2));
    stream.expect_numbers(1..3 + followers).await;
}

#[tokio::test]
async fn what_is_written_just_after_a_seek_that_found_nothing_is_not_lost() {
    let filtered = format!("{PART}&{UPDATES}");
    let cases = [PART, WIKIDATA, &filtered].into_iter().flat_map(|target| {
        [("true", 0), ("true", 2), ("false", 0), ("false", 2)]
            .map(|(share, more)| breaks_before_a_partitions_first_event(target, share, more))
    });
    join_all(cases).await;
}

#[tokio::test]
async fn a_callers_own_time_loses_nothing_though_its_seek_finds_nothing() {
    let rig = Rig::new().await;
    rig.sandbox.publish(2, 100);
    rig.advance(secs(60));
    rig.sandbox.delay_live_end(Duration::from_millis(700));
    let proxy = rig.start().await;
    let since = jiff::Timestamp::try_from(rig.sandbox.now() - secs(5)).unwrap();
    let caller = tokio::spawn(proxy.get(&format!("{STREAM}?since={since}")).open());
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.publish(2, 100);
    caller.await.unwrap().expect_numbers(1..2).await;
}

#[tokio::test]
async fn selections_take_turns_to_probe_and_share_what_they_find() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut callers = Vec::new();
    for field in ["name", "url", "abstract", "identifier"] {
        let target = format!("{PART}&{UPDATES}&fields=name&fields={field}");
        callers.push(seated(&proxy, proxy.get(&target)).await);
    }
    rig.until_count("subscriptions", 4).await;
    rig.advance(secs(60));
    rig.sandbox.hang_up();
    rig.until_count("probes", 1).await;
    pause(500).await;
    assert_eq!(rig.sandbox.count("open.realtime"), 5);
    (0..5).for_each(|partition| publish_unwanted(&rig, partition));
    rig.until_count("subscriptions", 12).await;

    // Every seek is now known to find an event, so the next break costs one request each.
    let probes = rig.sandbox.count("probes");
    rig.sandbox.hang_up();
    rig.until_count("subscriptions", 16).await;
    let since = jiff::Timestamp::try_from(rig.sandbox.now() - secs(30)).unwrap();
    let starts = json!({"parts": [0], "since_per_partition": {"3": since.to_string()}});
    callers.push(seated(&proxy, proxy.get(&format!("{STREAM}?{UPDATES}")).json(&starts)).await);
    rig.until_count("subscriptions", 17).await;
    pause(1500).await;
    rig.sandbox.publish(3, 100);
    for caller in callers {
        caller.await.unwrap().expect_numbers(5..6).await;
    }
    assert_eq!([rig.sandbox.count("subscriptions"), rig.sandbox.count("probes")], [17, probes]);
}
