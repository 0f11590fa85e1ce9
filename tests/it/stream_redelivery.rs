//! A client with `redeliver`, whose reader keeps no position and asks anew after each restart, as the SDKs do.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::support::events::{numbers, seated};
use crate::support::*;

async fn rig() -> Rig {
    Rig::new().await.client("a").set("clients.a.redeliver", "30s")
}

fn ask(proxy: &Endpoint) -> Call {
    let call = proxy.call("POST", STREAM).by("a").header("accept", NDJSON);
    call.json(&json!({"fields": ["name"], "parts": [0]}))
}

/// Only some of the partitions get any.
fn publish(rig: &Rig, count: u64) {
    (0..count).for_each(|partition| drop(rig.sandbox.publish(partition % 5, 100)));
}

/// A live stream that has had the events 0 and 1.
async fn begin(rig: &Rig, proxy: &Endpoint) -> Open {
    let caller = tokio::spawn(ask(proxy).open());
    rig.until_count("subscriptions", 1).await;
    publish(rig, 2);
    let mut stream = caller.await.unwrap();
    stream.expect_numbers(0..2).await;
    stream
}

/// Lets time pass in a few steps, each of which the proxy notices.
async fn idle(rig: &Rig, span: Duration) {
    for _ in 0..4 {
        rig.advance(span / 4);
        pause(400).await;
    }
}

async fn leave(proxy: &Endpoint, stream: Open) {
    drop(stream);
    until("its end", async || proxy.metric("wme_proxy_stream_upstream_connections").await == 0.0)
        .await;
}

fn document(rig: &Rig) -> Option<PathBuf> {
    let folder = rig.files("state", "positions-").pop()?;
    let files = std::fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
    files.into_iter().find(|file| file.extension().is_none())
}

async fn assert_live(rig: &Rig, proxy: &Endpoint, next: usize) {
    let subscriptions = rig.sandbox.count("subscriptions");
    let caller = tokio::spawn(ask(proxy).open());
    rig.until_count("subscriptions", subscriptions + 1).await;
    publish(rig, 1);
    caller.await.unwrap().expect_numbers(next..next + 1).await;
}

#[tokio::test]
async fn a_reader_gets_the_end_of_its_last_connection_again_and_all_since() {
    join_all(["true", "false"].map(async |share| {
        let rig = rig().await.set("streams.share", share);
        let proxy = rig.start().await;
        let mut stream = begin(&rig, &proxy).await;
        idle(&rig, secs(60)).await;
        publish(&rig, 1);
        stream.expect_numbers(0..3).await;
        idle(&rig, secs(20)).await;
        leave(&proxy, stream).await;
        publish(&rig, 5);
        rig.advance(hours(20));
        ask(&proxy).open().await.expect_numbers(2..8).await;
    }))
    .await;
}

#[tokio::test]
async fn the_place_is_only_for_that_client_and_selection_and_a_start_of_ones_own_wins() {
    let rig = rig().await.client("b").set("clients.b.redeliver", "30s");
    let proxy = rig.start().await;
    leave(&proxy, begin(&rig, &proxy).await).await;
    rig.advance(secs(60));
    let own = json!({"fields": ["name"], "parts": [0], "offsets": {"0": 1}});
    let others = [
        proxy.get("/v2/articles?fields=name&parts=0").by("b"),
        proxy.get("/v2/articles?parts=0").by("a"),
        proxy.call("POST", STREAM).by("a").json(&own),
    ];
    for (number, call) in (2..).zip(others) {
        let caller = tokio::spawn(call.open());
        rig.until_count("subscriptions", number).await;
        rig.sandbox.publish(1, 100);
        let mut stream = caller.await.unwrap();
        stream.expect_numbers(number as usize..number as usize + 1).await;
        let warning = stream.warning().unwrap_or_default();
        assert_eq!(warning.contains("is for other fields"), number == 3);
        leave(&proxy, stream).await;
    }
}

#[tokio::test]
async fn a_place_outlasts_shutdowns_and_their_sweeps() {
    let rig = rig().await;
    let proxy = rig.start().await;
    let stream = begin(&rig, &proxy).await;
    let proxy = rig.restart(proxy).await;
    assert!(stream.finish().await.complete);
    let file = std::fs::File::open(document(&rig).unwrap()).unwrap();
    file.set_modified(std::time::SystemTime::now() - hours(1)).unwrap();
    rig.advance(hours(1));
    publish(&rig, 3);
    ask(&*rig.restart(proxy).await).open().await.expect_numbers(0..5).await;
}

#[tokio::test]
async fn a_client_that_is_given_redeliver_in_a_rollout_goes_on_from_the_shutdown() {
    let mut rig = Rig::new().await.client("a");
    let proxy = rig.start().await;
    let _stream = begin(&rig, &proxy).await;
    rig.change("clients.a.redeliver", Some("30s"));
    let proxy = rig.restart(proxy).await;
    publish(&rig, 3);
    ask(&proxy).open().await.expect_numbers(2..5).await;
}

#[tokio::test]
async fn a_place_that_has_expired_or_is_damaged_gets_410_once() {
    for (cause, is_damaged) in [("older than the 48 hours", false), ("is damaged", true)] {
        let rig = rig().await;
        let proxy = rig.start().await;
        leave(&proxy, begin(&rig, &proxy).await).await;
        let proxy = rig.restart(proxy).await;
        match is_damaged {
            true => std::fs::write(document(&rig).unwrap(), "").unwrap(),
            false => rig.advance(hours(49)),
        }
        let message = ask(&proxy).await.expect(410).text();
        for words in [cause, "fill in from the batches", "now forgotten"] {
            assert_has(&message, words);
        }
        assert_live(&rig, &proxy, 2).await;
    }
}

#[tokio::test]
async fn a_quiet_streams_place_does_not_expire_while_it_is_read() {
    let rig = rig().await;
    let proxy = rig.start().await;
    let stream = begin(&rig, &proxy).await;
    idle(&rig, hours(40)).await;
    leave(&proxy, stream).await;
    rig.advance(hours(10));
    publish(&rig, 3);
    ask(&proxy).open().await.expect_numbers(2..5).await;
}

#[tokio::test]
async fn a_place_is_written_only_when_it_has_moved() {
    let rig = rig().await;
    let proxy = rig.start().await;
    let _stream = begin(&rig, &proxy).await;
    idle(&rig, secs(60)).await;
    idle(&rig, secs(20)).await;
    let written = || std::fs::metadata(document(&rig).unwrap()).unwrap().modified().unwrap();
    let before = written();
    idle(&rig, secs(600)).await;
    assert_eq!(written(), before);
}

#[tokio::test]
async fn the_time_for_which_a_reader_takes_nothing_does_not_count() {
    let rig = rig().await;
    let proxy = rig.start().await;
    let whole = || proxy.get(STREAM).by("a").header("accept", NDJSON);
    let caller = seated(&proxy, whole()).await;
    rig.until_count("subscriptions", 1).await;
    (0..200).for_each(|_| drop(rig.sandbox.publish(0, 100_000)));
    let stuck = caller.await.unwrap();
    pause(500).await;
    idle(&rig, secs(600)).await;
    leave(&proxy, stuck).await;
    assert_eq!(numbers(whole().open().await.read_events(1).await[0].as_bytes()), [0]);
}

#[tokio::test]
async fn a_place_that_cannot_be_read_is_a_503_and_one_that_cannot_be_written_is_tried_again() {
    let rig = rig().await;
    let proxy = rig.start().await;
    let stream = begin(&rig, &proxy).await;
    until("the place", async || document(&rig).is_some()).await;
    let file = document(&rig).unwrap();
    std::fs::remove_file(&file).unwrap();
    std::fs::create_dir(&file).unwrap();
    idle(&rig, secs(60)).await;
    leave(&proxy, stream).await;
    publish(&rig, 3);
    assert_has(ask(&proxy).await.expect(503).text(), "state store fails");
    std::fs::remove_dir(&file).unwrap();
    ask(&proxy).open().await.expect_numbers(2..5).await;
}

/// The reader and the proxy die by turns, and the reader comes back to the next replica.
async fn survives_kills(rig: Rig, replicas: usize) {
    let rig = rig.set("clients.a.redeliver", "1s");
    let mut proxies = join_all((0..replicas).map(|_| rig.spawn())).await;
    let mut stream = begin(&rig, &proxies[0]).await;
    let mut handled = BTreeSet::from([0, 1]);
    let mut end = 2;
    for turn in 0..4 {
        // The reader never handles the last events that it was sent.
        publish(&rig, 2);
        pause(100).await;
        if turn % 2 == 0 {
            drop(proxies.remove(turn % replicas));
            proxies.insert(turn % replicas, rig.spawn().await);
        }
        drop(stream);
        publish(&rig, 5);
        end += 7;
        stream = ask(&proxies[(turn + 1) % replicas]).open().await;
        let has_all =
            |bytes: &[u8]| &handled | &numbers(bytes).into_iter().collect() == (0..end).collect();
        stream.read_until(has_all).await;
        let again = numbers(&stream.bytes);
        assert!(turn != 2 || !again.contains(&0), "the place has not moved");
        handled.extend(again);
        pause(if turn == 1 { 7000 } else { 0 }).await;
    }
}

#[tokio::test]
async fn no_event_is_lost_when_the_reader_or_the_proxy_is_killed() {
    survives_kills(rig().await, 1).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_event_is_lost_when_the_reader_comes_back_to_another_replica() {
    let redis = Redis::new().await;
    survives_kills(rig().await.on(&redis).sharing_lookups(&redis.url()), 3).await;
}
