//! Downloads that pass through, and what must hold with the disk cache too.

use crate::support::*;

const SIZE: u64 = 3 * MIB + 17;

/// A rig without the disk cache, and one with it.
async fn both() -> [Rig; 2] {
    [Rig::new().await, Rig::new().await.set("downloads.cache_dir", "cache")]
}

fn redirect(to: &str) -> Fault {
    Fault::Reply(307, vec![("location", to.to_owned())], vec![])
}

#[tokio::test]
async fn the_link_is_followed_with_its_exact_query_and_no_credential() {
    for rig in both().await {
        let rig = rig.client("search");
        let proxy = rig.start().await;
        let call =
            proxy.get(SNAPSHOT).by("search").header("cookie", "a=b").header("x-api-key", "private");
        assert_eq!(
            call.await.holds(&file(1, 0..SIZE)).header("content-type"),
            "binary/octet-stream"
        );
        // The sandbox refuses a link that differs in any byte.
        let hop = rig.sandbox.seen(Host::Storage, "").remove(0);
        assert!(
            hop.headers.keys().all(|name| ["host", "range", "if-match"].contains(&name.as_str())),
            "{:?}",
            hop.headers
        );
    }
}

#[tokio::test]
async fn only_a_downloads_redirect_is_followed_and_for_three_hops() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Api, "", 1, redirect(&rig.sandbox.url(Host::Storage)));
    proxy.get("/v2/articles/Help/download").await.expect(307);
    assert_eq!(rig.sandbox.count("requests.storage"), 0);

    rig.sandbox.inject(Host::Storage, "", 2, redirect("/elsewhere"));
    rig.sandbox.inject(Host::Storage, "", 1, Fault::Reply(200, vec![], "moved".into()));
    proxy.get(SNAPSHOT).await.holds(b"moved");
    rig.sandbox.inject(Host::Storage, "", ALWAYS, redirect("/again"));
    proxy.get(SNAPSHOT).await.refused(502, "more than 3 hops");
    assert_eq!(rig.sandbox.count("requests.storage"), 6);
    rig.sandbox.inject(Host::Api, "", 1, redirect("file:///etc/passwd"));
    proxy.get("/v2/files/x/download").await.refused(502, "no usable address");
}

#[tokio::test]
async fn pass_hands_the_redirect_over() {
    let rig = Rig::new().await.set("downloads.redirects", "pass");
    assert_has(
        rig.start().await.get(SNAPSHOT).await.expect(307).header("location"),
        "X-Amz-Signature",
    );
    assert_eq!(rig.sandbox.count("requests.storage"), 0);
}

#[tokio::test]
async fn fifty_ranges_cost_one_counted_request_and_a_refused_link_is_replaced_once() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    for counted in 1..=3 {
        join_all((0..50).map(async |part| {
            let range = part * 1000..(part + 1) * 1000;
            proxy.get(SNAPSHOT).range(&range).await.expect(206).holds(&file(1, range));
        }))
        .await;
        assert_eq!(rig.sandbox.count("counted.snapshot"), counted);
        if counted == 1 { rig.advance(secs(61)) } else { rig.sandbox.expire_links() }
    }
    rig.sandbox.inject(
        Host::Storage,
        "",
        ALWAYS,
        Fault::Reply(403, vec![], "<Error>X-Amz</Error>".into()),
    );
    assert!(!proxy.get(SNAPSHOT).await.refused(502, "refused a new link").text().contains("X-Amz"));
    assert_eq!(rig.sandbox.count("counted.snapshot"), 4);
}

#[tokio::test]
async fn a_link_to_an_old_file_is_dropped_once_a_head_has_shown_the_new_one() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let old = proxy.get(SNAPSHOT).await.header("etag").to_owned();
    proxy.call("HEAD", SNAPSHOT).await;
    proxy.get(SNAPSHOT).await.expect(200);
    assert_eq!(rig.sandbox.count("counted.snapshot"), 1);

    rig.sandbox.replace_files();
    proxy.call("HEAD", SNAPSHOT).await;
    // Storage that keeps versions would go on serving the old one under the old link.
    rig.sandbox.inject(Host::Storage, "", 1, Fault::Reply(200, vec![("etag", old)], "old".into()));
    proxy.get(SNAPSHOT).await.holds(&file(2, 0..SIZE));
}

#[tokio::test]
async fn a_hundred_cuts_leave_every_form_of_range_whole() {
    let mut rng = fastrand::Rng::with_seed(4);
    for (header, range) in [
        ("", 0..SIZE),
        ("bytes=7-3000000", 7..3_000_001),
        ("bytes=99-", 99..SIZE),
        ("bytes=-3000000", SIZE - 3_000_000..SIZE),
        ("bytes=1-99999999", 1..SIZE),
    ] {
        for rig in both().await {
            let proxy = rig.start().await;
            for _ in 0..100 {
                rig.sandbox.inject(Host::Storage, "", 1, Fault::CutAfter(rng.u64(1..30_000)));
            }
            let call = if header.is_empty() {
                proxy.get(SNAPSHOT)
            } else {
                proxy.get(SNAPSHOT).header("range", header)
            };
            call.await
                .expect(if header.is_empty() { 200 } else { 206 })
                .holds(&file(1, range.clone()));
            assert_eq!(
                (rig.sandbox.count("requests.storage"), rig.sandbox.count("counted.snapshot")),
                (101, 1)
            );
        }
    }
}

#[tokio::test]
async fn a_stall_resumes_with_a_new_link_and_a_new_token() {
    for rig in both().await {
        let rig = rig.set("upstream.idle_timeout", "1s");
        let proxy = rig.start().await;
        rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(MIB));
        rig.sandbox.inject(Host::Storage, "", 1, Fault::Status(503));
        let download = proxy.get(SNAPSHOT).open().await;
        rig.advance(hours(25));
        download.finish().await.holds(&file(1, 0..SIZE));
        assert_eq!(rig.sandbox.count("counted.snapshot"), 2);
    }
}

#[tokio::test]
async fn a_resume_outlasts_a_full_queue() {
    let rig = Rig::new().await.set("upstream.rate", "0.2").set("upstream.max_wait", "0s");
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::CutAfter(1000));
    rig.sandbox.inject(Host::Storage, "", 1, Fault::Status(403));
    rig.hurrying(Duration::from_millis(100), proxy.get(SNAPSHOT).into_future())
        .await
        .holds(&file(1, 0..SIZE));
}

#[tokio::test]
async fn two_versions_are_never_spliced() {
    for ignores_if_match in [false, true] {
        for rig in both().await {
            let proxy = rig.start().await;
            rig.sandbox.inject(Host::Storage, "", 1, Fault::StallAfter(1000));
            if ignores_if_match {
                let headers = vec![
                    ("etag", "\"new\"".to_owned()),
                    ("content-range", format!("bytes 1000-{}/{SIZE}", SIZE - 1)),
                ];
                rig.sandbox.inject(
                    Host::Storage,
                    "",
                    ALWAYS,
                    Fault::Reply(206, headers, file(2, 1000..SIZE)),
                );
            }
            let mut download = proxy.get(SNAPSHOT).open().await;
            download.read_at_least(1000).await;
            rig.sandbox.replace_files();
            rig.sandbox.hang_up();
            let reply = download.finish().await;
            assert!(!reply.complete && reply.bytes == file(1, 0..1000));
        }
    }
}

#[tokio::test]
async fn it_gives_up_after_a_few_tries_without_progress() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    rig.sandbox.inject(Host::Storage, "", 1, Fault::CutAfter(1000));
    rig.sandbox.inject(Host::Storage, "", ALWAYS, Fault::CutAfter(0));
    let reply = rig.hurrying(secs(1), proxy.get(SNAPSHOT).into_future()).await;
    assert_eq!(
        (reply.complete, reply.bytes.len(), rig.sandbox.count("requests.storage")),
        (false, 1000, 7)
    );
    assert_eq!(
        proxy.metric("wme_proxy_resumes_total{kind=\"download\",outcome=\"aborted\"}").await,
        1.0
    );
}

#[tokio::test]
async fn statuses_keep_their_meaning_and_errors_hold_no_link() {
    for rig in both().await {
        let proxy = rig.start().await;
        let with = |name, value: &str| proxy.get(SNAPSHOT).header(name, value);
        let part = with("range", "bytes=5-9").await.expect(206).holds(&file(1, 5..10));
        assert_eq!(part.header("content-range"), format!("bytes 5-9/{SIZE}"));
        with("if-none-match", part.header("etag")).await.expect(304).holds(b"");
        with("if-match", part.header("etag")).await.expect(200);
        assert!(
            !with("if-match", "\"other\"")
                .await
                .refused(412, "not the version")
                .text()
                .contains("X-Amz")
        );
        let outside =
            with("range", &format!("bytes={SIZE}-")).await.refused(416, "outside the file");
        assert_eq!(outside.header("content-range"), format!("bytes */{SIZE}"));
        with("range", "bytes=0-1,5-6").await.expect(200).holds(&file(1, 0..SIZE));
        for (validator, status) in
            [(part.header("etag"), 206), (part.header("last-modified"), 206), ("\"other\"", 200)]
        {
            with("if-range", validator).range(&(5..10)).await.expect(status);
        }
        assert_eq!(rig.sandbox.count("counted.snapshot"), 1);
    }
}

#[tokio::test]
async fn a_range_past_the_end_of_another_version_gets_the_whole_file() {
    for rig in both().await {
        let proxy = rig.start().await;
        let etag = proxy.call("HEAD", SNAPSHOT).await.header("etag").to_owned();
        let past_the_end = || proxy.get(SNAPSHOT).header("range", &format!("bytes={SIZE}-"));
        past_the_end().header("if-range", &etag).await.expect(416);
        for stale in ["\"longer\"", "Thu, 01 Jan 2015 00:00:00 GMT"] {
            past_the_end().header("if-range", stale).await.expect(200).holds(&file(1, 0..SIZE));
        }
        assert_eq!(rig.sandbox.count("counted.snapshot"), 1);
    }
}

#[tokio::test]
async fn a_heads_date_is_an_http_date() {
    let passing = Rig::new().await.set("downloads.redirects", "pass");
    for rig in both().await.into_iter().chain([passing]) {
        let head = rig.start().await.call("HEAD", SNAPSHOT).await;
        assert_eq!(head.header("last-modified"), "Fri, 02 Jan 2026 00:00:00 GMT");
    }
}

#[tokio::test]
async fn a_post_gets_upstreams_answer_though_a_link_or_the_file_is_at_hand() {
    for rig in both().await {
        let proxy = rig.start().await;
        proxy.get(SNAPSHOT).await.expect(200);
        proxy.call("POST", SNAPSHOT).await.expect(403);
    }
}

#[tokio::test]
async fn a_downloads_requests_wait_their_turn_under_the_clients_rate() {
    for rig in both().await {
        let rig = rig.client("a").set("clients.a.rate", "5");
        let proxy = rig.start().await;
        let began = rig.clock.now();
        let ranges = join_all((0..30).map(async |part| {
            let range = part * 1000..(part + 1) * 1000;
            proxy.get(SNAPSHOT).by("a").range(&range).await.holds(&file(1, range));
        }));
        rig.hurrying(Duration::from_millis(50), ranges).await;
        assert!(rig.clock.now() - began >= secs(5));
    }
}

#[tokio::test]
async fn a_turn_that_is_over_a_minute_away_is_refused() {
    let rig = Rig::new().await.client("a").set("clients.a.rate", "0.01");
    let proxy = rig.start().await;
    proxy.call("HEAD", SNAPSHOT).by("a").await.expect(200);
    proxy.get(SNAPSHOT).by("a").await.refused(429, "over its rate");
}

#[tokio::test]
async fn a_link_that_states_a_shorter_life_is_not_used_beyond_it() {
    let rig = Rig::new().await;
    let proxy = rig.start().await;
    let link = format!("{}/file?X-Amz-Expires=20", rig.sandbox.url(Host::Storage));
    rig.sandbox.inject(Host::Api, "", 1, redirect(&link));
    rig.sandbox.inject(Host::Storage, "/file", ALWAYS, Fault::Reply(200, vec![], "brief".into()));
    proxy.get(SNAPSHOT).await.holds(b"brief");
    rig.advance(secs(21));
    proxy.get(SNAPSHOT).await.holds(&file(1, 0..SIZE));
}
