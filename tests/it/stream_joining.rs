//! When a reader may change to another's connection, and when it must not.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::events::{publish_until_shared, seated, sse};
use crate::support::*;

const PART: &str = "/v2/articles?parts=0";
const ALL_KEPT: &str = "/v2/articles?since=2020-01-01T00:00:00Z";

#[tokio::test]
async fn a_newcomer_does_not_get_a_backlog_that_others_are_still_reading() {
    let rig = Rig::new().await;
    rig.sandbox.publish(0, 100);
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(secs(1)));
    let _past = seated(&proxy, proxy.get(ALL_KEPT)).await;
    until("its request", async || rig.sandbox.count("requests.realtime") == 1).await;
    rig.advance(secs(20));
    let live = seated(&proxy, proxy.get(STREAM)).await;
    rig.until_count("subscriptions", 2).await;
    rig.sandbox.publish(1, 100);
    live.await.unwrap().expect_numbers(1..2).await;
}

#[tokio::test]
async fn a_reader_from_the_past_joins_the_others_once_it_has_caught_up() {
    let all = |key: &str, start: &str| {
        let starts = (0..5).map(|partition| format!("%22{partition}%22:{start}"));
        format!("{key}=%7B{}%7D", starts.collect::<Vec<_>>().join(","))
    };
    let (offsets, times) =
        (all("offsets", "0"), all("since_per_partition", "%222020-01-01T00:00:00Z%22"));
    for (filter, start) in [("", &offsets), ("", &times), (events::UPDATES, &times)] {
        let rig = Rig::new().await;
        (0..40).for_each(|number| drop(rig.sandbox.publish(number % 5, 100)));
        rig.advance(hours(1));
        rig.sandbox.shuffle_partitions(1);
        let proxies = [rig.start().await];
        let live = seated(&proxies[0], proxies[0].get(&format!("{PART}&{filter}"))).await;
        rig.until_count("subscriptions", 1).await;
        let mut past = proxies[0].get(&format!("{PART}&{filter}&{start}")).open().await;
        let end = 40 + publish_until_shared(&rig, &proxies).await + 4;
        (0..4).for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
        past.expect_numbers(0..end).await;
        live.await.unwrap().expect_numbers(40..end).await;
        assert_eq!(rig.sandbox.count("subscriptions"), 2);
    }
}

#[tokio::test]
async fn live_readers_move_to_an_older_connection_without_waiting_for_quiet_partitions() {
    let rig = Rig::new().await;
    (0..50).for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
    rig.advance(hours(1));
    let proxies = [rig.start().await];
    let live = seated(&proxies[0], proxies[0].get(STREAM)).await;
    rig.until_count("subscriptions", 1).await;
    let mut past = proxies[0].get(ALL_KEPT).open().await;
    let end = 50 + publish_until_shared(&rig, &proxies).await + 1;
    rig.sandbox.publish(49, 100);
    past.expect_numbers(0..end).await;
    live.await.unwrap().expect_numbers(50..end).await;
    assert_eq!(rig.sandbox.count("subscriptions"), 2);
}

#[tokio::test]
async fn the_status_names_the_partitions_that_keep_a_reader_apart() {
    let rig = Rig::new().await;
    (0..5).for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
    let proxy = rig.start().await;
    let _live = seated(&proxy, proxy.get(PART)).await;
    rig.until_count("subscriptions", 1).await;
    rig.advance(secs(5));
    let own = json!({"parts": [0], "offsets": {"0": 0, "3": 1}});
    let _past = seated(&proxy, proxy.call("POST", STREAM).json(&own)).await;
    rig.until_count("subscriptions", 2).await;
    rig.advance(secs(5));
    [0, 1, 2, 4].into_iter().for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
    let why = async || proxy.status().await["streams"]["busiest"][0]["why_apart"].to_string();
    until("the reason", async || why().await.contains("only an event in partition 3 ")).await;
    rig.sandbox.publish(3, 100);
    until("no reason", async || why().await == "null").await;
}

#[tokio::test]
async fn a_newcomer_shares_the_connection_of_a_reader_that_came_back_to_a_quiet_stream() {
    let rig = Rig::new().await;
    (0..50).for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
    rig.advance(secs(60));
    let proxies = [rig.start().await];
    let id = events::id_after(&proxies[0], ALL_KEPT, 50).await;
    until("its end", async || events::connections(&proxies).await == 0.0).await;
    let back = seated(&proxies[0], proxies[0].get(STREAM).header("last-event-id", &id)).await;
    let live = seated(&proxies[0], proxies[0].get(STREAM)).await;
    rig.until_count("subscriptions", 3).await;
    rig.advance(secs(100));
    until("one connection", async || events::connections(&proxies).await == 1.0).await;
    rig.sandbox.publish(7, 100);
    for reader in [back, live] {
        reader.await.unwrap().expect_numbers(50..51).await;
    }
}

#[tokio::test]
async fn a_connection_that_stalls_in_its_backlog_is_not_taken_to_have_caught_up() {
    let rig = Rig::new().await;
    let first = sse(&rig.sandbox.publish(0, 100));
    rig.sandbox.publish(7, 100);
    rig.advance(hours(1));
    let proxy = rig.start().await;
    let live = seated(&proxy, proxy.get(STREAM)).await;
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::StallAfter(first.len() as u64));
    let mut past = proxy.get(ALL_KEPT).open().await;
    past.read_events(1).await;
    rig.sandbox.publish(0, 100);
    let mut live = live.await.unwrap();
    live.read_events(1).await;
    rig.advance(secs(60));
    pause(300).await;
    rig.sandbox.hang_up();
    past.expect_numbers(0..3).await;
    live.expect_numbers(2..3).await;
}

/// The id is sound, but of a log that had got much further.
#[tokio::test]
async fn a_readers_wrong_position_costs_the_others_nothing() {
    let elsewhere = Rig::new().await;
    (0..50).for_each(|_| drop(elsewhere.sandbox.publish(0, 0)));
    let id = events::id_after(&*elsewhere.start().await, ALL_KEPT, 50).await;

    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let _wrong = seated(&proxy, proxy.get(STREAM).header("last-event-id", &id)).await;
    rig.until_count("subscriptions", 1).await;
    rig.advance(secs(200));
    let live = seated(&proxy, proxy.get(STREAM)).await;
    // The live reader has its own, and the other asks once more to confirm its position.
    rig.until_count("subscriptions", 3).await;
    rig.advance(secs(200));
    pause(300).await;
    rig.sandbox.publish(0, 0);
    live.await.unwrap().expect_numbers(0..1).await;
}

#[tokio::test]
async fn events_that_are_dated_seconds_before_they_come_are_shared_all_the_same() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let first = seated(&proxy, proxy.get(STREAM)).await;
    rig.until_count("subscriptions", 1).await;
    let publish = |late| {
        let now = rig.sandbox.now();
        let published = jiff::Timestamp::try_from(now - late).unwrap().to_string();
        let event = json!({"event": {"date_published": published}});
        rig.sandbox.append(Feed::Articles, 0, Message::Event(event), now);
    };
    publish(secs(5));
    let mut first = first.await.unwrap();
    rig.advance(secs(60));
    [5, 4, 5, 3600, 5, 4, 5].into_iter().for_each(|late| publish(secs(late)));
    first.read_events(8).await;
    let _second = seated(&proxy, proxy.get(STREAM)).await;
    assert_eq!(proxy.metric("wme_proxy_stream_upstream_connections").await, 1.0);
    assert_eq!(proxy.status().await["streams"]["busiest"][0]["upstream_connections"], 1);
}

#[tokio::test]
async fn a_live_reader_on_a_connection_from_the_past_gets_events_that_are_dated_before_it_came() {
    let rig = Rig::new().await;
    (0..50).for_each(|partition| drop(rig.sandbox.publish(partition, 100)));
    rig.advance(hours(1));
    let proxy = rig.start().await;
    let mut past = proxy.get(ALL_KEPT).open().await;
    past.read_events(50).await;
    rig.advance(secs(100));
    let live = seated(&proxy, proxy.get(STREAM)).await;
    let now = rig.sandbox.now();
    let published = jiff::Timestamp::try_from(now - secs(5)).unwrap().to_string();
    let late = json!({"name": "Simulated edit 50", "event": {"date_published": published}});
    rig.sandbox.append(Feed::Articles, 0, Message::Event(late), now);
    rig.sandbox.publish(0, 100);
    let first = live.await.unwrap().read_events(1).await.remove(0);
    assert_has(first, "Simulated edit 50");
    assert_eq!(rig.sandbox.count("subscriptions"), 1);
}

/// An NDJSON event that is this old.
fn line(rig: &Rig, partition: u64, offset: u64, age: Duration) -> String {
    let published = jiff::Timestamp::try_from(rig.sandbox.now() - age).unwrap().to_string();
    format!(
        "{}\n",
        json!({"event": {"date_published": published, "partition": partition, "offset": offset}})
    )
}

/// A live reader and one from the past, each on a connection that the test writes to.
struct Pair {
    rig: Rig,
    proxy: Proxy,
    upstream: tokio::net::TcpListener,
    callers: Vec<tokio::task::JoinHandle<Open>>,
}

impl Pair {
    async fn new() -> Self {
        let upstream = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", upstream.local_addr().unwrap());
        let rig = Rig::new().await.set("upstream.realtime_url", &url);
        Self { proxy: rig.start().await, rig, upstream, callers: Vec::new() }
    }

    /// Demands that the reader gets a connection of its own.
    async fn connect(&mut self, target: &str) -> TcpStream {
        self.callers
            .push(seated(&self.proxy, self.proxy.get(target).header("accept", NDJSON)).await);
        let accepted = tokio::time::timeout(secs(10), self.upstream.accept()).await;
        let (mut connection, _) = accepted.expect("it shares a connection").unwrap();
        assert!(connection.read(&mut [0; 8192]).await.unwrap() > 0);
        connection
    }

    /// Sends it, and gives the proxy time to draw its conclusions.
    async fn send(&self, connections: &mut [&mut TcpStream], text: &str) {
        for connection in connections {
            connection.write_all(text.as_bytes()).await.expect("the connection was closed");
        }
        pause(250).await;
    }
}

#[tokio::test]
async fn neither_a_slow_answer_nor_a_pause_nor_a_late_event_passes_for_the_end_of_a_backlog() {
    const HEAD: &str = "HTTP/1.1 200 OK\r\ncontent-type: application/x-ndjson\r\n\r\n";
    for case in ["slow answer", "no answer", "pause", "long pause", "late event"] {
        let mut pair = Pair::new().await;
        let mut live = pair.connect(STREAM).await;
        let first = line(&pair.rig, 0, 0, secs(if case == "late event" { 25 } else { 0 }));
        pair.send(&mut [&mut live], &format!("{HEAD}{first}")).await;
        pair.rig.advance(secs(5));
        let mut past = pair.connect(ALL_KEPT).await;
        let mut events = 2;
        if case.ends_with("answer") {
            pair.rig.advance(secs(if case == "no answer" { 200 } else { 3 }));
            pause(250).await;
            pair.send(&mut [&mut past], &format!("{HEAD}{first}")).await;
        } else {
            pair.send(&mut [&mut past], &format!("{HEAD}{first}")).await;
            let age = if case == "late event" { secs(2) } else { hours(1) };
            for offset in 0..5 {
                let old = line(&pair.rig, 1, offset, age + secs(offset));
                pair.send(&mut [&mut past], &old).await;
                pair.rig.advance(secs(1));
                events += 1;
            }
            pair.rig.advance(secs(if case == "long pause" { 200 } else { 3 }));
            pause(250).await;
        }
        pair.send(&mut [&mut past, &mut live], &line(&pair.rig, 0, 1, secs(0))).await;
        pair.send(&mut [&mut past], &line(&pair.rig, 4, 0, hours(1))).await;
        let mut stream = pair.callers.pop().unwrap().await.unwrap();
        let read = tokio::time::timeout(secs(10), stream.read_events(events + 1)).await;
        assert!(read.is_ok(), "{case}");
    }
}

#[tokio::test]
async fn a_pause_in_a_backlog_does_not_draw_a_newcomer_into_it() {
    let mut pair = Pair::new().await;
    let mut past = pair.connect(ALL_KEPT).await;
    let old = line(&pair.rig, 0, 0, hours(1));
    pair.send(&mut [&mut past], &format!("HTTP/1.1 200 OK\r\n\r\n{old}")).await;
    pair.rig.advance(secs(30));
    pair.connect(STREAM).await;
}

#[tokio::test]
async fn live_readers_do_not_wait_for_a_connection_that_is_catching_up() {
    let mut pair = Pair::new().await;
    let now = pair.rig.sandbox.now();
    let head = format!("HTTP/1.1 200 OK\r\ndate: {}\r\n\r\n", httpdate::fmt_http_date(now));
    let mut live = pair.connect(STREAM).await;
    pair.send(&mut [&mut live], &head).await;
    let since = jiff::Timestamp::try_from(now - secs(40)).unwrap();
    let mut past = pair.connect(&format!("{STREAM}?since={since}")).await;
    pair.send(&mut [&mut past], &(head + &line(&pair.rig, 1, 0, secs(30)))).await;
    pair.send(&mut [&mut live], &line(&pair.rig, 0, 0, secs(0))).await;
    assert_eq!(pair.callers.remove(0).await.unwrap().read_events(1).await.len(), 1);
}

#[tokio::test]
async fn a_quiet_filtered_stream_takes_newcomers_after_a_break() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let target = format!("{STREAM}?{}", events::UPDATES);
    let _first = seated(&proxy, proxy.get(&target)).await;
    rig.until_count("subscriptions", 1).await;
    rig.advance(hours(5));
    pause(250).await;
    rig.sandbox.hang_up();
    rig.until_count("subscriptions", 2).await;
    rig.advance(secs(3));
    let _second = seated(&proxy, proxy.get(&target)).await;
    assert_eq!(proxy.status().await["streams"]["busiest"][0]["upstream_connections"], 1);
}

#[tokio::test]
async fn a_date_that_runs_behind_does_not_make_a_connection_cover_more_than_it_read() {
    let mut pair = Pair::new().await;
    let ago = |span| pair.rig.sandbox.now() - span;
    let date = httpdate::fmt_http_date(ago(secs(60)));
    let since = jiff::Timestamp::try_from(ago(secs(30))).unwrap();
    let head = format!("HTTP/1.1 200 OK\r\ndate: {date}\r\n\r\n");
    let mut live = pair.connect(STREAM).await;
    pair.send(&mut [&mut live], &head).await;
    let mut events = Vec::new();
    for offset in 0..6 {
        events.push(line(&pair.rig, 0, offset, secs(0)));
        pair.send(&mut [&mut live], &events[offset as usize]).await;
        pair.rig.advance(secs(1));
    }
    let mut past = pair.connect(&format!("{STREAM}?since={since}")).await;
    pair.send(&mut [&mut past], &(head + &events.concat())).await;
    pair.send(&mut [&mut past], &line(&pair.rig, 4, 0, secs(20))).await;
    assert_eq!(pair.callers.pop().unwrap().await.unwrap().read_events(7).await.len(), 7);
}
