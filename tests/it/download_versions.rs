//! How the download cache learns which version of a file is current, and what it does when that
//! changes or cannot be learnt.

use crate::support::downloads::*;
use crate::support::*;

const STALE: &str = "wme-proxy; fwd=stale; detail=stale-if-error";

/// A proxy that has the file.
async fn warm(rig: &Rig, size: u64) -> Proxy {
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..size));
    rig.advance(secs(61));
    proxy
}

#[tokio::test]
async fn the_readers_of_a_file_share_one_head_and_its_429_is_retried() {
    let rig = caching(32_000).await;
    let proxy = warm(&rig, 32_000).await;
    rig.sandbox.inject(Host::Api, "", 2, Fault::Status(429));
    join_all((0..32).map(async |part| {
        let range = part * 1000..(part + 1) * 1000;
        proxy.get(SNAPSHOT).range(&range).await.expect(206).holds(&file(1, range));
    }))
    .await;
    assert_eq!((heads(&rig), cost(&rig)), (1 + 3, (1, 32_000)));

    rig.sandbox.inject(Host::Api, "", 2, Fault::Status(429));
    proxy.call("HEAD", SNAPSHOT).await.expect(200);
}

#[tokio::test]
async fn a_mistyped_name_costs_nothing() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    for _ in 0..3 {
        proxy.get(&snapshot("Missing")).await.refused(404, "no such file");
    }
    assert_eq!(cost(&rig), (0, 0));
}

#[tokio::test]
async fn a_download_completes_though_a_new_version_comes_or_the_cache_is_emptied() {
    for is_emptied in [false, true] {
        let rig = caching(6 * MIB).await;
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", 1, Fault::Throttle(Duration::from_millis(30)));
        let download = proxy.get(SNAPSHOT).open().await;
        rig.sandbox.replace_files();
        rig.advance(secs(61));
        if is_emptied {
            proxy.admin("DELETE", "cache").await.expect(200);
        }
        proxy.get(SNAPSHOT).await.holds(&file(2, 0..6 * MIB));
        download.finish().await.holds(&file(1, 0..6 * MIB));
        assert_eq!((cost(&rig), rig.files("cache", ".data").len()), ((2, 12 * MIB), 1));
    }
}

#[tokio::test]
async fn a_file_that_is_replaced_just_after_its_head_is_served_in_its_new_version() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).range(&(0..1000)).await.expect(206);
    rig.sandbox.replace_files();
    proxy.get(SNAPSHOT).await.holds(&file(2, 0..MIB));
    assert_eq!(proxy.get(SNAPSHOT).await.header("cache-status"), HIT);
    assert_eq!(cost(&rig).0, 1);
}

#[tokio::test]
async fn a_caller_that_knows_of_a_newer_version_gets_it_at_once() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    let direct = rig.direct().await;
    proxy.get(SNAPSHOT).await.expect(200);
    for (version, name) in [(2, "if-match"), (3, "if-range"), (4, "cache-control")] {
        rig.sandbox.replace_files();
        let head = direct.call(Host::Api, "HEAD", SNAPSHOT).await;
        let value = if name == "cache-control" { "no-cache" } else { head.header("etag") };
        let call = proxy.get(SNAPSHOT).header(name, value).range(&(5..10));
        call.await.holds(&file(version, 5..10));
    }
}

#[tokio::test]
async fn a_late_answer_about_the_old_version_does_not_displace_the_new() {
    let rig = caching(MIB).await;
    let proxy = warm(&rig, MIB).await;
    let old = proxy.call("HEAD", SNAPSHOT).await;
    let old = ["etag", "last-modified"].map(|name| (name, old.header(name).to_owned()));
    rig.sandbox.replace_files();
    rig.advance(secs(3));
    proxy.get(SNAPSHOT).await.holds(&file(2, 0..MIB));

    rig.advance(secs(3));
    rig.sandbox.inject(Host::Api, "", 1, Fault::Reply(200, old.into(), file(1, 0..MIB)));
    proxy.get(SNAPSHOT).await.holds(&file(2, 0..MIB));
    assert_eq!(cost(&rig), (2, 2 * MIB));
}

#[tokio::test]
async fn a_head_that_disagrees_with_storage_or_fails_costs_no_more_than_no_cache() {
    let other = Fault::Reply(200, vec![("etag", "\"other\"".to_owned())], file(1, 0..MIB));
    for (fault, times) in [(other, 1), (Fault::Status(503), 2), (Fault::Status(403), 1)] {
        let rig = caching(MIB).await;
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Api, "", times, fault);
        proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
        assert_eq!(cost(&rig).0, 1);
    }
}

#[tokio::test]
async fn while_the_link_lives_a_failing_head_stops_nothing() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).range(&(0..1000)).await.expect(206);
    rig.advance(secs(10));
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Hang);
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..MIB));
    assert_eq!(cost(&rig), (1, MIB));
}

#[tokio::test]
async fn a_complete_file_stands_in_for_a_failing_upstream_within_stale_if_error() {
    for fault in [Fault::Status(503), Fault::Status(429), Fault::Close, Fault::Hang] {
        let rig = caching(MIB).await.set("cache.stale_if_error", "1h");
        let proxy = warm(&rig, MIB).await;
        let modified = proxy.get(SNAPSHOT).await.header("last-modified").to_owned();
        let proxy = rig.restart(proxy).await;
        rig.sandbox.inject(Host::Api, "", ALWAYS, fault);
        let head = rig.hurrying(secs(1), proxy.call("HEAD", SNAPSHOT).into_future()).await;
        let whole = rig.hurrying(secs(1), proxy.get(SNAPSHOT).into_future()).await;
        for reply in [head.expect(200), whole.holds(&file(1, 0..MIB))] {
            assert_eq!(reply.header("cache-status"), STALE);
            assert_eq!(reply.header("content-length"), MIB.to_string());
            assert_eq!(reply.header("last-modified"), modified);
        }
    }
}

#[tokio::test]
async fn nothing_else_stands_in() {
    for case in ["not allowed", "too old", "partial", "replaced", "removed"] {
        let allowed = if case == "not allowed" { "0s" } else { "1h" };
        let rig = caching(MIB).await.set("cache.stale_if_error", allowed);
        let proxy = rig.start().await;
        let end = if case == "partial" { 1000 } else { MIB };
        proxy.get(SNAPSHOT).range(&(0..end)).await.expect(206);
        match case {
            "replaced" => rig.sandbox.replace_files(),
            "removed" => rig.sandbox.remove("enwiki"),
            _ => {}
        }
        proxy.call("HEAD", SNAPSHOT).await;
        rig.advance(secs(if case == "too old" { 3610 } else { 61 }));
        rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Status(503));
        assert_eq!(proxy.get(SNAPSHOT).range(&(0..10)).await.status, 503, "{case}");
    }
}

#[tokio::test]
async fn a_file_that_is_replaced_while_its_link_is_slow_to_come_is_served_in_its_new_version() {
    let rig = caching(MIB).await;
    let proxy = rig.start().await;
    proxy.get(SNAPSHOT).range(&(0..1000)).await.expect(206);
    rig.advance(secs(61));
    proxy.call("HEAD", SNAPSHOT).await.expect(200);
    rig.sandbox.replace_files();
    rig.sandbox.inject(Host::Api, SNAPSHOT, 1, Fault::Delay(Duration::from_millis(1400)));
    proxy.get(SNAPSHOT).await.holds(&file(2, 0..MIB));
}

#[tokio::test]
async fn an_older_version_is_believed_by_heads_and_gets_alike_once_upstream_insists() {
    for (held, times) in [(MIB, 2), (1000, 2), (MIB, ALWAYS), (1000, ALWAYS)] {
        let rig = caching(MIB).await;
        let proxy = rig.start().await;
        let old = proxy.call("HEAD", SNAPSHOT).await;
        let old = ["etag", "last-modified"].map(|name| (name, old.header(name).to_owned()));
        rig.sandbox.replace_files();
        rig.advance(secs(4));
        let new = proxy.get(SNAPSHOT).range(&(0..held)).await.header("etag").to_owned();

        let expected = if times == ALWAYS { old[0].1.clone() } else { new };
        rig.sandbox.inject(Host::Api, "", times, Fault::Reply(200, old.into(), file(1, 0..MIB)));
        assert_eq!(proxy.call("HEAD", SNAPSHOT).await.header("etag"), expected);
        assert_eq!(proxy.get(SNAPSHOT).header("if-none-match", &expected).await.status, 304);
        assert_eq!(cost(&rig), (1, held));
    }
}
