//! `check --assumptions`: each row that it tries is broken in the sandbox, and must be found.

use std::collections::{BTreeMap, BTreeSet};

use tokio::sync::mpsc;
use wme_proxy::internals::{Download, Step, try_assumptions};

use crate::support::*;

const STREAM_ROWS: [&str; 11] = [
    "hosts",
    "silent_start",
    "stream_formats",
    "same_events",
    "date_field",
    "seek_by_time",
    "partitions",
    "stream_parameters",
    "retention",
    "inclusive_offsets",
    "resume_parameters",
];
const OTHER_ROWS: [&str; 13] = [
    "token_life",
    "quota_report",
    "free_plan",
    "failures_count",
    "open_paths",
    "lookup_variants",
    "redirect",
    "download_counts",
    "link_life",
    "unread_connection",
    "head_finds_files",
    "head_matches_storage",
    "ranges",
];

/// The report's rows by name.
struct Report(BTreeMap<String, Value>);

impl Report {
    fn of(lines: &Value) -> Self {
        let named = |line: &Value| (line["name"].as_str().unwrap().to_owned(), line.clone());
        Self(lines.as_array().unwrap().iter().map(named).collect())
    }

    fn with(&self, result: &str) -> BTreeSet<&str> {
        let rows = self.0.iter().filter(|(_, line)| line["result"] == result);
        rows.map(|(name, _)| name.as_str()).collect()
    }

    fn detail(&self, row: &str) -> &str {
        self.0[row]["detail"].as_str().unwrap()
    }

    #[track_caller]
    fn blames_only(&self, row: &str, words: &str) {
        assert_eq!(self.with("does_not_hold"), [row].into(), "{words}: {:#}", json!(self.0));
        assert_has(self.detail(row), words);
        assert!(self.0[row]["consequence"].is_string());
    }

    #[track_caller]
    fn confirms(&self, rows: &[&str]) {
        let held = self.with("holds");
        assert!(rows.iter().all(|row| held.contains(row)), "{:#}", json!(self.0));
        assert_eq!(self.with("does_not_hold"), [].into());
    }
}

/// The free plan has no realtime, so only the other rows are tried.
async fn without_streams() -> Rig {
    let rig = Rig::with(Options { file_size: Some(40 * MIB), ..Options::default() }).await;
    rig.sandbox.set_plan(Plan::Free);
    rig
}

async fn with_streams() -> Rig {
    Rig::with(Options { file_size: Some(MIB), history: true, ..Options::default() }).await
}

/// Runs the check on a clock that skips each wait. `meanwhile` is called with each step.
async fn run(rig: &Rig, download: Download, mut meanwhile: impl AsyncFnMut(Step)) -> Report {
    let (sender, mut steps) = mpsc::unbounded_channel();
    let config = rig.load().1;
    let check = try_assumptions(&config, rig.clock.clone(), download, move |step| {
        sender.send(step).unwrap()
    });
    let skip = async {
        while let Some(step) = steps.recv().await {
            meanwhile(step).await;
            if let Step::Waiting(time, _) = step {
                rig.advance(time);
            }
        }
    };
    let (lines, ()) = tokio::join!(check, skip);
    Report::of(&json!(lines.unwrap()))
}

async fn check(rig: &Rig) -> Report {
    run(rig, Download::Allowed, async |_| {}).await
}

/// Runs it while events happen in these partitions of both streams.
async fn check_streams(rig: &Rig, partitions: [u64; 3]) -> Report {
    let publish = async {
        for turn in 0.. {
            // Out of step with the events' three languages.
            let partition = partitions[turn / 2 % 3];
            rig.sandbox.publish(partition, 0);
            rig.sandbox.publish_to(Feed::Wikidata, partition, 0);
            pause(80).await;
        }
    };
    let let_the_stream_begin = async |step| {
        if matches!(step, Step::Waiting(_, why) if why.contains("no events")) {
            let is_asked = |seen: &wme_proxy::internals::Seen| {
                String::from_utf8_lossy(&seen.body).contains("No such title")
            };
            until("the request", async || {
                rig.sandbox.seen(Host::Realtime, "").iter().any(is_asked)
            })
            .await;
            pause(1000).await;
        }
    };
    tokio::select! {
        report = run(rig, Download::Declined, let_the_stream_begin) => report,
        () = publish => unreachable!(),
    }
}

fn append_odd(rig: &Rig, record: Value) {
    rig.sandbox.append(Feed::Articles, 2, Message::Event(record), rig.sandbox.now());
}

async fn streams_that(deviation: Deviation, row: &str, words: &str, setting: Option<&str>) {
    let rig = with_streams().await;
    rig.sandbox.deviate(deviation);
    let report = check_streams(&rig, [1, 2, 30]).await;
    report.blames_only(row, words);
    assert_eq!(report.0[row]["safe_settings"], json!(Vec::from_iter(setting)));
}

#[tokio::test]
async fn lookups_and_downloads_hold_at_the_stated_cost_beside_a_running_proxy() {
    let rig = without_streams().await;
    let proxy = rig.start().await;
    let stored = rig.stored();
    let report = check(&rig).await;
    report.confirms(&OTHER_ROWS);
    for row in STREAM_ROWS {
        assert_has(report.detail(row), "plan lacks realtime, or upstream.realtime_url is wrong");
    }
    let counted = ["ondemand", "snapshot", "chunk"];
    assert_eq!(counted.map(|quota| rig.sandbox.count(&format!("counted.{quota}"))), [3, 0, 1]);
    assert!(rig.sandbox.count("bytes.storage") <= 32 * MIB + 1024);
    let routes = rig.sandbox.seen(Host::Auth, "").into_iter().map(|seen| seen.target);
    assert_eq!(routes.collect::<BTreeSet<_>>(), ["/v1/get-user".into(), "/v1/login".into()].into());
    assert_eq!((rig.renewals(), rig.stored()), ((1, 0), stored));
    assert_eq!(proxy.status().await["state"], "ready");
}

#[tokio::test]
async fn each_deviation_of_lookups_and_downloads_is_found() {
    let cases = [
        (Deviation::ShortTokens, "token_life", "a life of 12 h, and expires_in was 24 h"),
        (Deviation::FreeMisses, "failures_count", "404 was not counted"),
        (Deviation::VariesByLanguage, "lookup_variants", "on-demand lookups varied"),
        (Deviation::DirectDownloads, "redirect", "answered 206"),
        (Deviation::CountsHeads, "download_counts", "each HEAD was counted"),
        (Deviation::FreeDownloads, "download_counts", "the GET was not counted"),
        (Deviation::HeadFindsNothing, "head_finds_files", "answered 404"),
        (Deviation::HeadHasOtherEtag, "head_matches_storage", "ETags differ"),
        (Deviation::ShortLinks, "link_life", "it was refused after"),
        (Deviation::CutsAtExpiry, "link_life", "cut when the link ended"),
        (Deviation::ImpatientStorage, "unread_connection", "had been cut"),
        (Deviation::IgnoresRange, "ranges", "did not send the range"),
        (Deviation::IgnoresIfMatch, "ranges", "ignored If-Match"),
    ];
    let find = async |(deviation, row, words): (_, _, &str)| {
        let rig = without_streams().await;
        rig.sandbox.deviate(deviation);
        check(&rig).await.blames_only(row, words);
        assert!(rig.sandbox.count("counted.ondemand") <= 4);
    };
    join_all(cases.map(find)).await;
}

#[tokio::test]
async fn wrong_answers_are_found_and_passing_faults_are_not_blamed_on_an_assumption() {
    let faulty = async |host, path, fault| {
        let rig = without_streams().await;
        rig.sandbox.inject(host, path, ALWAYS, fault);
        let report = check(&rig).await;
        assert_eq!(rig.renewals(), (1, 0));
        report
    };
    let wrong = async |(host, path, fault, row, words)| {
        faulty(host, path, fault).await.blames_only(row, words)
    };
    let empty = || Fault::Reply(200, vec![], b"{}".to_vec());
    let varied = Fault::Reply(200, vec![("vary", "Origin, Cookie".into())], b"{}".to_vec());
    let wrong_answers = [
        (Host::Realtime, "", Fault::Status(404), "hosts", "404"),
        (Host::Realtime, "", Fault::Status(422), "date_field", "422"),
        (Host::Auth, "/v1/get-user", Fault::Status(404), "quota_report", "404"),
        (Host::Auth, "/v1/get-user", empty(), "quota_report", "lacks a count"),
        (Host::Api, "/v2/namespaces", Fault::Status(401), "open_paths", "401"),
        (Host::Api, "/v2/languages/en", varied, "lookup_variants", "Vary"),
    ];
    let passing = async |(host, path, fault, row, words)| {
        let report = faulty(host, path, fault).await;
        assert_eq!(report.with("does_not_hold"), [].into());
        assert!(report.with("not_tried").contains(row), "{row}");
        assert_has(report.detail(row), words);
    };
    let passing_faults = [
        (Host::Realtime, "", Fault::Status(503), "resume_parameters", "503"),
        (Host::Realtime, "", Fault::Close, "hosts", "broke"),
        (Host::Auth, "/v1/get-user", Fault::Status(500), "quota_report", "no usable answer"),
        (Host::Api, "/v2/articles", Fault::Status(429), "lookup_variants", "429"),
        (Host::Api, "/v2/snapshots", empty(), "redirect", "lists no snapshots"),
        (Host::Storage, "", Fault::Status(503), "ranges", "503"),
    ];
    tokio::join!(join_all(wrong_answers.map(wrong)), join_all(passing_faults.map(passing)));
}

#[tokio::test]
async fn a_paid_plan_is_expected_not_to_be_counted() {
    let paid = async |deviation: Option<Deviation>| {
        let rig = without_streams().await;
        rig.sandbox.set_plan(Plan::Paid);
        rig.sandbox.deny("/v2/wikidata");
        rig.sandbox.inject(Host::Realtime, "", ALWAYS, Fault::Status(403));
        deviation.into_iter().for_each(|deviation| rig.sandbox.deviate(deviation));
        check(&rig).await
    };
    let (usual, counted) = tokio::join!(paid(None), paid(Some(Deviation::CountsEveryPlan)));
    usual.confirms(&["free_plan", "ranges"]);
    assert_has(usual.detail("download_counts"), "does not count this account");
    counted.blames_only("free_plan", "another plan, but its lookups were counted");
}

#[tokio::test]
async fn other_use_of_the_account_is_not_taken_for_the_checks_own() {
    let rig = without_streams().await;
    let direct = rig.direct().await;
    let other_use = async |step| {
        if matches!(step, Step::Waiting(_, why) if why.contains("count")) {
            for _ in 0..3 {
                direct.call(Host::Api, "GET", EARTH).await.expect(200);
                direct.call(Host::Api, "GET", "/v2/snapshots/x/chunks/0/download").await;
            }
        }
    };
    let report = run(&rig, Download::Allowed, other_use).await;
    report.confirms(&["ranges"]);
    for row in ["failures_count", "download_counts"] {
        assert_has(report.detail(row), "try at a quiet time");
    }
}

#[tokio::test]
async fn streams_hold_on_one_connection_at_a_time_despite_odd_events_and_a_passing_fault() {
    let rig = with_streams().await;
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Status(503));
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::EndAfter(10));
    let odd_events = async {
        loop {
            append_odd(&rig, json!({"event": {}}));
            // A seek goes by this one's date too, so no replay from a later time brings it.
            let long_ago = rig.sandbox.now() - hours(1);
            let date = jiff::Timestamp::try_from(long_ago).unwrap().to_string();
            let stray = Message::Event(json!({"name": "Odd", "event": {"date_published": date}}));
            rig.sandbox.append(Feed::Articles, 3, stray, long_ago);
            pause(700).await;
            for date in [rig.sandbox.now() - secs(30), rig.sandbox.now() + secs(30)] {
                let date = jiff::Timestamp::try_from(date).unwrap().to_string();
                append_odd(&rig, json!({"name": "Odd", "event": {"date_published": date}}));
                pause(700).await;
            }
        }
    };
    let mut most = 0;
    let watch = async {
        loop {
            most = most.max(rig.sandbox.count("open.realtime"));
            pause(20).await;
        }
    };
    let report = tokio::select! {
        report = check_streams(&rig, [1, 2, 30]) => report,
        () = watch => unreachable!(),
        () = odd_events => unreachable!(),
    };
    report.confirms(&STREAM_ROWS);
    assert_has(report.detail("seek_by_time"), "/v2/wikidata");
    assert_has(report.detail("link_life"), "declined");
    assert_eq!((most, rig.sandbox.count("counted.chunk")), (1, 0));
}

#[tokio::test]
async fn each_way_in_which_a_resume_could_silently_lose_events_is_found() {
    let cases = [
        (Deviation::ExclusiveOffsets, "inclusive_offsets", "left out the event at each offset"),
        (Deviation::IgnoresOffsets, "resume_parameters", "by offset missed"),
        (Deviation::IgnoresTimes, "resume_parameters", "by time missed"),
        (Deviation::VeryLateSeek, "seek_by_time", "even from 10 s earlier"),
        (Deviation::InterleavedParts, "partitions", "brought"),
        (Deviation::QueryWins, "stream_parameters", "a GET with a query and a body"),
        (Deviation::WholeEvent, "date_field", "other members"),
    ];
    let find = |(deviation, row, words)| {
        streams_that(deviation, row, words, Some("streams.resume = false"))
    };
    let one_more_partition = async {
        let rig = with_streams().await;
        let after_the_first_sample = async {
            until("a resume", async || rig.sandbox.count("subscriptions") >= 2).await;
            loop {
                rig.sandbox.append(
                    Feed::Wikidata,
                    50,
                    Message::Event(json!({"event": {}})),
                    rig.sandbox.now(),
                );
                pause(500).await;
            }
        };
        tokio::select! {
            report = check_streams(&rig, [1, 2, 30]) => report.blames_only("partitions", "partition 50"),
            () = after_the_first_sample => unreachable!(),
        }
    };
    let retention = async |(kept, settings): (u64, Value)| {
        let rig = with_streams().await;
        rig.sandbox.set_retention(hours(kept));
        // It is still kept, whatever its date says.
        append_odd(&rig, json!({"event": {"date_published": "2020-01-01T00:00:00Z"}}));
        let report = check_streams(&rig, [1, 2, 30]).await;
        report.blames_only("retention", &format!("{} h ago", kept - 1));
        assert_eq!(report.0["retention"]["safe_settings"], settings);
    };
    tokio::join!(
        join_all(cases.map(find)),
        streams_that(Deviation::LateSeek, "seek_by_time", "but none from 10 s earlier", None),
        one_more_partition,
        join_all([(12, json!(["streams.resume = false"])), (40, json!([]))].map(retention)),
    );
}

#[tokio::test]
async fn events_that_a_seek_has_missed_count_though_the_next_seek_is_refused() {
    let rig = with_streams().await;
    rig.sandbox.deviate(Deviation::VeryLateSeek);
    rig.sandbox.deny("/v2/wikidata");
    // The sample, the resume by offset and the first seek go through.
    rig.sandbox.inject(Host::Realtime, "", 3, Fault::Delay(Duration::ZERO));
    rig.sandbox.inject(Host::Realtime, "", 1, Fault::Status(429));
    let report = check_streams(&rig, [1, 2, 30]).await;
    report.blames_only("seek_by_time", "missed");
    assert_has(report.detail("resume_parameters"), "429");
}

#[tokio::test]
async fn each_deviation_that_harms_sharing_or_heartbeats_is_found() {
    let no_sharing = Some("streams.share = false");
    let no_heartbeat = Some("streams.heartbeat = \"0s\"");
    let cases = [
        (Deviation::FormatsDiffer, "same_events", "differed as SSE", no_sharing),
        (Deviation::FirstFilterWins, "same_events", "when swapped", no_sharing),
        (Deviation::IgnoresAccept, "stream_formats", "another format", no_heartbeat),
        (Deviation::AllowsNoOrigin, "stream_formats", "not allowed", no_heartbeat),
        (Deviation::EarlyHeaders, "silent_start", "with no event", None),
    ];
    join_all(
        cases.map(|(deviation, row, words, setting)| streams_that(deviation, row, words, setting)),
    )
    .await;
}

#[tokio::test]
async fn the_command_asks_first_and_reports_every_row_of_the_manual_without_a_secret() {
    let declined = async {
        let rig = without_streams().await;
        let output = rig.run(&["check", "--assumptions"], "").await;
        let output = output.says("Hold: 7. Do not hold: 0. Not tried: 29.");
        let [spends, asks, tries] = ["at most 4 on-demand lookups", "[y/N] no", "s] trying"]
            .map(|words| output.err.find(words).unwrap());
        assert!(spends < asks && asks < tries);
        assert_eq!(rig.sandbox.count("counted.chunk"), 0);
    };
    let agreed = async {
        let rig = without_streams().await;
        // Storage's refusal quotes the link.
        rig.sandbox.inject(
            Host::Storage,
            "",
            ALWAYS,
            Fault::Reply(403, vec![], b"X-Amz-".to_vec()),
        );
        rig.sandbox.deviate(Deviation::VariesByLanguage);
        let output = rig.run(&["check", "--assumptions", "--json"], "Y\n").await;
        assert_eq!((output.code, rig.sandbox.count("counted.chunk")), (1, 1));
        for secret in ["sandbox", "X-Amz", ADMIN_TOKEN] {
            assert!(!output.out.contains(secret) && !output.err.contains(secret), "{secret}");
        }
        serde_json::from_str::<Value>(&output.out).unwrap()
    };
    let ((), json) = tokio::join!(declined, agreed);
    assert_eq!(json["summary"]["does_not_hold"], 1);
    let safe = &Report::of(&json["assumptions"]).0["lookup_variants"]["safe_settings"];
    assert_eq!(safe[0], "cache.metadata_ttl = \"0s\"");

    let manual = include_str!("../../docs/upstream.md").split("## The assumptions").nth(1).unwrap();
    let sources = manual.split("| Source |").nth(1).unwrap().split("\n\n").next().unwrap();
    let documented = BTreeSet::from_iter(sources.split('`').skip(1).step_by(2));
    let report = Report::of(&json["assumptions"]);
    assert_eq!(BTreeSet::from_iter(report.0.keys().map(String::as_str)), documented);
}

#[tokio::test]
async fn without_a_token_nothing_is_tried_and_a_suspension_holds() {
    let rig = without_streams().await;
    let proxy = rig.start().await;
    proxy.suspend().await.expect(200);
    let output = rig.run(&["check", "--assumptions"], "y\n").await;
    assert_eq!((output.code, output.out.as_str()), (1, ""));
    assert_has(
        output.err,
        "nothing could be tried: the proxy has no usable token: it is suspended",
    );
    assert_eq!((rig.renewals(), rig.sandbox.count("requests.api")), ((1, 0), 0));
    assert_eq!(rig.run(&["check", "--json"], "").await.code, 2);
}

#[tokio::test]
async fn the_advice_for_a_new_account_works_when_no_proxy_runs() {
    let rig = without_streams().await;
    rig.sandbox.require_new_password();
    for check in ["--assumptions", "--online"] {
        let output = rig.run(&["check", check], "y\n").await;
        let said = output.out + &output.err;
        assert_eq!(output.code, 1);
        assert_has(&said, "`wme-proxy admin new-password-required`. That needs a running proxy");
        assert_has(&said, "first start `wme-proxy`");
        assert!(!said.contains("tests the way to each host"), "{said}");
    }
    let _proxy = rig.spawn().await;
    rig.run(&["admin", "new-password-required"], NEW_PASSWORD).await.says("ready");
    rig.run(&["check", "--online"], "").await.says("accepts the token");
}

#[tokio::test]
async fn a_403_for_wikidata_does_not_show_that_the_host_serves_it() {
    let rig = with_streams().await;
    rig.sandbox.deny("/v2/wikidata");
    let report = check_streams(&rig, [1, 2, 30]).await;
    assert_eq!(report.0["hosts"]["result"], "not_tried");
    assert_has(report.detail("hosts"), "or that the host has no such route");
    report.confirms(&["seek_by_time", "resume_parameters"]);
}

#[tokio::test]
async fn an_api_that_only_fails_is_a_failure_of_the_check() {
    let rig = without_streams().await;
    rig.sandbox.inject(Host::Api, "", ALWAYS, Fault::Status(503));
    let output = rig.run(&["check", "--assumptions"], "y\n").await;
    assert_eq!((output.code, output.out.as_str()), (1, ""));
    assert_has(output.err, "nothing could be tried: the API answers 503");
}
