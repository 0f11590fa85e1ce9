//! How the download cache fetches: its connections, its links, and who pays for them.

use crate::support::downloads::*;
use crate::support::*;

fn saved_bytes(rig: &Rig) -> u64 {
    let Some(description) = description(rig) else { return 0 };
    let held: Vec<(u64, u64)> = serde_json::from_value(description["held"].clone()).unwrap();
    held.iter().map(|(start, end)| end - start).sum()
}

#[tokio::test]
async fn no_range_of_an_sdk_queues_behind_a_slow_connection() {
    // The Go SDK's ranges overlap by a byte.
    for (part, overlap) in [(20 * MIB, 0), (25 * MIB, 1)] {
        let rig = caching(260 * MIB).await;
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::StallAfter(1000));
        let mut ranges = Vec::new();
        for start in (0..10).map(|number| number * part) {
            let mut range =
                proxy.get(SNAPSHOT).range(&(start..start + part + overlap)).open().await;
            range.read_at_least(1000).await;
            assert!(range.bytes == file(1, start..start + 1000));
            ranges.push(range);
        }
        assert_eq!(cost(&rig).0, 1);
    }
}

#[tokio::test]
async fn a_plain_get_uses_its_connections_on_one_link_until_its_reader_leaves() {
    for connections in [8, 3, 1] {
        let rig = caching(64 * MIB).await.set("downloads.connections", &connections.to_string());
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", connections as u32, Fault::StallAfter(MIB));
        let download = proxy.get(SNAPSHOT).open().await;
        rig.until_count("bytes.storage", connections * MIB).await;
        assert_eq!(rig.sandbox.count("requests.storage"), connections);
        // The metric would count bytes that are still being written, which a hang-up loses.
        until("a save", async || saved_bytes(&rig) == connections * MIB).await;
        drop(download);
        rig.until_count("open.storage", 0).await;

        // The next fetches only what lies between those pieces.
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..64 * MIB));
        assert_eq!(cost(&rig), (1, 64 * MIB));
    }
}

#[tokio::test]
async fn ranges_that_go_on_after_the_link_has_expired_need_no_other() {
    let size = 24 * MIB;
    let rig = caching(size).await;
    let proxy = rig.start().await;
    for start in (0..size).step_by(2 * MIB as usize) {
        if start == 4 * MIB {
            rig.advance(secs(53));
            rig.until_count("requests.storage", 3).await;
            rig.advance(secs(60));
        }
        let range = start..start + 2 * MIB;
        proxy.get(SNAPSHOT).range(&range).await.holds(&file(1, range));
    }
    assert_eq!(cost(&rig), (1, size));
}

#[tokio::test]
async fn a_link_is_bought_for_a_range_that_no_fill_will_reach_in_time() {
    let rig = caching(200 * MIB).await.set("downloads.connections", "1");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::Throttle(Duration::from_millis(50)));
    let mut whole = proxy.get(SNAPSHOT).open().await;
    whole.read_at_least(MIB as usize).await;
    rig.advance(secs(61));
    for (start, counted) in [(2 * MIB, 1), (190 * MIB, 2)] {
        let range = start..start + 1000;
        let call = proxy.get(SNAPSHOT).range(&range).into_future();
        rig.hurrying(Duration::from_millis(20), call).await.holds(&file(1, range));
        assert_eq!(cost(&rig).0, counted);
    }
}

#[tokio::test]
async fn a_client_that_can_buy_no_link_waits_for_a_fill_that_is_near() {
    let rig = caching(6 * MIB).await.client("a").set("clients.a.budget.snapshots", "1");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::Throttle(Duration::from_millis(60)));
    let _whole = proxy.get(SNAPSHOT).by("a").open().await;
    rig.advance(secs(61));
    // By this clock it waits for half a minute.
    let range = 5 * MIB..6 * MIB;
    let call = proxy.get(SNAPSHOT).by("a").range(&range).into_future();
    rig.hurrying(Duration::from_millis(100), call).await.holds(&file(1, range));
    assert_eq!(cost(&rig), (1, 6 * MIB));
}

#[tokio::test]
async fn small_ranges_of_many_files_hold_no_connection_and_leave_the_cache_on() {
    let rig = caching(100 * MIB).await;
    rig.sandbox.set_limit("snapshot", 1000);
    let proxy = rig.start().await;
    for number in 0..140 {
        proxy.get(&snapshot(number)).range(&(0..10)).await.holds(&file(1, 0..10));
    }
    rig.until_count("open.storage", 0).await;
    for expected in ["wme-proxy; fwd=miss; stored", HIT] {
        assert_eq!(proxy.get(SNAPSHOT).range(&(0..10)).await.header("cache-status"), expected);
    }
    assert_eq!(cost(&rig), (141, 1410));
}

#[tokio::test]
async fn a_new_link_is_charged_to_a_client_that_is_still_reading() {
    let rig = caching(4 * MIB).await.client("first").client("second");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(MIB));
    let first = proxy.get(SNAPSHOT).by("first").open().await;
    let mut second = proxy.get(SNAPSHOT).by("second").open().await;
    second.read_at_least(MIB as usize).await;
    drop(first);
    until("it has left", async || proxy.metric("wme_proxy_requests_open").await == 1.0).await;
    rig.advance(secs(61));
    rig.sandbox.hang_up();
    second.finish().await.holds(&file(1, 0..4 * MIB));
    let clients = &proxy.usage().await["clients"];
    let counted = ["first", "second"].map(|name| clients[name]["total"]["counted"].as_u64());
    assert_eq!(counted, [Some(1), Some(1)]);
}

#[tokio::test]
async fn a_suspension_ends_the_fills_even_those_that_are_paused() {
    let rig = caching(200 * MIB).await;
    let proxy = rig.start().await;
    for range in [0..1000, 1000..2000] {
        proxy.get(SNAPSHOT).range(&range).await.expect(206);
    }
    rig.advance(secs(53));
    rig.until_count("requests.storage", 3).await;
    proxy.suspend().await.expect(200);
    rig.until_count("open.storage", 0).await;
}

#[tokio::test]
async fn a_file_that_upstream_sends_itself_is_asked_for_once() {
    let rig = caching(4).await;
    let proxy = rig.start().await;
    proxy.call("HEAD", SNAPSHOT).await.expect(200);
    rig.sandbox.inject(Host::Api, "", 1, Fault::Reply(200, vec![], "file".into()));
    assert_eq!(proxy.get(SNAPSHOT).await.holds(b"file").header("cache-status"), BYPASS);
    assert_eq!(rig.sandbox.seen(Host::Api, SNAPSHOT).len(), 2);
}
