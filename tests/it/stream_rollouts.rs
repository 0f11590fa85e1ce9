//! Readers that come back after a shutdown with no position of their own, as the SDKs do.

use crate::support::events::{numbers, seated};
use crate::support::*;

fn ask(proxy: &Endpoint, client: &str) -> Call {
    proxy
        .call("POST", STREAM)
        .by(client)
        .header("accept", NDJSON)
        .json(&json!({"fields": ["name"]}))
}

fn publish(rig: &Rig, count: u64) {
    (0..count).for_each(|partition| drop(rig.sandbox.publish(partition % 50, 100)));
}

/// Client `a` has had the events 0 to 2, and 3 to 6 came while no proxy ran.
async fn after_a_restart(rig: &Rig) -> Proxy {
    let proxy = rig.start().await;
    let caller = tokio::spawn(ask(&proxy, "a").open());
    rig.until_count("subscriptions", 1).await;
    publish(rig, 3);
    let mut stream = caller.await.unwrap();
    stream.read_events(3).await;
    proxy.stop().await;
    assert!(stream.finish().await.complete);
    publish(rig, 4);
    rig.start().await
}

/// Expects that the call starts at the live end.
async fn assert_live(rig: &Rig, call: Call, next: usize) {
    let subscriptions = rig.sandbox.count("subscriptions");
    let caller = tokio::spawn(call.open());
    rig.until_count("subscriptions", subscriptions + 1).await;
    publish(rig, 1);
    caller.await.unwrap().expect_numbers(next..next + 1).await;
}

#[tokio::test]
async fn a_reader_goes_on_where_the_shutdown_closed_its_stream() {
    for share in ["true", "false"] {
        let rig = Rig::new().await.client("a").set("streams.share", share);
        let proxy = after_a_restart(&rig).await;
        rig.advance(secs(290));
        let mut stream = ask(&proxy, "a").open().await;
        stream.expect_numbers(3..7).await;

        // The next shutdown replaces the position, and the format may change.
        let proxy = rig.restart(proxy).await;
        publish(&rig, 2);
        proxy.get("/v2/articles?fields=name").by("a").open().await.expect_numbers(7..9).await;
    }
}

#[tokio::test]
async fn the_position_is_only_for_that_client_and_selection_and_for_five_minutes() {
    let rig = Rig::new().await.client("a").client("b").set("streams.share", "false");
    let proxy = after_a_restart(&rig).await;
    assert_live(&rig, ask(&proxy, "b"), 7).await;
    assert_live(&rig, proxy.get(STREAM).by("a"), 8).await;
    let own_start = proxy.get("/v2/articles?fields=name&since=2020-01-01T00:00:00Z").by("a");
    own_start.open().await.expect_numbers(0..9).await;
    rig.advance(secs(301));
    assert_live(&rig, ask(&proxy, "a"), 9).await;
}

#[tokio::test]
async fn a_reader_that_was_still_waiting_for_its_head_loses_nothing() {
    let rig = Rig::new().await.client("a");
    let proxy = rig.start().await;
    let caller = tokio::spawn(ask(&proxy, "a").into_future());
    rig.until_count("subscriptions", 1).await;
    proxy.stop().await;
    caller.await.unwrap().expect(503);
    publish(&rig, 2);
    ask(&*rig.start().await, "a").open().await.expect_numbers(0..2).await;
}

#[tokio::test]
async fn readers_who_stood_together_come_back_to_one_connection() {
    let names: Vec<_> = (0..12).map(|number| format!("c{number}")).collect();
    let rig = names.iter().fold(Rig::new().await, |rig, name| rig.client(name));
    let proxy = rig.start().await;
    let mut callers = Vec::new();
    for name in &names {
        callers.push(seated(&proxy, ask(&proxy, name)).await);
    }
    rig.until_count("subscriptions", 1).await;
    publish(&rig, 3);
    let mut streams: Vec<_> = join_all(callers).await.into_iter().map(Result::unwrap).collect();
    join_all(streams.iter_mut().map(|stream| stream.read_events(3))).await;
    let proxy = rig.restart(proxy).await;
    publish(&rig, 5);
    for name in &names {
        let mut stream = ask(&proxy, name).open().await;
        stream.expect_numbers(3..8).await;
        streams.push(stream);
    }
    assert_eq!(rig.sandbox.count("subscriptions"), 2);
}

#[tokio::test]
async fn readers_of_one_client_get_the_earliest_position_though_one_was_stuck() {
    let rig = Rig::new().await.client("a").set("server.drain", "1s");
    let proxy = rig.start().await;
    let whole = |proxy: &Endpoint| proxy.get(STREAM).by("a").header("accept", NDJSON);
    let callers = [seated(&proxy, whole(&proxy)).await, seated(&proxy, whole(&proxy)).await];
    rig.until_count("subscriptions", 1).await;
    let size: usize =
        (0..300).map(|number| rig.sandbox.publish(number % 50, 60_000).len() + 1).sum();
    let [mut fast, stuck] = join_all(callers)
        .await
        .try_into()
        .ok()
        .map(|both: [_; 2]| both.map(Result::unwrap))
        .unwrap();
    fast.read_at_least(size).await;
    let proxy = rig.restart(proxy).await;
    let had = numbers(&stuck.finish().await.bytes).len() as u64;
    assert!(had < 300);
    for _ in 0..2 {
        let mut stream = whole(&proxy).open().await;
        let first = numbers(stream.read_events(1).await[0].as_bytes())[0];
        assert!((had.saturating_sub(140)..=had).contains(&first), "{had} {first}");
    }
}

#[tokio::test]
async fn a_position_stays_until_all_of_a_clients_readers_have_come_back() {
    let rig = Rig::new().await.client("a");
    let proxy = rig.start().await;
    let callers = [seated(&proxy, ask(&proxy, "a")).await, seated(&proxy, ask(&proxy, "a")).await];
    rig.until_count("subscriptions", 1).await;
    publish(&rig, 1);
    let mut streams: Vec<_> = join_all(callers).await.into_iter().map(Result::unwrap).collect();
    join_all(streams.iter_mut().map(|stream| stream.read_events(1))).await;
    let proxy = rig.restart(proxy).await;
    publish(&rig, 2);
    let mut quick = ask(&proxy, "a").open().await;
    quick.expect_numbers(1..3).await;
    let proxy = rig.restart(proxy).await;
    ask(&proxy, "a").open().await.expect_numbers(1..3).await;
}

#[tokio::test]
async fn a_corrupt_position_is_replaced_and_a_newer_one_is_left_alone() {
    for (stored, stays) in [("{\"format\":1,\"clos", false), ("{\"format\":2}", true)] {
        let rig = Rig::new().await.client("a");
        let proxy = after_a_restart(&rig).await;
        let folder = rig.files("state", "positions-").remove(0);
        let file = std::fs::read_dir(folder).unwrap().next().unwrap().unwrap().path();
        std::fs::write(&file, stored).unwrap();
        let caller = tokio::spawn(ask(&proxy, "a").open());
        rig.until_count("subscriptions", 2).await;
        publish(&rig, 1);
        let mut stream = caller.await.unwrap();
        stream.expect_numbers(7..8).await;
        proxy.stop().await;
        assert_eq!(std::fs::read_to_string(file).unwrap() == stored, stays);
    }
}

#[tokio::test]
async fn a_reader_with_a_start_of_its_own_is_not_taken_for_one_that_has_come_back() {
    let rig = Rig::new().await.client("a");
    let proxy = after_a_restart(&rig).await;
    let own_start = proxy.get("/v2/articles?fields=name&since=2020-01-01T00:00:00Z").by("a");
    let mut other = own_start.open().await;
    other.expect_numbers(0..7).await;
    let proxy = rig.restart(proxy).await;
    ask(&proxy, "a").open().await.expect_numbers(3..7).await;
}

#[tokio::test]
async fn an_http2_reader_loses_no_event_that_was_waiting_for_its_window() {
    use http_body_util::{BodyExt, Empty};
    use hyper_util::rt::{TokioExecutor, TokioIo};

    for reads_on in [true, false] {
        let rig = Rig::new().await.set("server.drain", if reads_on { "30s" } else { "1s" });
        let proxy = rig.start().await;
        let socket =
            tokio::net::TcpStream::connect(proxy.service.replace("http://", "")).await.unwrap();
        let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
        let handshake = builder.initial_stream_window_size(65_535).handshake(TokioIo::new(socket));
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);
        let request =
            http::Request::get(format!("{}{STREAM}", proxy.service)).header("accept", NDJSON);
        let reply =
            tokio::spawn(sender.send_request(request.body(Empty::<bytes::Bytes>::new()).unwrap()));
        rig.until_count("subscriptions", 1).await;
        rig.sandbox.publish(0, 100);
        rig.sandbox.publish(0, 500_000);
        let mut body = reply.await.unwrap().unwrap().into_body();
        pause(300).await;
        let read = async {
            pause(if reads_on { 700 } else { 2000 }).await;
            let mut bytes = Vec::new();
            while let Some(Ok(frame)) = body.frame().await {
                bytes.extend_from_slice(frame.data_ref().unwrap());
            }
            numbers(&bytes)
        };
        let (had, proxy) = tokio::join!(read, rig.restart(proxy));
        publish(&rig, 1);
        let mut rest = proxy.get(STREAM).open().await;
        assert_eq!(had, if reads_on { vec![0, 1] } else { vec![0] });
        rest.expect_numbers(if reads_on { 2..3 } else { 0..3 }).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn even_a_stream_that_outlasts_the_drain_ends_only_once_its_position_is_stored() {
    let redis = Redis::new().await;
    let far = redis.slow_url(Duration::from_millis(100)).await;
    let rig = Rig::new().await.on(&redis).set("state.redis_url", &far).set("server.drain", "0s");
    let proxy = rig.start().await;
    let caller = seated(&proxy, proxy.get(STREAM)).await;
    rig.until_count("subscriptions", 1).await;
    publish(&rig, 1);
    let stream = caller.await.unwrap();
    let at_the_end = async {
        stream.finish().await;
        redis.run::<Vec<String>>(&["KEYS", "*:positions:*"]).len()
    };
    assert_eq!(tokio::join!(at_the_end, proxy.stop()).0, 1);
}
