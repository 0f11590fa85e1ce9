//! Quiet streams.

use crate::support::events::sse;
use crate::support::*;

#[tokio::test]
async fn a_silent_sse_stream_gets_its_headers_and_comments() {
    for resume in ["true", "false"] {
        let rig = Rig::new().await.set("streams.heartbeat", "50ms").set("streams.resume", resume);
        let proxy = rig.start().await;
        let mut stream = proxy.get(STREAM).header("origin", "https://a.example").open().await;
        assert_eq!(stream.headers["content-type"], "text/event-stream; charset=utf-8");
        assert_eq!(stream.headers["access-control-allow-origin"], "*");
        assert_eq!(stream.headers["x-accel-buffering"], "no");
        rig.until_count("subscriptions", 1).await;
        let event = sse(&rig.sandbox.publish(0, 100));
        stream.read_events(1).await;
        stream.read_until(|bytes| bytes.ends_with(b"\n\n: heartbeat\n: heartbeat\n")).await;
        assert!(stream.bytes.starts_with(b": heartbeat\n"));
        assert_eq!(events::split(&stream.bytes), [event]);
    }
}

#[tokio::test]
async fn no_heartbeat_lands_inside_an_event() {
    for resume in ["true", "false"] {
        let rig = Rig::new().await.set("streams.heartbeat", "20ms").set("streams.resume", resume);
        let proxy = rig.start().await;
        rig.sandbox.publish(0, 100);
        rig.sandbox.inject(Host::Realtime, "", 1, Fault::StallAfter(100));
        let stream = proxy.get("/v2/articles?since=2020-01-01T00:00:00Z").open().await;
        rig.until_count("bytes.realtime", 100).await;
        pause(200).await;
        rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(403));
        rig.sandbox.hang_up();
        let text = stream.finish().await.text();
        let part = text.find("event: ").map(|at| text.len() - at);
        assert_eq!(part, (resume == "false").then_some(100), "{text}");
    }
}

#[tokio::test]
async fn an_ndjson_heartbeat_is_a_space_before_the_next_event() {
    let rig = Rig::new().await.set("streams.heartbeat", "50ms");
    let rig = rig.set("streams.ndjson_heartbeat", "true");
    let proxy = rig.start().await;
    let mut stream = proxy.get(STREAM).header("accept", NDJSON).open().await;
    assert_eq!(stream.headers["content-type"], "application/x-ndjson; charset=utf-8");
    stream.read_at_least(2).await;
    rig.until_count("subscriptions", 1).await;
    let event = rig.sandbox.publish(0, 100);
    stream.read_events(1).await;
    assert!(stream.bytes.starts_with(b"  "));
    assert_eq!(stream.bytes.trim_ascii(), event);
}

#[tokio::test]
async fn without_a_heartbeat_nothing_comes_before_the_first_event() {
    for (heartbeat, accept, start) in [("20ms", NDJSON, "{"), ("0s", "*/*", "event: ")] {
        let rig = Rig::new().await.set("streams.heartbeat", heartbeat);
        let proxy = rig.start().await;
        let caller = tokio::spawn(proxy.get(STREAM).header("accept", accept).open());
        rig.until_count("subscriptions", 1).await;
        pause(200).await;
        assert!(!caller.is_finished());
        rig.sandbox.publish(0, 100);
        let mut stream = caller.await.unwrap();
        stream.read_events(1).await;
        assert!(stream.bytes.starts_with(start.as_bytes()));
    }
}

#[tokio::test]
async fn a_refusal_after_the_first_heartbeat_aborts_with_its_status() {
    for resume in ["true", "false"] {
        let rig = Rig::new().await.set("streams.heartbeat", "20ms").set("streams.resume", resume);
        let proxy = rig.start().await;
        rig.sandbox.set_plan(Plan::Free);
        rig.sandbox.inject(Host::Realtime, "", 1, Fault::Delay(secs(1)));
        let reply = proxy.get(STREAM).await;
        assert_eq!((reply.status, reply.complete), (200, false));
        assert_has(reply.text(), "upstream refused it with 403");
    }
}

#[tokio::test]
#[ignore = "needs nginx, and outlasts its timeout of 60 s"]
async fn a_quiet_stream_survives_a_default_nginx() {
    // Whether the event after the silence arrives, with or without one before it.
    let survives = async |setting: (&str, &str), accept: &str, before: usize| {
        let rig = Rig::new().await.set(setting.0, setting.1);
        let proxy = rig.start().await;
        let nginx = Nginx::before(&rig, &[&proxy]).await;
        let call = request("GET", &nginx.service, STREAM).header("accept", accept);
        let caller = tokio::spawn(call.open());
        rig.until_count("subscriptions", 1).await;
        (0..before).for_each(|_| drop(rig.sandbox.publish(0, 100)));
        pause(65_000).await;
        rig.sandbox.publish(0, 100);
        let mut stream = caller.await.unwrap();
        while events::split(&stream.bytes).len() <= before {
            let Some(Ok(chunk)) = stream.chunk().await else { return false };
            stream.bytes.extend_from_slice(&chunk);
        }
        true
    };
    let default = ("streams.resume", "true");
    let outcomes = join_all([
        survives(default, "*/*", 0),
        survives(default, "*/*", 1),
        survives(("streams.ndjson_heartbeat", "true"), NDJSON, 0),
        survives(("streams.ndjson_heartbeat", "true"), NDJSON, 1),
        survives(("streams.heartbeat", "0s"), "*/*", 1),
    ]);
    assert_eq!(outcomes.await, [true, true, true, true, false]);
}
