//! Readers of one selection, in one process.

use crate::support::events::{connections, ids, publish_until_shared, seated, split, sse};
use crate::support::*;

async fn opened(callers: Vec<tokio::task::JoinHandle<Open>>) -> Vec<Open> {
    join_all(callers).await.into_iter().map(Result::unwrap).collect()
}

#[tokio::test]
async fn twelve_readers_share_one_connection_however_they_ask() {
    for first_accepts in ["*/*", NDJSON] {
        let rig = Rig::new().await;
        let proxy = rig.start().await;
        let updates = json!({"field": "event.type", "value": "update"});
        let english = json!({"value": "en", "field": "in_language.identifier"});
        let query = form_urlencoded::Serializer::new(format!("{STREAM}?fields=name&fields=url&"))
            .append_pair("filters", &updates.to_string())
            .append_pair("filters", &english.to_string())
            .finish();
        let body = json!({"FILTERS": [english, updates], "fields": ["url", "name"]});
        let ask = |number: usize, endpoint: &Endpoint| {
            let accept = [first_accepts, NDJSON, "*/*", "*/*"][number % 4];
            let call = match number % 3 {
                0 => endpoint.get(&query),
                1 => endpoint.call("POST", STREAM).json(&body),
                _ => endpoint.get(STREAM).json(&body),
            };
            call.header("accept", accept)
        };
        let mut callers = Vec::new();
        for number in 0..12 {
            callers.push(seated(&proxy, ask(number, &proxy)).await);
        }
        rig.until_count("subscriptions", 1).await;

        let direct = rig.direct().await;
        let upstream = Endpoint { service: direct.urls[2].clone(), admin: String::new() };
        let alone =
            (0..12).map(|number| tokio::spawn(ask(number, &upstream).bearer(&direct.token).open()));
        let alone: Vec<_> = alone.collect();
        rig.until_count("subscriptions", 13).await;
        let published: Vec<_> =
            (0..30).map(|partition| rig.sandbox.publish(partition, 100)).collect();
        let is_english = |json: &&bytes::Bytes| {
            serde_json::from_slice::<Value>(json).unwrap()["in_language"]["identifier"] == "en"
        };
        let count = published.iter().filter(is_english).count();
        let mut streams = opened(callers).await;
        for (shared, mut alone) in streams.iter_mut().zip(opened(alone).await) {
            assert_eq!(shared.read_events(count).await, alone.read_events(count).await);
            assert_eq!(shared.headers["content-type"], alone.headers["content-type"]);
            assert_eq!(shared.headers["via"], "1.1 wme-proxy");
        }
        assert_eq!(rig.sandbox.count("subscriptions"), 13);

        // An id from the shared connection holds for each reader's own spelling.
        let id = ids(&streams[2].bytes).remove(0);
        for number in 0..3 {
            let mut rest = ask(number, &proxy).header("last-event-id", &id).open().await;
            assert_eq!(rest.read_events(count - 1).await.len(), count - 1);
        }
        assert_eq!(rig.sandbox.count("subscriptions"), 13);
    }
}

#[tokio::test]
async fn different_selections_are_never_merged_and_over_ten_get_a_warning() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let mut callers = Vec::new();
    for part in 0..10 {
        callers.push(seated(&proxy, proxy.get(&format!("{STREAM}?parts={part}"))).await);
    }
    rig.until_count("subscriptions", 10).await;
    assert_eq!(proxy.status().await["warnings"], json!([]));
    callers.push(seated(&proxy, proxy.get("/v2/articles?parts=0&fields=name&key=hush")).await);
    rig.until_count("subscriptions", 11).await;
    let status = proxy.status().await;
    assert_has(status["warnings"][0].as_str().unwrap(), "11 realtime connections");
    assert_eq!(status["streams"]["selections"], 11);
    assert_eq!(status["streams"]["busiest"][1]["selection"], "/v2/articles parts 0 fields name");
    assert!(!status.to_string().contains("hush"));
}

#[tokio::test]
async fn without_sharing_each_reader_has_its_own() {
    let rig = Rig::new().await.set("streams.share", "false");
    let proxy = rig.start().await;
    let _callers: Vec<_> = (0..3).map(|_| tokio::spawn(proxy.get(STREAM).open())).collect();
    rig.until_count("subscriptions", 3).await;
    assert_eq!(connections(&[proxy]).await, 3.0);
}

#[tokio::test]
async fn a_newcomer_gets_nothing_from_before_it_came_and_the_last_to_leave_closes() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let first = seated(&proxy, proxy.get(STREAM)).await;
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.publish(0, 100);
    let mut first = first.await.unwrap();
    first.read_events(1).await;
    let mut second = proxy.get(STREAM).open().await;
    drop(first);
    let event = sse(&rig.sandbox.publish(1, 100));
    assert_eq!(second.read_events(1).await, [event]);
    assert_eq!(rig.sandbox.count("subscriptions"), 1);
    drop(second);
    until("no connection", async || proxy.status().await["streams"]["upstream_connections"] == 0)
        .await;
    assert_eq!(proxy.metric("wme_proxy_stream_buffer_bytes").await, 0.0);
}

#[tokio::test]
async fn a_slow_reader_loses_nothing_slows_nobody_and_joins_again() {
    let rig = Rig::new().await.set("streams.buffer", "1MiB");
    let proxies = [rig.start().await];
    let proxy = &proxies[0];
    let mut callers = Vec::new();
    for _ in 0..2 {
        callers.push(seated(proxy, proxy.get(STREAM).header("accept", NDJSON)).await);
    }
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.publish(0, 100);
    let [mut fast, mut slow] = opened(callers).await.try_into().ok().unwrap();
    let mut published = 1;
    while proxy.metric("wme_proxy_stream_readers_apart").await == 0.0 {
        let json = rig.sandbox.publish(published as u64 % 3, 200_000);
        published += 1;
        fast.bytes.clear();
        fast.read_at_least(json.len()).await;
        assert!(proxy.metric("wme_proxy_stream_buffer_bytes").await <= MIB as f64);
    }
    slow.expect_numbers(0..published).await;
    assert_eq!(proxy.metric("wme_proxy_stream_readers_fell_behind_total").await, 1.0);
    slow.bytes.clear();
    let more = publish_until_shared(&rig, &proxies).await;
    slow.expect_numbers(published..published + more).await;
    assert_eq!(rig.sandbox.count("subscriptions"), 2);
}

#[tokio::test]
async fn a_lone_slow_reader_holds_its_connection_back_and_pays_once() {
    let rig = Rig::new().await.set("streams.buffer", "1MiB");
    let proxy = rig.start().await;
    let caller = seated(&proxy, proxy.get(STREAM).header("accept", NDJSON)).await;
    rig.until_count("subscriptions", 1).await;
    let size: usize = (0..60).map(|_| rig.sandbox.publish(0, 300_000).len() + 1).sum();
    let mut stream = caller.await.unwrap();
    rig.advance(secs(30));
    until("the lag", async || proxy.metric("wme_proxy_stream_lag_seconds").await >= 30.0).await;
    stream.read_at_least(size).await;
    assert_eq!((stream.bytes.len(), rig.sandbox.count("subscriptions")), (size, 1));
}

#[tokio::test]
async fn all_selections_together_keep_four_buffers() {
    let rig = Rig::new().await.set("streams.buffer", "100KiB");
    let proxy = rig.start().await;
    let mut callers = Vec::new();
    for number in 0..10 {
        callers.push(seated(&proxy, proxy.get(&format!("{STREAM}?other={number}"))).await);
    }
    rig.until_count("subscriptions", 10).await;
    (0..50).for_each(|partition| drop(rig.sandbox.publish(partition, 3000)));
    let mut streams = opened(callers).await;
    join_all(streams.iter_mut().map(|stream| stream.expect_numbers(0..50))).await;
    let held = async || proxy.metric("wme_proxy_stream_buffer_bytes").await as u64;
    until("the bound", async || (300 << 10..=400 << 10).contains(&held().await)).await;
}

#[tokio::test]
async fn each_reader_needs_its_own_permission_and_is_credited_with_what_it_saves() {
    let rig =
        Rig::new().await.client("a").client("b").client("c").set("clients.c.apis", "metadata");
    let proxy = rig.start().await;
    let first = seated(&proxy, proxy.get(STREAM).by("a")).await;
    let second = seated(&proxy, proxy.get(STREAM).by("b")).await;
    proxy.get(STREAM).by("c").await.expect(403);
    proxy.get(STREAM).await.expect(401);
    rig.until_count("subscriptions", 1).await;
    let event = sse(&rig.sandbox.publish(0, 1000));
    let mut streams = opened(vec![first, second]).await;
    for stream in &mut streams {
        stream.read_events(1).await;
    }
    let usage = proxy.usage().await.to_string();
    let saved =
        usage.split("\"saved_bytes\":").skip(1).map(|rest| rest.split([',', '}']).next().unwrap());
    let saved: std::collections::BTreeSet<usize> =
        saved.map(|text| text.parse().unwrap()).collect();
    assert_eq!(saved, [0, event.len()].into());

    proxy.suspend().await.expect(200);
    for stream in streams {
        assert!(!stream.finish().await.complete);
    }
    until("no connection", async || {
        proxy.metric("wme_proxy_stream_upstream_connections").await == 0.0
    })
    .await;
}

#[tokio::test]
async fn a_refusal_and_an_abort_reach_every_reader() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(secs(1)));
    for reply in join_all((0..3).map(|_| proxy.get("/v2/articles?fields=nope").into_future())).await
    {
        assert_has(reply.expect(422).text(), "no such field");
    }
    let callers =
        vec![seated(&proxy, proxy.get(STREAM)).await, seated(&proxy, proxy.get(STREAM)).await];
    rig.until_count("subscriptions", 1).await;
    rig.sandbox.publish(0, 100);
    let streams = opened(callers).await;
    rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(403));
    rig.sandbox.hang_up();
    for stream in streams {
        let reply = stream.finish().await;
        assert_eq!((reply.complete, split(&reply.bytes).len()), (false, 1));
        assert_has(reply.text(), "upstream refused it with 403");
    }
}

#[tokio::test]
async fn readers_who_are_far_behind_in_one_partition_do_not_each_pin_the_buffer() {
    let rig = Rig::new().await.set("streams.buffer", "32MiB");
    let proxy = rig.start().await;
    let first = seated(&proxy, proxy.get("/v2/articles?parts=0").header("accept", NDJSON)).await;
    rig.until_count("subscriptions", 1).await;
    let partitions = (0..200).map(|_| 0).chain(1..5);
    let size: usize =
        partitions.map(|partition| rig.sandbox.publish(partition, 100_000).len() + 1).sum();
    let mut first = first.await.unwrap();
    first.read_at_least(size).await;
    let offsets = json!({"parts": [0], "offsets": {"0": 0, "1": 1, "2": 1, "3": 1, "4": 1}});
    let _stuck = join_all((0..4).map(|_| proxy.call("POST", STREAM).json(&offsets).open())).await;
    assert!(proxy.metric("wme_proxy_stream_buffer_bytes").await <= (40 * MIB) as f64);
}
