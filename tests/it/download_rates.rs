//! The download cache under `upstream.rate`, and under upstream's own limit.

use crate::support::downloads::*;
use crate::support::*;

const LOOKUP: &str = "/v2/articles/Earth";

/// The next download's HEAD is answered, and its requests for a link get 429.
fn turn_links_down(rig: &Rig, times: u32) {
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Delay(secs(0)));
    rig.sandbox.inject(Host::Api, "/v2/snapshots", times, Fault::Status(429));
}

fn link_requests(rig: &Rig) -> usize {
    rig.sandbox.seen(Host::Api, "/v2/snapshots").len() - heads(rig)
}

#[tokio::test]
async fn the_caches_own_head_does_not_cost_a_download_its_turn() {
    let rig = caching(MIB).await.set("upstream.rate", "4").set("upstream.max_wait", "0s");
    let proxy = rig.start().await;
    for name in ["a", "b"] {
        proxy.get(&snapshot(name)).await.holds(&file(1, 0..MIB));
    }

    // Nor at upstream's own limit, which answers the request for the link.
    turn_links_down(&rig, 2);
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
    assert_eq!(cost(&rig), (3, 3 * MIB));
}

#[tokio::test]
async fn readers_wait_out_a_lasting_429_together_and_not_in_turn() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    turn_links_down(&rig, ALWAYS);
    let asked = |part: u64| proxy.get(SNAPSHOT).range(&(part * 1000..part * 1000 + 9));
    let replies = (0..10).map(async |part| {
        asked(part).await.expect(429);
        link_requests(&rig)
    });
    let asked_by_then = rig.hurrying(Duration::from_millis(50), join_all(replies)).await;
    // When the first gives up, the others have been spending their seven tries too.
    assert!(asked_by_then.iter().all(|asked| (15..=70).contains(asked)), "{asked_by_then:?}");
}

#[tokio::test]
async fn a_link_that_got_429_is_not_asked_for_again_once_its_caller_has_left() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Delay(secs(0)));
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::LateStatus(429, secs(1)));
    let caller = tokio::spawn(proxy.get(SNAPSHOT).into_future());
    until("the request", async || link_requests(&rig) == 1).await;
    caller.abort();
    rig.until_count("open.api", 0).await;
    rig.hurrying(Duration::from_millis(100), pause(1000)).await;
    assert_eq!((link_requests(&rig), cost(&rig).0), (1, 0));
}

#[tokio::test]
async fn a_client_that_retries_a_link_holds_up_no_other() {
    let rig = caching(MIB).await.client("busy").client("idle");
    let rig = rig.set("upstream.rate", "5").set("upstream.max_wait", "1m");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::Delay(secs(0)));
    rig.sandbox.inject(Host::Api, "/v2/snapshots", 1, Fault::LateStatus(429, secs(1)));
    tokio::spawn(proxy.get(SNAPSHOT).by("busy").into_future());
    until("the request", async || link_requests(&rig) == 1).await;
    for number in 0..60 {
        tokio::spawn(proxy.get(&snapshot(number)).by("busy").into_future());
    }
    proxy.get(SNAPSHOT).by("idle").await.holds(&file(1, 0..MIB));
    assert!(heads(&rig) < 40, "{}", heads(&rig));
}

#[tokio::test]
async fn a_clients_lookups_take_turns_with_its_waiting_downloads() {
    let rig = caching(9).await.set("upstream.rate", "4").set("upstream.max_wait", "3s");
    let proxy = rig.start().await;
    for number in 0..30 {
        tokio::spawn(proxy.get(&snapshot(number)).into_future());
    }
    until("a queue", async || heads(&rig) > 1).await;
    proxy.get(LOOKUP).await.expect(200);
}

#[tokio::test]
async fn a_wait_in_the_queue_is_not_taken_for_a_failing_upstream() {
    let rig = caching(MIB).await.set("upstream.rate", "0.05").set("cache.stale_if_error", "1h");
    let proxy = rig.start().await;
    let step = Duration::from_millis(200);
    rig.hurrying(step, proxy.get(SNAPSHOT).into_future()).await.holds(&file(1, 0..MIB));
    rig.sandbox.replace_files();
    let head = rig.hurrying(step, proxy.call("HEAD", SNAPSHOT).into_future()).await;
    let new = rig.hurrying(step, proxy.get(SNAPSHOT).into_future()).await;
    assert_eq!(head.header("etag"), new.holds(&file(2, 0..MIB)).header("etag"));
}
