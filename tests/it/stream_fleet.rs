//! Streams that replicas share through Redis.

use std::time::Instant;

use crate::support::events::{connections, publish_until_shared, seated};
use crate::support::lookups::fleet;
use crate::support::*;

fn publish(rig: &Rig, count: u64) {
    (0..count).for_each(|partition| drop(rig.sandbox.publish(partition % 50, 100)));
}

fn journal(redis: &Redis) -> String {
    redis.run::<Vec<String>>(&["KEYS", "*:stream:1:*}"]).remove(0)
}

/// A reader on each replica, who has had event 0. The first replica has the lease.
async fn readers(rig: &Rig, replicas: &[impl std::ops::Deref<Target = Endpoint>]) -> Vec<Open> {
    let mut callers = Vec::new();
    for (replica, accept) in replicas.iter().zip([NDJSON, "*/*", NDJSON]) {
        callers.push(seated(replica, replica.get(STREAM).header("accept", accept)).await);
        rig.until_count("subscriptions", 1).await;
        until("its seat", async || replica.metric("wme_proxy_stream_readers_apart").await == 0.0)
            .await;
    }
    for replica in &replicas[1..] {
        until("the mirror", async || {
            replica.status().await["streams"]["busiest"][0]["from_redis"] == true
        })
        .await;
    }
    publish(rig, 1);
    let mut streams: Vec<_> = join_all(callers).await.into_iter().map(Result::unwrap).collect();
    all_get(&mut streams, 1).await;
    streams
}

async fn all_get(streams: &mut [Open], end: usize) {
    join_all(streams.iter_mut().map(|stream| stream.expect_numbers(0..end))).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn three_replicas_have_one_connection_even_if_their_readers_come_at_once() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await.set("streams.heartbeat", "300ms");
    let replicas = rig.start_many(3).await;
    let callers = replicas.iter().cycle().take(12).map(|replica| replica.get(STREAM).open());
    let mut streams = join_all(callers).await;
    rig.until_count("subscriptions", 1).await;
    let sizes = [100, 3_000_000, 0, 200_000];
    let events = sizes.map(|size| events::sse(&rig.sandbox.publish(7, size)));
    for stream in &mut streams {
        stream.read_at_least(events.concat().len()).await;
        assert!(stream.read_events(4).await == events);
    }
    assert_eq!(rig.sandbox.count("subscriptions"), 1);
    drop(streams);
    until("no connection", async || connections(&replicas).await == 0.0).await;
    until("no lease", async || redis.run::<Vec<String>>(&["KEYS", "*:stream:*:lease"]).is_empty())
        .await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_redis_stream_keeps_to_the_buffer() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await.set("streams.buffer", "200KiB");
    let replicas = rig.start_many(2).await;
    let mut streams = readers(&rig, &replicas).await;
    for published in 2..40 {
        rig.sandbox.publish(0, 20_000);
        all_get(&mut streams, published).await;
    }
    let key = journal(&redis);
    assert!((5..=11).contains(&redis.run::<u64>(&["XLEN", &key])));
    assert!(redis.run::<i64>(&["TTL", &key]) > 0);
    assert_eq!(rig.sandbox.count("subscriptions"), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn when_the_holder_dies_or_freezes_another_goes_on_from_the_last_event() {
    for signal in [rustix::process::Signal::KILL, rustix::process::Signal::STOP] {
        let redis = Redis::new().await;
        let rig = fleet(&redis).await;
        let replicas = [rig.spawn().await, rig.spawn().await, rig.spawn().await];
        let mut streams = readers(&rig, &replicas).await;
        replicas[0].signal(signal);
        let lease = redis.run::<u64>(&["PTTL", &format!("{}:lease", journal(&redis))]);
        assert!(lease <= 3000);
        publish(&rig, 60);
        all_get(&mut streams[1..], 61).await;
        assert_eq!(rig.sandbox.count("subscriptions"), 2);
        if signal == rustix::process::Signal::STOP {
            replicas[0].signal(rustix::process::Signal::CONT);
            let more = publish_until_shared(&rig, &replicas).await;
            all_get(&mut streams, 61 + more).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn when_the_holders_last_reader_leaves_another_takes_over() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(3).await;
    let mut streams = readers(&rig, &replicas).await;
    drop(streams.remove(0));
    rig.until_count("subscriptions", 2).await;
    publish(&rig, 60);
    all_get(&mut streams, 61).await;
    assert_eq!((connections(&replicas).await, connections(&replicas[..1]).await), (1.0, 0.0));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn whatever_befalls_redis_no_event_is_lost_and_the_fleet_finds_together_again() {
    for trouble in ["stop", "freeze", "flush", "evict", "damage", "full"] {
        let mut redis = Redis::new().await;
        let rig = Rig::new().await.sharing_lookups(&redis.url());
        let replicas = rig.start_many(3).await;
        let mut streams = readers(&rig, &replicas).await;
        let key = journal(&redis);
        match trouble {
            "stop" => redis.stop(),
            "freeze" => redis.freeze(),
            "flush" => redis.run(&["FLUSHALL"]),
            "evict" => redis.run(&["DEL", &format!("{key}:head")]),
            "damage" => redis.run(&["XADD", &key, "99999999-0", "v", "nonsense"]),
            _ => redis.run(&["CONFIG", "SET", "maxmemory", "1"]),
        }
        publish(&rig, 60);
        all_get(&mut streams, 61).await;
        match trouble {
            "stop" => redis.start().await,
            "freeze" => redis.thaw(),
            _ => redis.run(&["CONFIG", "SET", "maxmemory", "0"]),
        }
        let more = publish_until_shared(&rig, &replicas).await;
        publish(&rig, 50);
        all_get(&mut streams, 61 + more + 50).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn events_leave_a_full_redis_room_for_the_state() {
    let redis = Redis::new().await;
    redis.run::<()>(&["CONFIG", "SET", "maxmemory", "10mb"]);
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(2).await;
    let mut streams = readers(&rig, &replicas).await;
    for _ in 0..150 {
        let json = rig.sandbox.publish(0, 100_000);
        for stream in &mut streams {
            stream.bytes.clear();
            stream.read_at_least(json.len()).await;
        }
    }
    assert!(redis.run::<u64>(&["MEMORY", "USAGE", &journal(&redis), "SAMPLES", "0"]) < 8 * MIB);
    assert_eq!(replicas[0].status().await["store_error"], Value::Null);
    assert_eq!(rig.sandbox.count("subscriptions"), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_reader_from_the_past_joins_another_replicas_connection() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    publish(&rig, 60);
    rig.advance(hours(1));
    let replicas = rig.start_many(2).await;
    let _live = seated(&replicas[0], replicas[0].get(STREAM)).await;
    rig.until_count("subscriptions", 1).await;
    let mut past = replicas[1].get("/v2/articles?since=2020-01-01T00:00:00Z").open().await;
    let more = publish_until_shared(&rig, &replicas).await;
    publish(&rig, 50);
    past.expect_numbers(0..60 + more + 50).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_reader_goes_on_at_another_replica_from_what_redis_holds() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let mut replicas = rig.start_many(3).await;
    let mut streams = readers(&rig, &replicas[..2]).await;
    publish(&rig, 4);
    all_get(&mut streams, 5).await;
    replicas.remove(1).stop().await;
    publish(&rig, 5);
    replicas[1].get(STREAM).open().await.expect_numbers(5..10).await;
    assert_eq!(rig.sandbox.count("subscriptions"), 1);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_retry_loop_loses_and_repeats_nothing_in_a_rolling_restart_on_a_cluster() {
    let cluster = RedisGroup::cluster(None).await;
    let rig = Rig::new().await.on_group(&cluster).sharing_lookups(&cluster.url);
    let rig = rig.client("a").client("b").client("c").set("streams.heartbeat", "200ms");
    let replicas = std::cell::RefCell::new(rig.start_many(3).await);
    let end = std::cell::Cell::new(None);
    let waiting = std::cell::Cell::new(0);
    let read = async |client: &str| {
        let mut got = Vec::new();
        let began = Instant::now();
        while end.get().is_none_or(|end| got.len() < end) {
            let call = fastrand::choice(&*replicas.borrow()).unwrap().get(STREAM).by(client);
            let Ok(mut stream) = call.try_open().await else { continue };
            waiting.set(waiting.get() + 1);
            while let Some(Ok(chunk)) = stream.chunk().await {
                stream.bytes.extend_from_slice(&chunk);
                assert!(began.elapsed() < secs(90), "events are missing");
                if end
                    .get()
                    .is_some_and(|end| got.len() + events::numbers(&stream.bytes).len() >= end)
                {
                    break;
                }
            }
            got.extend(events::numbers(&stream.bytes));
        }
        got.sort_unstable();
        assert_eq!(got, (0..end.get().unwrap() as u64).collect::<Vec<_>>());
    };
    let published = std::cell::Cell::new(0);
    let traffic = async {
        until("the readers", async || waiting.get() == 3).await;
        rig.until_count("subscriptions", 1).await;
        while end.get().is_none() {
            rig.sandbox.publish(published.get() as u64 % 7, 100);
            published.set(published.get() + 1);
            pause(20).await;
        }
    };
    let roll = async {
        until("traffic", async || published.get() > 0).await;
        for _ in 0..6 {
            let new = rig.start().await;
            replicas.borrow_mut().push(new);
            let old = replicas.borrow_mut().remove(0);
            old.stop().await;
            pause(400).await;
        }
        end.set(Some(published.get()));
    };
    tokio::join!(read("a"), read("b"), read("c"), traffic, roll);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn upstreams_refusal_reaches_the_readers_of_every_replica() {
    for status in [422, 429, 503] {
        let redis = Redis::new().await;
        let rig = fleet(&redis).await;
        let replicas = rig.start_many(3).await;
        rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(Duration::from_millis(400)));
        rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(status));
        rig.sandbox.set_plan(Plan::Free);
        let calls = replicas
            .iter()
            .map(|replica| replica.get(STREAM).header("accept", NDJSON).into_future());
        let replies = tokio::time::timeout(secs(20), join_all(calls)).await.unwrap();
        assert!(replies.iter().all(|reply| [403, status].contains(&reply.status)));
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn readers_from_the_past_find_together_though_events_are_dated_seconds_back() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(3).await;
    let mut callers = Vec::new();
    for replica in &replicas {
        callers.push(seated(replica, replica.get("/v2/articles?since=2020-01-01T00:00:00Z")).await);
    }
    rig.until_count("subscriptions", 3).await;
    let began = Instant::now();
    while connections(&replicas).await > 1.0 {
        let now = rig.sandbox.now();
        let published = jiff::Timestamp::try_from(now - secs(3)).unwrap().to_string();
        let event = json!({"event": {"date_published": published}});
        rig.sandbox.append(Feed::Articles, 0, Message::Event(event), now);
        pause(100).await;
        assert!(began.elapsed() < secs(60), "they stay apart");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_connection_that_lags_gives_the_lease_up_to_a_live_one() {
    let redis = Redis::new().await;
    let rig = fleet(&redis).await;
    let replicas = rig.start_many(3).await;
    let _lagging = readers(&rig, &replicas[..1]).await;
    rig.advance(hours(1));
    // The holder resumes into a backlog that gets no further.
    let published = jiff::Timestamp::try_from(rig.sandbox.now() - secs(1800)).unwrap().to_string();
    let old = Message::Event(json!({"event": {"date_published": published}}));
    (0..5).for_each(|_| rig.sandbox.append(Feed::Articles, 1, old.clone(), rig.sandbox.now()));
    pause(300).await;
    rig.advance(secs(12));
    rig.sandbox.append(Feed::Articles, 1, old, rig.sandbox.now());
    pause(1800).await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(secs(600)));
    rig.sandbox.hang_up();
    until("its resume", async || rig.sandbox.count("requests.realtime") == 2).await;
    // They have their replies before the clock jumps, or their connections would seem to be late.
    let _live = join_all(replicas[1..].iter().map(|replica| replica.get(STREAM).open())).await;
    rig.until_count("subscriptions", 3).await;
    rig.advance(secs(11));
    publish_until_shared(&rig, &replicas[1..]).await;
}
