//! Who is charged for the bytes that upstream sends, held against upstream's own count.

use crate::support::downloads::caching;
use crate::support::events::seated;
use crate::support::fleet::{throttle, with_files_of};
use crate::support::*;

const SIZE: u64 = 20 * MIB;

/// The upstream bytes of the clients `a` and `b`.
async fn charged(proxy: &Endpoint) -> [u64; 2] {
    let usage = proxy.usage().await;
    ["a", "b"].map(|name| usage["clients"][name]["total"]["upstream_bytes"].as_u64().unwrap_or(0))
}

fn sent(rig: &Rig) -> u64 {
    ["api", "realtime", "storage"]
        .map(|host| rig.sandbox.count(&format!("bytes.{host}")))
        .iter()
        .sum()
}

#[tokio::test]
async fn lookups_and_downloads_cost_what_upstream_sent_and_hits_nothing() {
    let rig = Rig::new().await.client("a").client("b");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 2, Fault::CutAfter(MIB));
    for target in [EARTH, "/v2/codes", "/v2/articles/Missing", SNAPSHOT] {
        proxy.get(target).by("a").await;
    }
    proxy.get("/v2/codes").by("b").await.expect(200);
    assert_eq!(charged(&proxy).await, [sent(&rig), 0]);
    let series = "wme_proxy_upstream_bytes_total{client=\"a\",api=\"snapshots\"}";
    assert!(proxy.metric(series).await >= (3 * MIB) as f64);
}

#[tokio::test]
async fn the_first_reader_of_a_fill_pays_for_all_that_it_brings() {
    for rig in [caching(SIZE).await, with_files_of(SIZE).await.sharing_a_folder()] {
        let rig = rig.client("a").client("b").set("downloads.connections", "1");
        let proxy = rig.start().await;
        throttle(&rig, 2);
        // It reads nothing, so the other is served first.
        let first = proxy.stalled_by("a", SNAPSHOT).await;
        proxy.get(SNAPSHOT).by("b").await.holds(&file(1, 0..SIZE));
        drop(first);
        proxy.get(SNAPSHOT).by("b").await.holds(&file(1, 0..SIZE));
        assert_eq!(charged(&proxy).await, [sent(&rig), 0]);
    }
}

#[tokio::test]
async fn when_the_first_reader_leaves_the_next_pays_for_the_rest() {
    let rig = caching(SIZE).await.client("a").client("b").set("downloads.connections", "1");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(MIB));
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::Hang);
    let mut first = proxy.get(SNAPSHOT).by("a").open().await;
    first.read_at_least(MIB as usize).await;
    let second = proxy.get(SNAPSHOT).by("b").open().await;
    drop(first);
    until("it has left", async || proxy.metric("wme_proxy_requests_open").await == 1.0).await;
    rig.sandbox.clear_faults();
    rig.sandbox.hang_up();
    second.finish().await.holds(&file(1, 0..SIZE));
    assert_eq!(charged(&proxy).await, [sent(&rig) - (SIZE - MIB), SIZE - MIB]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_fetch_that_goes_on_for_another_replicas_reader_is_charged_to_its_client() {
    let redis = Redis::new().await;
    let rig = with_files_of(SIZE).await.sharing_a_folder().on(&redis).client("a").client("b");
    let rig = rig.set("downloads.connections", "1");
    let replicas = rig.start_many(2).await;
    throttle(&rig, 20);
    let first = replicas[0].get(SNAPSHOT).by("a").open().await;
    let mut second = replicas[1].get(SNAPSHOT).by("b").open().await;
    second.read_at_least(3 * MIB as usize).await;
    drop(first);
    second.finish().await.holds(&file(1, 0..SIZE));
    let [a, b] = charged(&replicas[0]).await;
    assert!(a + b == sent(&rig) && a >= 3 * MIB && b > 0, "{a} and {b}");
    let series = "wme_proxy_upstream_bytes_total{client=\"b\",api=\"snapshots\"}";
    assert_eq!(
        (replicas[0].metric(series).await, rig.sandbox.count("requests.storage")),
        (b as f64, 1)
    );
}

#[tokio::test]
async fn the_longest_reader_of_a_shared_stream_pays() {
    let rig = Rig::new().await.client("a").client("b");
    let proxy = rig.start().await;
    let first = seated(&proxy, proxy.get(STREAM).by("a")).await;
    let second = seated(&proxy, proxy.get(STREAM).by("b")).await;
    rig.until_count("open.realtime", 1).await;
    (0..20).for_each(|_| drop(rig.sandbox.publish(0, 10_000)));
    let mut second = second.await.unwrap();
    second.read_events(20).await;
    first.await.unwrap().read_events(20).await;
    let early = sent(&rig);
    assert_eq!(charged(&proxy).await, [early, 0]);

    until("it has left", async || proxy.metric("wme_proxy_stream_readers").await == 1.0).await;
    rig.sandbox.publish(0, 10_000);
    second.read_events(21).await;
    assert_eq!(charged(&proxy).await, [early, sent(&rig) - early]);
    let usage = proxy.usage().await;
    let saved = ["a", "b"].map(|name| usage["clients"][name]["total"]["saved_bytes"].clone());
    assert_eq!(saved, [0, early]);
}

#[tokio::test]
async fn a_reader_that_does_not_read_stops_paying_once_it_is_spent_or_left_behind() {
    for (setting, value) in [("clients.a.budget.bytes", "2MB"), ("streams.buffer", "1MB")] {
        let rig = Rig::new().await.client("a").client("b").set(setting, value);
        let proxy = rig.start().await;
        let publish = async {
            rig.until_count("open.realtime", 1).await;
            rig.sandbox.publish(0, 100);
        };
        let (_stalled, ()) = tokio::join!(proxy.stalled_by("a", STREAM), publish);
        let caller = seated(&proxy, proxy.get(STREAM).by("b")).await;
        let mut stream = caller.await.unwrap();
        for _ in 0..40 {
            let length = rig.sandbox.publish(0, 250_000).len();
            stream.bytes.clear();
            stream.read_at_least(length).await;
        }
        let [a, b] = charged(&proxy).await;
        assert!(a < 4_000_000 && b > 6_000_000, "{setting}: {a} and {b}");
    }
}

#[tokio::test]
async fn an_earlier_month_that_is_damaged_is_not_shown_as_empty() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    proxy.get(EARTH).await.expect(200);
    let route = format!("usage?month={}", proxy.usage().await["month"].as_str().unwrap());
    rig.advance_to_next_month();
    let proxy = rig.restart(proxy).await;
    let file = rig.files("state", "usage-").remove(0);
    std::fs::write(&file, r#"{"format": 1, "cou"#).unwrap();
    for _ in 0..2 {
        proxy.admin("GET", &route).await.refused(503, "is damaged");
    }
    assert!(file.exists());
    assert_eq!(proxy.status().await["state"], "ready");
}

async fn shows_earlier_months(mut rig: Rig) {
    rig = rig.client("a").client("b");
    rig.advance_to_next_month();
    let proxy = rig.start().await;
    let mut months = Vec::new();
    for downloads in 1..=5 {
        for _ in 0..downloads {
            proxy.get(SNAPSHOT).by("a").await.expect(200);
        }
        proxy.get(EARTH).by("b").await.expect(200);
        months.push(proxy.usage().await);
        rig.advance_to_next_month();
    }
    rig.change("clients.b.key", None);
    let proxy = rig.restart(proxy).await;
    for then in &months {
        let route = format!("usage?month={}", then["month"].as_str().unwrap());
        let now = proxy.admin("GET", &route).await.expect(200).json();
        for part in ["month", "resets_at", "total", "clients", "days"] {
            assert_eq!(now[part], then[part]);
        }
        assert_eq!(now["quota"], json!({}));
    }
    assert_eq!(proxy.admin("GET", "usage?month=1999-12").await.json()["clients"], json!({}));
    for month in ["", "2026", "2026-1", "2026-13", "2026-11-01", "..%2F..", "1969-12"] {
        proxy.admin("GET", &format!("usage?month={month}")).await.refused(400, "month must be");
    }
    proxy.admin("GET", "usage?month=9999-01").await.refused(404, "month must be no later");
    let month = months[0]["month"].as_str().unwrap();
    let report = rig.run(&["admin", "usage", "--month", month], "").await.says(month).out;
    let spenders = report.split("of all bytes\n").nth(1).unwrap();
    assert_has(Vec::from_iter(spenders.split_whitespace()).join(" "), "a 0 1 0 3.0 MiB 99.");
    rig.run(&["admin", "usage", "--month", "May"], "").await.fails(2, "like 2026-11");
}

#[tokio::test]
async fn earlier_months_stay_as_they_were() {
    shows_earlier_months(Rig::new().await).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn earlier_months_stay_in_redis_and_are_not_guessed_without_it() {
    let mut redis = Redis::new().await;
    shows_earlier_months(Rig::new().await.on(&redis)).await;
    let rig = Rig::new().await.on(&redis);
    let proxy = rig.start().await;
    redis.stop();
    proxy.admin("GET", "usage?month=2020-01").await.refused(503, "cannot be read");
}
